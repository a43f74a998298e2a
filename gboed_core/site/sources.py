"""Gather the site's pages from a project's folders, in the form that Sphinx reads."""

import posixpath
import re
from pathlib import Path
from urllib.parse import unquote

import nbformat

from gboed_core.batch.project import PACKAGE
from gboed_core.explore import EXPLORERS
from gboed_core.report import drawn
from gboed_core.site import explorers, reference

SECTIONS = {
    "Start": ["notebooks/*.ipynb", "README.md"],
    "Sliders": ["notebooks/explore/*.ipynb"],
    "Lessons": ["notebooks/lessons/*.ipynb"],
    "The paper": ["figures/README.md", "notebooks/paper/*.ipynb"],
    "Beyond the paper": ["notebooks/beyond/*.ipynb"],
    "More": ["notebooks/**/*.ipynb"],
    "Manual": ["docs/**/*.md"],
}
"""A page goes in the first section that matches it."""
MOVED = {f"notebooks/explore/{name}.ipynb": f"{name}.md" for name in EXPLORERS}
SLIDERS = "<div data-sliders></div>"
WELCOME = """# Robust experimental design

Choose experiments so that outliers and a wrong noise model mislead neither the design nor the fit.
This is an independent companion to [*Robust Experimental Design via Generalised Bayesian
Inference*](https://arxiv.org/abs/2511.07671) by Barlas, Sloman and Kaski. Nothing here needs
installing: move the sliders, and then read the lessons that derive what they show.
"""
PICTURE = "docs/sliders.gif"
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
    texts, linked, contents = {}, {PICTURE}, sections(root)
    for name in (name for names in contents.values() for name in names):
        if name.endswith(".ipynb"):
            texts[MOVED.get(name, name)] = _notebook(root, name, linked)
        else:
            texts[name] = relink(root, name, (root / name).read_text(encoding="utf-8"), linked)
    attached = {}
    for name in sorted(linked):
        if not name.startswith(("/", "../")) and not name.endswith((".md", ".ipynb")):
            # An installed copy keeps the library's source apart from the project.
            path = (PACKAGE.parent if name.startswith(f"{PACKAGE.name}/") else root) / name
            if path.is_file():
                attached[name] = path.read_bytes()
    texts |= {"api.md": reference.page(), "index.md": _index(contents, PICTURE in attached)}
    return attached | {name: text.encode() for name, text in texts.items()}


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


def _notebook(root: Path, name: str, linked: set[str]) -> str:
    try:
        notebook = nbformat.read(root / name, as_version=4)
    except (ValueError, nbformat.ValidationError) as error:
        raise ValueError(f"cannot read {name}: {error}") from None
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            cell.source = relink(root, name, cell.source, linked)
        for data in (output.get("data", {}) for output in cell.get("outputs", [])):
            data.pop(drawn.MIME, None)  # A figure's description is for the tests alone.
            if "text/markdown" in data:  # Sphinx leaves the links in an output as they are.
                text = relink(root, name, data["text/markdown"], linked)
                data["text/markdown"] = _LINK_TO_PAGE.sub(r"\1.html", text)
    if name not in MOVED:
        explorers.make_live(notebook, name)
        notebook.metadata.language_info = {"name": "python", "pygments_lexer": "ipython3"}
        return nbformat.writes(notebook)
    # An explorer's page is its notebook's prose, with a place for the sliders under the title.
    prose = "\n\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    title, _, rest = re.sub(r"^#(#+ )", r"\1", prose, flags=re.MULTILINE).partition("\n")
    return f"{title}\n\n{SLIDERS}\n{rest}\n"


def _index(contents: dict[str, list[str]], pictured: bool) -> str:
    parts = [WELCOME] + [f"[![Open the sliders]({PICTURE})](eig_curves.md)\n"] * pictured
    for caption, pages in contents.items():
        names = [MOVED.get(name, name) for name in pages]
        names = ["About <README.md>" if name == "README.md" else name for name in names]
        names += ["api.md"] * (caption == "Manual")
        if names:
            entries = "\n".join(names)
            parts.append(f"```{{toctree}}\n:caption: {caption}\n:maxdepth: 1\n\n{entries}\n```\n")
    return "\n".join(parts)
