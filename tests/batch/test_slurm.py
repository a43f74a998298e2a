"""Slurm jobs, against stand-ins for its three commands. `tests/slurm/run` uses the real ones."""

import os
import subprocess
import sys
from itertools import count
from types import SimpleNamespace

import dask
import pytest
from toys import Toy, assert_same, wait_for

from gboed_core.batch import slurm_jobs
from gboed_core.paper.study import Study

SBATCH = """\
job=$(($(wc -l <queue) + 1))
cat >script
echo "$job PENDING Priority" >>queue
echo "Submitted batch job $job"
"""


class Desk:
    """Holds the stand-ins, and the file `queue`, which is what squeue says."""

    def __init__(self, folder):
        self.folder, self.queue = folder, folder / "queue"
        self.queue.touch()
        self.tool("sbatch", SBATCH)
        self.tool("squeue", 'test -n "$SQUEUE_USERS" || cat queue')
        self.tool("scancel", 'echo "$@" >cancelled')

    def tool(self, name, script):
        (self.folder / name).write_text(f'#!/bin/bash\ncd "{self.folder}"\n{script}\n')
        (self.folder / name).chmod(0o755)

    def set(self, state, *jobs):
        """Put these jobs, or all, in this state."""
        lines = enumerate(self.queue.read_text().splitlines(), start=1)
        new = [f"{n} {state}" if n in jobs or not jobs else line for n, line in lines]
        self.queue.write_text("".join(f"{line}\n" for line in new))

    @property
    def submitted(self):
        return len(self.queue.read_text().splitlines())


@pytest.fixture
def desk(project, tmp_path):
    (tmp_path / "bin").mkdir()
    os.environ["PATH"] = f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}"
    os.environ["SQUEUE_USERS"] = "somebody"  # a filter of the user's own
    return Desk(tmp_path / "bin")


@pytest.fixture
def jobs(desk, monkeypatch):
    """Four workers in jobs of two. A minute passes between any two looks at the clock."""
    monkeypatch.setattr(slurm_jobs, "time", SimpleNamespace(monotonic=count(0, 60).__next__))
    return slurm_jobs.Jobs("script", "ours", desk.folder, cores=2, workers=4)


def test_jobs_are_replaced_for_as_long_as_blocks_finish_and_need_them(desk, jobs):
    assert jobs.tend(100) == "jobs: 2 queued, 0 running, 0 ended"
    desk.set("RUNNING None", 1)
    assert jobs.tend(100) == "jobs: 1 queued (Priority), 1 running, 0 ended"
    for left in range(99, 89, -1):
        desk.set("TIMEOUT TimeLimit")
        jobs.tend(left)
    assert desk.submitted == 22
    desk.set("TIMEOUT TimeLimit")
    assert jobs.tend(2) == "jobs: 1 queued, 0 running, 22 ended"


@pytest.mark.parametrize(
    ("state", "message"),
    [("FAILED", r"(?s)6\.log:\n +ImportError.*the end$"), ("TIMEOUT", "outlasts the wall time")],
)
def test_jobs_that_keep_ending_stop_the_run_with_their_log(desk, jobs, state, message):
    (desk.folder / "6.log").write_text("ImportError: gboed\n" + "closing\n" * 30 + "the end")
    for _ in range(3):
        jobs.tend(100)
        desk.set(f"{state} None")
    with pytest.raises(RuntimeError, match=message):
        jobs.tend(100)
    assert desk.submitted == 6


def test_a_long_queue_is_waited_for_but_not_a_hopeless_one(desk, jobs):
    for _ in range(20):
        jobs.tend(100)
    desk.set("PENDING PartitionTimeLimit")
    with pytest.raises(RuntimeError, match="never start these jobs: PartitionTimeLimit"):
        for _ in range(20):
            jobs.tend(100)
    assert desk.submitted == 2


def test_a_silent_controller_is_shown_and_waited_for_ten_minutes(desk, jobs):
    jobs.tend(100)
    desk.tool("squeue", "echo Unable to contact >&2; exit 1")
    assert {jobs.tend(100) for _ in range(9)} == {"Slurm does not answer"}
    with pytest.raises(RuntimeError, match="does not answer: Unable to contact"):
        jobs.tend(100)


def test_a_refusal_by_sbatch_is_an_error_only_when_no_job_is_left(desk, jobs):
    jobs.tend(100)
    desk.tool("sbatch", "echo too many jobs >&2; exit 1")
    desk.set("TIMEOUT TimeLimit", 1)
    for _ in range(10):
        assert jobs.tend(100) == "jobs: 1 queued (Priority), 0 running, 1 ended"
    desk.tool("sbatch", SBATCH)
    assert jobs.tend(100).startswith("jobs: 2 queued")
    desk.tool("sbatch", "echo too many jobs >&2; exit 1")
    desk.set("TIMEOUT TimeLimit")
    with pytest.raises(RuntimeError, match="refused a job: too many jobs"):
        jobs.tend(100)


def test_jobs_are_cancelled_and_keys_deleted_even_after_a_kill(desk):
    (desk.folder / "keys").mkdir()
    script = (
        "import os, sys; from gboed_core.batch.slurm_jobs import guarded\n"
        "with guarded('ours', sys.argv[1]): os.killpg(0, 9)"
    )
    command = [sys.executable, "-c", script, desk.folder / "keys"]
    assert subprocess.run(command, start_new_session=True).returncode == -9
    wait_for(lambda: not (desk.folder / "keys").exists(), patience=60)
    assert (desk.folder / "cancelled").read_text() == "--name ours\n"


def test_ctrl_c_still_interrupts_once_the_libraries_are_imported(desk):
    script = "import signal; from gboed_core.batch import slurm\n"
    script += "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    script += "slurm._configuration(); signal.raise_signal(signal.SIGINT)"
    os.environ.update(DASK_JOBQUEUE__SLURM__CORES="1", DASK_JOBQUEUE__SLURM__MEMORY="1GB")
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stderr.endswith("KeyboardInterrupt\n")


def test_the_job_script_does_the_work_and_none_is_submitted_for_stored_runs(project, desk):
    desk.tool("sbatch", SBATCH + "set -m; bash script >log 2>&1 </dev/null & echo $! >pid")
    desk.tool("scancel", 'kill -KILL -- "-$(cat pid)"')
    os.environ["GBOED_SCHEDULER"] = "slurm"
    settings = {
        "cores": 1,
        "memory": "2GB",
        "queue": "short",
        "scheduler-options": {"host": "127.0.0.1"},
        "worker-extra-args": ["--host", "127.0.0.1"],
    }
    with dask.config.set({f"jobqueue.slurm.{name}": value for name, value in settings.items()}):
        first, second = (Study("quick").run([Toy()])[Toy()] for _ in range(2))
    assert_same(first, second)
    assert (first["value"] == Toy().simulate(range(3))["value"]).all()
    assert desk.submitted == 1
    script = (desk.folder / "script").read_text()
    assert "#SBATCH -p short" in script and " tls://127.0.0.1:" in script
    assert not os.listdir(project / "output/slurm")  # the keys have gone
