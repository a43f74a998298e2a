"""The run store: one compressed .npz file for each block of replications of each job.

A file of format 1 holds the job's arrays and `__header__`, a JSON text with the format, the job's
key and the block's range. Nothing is pickled. Files appear whole or not at all, so any number of
processes may share a store, and any of them may be killed.
"""

import hashlib
import io
import json
import re
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from gboed_core._support.files import write_atomically

FORMAT = 1
HEADER = "__header__"

Runs = dict[str, np.ndarray]
"""Arrays with one row a replication."""


class Job(Protocol):
    """Something to simulate many times: a frozen dataclass with fields `seed` and `numerics`.

    A job may also name a `pool`. Small blocks of jobs with equal pools are then computed together,
    by `simulate_pool(parts)`, which takes pairs of a job and its replications and returns a list.
    """

    @property
    def seed(self) -> int: ...

    @property
    def numerics(self) -> str:
        """Either "fast" or "literal"."""

    @property
    def label(self) -> str:
        """A short name for files and messages. It need not be unique."""

    @property
    def replications(self) -> int:
        """How many the paper ran."""

    @property
    def block_size(self) -> int:
        """Replications a batch. Rounding can depend on it, so it never follows the workers."""

    @property
    def cost(self) -> float:
        """Rough CPU seconds a replication."""

    def key(self) -> dict[str, object]:
        """Everything that the results depend on, in a form that JSON can hold."""

    def simulate(self, replications: Sequence[int]) -> Runs:
        """The results, among them `seconds` and `diverged`. A diverged row holds NaN."""


@dataclass(frozen=True)
class Block:
    """Replications of one job that are computed, and stored, together."""

    job: Job
    replications: range

    @property
    def key(self) -> str:
        return json.dumps(self.job.key(), sort_keys=True)

    @property
    def name(self) -> str:
        label = re.sub(r"[^A-Za-z0-9_.-]+", "_", self.job.label)
        digest = hashlib.sha256(self.key.encode()).hexdigest()[:12]
        return f"{label}-{digest}-{self.replications[0]:03}-{self.replications[-1]:03}.npz"

    @property
    def cost(self) -> float:
        """Rough CPU seconds. A job may name an `overhead`, which a block of any size pays once."""
        return self.job.cost * len(self.replications) + getattr(self.job, "overhead", 0.0)

    def header(self) -> dict[str, object]:
        span = [self.replications.start, self.replications.stop]
        return {"format": FORMAT, "key": json.loads(self.key), "replications": span}

    def check(self, runs: Runs) -> None:
        """Refuse arrays that cannot be this block's results."""
        if not {"seconds", "diverged"} <= runs.keys():
            raise ValueError("the arrays 'seconds' and 'diverged' are required")
        for name, values in runs.items():
            if values.dtype.hasobject or values.shape[:1] != (len(self.replications),):
                raise ValueError(f"{name!r} must hold numbers, one row a replication")


def blocks(job: Job, replications: int) -> list[Block]:
    """Split the first `replications` of a job into its fixed blocks."""
    size = job.block_size
    return [Block(job, range(replications)[i : i + size]) for i in range(0, replications, size)]


def join(parts: Sequence[Runs]) -> Runs:
    """The arrays of successive blocks, end to end."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


class NewerFormatError(RuntimeError):
    """A run file comes from a later version of gboed. It is left as it is."""


@dataclass(frozen=True)
class Store:
    """Writes to `folder`. Reads `committed` first, and ignores files from before `since`."""

    folder: Path
    committed: Path | None = None
    since: float | None = None

    def load(self, block: Block) -> Runs | None:
        """The block's arrays, or None if it has to be computed. A damaged file is named."""
        for folder in dict.fromkeys(filter(None, (self.committed, self.folder))):
            path = folder / block.name
            if not path.is_file() or (self.since and path.stat().st_mtime < self.since):
                continue
            content = path.read_bytes()
            try:
                return _decode(content, block, path)
            except NewerFormatError:
                raise
            except Exception as error:  # zipfile, zlib and numpy each fail in their own way
                print(f"{path} is damaged ({error}): its runs count as missing.", file=sys.stderr)
        return None

    def reload(self, block: Block) -> Runs:
        """The arrays of a block that has just been computed."""
        runs = Store(self.folder).load(block)
        if runs is None:
            raise RuntimeError(f"{self.folder / block.name} was lost just after it was written")
        return runs

    def save(self, block: Block, runs: Runs) -> None:
        """Store a block. If that fails, try to keep it in the temporary folder, and say so."""
        block.check(runs)
        buffer, path = io.BytesIO(), self.folder / block.name
        arrays: dict = runs | {HEADER: np.array(json.dumps(block.header()))}
        np.savez_compressed(buffer, **arrays)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            write_atomically(path, buffer.getvalue())
        except OSError as error:
            message = f"could not write {path}: {error.strerror}. Earlier runs are safe."
            with suppress(OSError):
                spare = Path(tempfile.mkdtemp(prefix="gboed-")) / block.name
                write_atomically(spare, buffer.getvalue())
                message += f" To keep these too, move this file there: {spare}"
            raise OSError(message) from error


def _decode(content: bytes, block: Block, path: Path) -> Runs:
    with np.lib.npyio.NpzFile(io.BytesIO(content), allow_pickle=False) as file:
        header = json.loads(str(file[HEADER]))
        if header["format"] > FORMAT:
            raise NewerFormatError(
                f"{path} has format {header['format']}, and this gboed reads up to {FORMAT}: "
                "upgrade gboed, or move the file away"
            )
        runs = {name: file[name] for name in file.files if name != HEADER}
    if header != block.header():
        raise ValueError("it holds other runs than its name says")
    block.check(runs)
    return runs
