"""Find the project: the folder that holds notebooks/, results/ and figures/."""

import hashlib
import sys
from functools import cache
from pathlib import Path

import platformdirs

from gboed_core._support.files import writable
from gboed_core.batch.environment import settings

PACKAGE = Path(__file__).resolve().parents[1]

BUNDLE = PACKAGE / "bundle"
"""The copy of the project inside a wheel. A checkout has none."""

COPYING = "copying.partial"
"""Lies in a folder until the copy into it is whole, so that the next command finishes it."""


def is_project(folder: Path) -> bool:
    return (folder / "notebooks" / "paper").is_dir() and not (folder / COPYING).exists()


def root() -> Path:
    """$GBOED_ROOT, the project around the working folder, or the checkout, in that order.

    Where there is none of these, the working folder stands in.
    """
    if named := settings().root:
        return named
    here = Path.cwd()
    around = next(filter(is_project, (here, *here.parents)), None)
    return around or (here if BUNDLE.is_dir() else PACKAGE.parent)


def output(folder: Path | None = None) -> Path:
    """The project's output/, or for a read-only project a folder among the user's own data."""
    folder = folder or root()
    usual = folder / "output"
    if writable(usual):
        return usual
    digest = hashlib.sha256(bytes(usual)).hexdigest()[:8]
    spare = platformdirs.user_data_path("gboed", appauthor=False) / f"output-{digest}"
    if not writable(spare):
        raise PermissionError(
            f"{folder} is read-only: run `gboed copy FOLDER` with a writable one, and work there"
        )
    if not settings().reproducing:  # the command names the folder itself
        _say_once(f"{folder} is read-only, so results go to {spare}")
    return spare


@cache
def _say_once(message: str) -> None:
    print(message, file=sys.stderr)


def committed_results() -> Path:
    """The results that came with the project, which only a full reproduction may change."""
    return (BUNDLE if BUNDLE.is_dir() and not is_project(root()) else root()) / "results"
