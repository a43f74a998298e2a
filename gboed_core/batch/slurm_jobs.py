"""Keep enough Slurm jobs in the queue, notice when that is no use, and leave none behind."""

import math
import os
import re
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from gboed_core.batch.cluster import RESUME, TIMEOUT_SECONDS

ROUNDS = 3
"""Each job wanted may be submitted this often with no block finished."""

TAIL = 20
"""Lines shown from the end of a failed job's log."""

SUBMITTED = re.compile(r"(?:batch job |^)(\d+)(?:(?: on cluster |;)(\S+))?", re.MULTILINE)
"""The job's number and cluster in the answer of sbatch, with or without `--parsable`."""

ENDED = re.compile("BOOT_FAIL|CANCELLED|COMPLETED|DEADLINE|FAILED|NODE_FAIL|OUT_OF|PREEMP|TIMEOUT")

TEMPORARY = re.compile(
    r"""
    ^(None|Priority|Resources|Licenses|Reservation|Dependency|BeginTime|)$  # not yet its turn
    | Cleaning | Prolog | SchedDefer | FedJobLock | BurstBuffer(Resources|StageIn) | ^Power
    | Down | DOWN | NotAvail  # maintenance
    | PerUser | PerAccount | MaxJobs | (Association|QOS)(Job|Resource)Limit  # shared by many jobs
    | Grp(?!Wall|.*(?<!Run)Minutes)  # the same, unless it is a budget that has been spent
    """,
    re.VERBOSE,
)
"""Reasons for a job to be pending that pass with time. Any other needs a person to act."""

GRACE = 60
"""Seconds for which all the jobs may be pending for some other reason."""

CLEANUP = """
trap "" HUP INT TERM
name=$1 clusters=
cancel() {
    scancel --name "$name"
    for each in $clusters; do scancel --clusters="$each" --name "$name"; done
}
while true; do
    read -r line || { cancel; sleep 3; break; }
    [ -n "$line" ] || break
    clusters="$clusters $line"
done
cancel
rm -rf -- "$2"
"""
"""Reads the names of other clusters from us, and cancels the jobs at an empty line.

If we die instead, a submission may be under way, so it cancels twice.
"""


class JobId(NamedTuple):
    number: str
    cluster: str
    """Empty, unless the job was sent to a named one, as by `--clusters`."""


class State(NamedTuple):
    name: str
    reason: str = ""


