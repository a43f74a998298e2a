"""Real workers, local and on Dask: the same results, and nothing finished is lost."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest
import torch
from toys import Toy, assert_same, started, wait_for

from gboed_core.batch import cluster, workers
from gboed_core.batch.store import blocks
from gboed_core.paper.jobs import configure
from gboed_core.paper.study import Study

REAL = configure("regression", "outliers", "Random + Exp-Decay")


def direct(job, count):
    """What one batch gives in this process, on one thread."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        return job.simulate(list(range(count)))
    finally:
        torch.set_num_threads(threads)


@contextmanager
def background(*command, **options):
    with subprocess.Popen([sys.executable, *command], **options) as process:
        try:
            yield process
        finally:
            process.terminate()


def test_workers_are_fresh_single_threaded_and_change_no_result(project):
    expected = direct(REAL, 2)  # so torch has run here before the workers start
    os.environ.update(GBOED_WORKERS="2", OMP_NUM_THREADS="2", MKL_NUM_THREADS="2")
    runs = Study("quick", replications=2).run([REAL, Toy()])
    assert_same(runs[REAL], expected)
    assert runs[Toy()]["threads"].tolist() == [1, 1]


def test_a_dead_worker_is_replaced_and_an_error_spares_the_other_blocks(project, capsys):
    (project / "die-once-a-50").touch()
    (project / "raise-b-0").touch()
    jobs, study = [Toy(name, str(project)) for name in "ab"], Study()
    with pytest.raises(workers.JobError, match=r"1 of 4 blocks.* b-\w+-000-049.*told to fail"):
        study.run(jobs)
    assert "A worker died" in capsys.readouterr().err
    assert [name for name, _ in started(project)].count("a-50") == 2
    stored = [study.store.load(block) is not None for job in jobs for block in blocks(job, 60)]
    assert stored == [True, True, False, True]


def test_a_block_that_always_kills_its_worker_is_named(project, monkeypatch):
    monkeypatch.setattr(workers, "ATTEMPTS", 1)
    (project / "die-toy-0").touch()
    with pytest.raises(RuntimeError, match=r"a worker died .* toy-\w+-000-002"):
        Study("quick").run([Toy(desk=str(project))])


def test_a_worker_with_another_version_refuses_the_work():
    with pytest.raises(RuntimeError, match="another version"):
        workers._simulate(tuple(blocks(Toy(), 2)), [blocks(Toy(name="older"), 2)[0].key])


def test_two_runs_share_one_store(project):
    job = Toy(desk=str(project))
    (project / "hold-toy-0").touch()
    script = f"from gboed_core.paper.study import Study; from toys import Toy; Study().run([{job}])"
    with background("-c", script) as one, background("-c", script) as two:
        wait_for(lambda: len(started(project)) == 2)  # both are inside the same block
        (project / "hold-toy-0").unlink()
        assert (one.wait(), two.wait()) == (0, 0)
    study, before = Study(), started(project)
    assert sorted(os.listdir(study.store.folder)) == [block.name for block in blocks(job, 60)]
    assert (study.run([job])[job]["value"] == direct(Toy(), 60)["value"]).all()
    assert started(project) == before


def test_dask_gives_the_local_results_though_a_worker_dies(project, tmp_path):
    contact, elsewhere = tmp_path / "scheduler.json", tmp_path / "another disk"
    elsewhere.mkdir()
    local = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    local.append(f"--scheduler-file={contact}")
    away = {"cwd": elsewhere, "env": os.environ | {"GBOED_ROOT": str(elsewhere)}}
    jobs = [Toy(name, str(project)) for name in "ab"]
    (project / "die-once-a-0").touch()
    with ExitStack() as stack:
        stack.enter_context(background("-m", "dask", "scheduler", "--port=0", *local, **away))
        worker = ["-m", "dask", "worker", "--nthreads=1", "--no-nanny", *local]
        pair = [stack.enter_context(background(*worker, **away)) for _ in range(2)]
        wait_for(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
        os.environ["GBOED_SCHEDULER"] = json.loads(contact.read_text())["address"]
        runs = Study("quick", replications=2).run([*jobs, REAL])
    assert {pid for name, pid in started(project) if name == "a-0"} == {p.pid for p in pair}
    assert_same(runs[jobs[0]], direct(Toy(), 2))
    assert_same(runs[REAL], direct(REAL, 2))
    assert not list(elsewhere.rglob("*.npz"))


def test_a_scheduler_that_goes_away_is_named_and_finished_blocks_are_kept(project):
    from dask import config
    from distributed import LocalCluster

    (project / "hold-b-0").touch()
    jobs, study = [Toy(name, str(project)) for name in "ab"], Study("quick")
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        config.set({"distributed.comm.timeouts.connect": "10s"}),
        LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **options) as dask,
        ThreadPoolExecutor(1) as pool,
    ):
        os.environ["GBOED_SCHEDULER"] = dask.scheduler_address
        run = pool.submit(study.run, jobs)
        try:
            wait_for(lambda: "b-0" in dict(started(project)) and list(project.rglob("*.npz")))
            dask.sync(dask.scheduler.close)
            with pytest.raises(cluster.SchedulerLostError, match=r"went away.*same command again"):
                run.result(120)
        finally:
            (project / "hold-b-0").unlink()
    assert [study.store.load(*blocks(job, 3)) is not None for job in jobs] == [True, False]


def test_what_can_be_no_scheduler_is_refused():
    with pytest.raises(ValueError, match="slurm or tcp://HOST:PORT, not 'slrum'"):
        cluster.check("slrum")
