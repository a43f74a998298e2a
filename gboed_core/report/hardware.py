"""Name the machine behind the times in Tables 10 and 13, even when the runs come from the store."""

import os
import platform
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import pandas as pd

from gboed_core.batch import project
from gboed_core.batch.environment import settings
from gboed_core.batch.store import Runs
from gboed_core.report import tables


def this_machine() -> str:
    """What computes the runs that are missing now."""
    if settings().scheduler:
        return "Dask workers, one thread a worker"
    name, kind = platform.processor() or platform.machine(), "machine"
    with suppress(OSError):
        text = Path("/proc/cpuinfo").read_text()
        name = next(iter(re.findall(r"model name\s*: (.+)", text)), name).strip()
        kind = "virtual machine" if "hypervisor" in text else kind
    return f"{name} {kind} with {os.cpu_count()} cores, one thread a worker"


def record(runs: Iterable[Runs], folder: Path, name: str) -> str:
    """The hardware behind these runs' times, which is also written to `folder`/hardware_`name`.csv.

    A measured time is never repeated to the last digit, so it identifies its batch. A time found in
    the committed record or in the local one keeps its hardware. Any other is from this machine.
    """
    path = folder / f"hardware_{name}.csv"
    known: dict[str, str] = {}
    for earlier in (path, project.committed_results() / path.name):
        if earlier.is_file():
            known |= dict(pd.read_csv(earlier, dtype=str).itertuples(index=False))
    times = {f"{t:.9g}" for each in runs for t in each["seconds"][~each["diverged"]].tolist()}
    made = {time: known.get(time) or this_machine() for time in sorted(times)}
    tables.write_csv(pd.DataFrame({"seconds": list(made), "hardware": list(made.values())}), path)
    return "; ".join(sorted(set(made.values())))
