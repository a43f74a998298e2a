"""Runs through a real Slurm node, which `tests/slurm/run` starts. `make test` leaves them out."""

import asyncio
import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import distributed
import psutil
import pytest
import yaml
from toys import Toy, assert_same, started, wait_for, write_notebook, write_table_notebook

from gboed_core.batch import workers
from gboed_core.batch.store import Store, blocks
from gboed_core.paper.jobs import configure

if "TEST_NODE" not in os.environ:
    pytest.exit("start these with tests/slurm/run, so that they reach no other cluster")


def squeue(*options):
    return subprocess.check_output(["squeue", "-h", "-o%i", *options], text=True).split()


@pytest.fixture
def reproduce(project, tmp_path):
    """Starts the command on toy runs a, b and c. It prints to `said`, in the project."""

    @contextmanager
    def start(*options, **settings):
        given = {"cores": 1, "memory": "2GB", "interface": "cluster"} | settings
        (tmp_path / "dask.yaml").write_text(yaml.dump({"jobqueue": {"slurm": given}}))
        os.environ["DASK_CONFIG"] = str(tmp_path / "dask.yaml")
        command = [Path(sys.executable).with_name("gboed"), "reproduce", "--scheduler=slurm"]
        with (project / "said").open("w") as said:
            run = subprocess.Popen(
                [*command, *options], stdout=said, stderr=said, start_new_session=True
            )
        try:
            yield run
        finally:
            run.kill()
            print((project / "said").read_text())
        wait_for(lambda: not squeue() and not list(project.rglob(".keys-*")), patience=60)

    write_table_notebook(project, ["a", "b", "c"])
    return start


def test_the_results_are_the_local_ones_and_a_second_run_submits_nothing(project, reproduce):
    write_notebook(
        project / "notebooks/paper/table_02_undeclared.ipynb",
        "from gboed_core.paper.jobs import configure\nfrom gboed_core.paper.study import Study\n"
        "Study(scale).run([configure('regression', 'outliers', 'Random + Exp-Decay')]);",
        parameters="scale = 'full'",
    )
    with reproduce("--workers=2", cores=2) as run:
        assert run.wait(300) == 0
    store = Store(project / "output/quick/results/runs")
    for job in (Toy("a"), configure("regression", "outliers", "Random + Exp-Decay")):
        (block,) = blocks(job, 3)
        theirs, ours = store.load(block), workers._simulate((block,), [block.key])[0]
        assert_same(theirs, ours)
        assert all(theirs[n].tobytes() == ours[n].tobytes() for n in ours.keys() - {"seconds"})
    assert len(list(project.glob("output/slurm/*.log"))) == 2  # the command's, and the kernel's
    before = squeue("--states=all")
    with reproduce() as run:
        assert run.wait(300) == 0
    assert set(squeue("--states=all")) <= set(before)


def test_a_job_that_reaches_its_wall_time_is_replaced(project, reproduce):
    (project / "hold-b-0").touch()
    with reproduce(walltime="00:01:00") as run:
        wait_for(lambda: "b-0" in dict(started(project)))
        (job,) = squeue()
        wait_for(lambda: job in squeue("--states=TIMEOUT"))
        (project / "hold-b-0").unlink()
        assert run.wait(300) == 0
    assert [name for name, _ in started(project)].count("b-0") == 2
    assert "jobs: 0 queued, 1 running, 1 ended" in (project / "said").read_text()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"job-script-prologue": ["echo no such module; exit 3"]}, "FAILED.*\n +no such module"),
        ({"job-script-prologue": ["unset PYTHONPATH"]}, "No module named 'toys'"),
        ({"walltime": "02:00:00"}, "never start these jobs: PartitionTimeLimit"),
        ({"queue": "nowhere"}, "refused a job.*invalid partition"),
    ],
)
def test_jobs_that_cannot_work_end_the_run_with_the_cause(project, reproduce, settings, message):
    with reproduce(**settings) as run:
        assert run.wait(300) == 1
    assert re.search(message, (project / "said").read_text())


@pytest.mark.parametrize("name", ["SIGINT", "SIGHUP", "SIGTERM", "SIGKILL"])
def test_a_signal_cancels_the_jobs_and_keeps_what_is_finished(project, reproduce, name):
    (project / "hold-c-0").touch()
    os.environ["SCANCEL_PARTITION"] = "another"  # a user's own filter
    with reproduce() as run:
        wait_for(lambda: "c-0" in dict(started(project)) and list(project.rglob("*.npz")))
        (job,) = squeue()
        os.killpg(run.pid, getattr(signal, name))
        assert run.wait(60) == (130 if name == "SIGINT" else -getattr(signal, name))
        wait_for(lambda: job in squeue("--states=CANCELLED"), patience=60)
    assert list(project.rglob("*.npz"))


def test_without_our_key_neither_the_scheduler_nor_a_worker_answers(project, reproduce):
    async def ask(address, security):
        options = security.get_connection_args("client")
        async with distributed.rpc(address, connection_args=options, timeout=2) as peer:
            return await peer.identity()

    (project / "hold-a-0").touch()
    with reproduce() as run:
        wait_for(lambda: "a-0" in dict(started(project)))
        worker = psutil.Process(dict(started(project))["a-0"])
        ours = [psutil.Process(run.pid), worker, worker.parent()]
        ports = [c.laddr for p in ours for c in p.net_connections() if c.status == "LISTEN"]
        ports = [f"192.0.2.1:{at.port}" for at in ports if at.ip != "127.0.0.1"]
        assert len(ports) == 3
        (keys,) = project.rglob(".keys-*")
        assert keys.stat().st_mode & 0o077 == 0
        cert, key = str(keys / "cert"), str(keys / "key")
        right = distributed.Security(tls_ca_file=cert, tls_client_cert=cert, tls_client_key=key)
        wrong = distributed.Security.temporary()
        wrong.tls_ca_file = cert  # it trusts the server, so any refusal is the server's
        for port in ports:
            assert asyncio.run(ask(f"tls://{port}", right))["type"]
            for scheme, security in (("tls", wrong), ("tcp", distributed.Security())):
                with pytest.raises(OSError):
                    asyncio.run(ask(f"{scheme}://{port}", security))
