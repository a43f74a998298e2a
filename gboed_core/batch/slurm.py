"""A Dask scheduler of our own, whose workers are Slurm jobs set up by Dask's configuration.

It has to listen on the cluster's network, so it speaks only TLS, with a key made for this run.
"""

import os
import shlex
import shutil
import signal
import sys
import tempfile
import uuid
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from gboed_core.batch import cluster, project, slurm_jobs

LOOPBACK = "127.0.0.1:0"
"""For the HTTP servers that Dask always starts, which have no authentication."""


@contextmanager
def executor(workers: int) -> Iterator[tuple[Executor, cluster.Monitor]]:
    """The first call of the monitor submits the jobs, and later ones replace those that end."""
    given = _configuration()
    import dask
    from dask_jobqueue.slurm import SLURMJob
    from distributed import Scheduler, Security, SpecCluster

    name = f"{given['name']}-{uuid.uuid4().hex[:8]}"
    logs = _folder(given.get("log-directory"), project.output() / "slurm")
    shared = _folder(given.get("shared-temp-directory"), logs)
    security = Security.temporary()
    options = {"dashboard": False, "dashboard_address": LOOPBACK} | given["scheduler-options"]
    if "host" not in options:
        options.setdefault("interface", given["interface"])
    options |= {"protocol": "tls://", "security": security}

    with ExitStack() as stack:
        stack.enter_context(dask.config.set({"distributed.scheduler.http.routes": []}))
        ours = stack.enter_context(
            SpecCluster(
                scheduler={"cls": Scheduler, "options": options},
                security=security,
                silence_logs="critical",
            )
        )
        pool, connected = stack.enter_context(cluster.executor(ours.scheduler_address, security))
        keys = Path(tempfile.mkdtemp(prefix=".keys-", dir=shared))  # only its owner can read it
        on_cluster = stack.enter_context(slurm_jobs.cleanup(name, keys))
        extra = ["--no-dashboard", "--dashboard-address", LOOPBACK, *_credentials(security, keys)]
        job = SLURMJob(
            ours.scheduler.contact_address or ours.scheduler_address,
            name="job-$SLURM_JOB_ID",
            processes=given["cores"],
            protocol="tls://",
            python=given.get("python") or shlex.quote(sys.executable),
            worker_extra_args=[*extra, *given["worker-extra-args"]],
        )
        jobs = slurm_jobs.Jobs(job.job_script(), name, logs, given["cores"], workers, on_cluster)

        def monitor(left: int) -> str:
            return f"{jobs.maintain(left)}; {connected(left)}"

        yield pool, monitor


def _configuration() -> dict[str, Any]:
    interrupt = signal.getsignal(signal.SIGINT)
    try:
        for name in ("cryptography", "dask_jobqueue"):
            import_module(name)
    except ImportError:
        raise RuntimeError(
            "Slurm needs the extra `slurm`: pip install dask-jobqueue cryptography"
        ) from None
    if signal.getsignal(signal.SIGINT) != interrupt:  # dask_jobqueue makes Ctrl-C a silent success
        signal.signal(signal.SIGINT, interrupt)
    import dask

    given = {key.replace("_", "-"): v for key, v in dask.config.get("jobqueue.slurm").items()}
    if not (given.get("cores") and given.get("memory")):
        raise ValueError("set jobqueue.slurm.cores and .memory for Dask: see docs/running.md")
    walltime = given.get("walltime")
    if isinstance(walltime, int | float) and walltime >= 60:  # the least that a colon can give
        raise ValueError(
            f"jobqueue.slurm.walltime was read as the number {walltime}, which to Slurm means "
            'minutes. YAML turns 12:00:00 into 43200, so put the time in quotes: "12:00:00"'
        )
    for tool in ("sbatch", "squeue", "scancel"):
        if not shutil.which(tool):
            raise RuntimeError(f"{tool} is not on PATH: run this where Slurm jobs are submitted")
    return given


def _folder(configured: str | None, default: Path) -> Path:
    folder = Path(os.path.expandvars(configured)).expanduser() if configured else default
    folder.mkdir(parents=True, exist_ok=True)
    return folder.resolve()


def _credentials(security: Any, folder: Path) -> list[str]:
    """Write the workers' keys into `folder`, and return the options that name them."""
    options = []
    for part in ("ca_file", "cert", "key"):
        (folder / part).touch(0o600)
        (folder / part).write_text(security.get_tls_config_for_role("worker")[part])
        options += [f"--tls-{part.replace('_', '-')}", shlex.quote(str(folder / part))]
    return options
