"""Let a forced recomputation continue where it was interrupted.

To force is to ignore the runs stored before a certain time. An empty file keeps that time until the
command has succeeded. Its name is a digest of the code and the parameters, so after a change to
either the recomputation starts afresh.
"""

import hashlib
import time
from collections.abc import Mapping
from pathlib import Path

from nbformat import NotebookNode

from gboed_core.batch.project import PACKAGE


def marker(folder: Path, loaded: Mapping[Path, NotebookNode]) -> Path:
    """The file in `folder` that stands for a forced run of these notebooks."""
    sources = [cell.source for notebook in loaded.values() for cell in notebook.cells]
    digest = hashlib.sha256(repr(sources).encode())
    for place in sorted({PACKAGE, *(path.parent for path in loaded)}):
        for module in sorted(filter(Path.is_file, place.rglob("*.py"))):
            digest.update(module.read_bytes())
    return folder / f"forced-{digest.hexdigest()[:12]}"


def since(marker: Path, dry_run: bool) -> float:
    """When the forced run began, by the clock of the disk, which also dates the run files."""
    if marker.exists():
        began = time.strftime("%Y-%m-%d %H:%M", time.localtime(marker.stat().st_mtime))
        print(f"Continuing the forced run of {began}. To start it afresh, delete {marker}")
    elif dry_run:
        return time.time()
    else:
        marker.parent.mkdir(parents=True, exist_ok=True)
        marker.touch()
    return marker.stat().st_mtime
