"""Writing a file whole or not at all, and learning beforehand whether one can."""

import os
import shutil
import uuid
from pathlib import Path


def write_atomically(path: Path, content: bytes) -> None:
    """Replace `path` in one step, so that a failure leaves what was there. It keeps its mode."""
    named, path = path, Path(os.path.realpath(path))  # a link stays, and its target is replaced
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if path.is_file():
            shutil.copymode(path, partial)
        partial.replace(path)
    except OSError as error:  # which names the partial file, or none
        raise OSError(error.errno, error.strerror or str(error), str(named)) from error
    finally:
        partial.unlink(missing_ok=True)


def writable(folder: Path) -> bool:
    """Can files be made in `folder`, once it is made? Only trying tells, on every system."""
    nearest = next(each for each in (folder, *folder.absolute().parents) if os.path.exists(each))
    probe = nearest / f".{uuid.uuid4().hex}.partial"
    try:
        probe.touch()
        probe.unlink()
    except OSError:
        return False
    return True
