"""Gather the site's pages from a project's folders, in the form that Sphinx reads."""

import posixpath
import re
from pathlib import Path
from urllib.parse import unquote

import nbformat
from nbformat import NotebookNode
from nbformat.v4 import new_markdown_cell

from gboed_core.batch.notebooks import tagged
from gboed_core.batch.project import PACKAGE
from gboed_core.explore import EXPLORERS
from gboed_core.report import drawn
from gboed_core.site import article, downloads, explorers, home, reference, refusals

SECTIONS = {
    "Start": ["notebooks/*.ipynb", "README.md"],
    "Lessons": ["notebooks/lessons/*.ipynb"],
    "Sliders": ["notebooks/explore/*.ipynb"],
    "The paper's figures": ["notebooks/paper/figure_*.ipynb"],
    "The paper's tables": ["notebooks/paper/table_*.ipynb"],
    "What the results show": ["notebooks/paper/*.ipynb", "figures/README.md"],
    "Beyond the paper": ["notebooks/beyond/*.ipynb"],
    "More": ["notebooks/**/*.ipynb"],
    "Manual": ["docs/**/*.md"],
}
"""A page goes in the first section that matches it."""
MOVED = {f"notebooks/explore/{name}.ipynb": f"{name}.md" for name in EXPLORERS}
SLIDERS = "<div data-sliders></div>"
PICTURE = "docs/sliders.gif"
"""The README's animation, which `bench.film` records."""
WITHHELD = "This page is left out, because its notebook was saved after a trial run."
# Code and formulas are matched too, so that what looks like a link inside them is left alone.
_LINK = re.compile(r"```.*?```|`[^`\n]*`|\$\$.*?\$\$|\$[^$\n]*\$|\]\(([^)\s]+)\)", re.DOTALL)
_LINK_TO_PAGE = re.compile(r"(\]\([^):\s]+)\.(?:ipynb|md)(?=[#>])")


def sections(root: Path) -> dict[str, list[str]]:
    """The project's pages, by their paths from `root`."""
    found: dict[str, list[str]] = {}
    for caption, patterns in SECTIONS.items():
        paths = (path.relative_to(root) for each in patterns for path in sorted(root.glob(each)))
        names = [path.as_posix() for path in paths if not any(p[0] == "." for p in path.parts)]
        found[caption] = [name for name in names if not any(name in s for s in found.values())]
    return found


def files(root: Path) -> dict[str, bytes]:
    """All that Sphinx reads: the pages, and the project's files that they link to.

    They are laid out as in the project, but with the explorers at the top.
    """
    linked: set[str] = set()
    offered: set[str] = set()
    contents = sections(root)
    front = home.with_sliders(relink(root, "index.md", home.page(root), linked))
    texts = {"index.md": front + _contents(contents)}
    for name in (name for names in contents.values() for name in names):
        if name.endswith(".ipynb"):
            texts[MOVED.get(name, name)] = _notebook(root, name, linked, offered)
        else:
            texts[name] = relink(root, name, (root / name).read_text(encoding="utf-8"), linked)
    attached = {f"{downloads.FOLDER}/{n}": (root / n).read_bytes() for n in sorted(offered)}
    for name in sorted(linked):
        if not name.startswith(("/", "../")) and not name.endswith((".md", ".ipynb")):
            # An installed copy keeps the library's source apart from the project.
            path = (PACKAGE.parent if name.startswith(f"{PACKAGE.name}/") else root) / name
            if path.is_file():
                attached[name] = path.read_bytes()
    texts["api.md"] = reference.page()
    return attached | {name: text.encode() for name, text in texts.items()}


def faults(root: Path) -> list[str]:
    """A line for each trial run, and for each phrase on a page that needs Jupyter."""
    found = []
    for name in (n for names in sections(root).values() for n in names if n.endswith(".ipynb")):
        notebook = _read(root, name)
        if _is_reproduced(name, notebook) and (reason := refusals.trial_run(notebook)):
            found.append(
                f"{name} is left out as a trial run, since {reason}. "
                f"With its default parameters in place, run: gboed refresh {name}"
            )
        found += [
            f'{name} says "{words}", which needs Jupyter: put it in a cell tagged jupyter-only'
            for words in refusals.jupyter_wording(notebook)
        ]
    return found


