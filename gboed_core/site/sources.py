"""Gather the site's pages from a project's folders, in the form that Sphinx reads."""

import posixpath
import re
import shutil
from pathlib import Path
from urllib.parse import unquote

import nbformat

from gboed_core.explore import EXPLORERS
from gboed_core.site import reference

SECTIONS = {
    "Start": ["notebooks/*.ipynb", "README.md"],
    "Sliders": ["notebooks/explore/*.ipynb"],
    "Lessons": ["notebooks/lessons/*.ipynb"],
    "The paper": ["figures/README.md", "notebooks/paper/*.ipynb"],
    "Beyond the paper": ["notebooks/beyond/*.ipynb"],
    "Manual": ["docs/*.md"],
}
ATTACHMENTS = ["figures/*.p[nd][gf]", "results/*.*", "docs/*.png", "docs/*.gif", "*.cff", "LICENSE"]
MOVED = {f"notebooks/explore/{name}.ipynb": f"{name}.md" for name in EXPLORERS}
SLIDERS = "<div data-sliders></div>"
WELCOME = """# Robust experimental design

Choose experiments so that outliers and a wrong noise model mislead neither the design nor the fit.
This is an independent companion to [*Robust Experimental Design via Generalised Bayesian
Inference*](https://arxiv.org/abs/2511.07671) by Barlas, Sloman and Kaski. Nothing here needs
installing: move the sliders, and then read the lessons that derive what they show.
"""
# Code and formulas are matched too, so that what looks like a link inside them is left alone.
_LINK = re.compile(r"```.*?```|`[^`\n]*`|\$\$.*?\$\$|\$[^$\n]*\$|\]\(([^)\s]+)\)", re.DOTALL)


def find(root: Path, patterns: list[str]) -> list[str]:
    paths = (path for pattern in patterns for path in sorted(root.glob(pattern)))
    return [path.relative_to(root).as_posix() for path in paths]


def inputs(root: Path) -> list[str]:
    """Every file of the project that the site is made from."""
    return find(root, [pattern for each in (*SECTIONS.values(), ATTACHMENTS) for pattern in each])


def gather(root: Path, folder: Path) -> None:
    """Write the pages into `folder`, laid out as in the project, with the explorers at the top."""
    for name in inputs(root):
        target = folder / MOVED.get(name, name)
        target.parent.mkdir(parents=True, exist_ok=True)
        if name.endswith(".ipynb"):
            target.write_text(_notebook(root, name), encoding="utf-8")
        elif name.endswith(".md"):
            text = (root / name).read_text(encoding="utf-8")
            target.write_text(relink(root, name, text), encoding="utf-8")
        else:
            shutil.copyfile(root / name, target)
    (folder / "api.md").write_text(reference.page(), encoding="utf-8")
    (folder / "index.md").write_text(_index(root), encoding="utf-8")


def relink(root: Path, name: str, text: str) -> str:
    """Point a page's links at the site's pages, and turn Jupyter's anchors into Markdown's."""

    def replace(match: re.Match[str]) -> str:
        if match[1] is None or re.match(r"\w+:", match[1]):
            return match[0]
        path, _, anchor = unquote(match[1]).partition("#")
        target = posixpath.normpath(posixpath.join(posixpath.dirname(name), path)) if path else name
        if target == "README.md" and not (root / target).exists():  # An installed copy has none.
            target, anchor = "index.md", ""
        here = posixpath.dirname(MOVED.get(name, name)) or "."
        slug = re.sub(r"[^\w-]", "", anchor).lower()
        return f"](<{posixpath.relpath(MOVED.get(target, target), here)}{'#' * bool(slug)}{slug}>)"

    return _LINK.sub(replace, text)


def _notebook(root: Path, name: str) -> str:
    try:
        notebook = nbformat.read(root / name, as_version=4)
    except (ValueError, nbformat.ValidationError) as error:
        raise ValueError(f"cannot read {name}: {error}") from None
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            cell.source = relink(root, name, cell.source)
    if name not in MOVED:
        notebook.metadata.language_info = {"name": "python", "pygments_lexer": "ipython3"}
        return nbformat.writes(notebook)
    # An explorer's page is its notebook's prose, with a place for the sliders under the title.
    prose = "\n\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    title, _, rest = re.sub(r"^#(#+ )", r"\1", prose, flags=re.MULTILINE).partition("\n")
    return f"{title}\n\n{SLIDERS}\n{rest}\n"


def _index(root: Path) -> str:
    parts = [WELCOME]
    for caption, patterns in SECTIONS.items():
        names = [MOVED.get(name, name) for name in find(root, patterns)]
        names = ["About <README.md>" if name == "README.md" else name for name in names]
        names += ["api.md"] * (caption == "Manual")
        if names:
            entries = "\n".join(names)
            parts.append(f"```{{toctree}}\n:caption: {caption}\n:maxdepth: 1\n\n{entries}\n```\n")
    return "\n".join(parts)
