"""Workers on other machines: a Dask scheduler, and Slurm jobs that join one."""

import sys
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress

from gboed_core.batch.environment import export, settings


@contextmanager
def executor(address: str) -> Iterator[Executor]:
    """The workers of the Dask scheduler at this address."""
    try:
        from distributed import Client
    except ImportError:
        raise RuntimeError("a scheduler needs Dask: pip install distributed") from None
    with Client(address, set_as_default=False) as client:
        if not client.nthreads():
            print(f"Waiting for workers to join {address}.", file=sys.stderr)
        yield client.get_executor(pure=False)


@contextmanager
def held(scheduler: str | None) -> Iterator[None]:
    """For "slurm", hold a dask-jobqueue cluster, set up by Dask's own configuration."""
    if scheduler != "slurm":
        yield
        return
    try:
        import dask
        from dask_jobqueue import SLURMCluster
    except ImportError:
        raise RuntimeError("Slurm needs the extra `slurm`: pip install dask-jobqueue") from None
    given = dask.config.get("jobqueue.slurm")
    if not (given.get("cores") and given.get("memory")):
        raise ValueError("set jobqueue.slurm.cores and .memory for Dask: see docs/running.md")
    options = {"dashboard_address": "127.0.0.1:0"} | dask.config.get(
        "jobqueue.slurm.scheduler-options", {}
    )
    jobs = SLURMCluster(processes=given["cores"], scheduler_options=options)

    async def submit() -> None:
        """`scale` alone submits in the background, where a refusal by sbatch is only logged."""
        jobs.scale(settings().workers)
        await jobs._correct_state()

    try:
        jobs.sync(submit)
        export(scheduler=jobs.scheduler_address)
        yield
    finally:
        with suppress(AssertionError):  # Dask asserts that every job had started
            jobs.close()
