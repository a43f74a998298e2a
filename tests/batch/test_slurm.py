"""Slurm jobs, against fakes of its three commands. `tests/slurm/run` uses the real ones."""

import os
import subprocess
import sys
from contextlib import suppress
from itertools import count
from types import SimpleNamespace

import dask
import pytest
import yaml
from toys import Toy, assert_same, wait_for

from gboed_core.batch import slurm, slurm_jobs
from gboed_core.paper.study import Study

SBATCH = """\
job=$(($(wc -l <queue) + 1))
cat >script
echo "$job PENDING Priority" >>queue
echo "Submitted batch job $job"
"""


class FakeSlurm:
    """Holds the fake commands, and the file `queue`, which is what squeue says."""

    def __init__(self, folder):
        self.folder, self.queue = folder, folder / "queue"
        self.queue.touch()
        self.tool("sbatch", SBATCH)
        self.tool("squeue", 'test -n "$SQUEUE_USERS" || cat queue')
        self.tool("scancel", 'echo "$@" >>cancelled')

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
def fake(project, tmp_path):
    (tmp_path / "bin").mkdir()
    os.environ["PATH"] = f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}"
    os.environ["SQUEUE_USERS"] = "somebody"  # a filter of the user's own
    return FakeSlurm(tmp_path / "bin")


@pytest.fixture
def jobs(fake, monkeypatch):
    """Four workers in jobs of two. A minute passes between any two looks at the clock."""
    monkeypatch.setattr(slurm_jobs, "time", SimpleNamespace(monotonic=count(0, 60).__next__))
    return slurm_jobs.Jobs("script", "ours", fake.folder, cores=2, workers=4, on_cluster=print)


def test_jobs_are_replaced_for_as_long_as_blocks_finish_and_need_them(fake, jobs):
    assert jobs.maintain(100) == "jobs: 2 queued, 0 running, 0 ended"
    fake.set("RUNNING None", 1)
    assert jobs.maintain(100) == "jobs: 1 queued (Priority), 1 running, 0 ended"
    for left in range(99, 89, -1):
        fake.set("TIMEOUT TimeLimit")
        jobs.maintain(left)
    assert fake.submitted == 22
    fake.set("TIMEOUT TimeLimit")
    assert jobs.maintain(2) == "jobs: 1 queued, 0 running, 22 ended"


@pytest.mark.parametrize(
    ("state", "message"),
    [("FAILED", r"(?s)6\.log:\n +ImportError.*the end$"), ("TIMEOUT", "outlasts the wall time")],
)
def test_jobs_that_keep_ending_stop_the_run_with_their_log(fake, jobs, state, message):
    (fake.folder / "6.log").write_text("ImportError: gboed\n" + "closing\n" * 30 + "the end")
    for _ in range(3):
        jobs.maintain(100)
        fake.set(f"{state} None")
    with pytest.raises(RuntimeError, match=message):
        jobs.maintain(100)
    assert fake.submitted == 6


@pytest.mark.parametrize(
    "reason",
    [
        "None",
        "Resources",
        "Dependency",
        "ReqNodeNotAvail, Reserved for maintenance",
        "Nodes required for job are DOWN, DRAINED or reserved",
        "QOSMaxJobsPerUserLimit",
        "AssocMaxJobsLimit",
        "AssocGrpCpuLimit",
        "AssocGrpCPURunMinutesLimit",
        "MaxCpuPerAccount",
    ],
)
def test_a_reason_that_passes_with_time_is_waited_for(fake, jobs, reason):
    jobs.maintain(100)
    fake.set(f"PENDING {reason}")
    for _ in range(5):
        assert jobs.maintain(100).startswith("jobs: 2 queued")


@pytest.mark.parametrize(
    "reason",
    [
        "PartitionTimeLimit",
        "QOSMaxMemoryPerNode",
        "QOSMaxWallDurationPerJobLimit",
        "QOSMinCpuNotSatisfied",
        "AccountNotAllowed",
        "AssocGrpCPUMinutesLimit",
        "DependencyNeverSatisfied",
        "ReservationDeleted",
        "JobHeldAdmin",
        "launch failed requeued held",
        "AReasonOfALaterSlurm",
    ],
)
def test_any_other_reason_stops_the_run_once_it_holds_every_job(fake, jobs, reason):
    jobs.maintain(100)
    fake.set(f"PENDING {reason}", 1)
    for _ in range(5):
        jobs.maintain(100)
    fake.set(f"PENDING {reason}")
    jobs.maintain(100)
    with pytest.raises(RuntimeError, match=f"never start these jobs: {reason}"):
        jobs.maintain(100)
    assert fake.submitted == 2


