"""Find the project: the folder that holds notebooks/, results/ and figures/."""

import shutil
from pathlib import Path

from gboed_core.batch.environment import settings

PACKAGE = Path(__file__).resolve().parents[1]

BUNDLE = PACKAGE / "bundle"
"""The copy of the project inside a wheel. A checkout has none."""

PARTS = ("results", "figures", "docs", "notebooks")
"""What is copied out. notebooks/ marks a project, so it comes last."""


def is_project(folder: Path) -> bool:
    return (folder / "notebooks" / "paper").is_dir()


def root() -> Path:
    """$GBOED_ROOT, the project around the working folder, or the checkout, in that order.

    Where there is none of these, the working folder stands in.
    """
    if named := settings().root:
        return named
    here = Path.cwd()
    around = next(filter(is_project, (here, *here.parents)), None)
    return around or (here if BUNDLE.is_dir() else PACKAGE.parent)


def committed_results() -> Path:
    """The results that came with the project, which only a full reproduction may change."""
    return (BUNDLE if BUNDLE.is_dir() and not is_project(root()) else root()) / "results"


def copy(folder: Path) -> int:
    """Copy the project into `folder`, replacing nothing, and count the files copied."""
    source = BUNDLE if BUNDLE.is_dir() else PACKAGE.parent
    files = [path for part in PARTS for path in sorted((source / part).rglob("*"))]
    copied = 0
    for path in filter(Path.is_file, files):
        target = folder / path.relative_to(source)
        if not target.exists():
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, target)
            copied += 1
    return copied
