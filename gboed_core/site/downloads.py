"""The files that a notebook's page offers, and the command that recomputes them."""

import re
from pathlib import Path, PurePosixPath

from nbformat import NotebookNode

FOLDER = "_files"
"""Where the downloads lie among the pages. Sphinx would read a notebook anywhere else as a page."""
KINDS = {".ipynb": "Notebook", ".csv": "CSV", ".tex": "LaTeX", ".pdf": "PDF", ".png": "PNG"}


def saved_by(root: Path, notebook: NotebookNode) -> list[str]:
    """The files in results/ and figures/ whose names the notebook's code gives in quotes."""
    code = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    quoted = set(re.findall(r"""["']([\w.-]+)["']""", code))
    paths = [*sorted(root.glob("results/*")), *sorted(root.glob("figures/*"))]
    return [
        path.relative_to(root).as_posix()
        for path in paths
        if path.suffix in KINDS and {path.stem, path.name} & quoted
    ]


def panel(notebook: str, saved: list[str], reproducible: bool) -> str:
    """Markdown with a link to each file. If they have several names, each name gets a line."""
    by_name: dict[str, list[str]] = {}
    for name in saved:
        by_name.setdefault(PurePosixPath(name).stem, []).append(name)
    if len(by_name) > 1:
        parts = [f"Download: {_links([notebook])}"]
        parts += [f"`{stem}`: {_links(names)}" for stem, names in by_name.items()]
    else:
        parts = [f"Download: {_links([notebook, *saved])}"]
    if reproducible:
        only = re.sub(r"^((?:figure|table)_\d+)_.*", r"\1", PurePosixPath(notebook).stem)
        parts.append(
            f"To recompute: `make reproduce SCALE=full ONLY={only} FORCE=1`. "
            "Without `FORCE=1`, any stored runs are reused."
        )
    return "\n\n".join(["```{container} downloads", *parts, "```"])


def _links(names: list[str]) -> str:
    return " ".join(
        f"{{download}}`{KINDS[PurePosixPath(name).suffix]} </{FOLDER}/{name}>`" for name in names
    )
