"""Copy the notebooks and results out of the package, and bring such a copy up to date.

A copy holds a record, a JSON file with the `format`, the `version` that made the copy, and in
`files` a digest of each file as it was copied. A file that still has that digest may be replaced.
Any other is the user's, and so is every run file.
"""

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from gboed_core import __version__
from gboed_core._support.files import writable, write_atomically
from gboed_core.batch import project

PARTS = ("results", "figures", "docs", "notebooks")
"""What is copied out."""

RECORD = ".gboed.json"
FORMAT = 1

UNRECORDED = Path(__file__).with_name("copied_by_0.1.0.json")
"""The digests of the files of the two releases called 0.1.0, which left no record."""


class Record(NamedTuple):
    version: str
    files: dict[str, list[str]]
    """By path, the digests that an unchanged file may have."""


class Changes(NamedTuple):
    """Paths within the copy."""

    written: list[str]
    removed: list[str]
    kept: list[str]
    """Files of ours that the user has changed, and that differ from the package's."""


def outdated(folder: Path) -> str | None:
    """What to tell the user, if another version made this copy."""
    made_by = _record(folder).version
    if made_by == __version__:
        return None
    return (
        f"{folder} was copied out by gboed {made_by}, and this is gboed {__version__}. Its "
        "notebooks may need runs that it does not hold, and its site may not build. To update it, "
        f'keeping your own changes and results, run: gboed update "{folder}"'
    )


def copy(folder: Path, update: bool = False) -> Changes:
    """Add the files that `folder` lacks. With `update`, replace or remove the unchanged ones too.

    The record is written last, so the same call finishes one that was interrupted.
    """
    if _is_checkout(folder):
        raise ValueError(f"{folder} holds gboed's source, so it is not a copy: update it with git")
    update = update or not project.is_project(folder)  # any version may have begun this copy
    if not update and (message := outdated(folder)):
        raise ValueError(message)  # files of two versions would be mixed
    if not writable(folder):
        raise PermissionError(f"cannot write to {folder}, a read-only place: use another folder")
    ours = _files(project.BUNDLE if project.BUNDLE.is_dir() else project.PACKAGE.parent)
    digests = {name: digest(path) for name, path in ours.items() if not _is_run(name)}
    present, copied = _files(folder), _record(folder).files
    changes = Changes([name for name in ours if name not in present], [], [])
    for name, path in present.items():
        if not update or _is_run(name) or not (name in ours or name in copied):
            continue
        if digest(path) not in copied.get(name, []):
            if digest(path) != digests.get(name):
                changes.kept.append(name)
        elif name not in ours:
            changes.removed.append(name)
        elif path.read_bytes() != ours[name].read_bytes():
            changes.written.append(name)

    if not project.is_project(folder):
        folder.mkdir(parents=True, exist_ok=True)
        (folder / project.COPYING).touch()
    for name in changes.written:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(folder / name, ours[name].read_bytes())
    for name in changes.removed:
        (folder / name).unlink()
    files = {name: [each] for name, each in digests.items()}
    if not update:
        files |= {name: each for name, each in copied.items() if name in present}
    record = {"format": FORMAT, "version": __version__, "files": files}
    write_atomically(folder / RECORD, json.dumps(record, indent=1).encode())
    (folder / project.COPYING).unlink(missing_ok=True)
    return changes


def digest(path: Path) -> str:
    """Of a notebook, only the cells' sources and tags count, since running it is not an edit."""
    content = path.read_bytes()
    if path.suffix == ".ipynb":
        with suppress(ValueError, KeyError, TypeError):
            cells = [
                [cell["cell_type"], "".join(cell["source"]), cell["metadata"].get("tags", [])]
                for cell in json.loads(content)["cells"]
            ]
            content = json.dumps(cells).encode()
    return hashlib.sha256(content).hexdigest()[:16]


def _record(folder: Path) -> Record:
    path = folder / RECORD
    if _is_checkout(folder):
        return Record(__version__, {})
    if not path.exists():
        earlier = json.loads(UNRECORDED.read_bytes())
        if any((folder / name).exists() for name in earlier if name.endswith(".ipynb")):
            return Record("0.1.0", earlier)
        return Record(__version__, {})  # a new folder, or one that holds only the user's notebooks
    try:
        record = json.loads(path.read_bytes())
        if record["format"] > FORMAT:
            raise RuntimeError(f"{folder} was copied out by a later gboed: upgrade gboed")
        return Record(record["version"], dict(record["files"]))
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is damaged: delete it, and run `gboed update`") from None


def _files(root: Path) -> dict[str, Path]:
    paths = (path for part in PARTS for path in sorted((root / part).rglob("*")) if path.is_file())
    named = {path.relative_to(root).as_posix(): path for path in paths}
    return {name: path for name, path in named.items() if "/." not in name}


def _is_checkout(folder: Path) -> bool:
    return (folder / project.PACKAGE.name).is_dir()


def _is_run(name: str) -> bool:
    return name.startswith("results/runs/")
