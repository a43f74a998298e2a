"""Compute blocks of replications on workers, and store each the moment that it arrives.

Local workers are fresh processes (loky), never forks of one in which torch has run. On Dask the
arrays travel back over the network, so workers need no shared disk.
"""

import os
import signal
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import contextmanager
from typing import Any

import loky
import torch
from tqdm import tqdm

from gboed_core.batch import cluster, slurm
from gboed_core.batch.environment import Settings, settings
from gboed_core.batch.store import Block, Runs, Store

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")

KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(32 << 20), "MALLOC_TRIM_THRESHOLD_": str(128 << 20)}
"""glibc would hand each large temporary back to the system, and fault it in again next step."""

ATTEMPTS = 3
"""How often in a row the workers may die with nothing finished."""

Task = tuple[Block, ...]
"""What a worker computes at once: one block, or several small ones of one pool."""


class JobError(RuntimeError):
    """Some blocks raised an error. All the others are stored."""


def estimate(missing: Mapping[Block, Store]) -> str:
    """One line on the work ahead."""
    runs, costs = sum(len(b.replications) for b in missing), [*map(_cost, tasks(missing))]
    cost = sum(costs)
    if not runs:
        return "No runs are missing."
    line = f"{runs:,} runs are missing: roughly {_duration(cost)} of CPU time"
    if settings().scheduler:
        return f"{line}, shared among the Dask workers."
    wall = max(cost / settings().workers, *costs)
    return f"{line}, or {_duration(wall)} with {settings().workers} at a time."


def tasks(blocks: Iterable[Block]) -> list[Task]:
    """The blocks, with those of one pool joined up to the size of a whole block. Long ones lead."""
    found: list[list[Block]] = []
    filling: dict[object, list[Block]] = {}
    for block in blocks:
        pool = getattr(block.job, "pool", None)
        size = sum(len(each.replications) for each in (*filling.get(pool, ()), block))
        if pool is None or pool not in filling or size > block.job.block_size:
            found.append([])
            filling[pool] = found[-1]
        filling[pool].append(block)
    return sorted(map(tuple, found), key=_cost, reverse=True)


def _cost(task: Task) -> float:
    """The blocks of a pool pay their overhead once."""
    return task[0].cost + sum(block.job.cost * len(block.replications) for block in task[1:])


def compute(missing: Mapping[Block, Store], given: Settings | None = None) -> None:
    """Compute each block into its store. A block that raises does not stop the others.

    The workers and the scheduler are those of the environment, unless other settings are `given`.
    """
    given, todo = given or settings(), tasks(missing)
    errors: dict[Block, BaseException] = {}
    shape = "Simulating {percentage:3.0f}%|{bar:20}| {elapsed}<{remaining}{postfix}"
    total, deaths = sum(map(_cost, todo)), 0
    with tqdm(total=total * (1 + 1e-9), bar_format=shape, smoothing=0, disable=not todo) as bar:
        while todo:
            try:
                with _executor(given, len(todo)) as (pool, monitor):
                    for task, future in _finished(list(todo), pool, monitor, bar):
                        if failure := future.exception():
                            errors |= dict.fromkeys(task, failure)
                        else:
                            for block, runs in zip(task, future.result(), strict=True):
                                missing[block].save(block, runs)
                        todo.remove(task)
                        deaths = 0
                        bar.update(_cost(task))
            except BrokenExecutor as error:
                deaths += 1
                if deaths == ATTEMPTS:
                    names = ", ".join(task[0].name for task in todo[: given.workers])
                    raise RuntimeError(
                        f"a worker died {ATTEMPTS} times while computing {names}. If memory is "
                        "short, use fewer workers. Finished runs are stored."
                    ) from error
                bar.write("A worker died. Starting new ones for what is left.", file=sys.stderr)
    for block, cause in errors.items():
        raise JobError(
            f"{len(errors)} of {len(missing)} blocks of runs failed, and the rest are stored. "
            f"The first was {block.name}: {cause!r}"
        ) from cause


def _finished(
    todo: list[Task], pool: Executor, monitor: cluster.Monitor, bar: tqdm
) -> Iterator[tuple[Task, Future[list[Runs]]]]:
    """Each task as it ends. Meanwhile the progress line says how the workers are."""

    def submit(task: Task) -> Future[list[Runs]]:
        return pool.submit(_simulate, task, [block.key for block in task])

    futures = {submit(task): task for task in todo}
    kills: Counter[Task] = Counter()
    while futures:
        state = monitor(len(futures))
        if state != (bar.postfix or "") or (state and sys.stderr.isatty()):
            bar.set_postfix_str(state)
        done = wait(futures, timeout=1, return_when=FIRST_COMPLETED).done
        for future in sorted(done, key=Future.cancelled):  # what has finished is stored first
            if future.cancelled():
                raise cluster.SchedulerLostError
            task, error = futures.pop(future), future.exception()
            if isinstance(error, BrokenExecutor):
                raise error
            if error and cluster.killed(error):  # Dask also blames a block for a wall time
                kills[task] += 1
                if kills[task] < ATTEMPTS:
                    futures[submit(task)] = task
                    continue
            if not error:
                kills.clear()
            yield task, future


@contextmanager
def _executor(given: Settings, tasks: int) -> Iterator[tuple[Executor, cluster.Monitor]]:
    if address := given.scheduler:
        there = slurm.executor(given.workers) if address == "slurm" else cluster.executor(address)
        with there as remote:
            yield remote
        return
    pool = loky.ProcessPoolExecutor(
        min(given.workers, tasks),
        initializer=_initialise_worker,
        initargs=(os.getpid(),),
        env=ONE_THREAD | KEEP_MEMORY,
    )
    try:
        yield pool, lambda left: ""
    finally:
        pool.shutdown(kill_workers=True)


def _initialise_worker(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""

    def wait_for_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=wait_for_parent, daemon=True).start()


def _simulate(task: Task, keys: list[str]) -> list[Runs]:
    if [block.key for block in task] != keys:
        raise RuntimeError(
            "this worker has another version of gboed, torch or Python: install the same everywhere"
        )
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float32)  # The last job may have had another.
    first: Any = task[0].job
    parts = [(block.job, list(block.replications)) for block in task]
    results = first.simulate_pool(parts) if len(task) > 1 else [first.simulate(parts[0][1])]
    for block, runs in zip(task, results, strict=True):
        block.check(runs)
    return results


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:,.1f} h"
