"""Find the project: the folder that holds notebooks/, results/ and figures/."""

import os
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1]

BUNDLE = PACKAGE / "bundle"
"""The copy of the project inside a wheel. A checkout has none."""


def is_project(folder: Path) -> bool:
    return (folder / "notebooks" / "paper").is_dir()


def root() -> Path:
    """$GBOED_ROOT, the project around the working folder, or the checkout, in that order.

    Where there is none of these, the working folder stands in.
    """
    if named := os.environ.get("GBOED_ROOT"):
        return Path(named).resolve()
    here = Path.cwd()
    around = next(filter(is_project, (here, *here.parents)), None)
    return around or (here if BUNDLE.is_dir() else PACKAGE.parent)


def committed_results() -> Path:
    """The results that came with the project, which only a full reproduction may change."""
    return (BUNDLE if BUNDLE.is_dir() and not is_project(root()) else root()) / "results"