class Jobs:
    """Copies of one job script, under a name of their own. `maintain` keeps them going.

    `on_cluster` is told the name of each other cluster to which a job goes.
    """

    def __init__(
        self,
        script: str,
        name: str,
        logs: Path,
        cores: int,
        workers: int,
        on_cluster: Callable[[str], None],
    ):
        self.script, self.name, self.logs = script, name, logs
        self.cores, self.workers, self.on_cluster = cores, workers, on_cluster
        self.live: dict[JobId, State] = {}
        self.ended: dict[JobId, State] = {}
        self._left = self._without_progress = 0
        self._began = self._answered = self._unblocked = self._next_poll = time.monotonic()
        self._problem = ""

    def maintain(self, left: int) -> str:
        """Replace the jobs that have ended, as far as `left` blocks need them. Return a summary."""
        if left != self._left:
            self._left, self._without_progress = left, 0
        now = time.monotonic()
        if now >= self._next_poll:  # often at first, and then seldom, to spare the controller
            self._next_poll = now + min(30, (now - self._began) / 10)
            try:
                self._poll()
                self._answered, self._problem = now, ""
            except RuntimeError as error:
                if now - self._answered >= TIMEOUT_SECONDS:
                    raise RuntimeError(f"Slurm does not answer: {error}. {RESUME}") from None
                self._problem = "Slurm does not answer"
            else:
                self._stop_if_blocked(now)
                self._submit(math.ceil(min(self.workers, left) / self.cores))
        queued = [state.reason for state in self.live.values() if state.name == "PENDING"]
        reasons = ", ".join(sorted(set(queued) - {"", "None"}))
        return self._problem or (
            f"jobs: {len(queued)} queued{reasons and f' ({reasons})'}, "
            f"{len(self.live) - len(queued)} running, {len(self.ended)} ended"
        )

    def _poll(self) -> None:
        asked = ["--noheader", "--all", "--states=all", f"--name={self.name}", "--format=%i %T %r"]
        states: dict[JobId, State] = {}
        for cluster in {job.cluster for job in self.live}:
            answer = self._call("squeue", *asked, *([f"--clusters={cluster}"] if cluster else []))
            rows = [line.split(maxsplit=2) for line in answer.splitlines()]
            states |= {JobId(row[0], cluster): State(*row[1:]) for row in rows if len(row) > 1}
        for job in list(self.live):
            self.live[job] = states.get(job, State("COMPLETED"))  # Slurm soon forgets those
            if ENDED.match(self.live[job].name):
                self.ended[job] = self.live.pop(job)

    def _stop_if_blocked(self, now: float) -> None:
        reasons = {s.reason if s.name == "PENDING" else "" for s in self.live.values()}
        if not reasons or any(map(TEMPORARY.search, reasons)):
            self._unblocked = now
        elif now - self._unblocked > GRACE:
            raise RuntimeError(
                f"Slurm will never start these jobs: {', '.join(sorted(reasons))}. Change their "
                "queue, account, walltime, cores or memory in Dask's jobqueue.slurm settings, or "
                f"ask the cluster's administrators. {RESUME}"
            )

    def _submit(self, wanted: int) -> None:
        while len(self.live) < wanted and self._without_progress < ROUNDS * wanted:
            log = Path(str(self.logs).replace("%", "%%")) / "%j.log"
            options = [f"--job-name={self.name}", f"--output={log}", f"--error={log}"]
            try:
                answer = self._call("sbatch", *options, given=self.script)
            except RuntimeError as error:
                if self.live:  # a limit on submissions, say: those that we have work on
                    return
                raise RuntimeError(f"Slurm refused a job: {error}\n{RESUME}") from None
            found = SUBMITTED.search(answer)
            if not found:
                raise RuntimeError(f"sbatch named no job in its answer: {answer!r}")
            job = JobId(*found.groups(""))
            if job.cluster not in {"", *(each.cluster for each in self.live | self.ended)}:
                self.on_cluster(job.cluster)
            self.live[job] = State("PENDING")
            self._without_progress += 1
        if not self.live:
            raise RuntimeError(self._failure())

    def _failure(self) -> str:
        job, state = list(self.ended.items())[-1]
        log = self.logs / f"{job.number}.log"
        text = (
            f"{self._without_progress} Slurm jobs in a row ended with no runs finished. {RESUME}\n"
        )
        if state.name == "TIMEOUT":
            text += "A block of runs outlasts the wall time: raise jobqueue.slurm.walltime.\n"
        text += f"The last, job {job.number}, ended as {state.name}"
        if not log.is_file():
            return f"{text} and left no log. The nodes must be able to write to {self.logs}."
        lines = log.read_text(encoding="utf-8", errors="replace").splitlines()
        # A worker's shutdown writes enough to push the cause out of sight.
        causes = [f"{line}\n    ..." for line in lines[:-TAIL] if re.match(r"[\w.]+Error\b", line)]
        return "\n    ".join([f"{text}. From {log}:", *causes[:1], *lines[-TAIL:]])

    def _call(self, *command: str, given: str = "") -> str:
        try:
            done = subprocess.run(
                command, input=given, capture_output=True, text=True, timeout=120, env=_unfiltered()
            )
        except subprocess.TimeoutExpired as error:
            raise RuntimeError(f"{command[0]} took over {error.timeout:.0f} s") from None
        if done.returncode:
            raise RuntimeError(done.stderr.strip() or f"{command[0]} failed")
        return done.stdout


@contextmanager
def cleanup(name: str, keys: Path) -> Iterator[Callable[[str], None]]:
    """Cancel the jobs of this name and delete `keys` on leaving, or when this process dies.

    It yields a function that adds a cluster on which to cancel them.
    """
    command = ["sh", "-c", CLEANUP, "gboed-cleanup", name, str(keys)]
    shell = subprocess.Popen(
        command, stdin=subprocess.PIPE, env=_unfiltered(), start_new_session=True, text=True
    )
    try:
        yield lambda cluster: print(cluster, file=shell.stdin, flush=True)
    finally:
        shell.communicate("\n")


def _unfiltered() -> dict[str, str]:
    """The environment without the user's own filters, which could hide our jobs from us."""
    return {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
