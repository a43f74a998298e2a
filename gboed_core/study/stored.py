"""A reader's simulations as jobs for the store, under keys that hold all that made them."""

import hashlib
import os
import sys
import tempfile
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import cloudpickle
import torch
from tqdm import tqdm

from gboed_core import loop
from gboed_core.batch import cluster, parameters, project, workers
from gboed_core.batch.environment import settings
from gboed_core.batch.store import Runs, Store, blocks, join
from gboed_core.study import behaviour
from gboed_core.study.description import Describer, NotDescribableError, digest
from gboed_core.study.simulation import Simulation, simulate_together
from gboed_core.study.world import World

K = TypeVar("K")


class NotStoredWarning(UserWarning):
    """`compare` cannot tell whether some of your code has changed, so it does not store its runs.

    The message gives the reason, such as a function that draws unseeded random numbers. The results
    are still computed, afresh at every call.

    Examples
    --------
    To accept that, and silence the warning:

    >>> import warnings
    >>> warnings.simplefilter("ignore", gb.NotStoredWarning)
    """


@dataclass(frozen=True)
class Prepared:
    """A simulation with its `identity`. That is unique if there is a reason `not_stored`.

    `content` is the simulation, packed for a worker when its identity was taken, if it could be.
    """

    identity: str
    content: bytes | Simulation = field(compare=False, repr=False)
    not_stored: str = ""
    default_dtype: torch.dtype = field(default_factory=torch.get_default_dtype)

    label = "comparison"
    numerics = "fast"
    seed = 0  # The real one is part of the identity.
    replications = block_size = 10
    cost = 1.0

    def key(self) -> dict[str, object]:
        dtype = str(self.default_dtype)
        return {"identity": self.identity, "default dtype": dtype, "library": library_digest()}

    def simulate(self, replications: Sequence[int]) -> Runs:
        if isinstance(self.content, Simulation):
            return self.content.simulate(replications)
        torch.set_default_dtype(self.default_dtype)
        shared, *copies = (cloudpickle.loads(self.content) for _ in range(1 + len(replications)))
        parts = [(_apart(shared, own), [r]) for own, r in zip(copies, replications, strict=True)]
        return join(simulate_together(parts))


def _apart(shared: Simulation, own: Simulation) -> Simulation:
    """One replication, with its `own` copy of the faults, the design rule and the metrics.

    Any state that these keep, such as a sensor's being stuck, then starts afresh. The model and the
    loss are those of the whole batch.
    """

    def world(replication: int) -> World:
        return replace(own.world(replication), model=shared.world(replication).model)

    def method(world: World) -> loop.Method | None:
        usual, copy = shared.method(world), own.method(world)
        return usual and copy and replace(usual, search=copy.search)

    return replace(shared, world=world, method=method, scores=own.scores)


def pack(simulation: Simulation) -> Prepared:
    """A simulation as it is now, before any of its code is run. `identify` completes it."""
    describe = Describer()
    try:
        identity, reason = digest(describe(simulation)), ""
    except NotDescribableError as error:
        identity, reason = uuid.uuid4().hex, str(error)
    try:
        return Prepared(identity, _pickled(simulation, describe.modules.values()), reason)
    except Exception:  # Each class refuses to be copied in its own way. It then runs here.
        return Prepared(identity, simulation, reason)


def identify(packed: Prepared, probe: Callable[[], Sequence[Any]]) -> Prepared:
    """Add to a packed simulation's identity what `probe` computes with its code."""
    try:
        return replace(packed, identity=digest([packed.identity, behaviour.repeatable(probe)]))
    except NotDescribableError as error:
        reason = packed.not_stored or str(error)
        return replace(packed, identity=uuid.uuid4().hex, not_stored=reason)


def prepare(simulation: Simulation, probe: Callable[[], Sequence[Any]]) -> Prepared:
    return identify(pack(simulation), probe)


def compute(
    jobs: Mapping[K, Prepared],
    replications: int,
    folder: str | os.PathLike[str] | None,
    force: bool,
    processes: int | None,
    scheduler: str | None,
) -> dict[K, Runs]:
    """The runs of each job. Those that the store lacks are computed, and stored as they finish."""
    usual = settings()
    count = usual.workers if processes is None else parameters.count("workers", processes)
    given = replace(usual, workers=count, scheduler=scheduler or usual.scheduler)
    cluster.check(given.scheduler)
    folder = project.output() / "comparisons" if folder is None else Path(folder).expanduser()
    lasting = Store(folder, since=time.time() if force else given.force)
    for reason in dict.fromkeys(job.not_stored for job in jobs.values() if job.not_stored):
        names = [name for name, job in jobs.items() if job.not_stored == reason]
        message = f"the runs of {names} are computed afresh and not stored, since {reason}"
        warnings.warn(message, NotStoredWarning, stacklevel=3)

    with tempfile.TemporaryDirectory(prefix="gboed-") as temporary:
        stores = {
            block: Store(Path(temporary)) if job.not_stored else lasting
            for job in jobs.values()
            for block in blocks(job, replications)
        }
        found = {block: store.load(block) for block, store in stores.items()}
        missing = {block: stores[block] for block, runs in found.items() if runs is None}
        staying = {job for job in jobs.values() if isinstance(job.content, Simulation)}
        here = [block for block in missing if block.job in staying]
        for block in tqdm(here, desc="Simulating in this process", disable=not here):
            missing.pop(block).save(block, block.job.simulate(block.replications))
        workers.compute(missing, given)
        return {
            name: join([found[b] or stores[b].reload(b) for b in blocks(job, replications)])
            for name, job in jobs.items()
        }


def _pickled(simulation: Simulation, modules: Iterable[ModuleType]) -> bytes:
    """The simulation with the code that it uses from these modules of the reader's.

    A worker then runs the code that was described, even if its file has changed or is elsewhere.
    """
    added = [m for m in modules if m.__name__ not in cloudpickle.list_registry_pickle_by_value()]
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(simulation)
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)


@cache
def library_digest() -> str:
    """Of our own source that a simulation can run, with the versions of Python and torch."""
    package = Path(__file__).parents[1]
    folders = (package / name for name in ("beyond", "experiment", "study"))
    paths = [*package.glob("*.py"), *(path for each in folders for path in each.rglob("*.py"))]
    texts = sorted(path.read_text(encoding="utf-8") for path in paths)
    versions = f"{sys.version_info[:2]} {torch.__version__.partition('+')[0]}"
    return hashlib.sha256("".join([versions, *texts]).encode()).hexdigest()[:16]
