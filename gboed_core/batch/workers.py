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
from collections.abc import Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import contextmanager

import loky
import torch
from tqdm import tqdm

from gboed_core.batch import cluster, slurm
from gboed_core.batch.environment import settings
from gboed_core.batch.store import Block, Runs, Store

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")

KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(32 << 20), "MALLOC_TRIM_THRESHOLD_": str(128 << 20)}
"""glibc would hand each large temporary back to the system, and fault it in again next step."""

ATTEMPTS = 3
"""How often in a row the workers may die with nothing finished."""


class JobError(RuntimeError):
    """Some blocks raised an error. All the others are stored."""


def estimate(missing: Mapping[Block, Store]) -> str:
    """One line on the work ahead."""
    runs, cost = sum(len(b.replications) for b in missing), sum(b.cost for b in missing)
    if not runs:
        return "No runs are missing."
    line = f"{runs:,} runs are missing: roughly {_duration(cost)} of CPU time"
    if settings().scheduler:
        return f"{line}, shared among the Dask workers."
    wall = max(cost / settings().workers, *(block.cost for block in missing))
    return f"{line}, or {_duration(wall)} with {settings().workers} at a time."


def compute(missing: Mapping[Block, Store]) -> None:
    """Compute each block into its store. A block that raises does not stop the others."""
    todo = dict(sorted(missing.items(), key=lambda item: -item[0].cost))  # long ones first
    errors: dict[Block, BaseException] = {}
    shape = "Simulating {percentage:3.0f}%|{bar:20}| {elapsed}<{remaining}{postfix}"
    total, deaths = sum(block.cost for block in todo), 0
    with tqdm(total=total * (1 + 1e-9), bar_format=shape, smoothing=0, disable=not todo) as bar:
        while todo:
            try:
                with _executor(len(todo)) as (pool, monitor):
                    for block, future in _finished(list(todo), pool, monitor, bar):
                        if failure := future.exception():
                            errors[block] = failure
                        else:
                            todo[block].save(block, future.result())
                        del todo[block]
                        deaths = 0
                        bar.update(block.cost)
            except BrokenExecutor as error:
                deaths += 1
                if deaths == ATTEMPTS:
                    names = ", ".join(block.name for block in list(todo)[: settings().workers])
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
    todo: list[Block], pool: Executor, monitor: cluster.Monitor, bar: tqdm
) -> Iterator[tuple[Block, Future[Runs]]]:
    """Each block as it ends. Meanwhile the progress line says how the workers are."""
    futures = {pool.submit(_simulate, block, block.key): block for block in todo}
    kills: Counter[Block] = Counter()
    while futures:
        state = monitor(len(futures))
        if state != (bar.postfix or "") or (state and sys.stderr.isatty()):
            bar.set_postfix_str(state)
        done = wait(futures, timeout=1, return_when=FIRST_COMPLETED).done
        for future in sorted(done, key=Future.cancelled):  # what has finished is stored first
            if future.cancelled():
                raise cluster.SchedulerLostError
            block, error = futures.pop(future), future.exception()
            if isinstance(error, BrokenExecutor):
                raise error
            if error and cluster.killed(error):  # Dask also blames a block for a wall time
                kills[block] += 1
                if kills[block] < ATTEMPTS:
                    futures[pool.submit(_simulate, block, block.key)] = block
                    continue
            if not error:
                kills.clear()
            yield block, future


@contextmanager
def _executor(tasks: int) -> Iterator[tuple[Executor, cluster.Monitor]]:
    if address := settings().scheduler:
        with slurm.executor() if address == "slurm" else cluster.executor(address) as remote:
            yield remote
        return
    pool = loky.ProcessPoolExecutor(
        min(settings().workers, tasks),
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


def _simulate(block: Block, key: str) -> Runs:
    if block.key != key:
        raise RuntimeError("this worker has another version of gboed: install the same everywhere")
    torch.set_num_threads(1)
    runs = block.job.simulate(list(block.replications))
    block.check(runs)
    return runs


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:,.1f} h"