def relink(root: Path, name: str, text: str, linked: set[str]) -> str:
    """Point a page's links at the site's pages, with Markdown's anchors, and fill `linked`."""

    def replace(match: re.Match[str]) -> str:
        if match[1] is None or re.match(r"\w+:", match[1]):
            return match[0]
        path, _, anchor = unquote(match[1]).partition("#")
        target = posixpath.normpath(posixpath.join(posixpath.dirname(name), path)) if path else name
        if target == "README.md" and not (root / target).exists():  # An installed copy has none.
            target, anchor = "index.md", ""
        linked.add(target)
        here = posixpath.dirname(MOVED.get(name, name)) or "."
        slug = re.sub(r"[^\w-]", "", anchor).lower()
        return f"](<{posixpath.relpath(MOVED.get(target, target), here)}{'#' * bool(slug)}{slug}>)"

    return _LINK.sub(replace, text)


def _read(root: Path, name: str) -> NotebookNode:
    """A notebook, without the cells that are for Jupyter alone."""
    try:
        notebook = nbformat.read(root / name, as_version=4)
    except (ValueError, nbformat.ValidationError) as error:
        raise ValueError(f"cannot read {name}: {error}") from None
    notebook.cells = [cell for cell in notebook.cells if not tagged(cell, "jupyter-only")]
    return notebook


def _is_reproduced(name: str, notebook: NotebookNode) -> bool:
    """Is it one of the notebooks of results, which `gboed reproduce` can run?"""
    given = (cell.source for cell in notebook.cells if tagged(cell, "parameters"))
    scaled = any(re.search(r"^scale\b", source, re.MULTILINE) for source in given)
    return scaled and posixpath.dirname(name) in ("notebooks/paper", "notebooks/beyond")


def _notebook(root: Path, name: str, linked: set[str], offered: set[str]) -> str:
    """A notebook's page. The files that it offers for download are added to `offered`."""
    notebook = _read(root, name)
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            cell.source = relink(root, name, cell.source, linked)
        for data in (output.get("data", {}) for output in cell.get("outputs", [])):
            data.pop(drawn.MIME, None)  # A figure's description is for the tests alone.
            if "text/markdown" in data:  # Sphinx leaves the links in an output as they are.
                text = relink(root, name, data["text/markdown"], linked)
                data["text/markdown"] = _LINK_TO_PAGE.sub(r"\1.html", text)
    if name in MOVED:
        return _explorer(notebook)
    explorers.make_live(notebook, name)
    reproduced = _is_reproduced(name, notebook)
    if reproduced and refusals.trial_run(notebook):
        title = notebook.cells[0].source.partition("\n")[0]
        cells = [new_markdown_cell(f"{title}\n\n{WITHHELD}")]
    else:
        saved = downloads.saved_by(root, notebook) if reproduced else []
        offered.update([name, *saved])
        arrange = article.answer_first if reproduced else article.in_order
        cells = arrange(notebook.cells, downloads.panel(name, saved, reproduced))
    notebook.cells = list(article.described(cells))
    notebook.nbformat_minor = 5
    for number, cell in enumerate(notebook.cells):  # Random ids would make every site seem stale.
        cell.id = f"cell-{number}"
    notebook.metadata.language_info = {"name": "python", "pygments_lexer": "ipython3"}
    return nbformat.writes(notebook)


def _explorer(notebook: NotebookNode) -> str:
    """An explorer's page is its notebook's prose, with a place for the sliders under the title."""
    prose = "\n\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    title, _, rest = re.sub(r"^#(#+ )", r"\1", prose, flags=re.MULTILINE).partition("\n")
    return f"{title}\n\n{SLIDERS}\n{rest}\n"


def _contents(contents: dict[str, list[str]]) -> str:
    """The navigation, which Sphinx reads from the home page but does not show there."""
    parts = [""]
    for caption, pages in contents.items():
        names = [MOVED.get(name, name) for name in pages]
        names = ["About <README.md>" if name == "README.md" else name for name in names]
        names += ["api.md"] * (caption == "Manual")
        if names:
            entries = "\n".join(names)
            parts.append(f"```{{toctree}}\n:caption: {caption}\n:hidden:\n\n{entries}\n```\n")
    return "\n".join(parts)
