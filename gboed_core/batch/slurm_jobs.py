"""Keep enough Slurm jobs in the queue, notice when that is no use, and leave none behind."""

import math
import os
import re
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from gboed_core.batch.cluster import PATIENCE, RESUME

ROUNDS = 3
"""Each job wanted may be submitted this often with no block finished."""

TAIL = 20
"""Lines shown from the end of a failed job's log."""

ENDED = re.compile("BOOT_FAIL|CANCELLED|COMPLETED|DEADLINE|FAILED|NODE_FAIL|OUT_OF|PREEMP|TIMEOUT")
HOPELESS = re.compile(
    "Partition(Time|Node)Limit|PartitionConfig|PerJob|BadConstraints|Invalid|NeverSatisfied"
    "|requeued held"
)
"""Reasons to wait in the queue that no waiting will remove."""

GUARD = """
trap "" HUP INT TERM
read line || { scancel --name "$1"; sleep 3; }
scancel --name "$1"
rm -rf -- "$2"
"""
"""Waits for a line from us. If we die instead, a submission may be under way: it cancels twice."""


class State(NamedTuple):
    name: str
    reason: str = ""


class Jobs:
    """Copies of one job script, under a name of their own. `tend` keeps them going."""

    def __init__(self, script: str, name: str, logs: Path, cores: int, workers: int):
        self.script, self.name, self.logs = script, name, logs
        self.cores, self.workers = cores, workers
        self.live: dict[str, State] = {}
        self.ended: dict[str, State] = {}
        self._left = self._fruitless = self._stuck = 0
        self._began = self._answered = self._next_look = time.monotonic()
        self._silence = ""

    def tend(self, left: int) -> str:
        """Replace the jobs that have ended, as far as `left` blocks need them, and say what is."""
        if left != self._left:
            self._left, self._fruitless = left, 0
        now = time.monotonic()
        if now >= self._next_look:  # often at first, and then seldom, to spare the controller
            self._next_look = now + min(30, (now - self._began) / 10)
            try:
                self._look()
                self._answered, self._silence = now, ""
            except RuntimeError as error:
                if now - self._answered >= PATIENCE:
                    raise RuntimeError(f"Slurm does not answer: {error}. {RESUME}") from None
                self._silence = "Slurm does not answer"
            else:
                self._refuse_hopeless()
                self._fill(math.ceil(min(self.workers, left) / self.cores))
        queued = [state.reason for state in self.live.values() if state.name == "PENDING"]
        reasons = ", ".join(sorted(set(queued) - {"", "None"}))
        return self._silence or (
            f"jobs: {len(queued)} queued{reasons and f' ({reasons})'}, "
            f"{len(self.live) - len(queued)} running, {len(self.ended)} ended"
        )

    def _look(self) -> None:
        if not self.live:
            return
        asked = ["--noheader", "--all", "--states=all", f"--name={self.name}", "--format=%i %T %r"]
        rows = [line.split(maxsplit=2) for line in self._call("squeue", *asked).splitlines()]
        states = {row[0]: State(*row[1:]) for row in rows if len(row) > 1}
        for job in list(self.live):
            self.live[job] = states.get(job, State("COMPLETED"))  # Slurm soon forgets those
            if ENDED.match(self.live[job].name):
                self.ended[job] = self.live.pop(job)

    def _refuse_hopeless(self) -> None:
        reasons = {s.reason if s.name == "PENDING" else "" for s in self.live.values()}
        self._stuck = self._stuck + 1 if reasons and all(map(HOPELESS.search, reasons)) else 0
        if self._stuck == ROUNDS:
            raise RuntimeError(
                f"Slurm will never start these jobs: {', '.join(sorted(reasons))}. Change their "
                "queue, walltime, cores or memory in Dask's jobqueue.slurm settings."
            )

    def _fill(self, wanted: int) -> None:
        while len(self.live) < wanted and self._fruitless < ROUNDS * wanted:
            log = Path(str(self.logs).replace("%", "%%")) / "%j.log"
            options = [f"--job-name={self.name}", f"--output={log}", f"--error={log}"]
            try:
                answer = self._call("sbatch", *options, given=self.script)
            except RuntimeError as error:
                if self.live:  # a limit on submissions, say: those that we have work on
                    return
                raise RuntimeError(f"Slurm refused a job: {error}\n{RESUME}") from None
            number = re.search(r"(?:batch job |^)(\d+)", answer, re.MULTILINE)
            if not number:
                raise RuntimeError(f"sbatch named no job in its answer: {answer!r}")
            self.live[number[1]] = State("PENDING")
            self._fruitless += 1
        if not self.live:
            raise RuntimeError(self._failure())

    def _failure(self) -> str:
        job, state = list(self.ended.items())[-1]
        log = self.logs / f"{job}.log"
        text = f"{self._fruitless} Slurm jobs in a row ended with no runs finished. {RESUME}\n"
        if state.name == "TIMEOUT":
            text += "A block of runs outlasts the wall time: raise jobqueue.slurm.walltime.\n"
        text += f"The last, job {job}, ended as {state.name}"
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
def guarded(name: str, keys: Path) -> Iterator[None]:
    """Cancel the jobs of this name and delete `keys` on leaving, or when this process dies."""
    command = ["sh", "-c", GUARD, "gboed-guard", name, str(keys)]
    guard = subprocess.Popen(
        command, stdin=subprocess.PIPE, env=_unfiltered(), start_new_session=True
    )
    try:
        yield
    finally:
        guard.communicate(b"\n")


def _unfiltered() -> dict[str, str]:
    """The environment without the user's own filters, which could hide our jobs from us."""
    return {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
