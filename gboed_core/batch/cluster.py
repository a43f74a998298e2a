"""Workers on other machines, reached through a Dask scheduler."""

import re
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

Monitor = Callable[[int], str]
"""Called every second with the number of blocks left. It says how the workers are, or raises."""

TIMEOUT_SECONDS = 600
"""Seconds for which a scheduler, Dask's or Slurm's, may fail to answer."""

RESUME = "Finished runs are stored: run the same command again for the rest."


class SchedulerLostError(RuntimeError):
    """The scheduler stopped, or cancelled our work."""

    def __init__(self) -> None:
        super().__init__(f"the Dask scheduler went away, or cancelled the work. {RESUME}")


def check(scheduler: str | None) -> None:
    """Refuse what can be neither Slurm nor an address."""
    if scheduler and scheduler != "slurm" and not re.search(r":\d+", scheduler):
        raise ValueError(f"scheduler must be slurm or tcp://HOST:PORT, not {scheduler!r}")


@contextmanager
def executor(address: str, security: Any = None) -> Iterator[tuple[Executor, Monitor]]:
    """The workers of the Dask scheduler at this address."""
    try:
        from distributed import Client
    except ImportError:
        raise RuntimeError("a scheduler needs Dask: pip install distributed") from None
    try:
        client = Client(address, security=security, set_as_default=False)
    except OSError as error:
        raise RuntimeError(f"no Dask scheduler answers at {address}: {error}") from None

    def monitor(left: int) -> str:
        if client.status != "running":
            raise SchedulerLostError
        try:
            count = len(client.nthreads(callback_timeout=TIMEOUT_SECONDS))
        except OSError:
            raise SchedulerLostError from None
        return f"workers: {count}" if count else "waiting for workers to join"

    with client:
        yield client.get_executor(pure=False), monitor


def killed(error: BaseException) -> bool:
    """Did Dask give up on a block because the workers that held it kept ending?"""
    return type(error).__name__ == "KilledWorker"