@pytest.mark.parametrize("answer", ["Submitted batch job 7 on cluster $at", "7;$at"])
def test_jobs_are_followed_and_cancelled_on_the_clusters_that_took_them(fake, jobs, answer):
    fake.tool("sbatch", f'at=c$(wc -l <queue); echo >>queue; echo "{answer}"')
    fake.tool(
        "squeue",
        """case "$*" in
        *--clusters=c0*) echo "CLUSTER: c0"; echo 7 RUNNING None;;
        *--clusters=c1*) echo "CLUSTER: c1"; echo 7 PENDING Priority;;
        esac""",
    )
    with slurm_jobs.cleanup("ours", fake.folder / "keys") as jobs.on_cluster:
        jobs.maintain(100)
        assert jobs.maintain(100) == "jobs: 1 queued (Priority), 1 running, 0 ended"
    cancelled = (fake.folder / "cancelled").read_text().splitlines()
    assert cancelled == ["--name ours", "--clusters=c0 --name ours", "--clusters=c1 --name ours"]


def test_a_wall_time_that_yaml_turned_into_a_number_is_refused(fake):
    def configured(walltime):
        settings = yaml.safe_load(f"cores: 1\nmemory: 1GB\nwalltime: {walltime}")
        with dask.config.set({f"jobqueue.slurm.{name}": v for name, v in settings.items()}):
            return slurm._configuration()["walltime"]

    with suppress(ValueError):
        slurm._configuration()  # loads the defaults, which a temporary setting would take with it
    for walltime in ("12:00:00", "30:00", "1:00", "1:30:00.5"):
        with pytest.raises(ValueError, match="put the time in quotes"):
            configured(walltime)
    for walltime in ("'12:00:00'", "04:00:00", "1-00:00:00", "30"):
        assert str(configured(walltime)) == walltime.strip("'")


def test_a_silent_controller_is_shown_and_waited_for_ten_minutes(fake, jobs):
    jobs.maintain(100)
    fake.tool("squeue", "echo Unable to contact >&2; exit 1")
    assert {jobs.maintain(100) for _ in range(9)} == {"Slurm does not answer"}
    with pytest.raises(RuntimeError, match="does not answer: Unable to contact"):
        jobs.maintain(100)


def test_a_refusal_by_sbatch_is_an_error_only_when_no_job_is_left(fake, jobs):
    jobs.maintain(100)
    fake.tool("sbatch", "echo too many jobs >&2; exit 1")
    fake.set("TIMEOUT TimeLimit", 1)
    for _ in range(10):
        assert jobs.maintain(100) == "jobs: 1 queued (Priority), 0 running, 1 ended"
    fake.tool("sbatch", SBATCH)
    assert jobs.maintain(100).startswith("jobs: 2 queued")
    fake.tool("sbatch", "echo too many jobs >&2; exit 1")
    fake.set("TIMEOUT TimeLimit")
    with pytest.raises(RuntimeError, match="refused a job: too many jobs"):
        jobs.maintain(100)


def test_jobs_are_cancelled_and_keys_deleted_even_after_a_kill(fake):
    (fake.folder / "keys").mkdir()
    script = (
        "import os, sys; from gboed_core.batch.slurm_jobs import cleanup\n"
        "with cleanup('ours', sys.argv[1]) as add: add('far'); os.killpg(0, 9)"
    )
    command = [sys.executable, "-c", script, fake.folder / "keys"]
    assert subprocess.run(command, start_new_session=True).returncode == -9
    wait_for(lambda: not (fake.folder / "keys").exists(), patience=60)
    assert (
        fake.folder / "cancelled"
    ).read_text() == 2 * "--name ours\n--clusters=far --name ours\n"


def test_ctrl_c_still_interrupts_once_the_libraries_are_imported(fake):
    script = "import signal; from gboed_core.batch import slurm\n"
    script += "slurm._configuration(); signal.raise_signal(signal.SIGINT)"
    os.environ.update(DASK_JOBQUEUE__SLURM__CORES="1", DASK_JOBQUEUE__SLURM__MEMORY="1GB")
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stderr.endswith("KeyboardInterrupt\n")


def test_the_job_script_does_the_work_and_none_is_submitted_for_stored_runs(project, fake):
    fake.tool("sbatch", SBATCH + "set -m; bash script >log 2>&1 </dev/null & echo $! >pid")
    fake.tool("scancel", 'kill -KILL -- "-$(cat pid)"')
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
    assert fake.submitted == 1
    script = (fake.folder / "script").read_text()
    assert "#SBATCH -p short" in script and " tls://127.0.0.1:" in script
    assert not os.listdir(project / "output/slurm")  # the keys have gone
