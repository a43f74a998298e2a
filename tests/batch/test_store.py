"""The run store, and which of its folders a study reads and writes."""

import errno
import json
import os
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from toys import ROOT, Toy, assert_same

from gboed_core.batch import project as folders
from gboed_core.batch import workers
from gboed_core.batch.store import HEADER, NewerFormatError, Store, blocks
from gboed_core.paper.study import Study

BLOCK = blocks(Toy(diverging=(1,)), 3)[0]
RUNS = BLOCK.job.simulate([0, 1, 2])


@pytest.fixture
def computed(project, monkeypatch):
    """The blocks that studies ask for, computed in this process. test_batch.py uses workers."""
    asked = []

    def compute(missing):
        for block, store in missing.items():
            asked.append(block)
            store.save(block, block.job.simulate(list(block.replications)))

    monkeypatch.setattr(workers, "compute", compute)
    return asked


def publish(scale="full", **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GBOED_PUBLISH", "1")
        return Study(scale, **options)


def test_blocks_are_fixed_and_cut_to_what_is_wanted():
    assert [b.replications for b in blocks(Toy(), 90)] == [range(50), range(50, 90)]
    literal = blocks(Toy(numerics="literal"), 25)
    assert [b.replications for b in literal] == [range(10), range(10, 20), range(20, 25)]


def test_a_file_of_format_1_stays_readable():
    runs = Store(ROOT / "tests" / "data" / "runs_format_1").load(BLOCK)
    np.testing.assert_allclose(runs["value"], [0.125730221, np.nan, -0.599850500])
    assert runs["diverged"].tolist() == [False, True, False]


def test_runs_come_back_under_their_key_alone(tmp_path):
    store = Store(tmp_path)
    store.save(BLOCK, RUNS)
    assert_same(store.load(BLOCK), RUNS)
    assert store.load(replace(BLOCK, job=Toy(seed=1))) is None
    assert store.load(replace(BLOCK, replications=range(2))) is None


def test_no_truncation_or_flipped_byte_is_read_as_other_results(tmp_path, capsys):
    store, path = Store(tmp_path), tmp_path / BLOCK.name
    store.save(BLOCK, RUNS)
    whole = path.read_bytes()
    for at in range(len(whole)):
        path.write_bytes(whole[:at])
        assert store.load(BLOCK) is None
        assert str(path) in capsys.readouterr().err
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0xFF]) + whole[at + 1 :])
        if (runs := store.load(BLOCK)) is not None:  # a byte that zip does not use
            assert_same(runs, RUNS)


def test_a_renamed_file_is_not_taken_for_another_job(tmp_path, capsys):
    other = replace(BLOCK, job=Toy(seed=1))
    Store(tmp_path).save(other, RUNS)
    (tmp_path / other.name).rename(tmp_path / BLOCK.name)
    assert Store(tmp_path).load(BLOCK) is None
    assert "other runs" in capsys.readouterr().err


def test_objects_are_neither_written_nor_unpickled(tmp_path, capsys):
    runs = RUNS | {"value": np.array([{}, {}, {}])}
    with pytest.raises(ValueError, match="'value' must hold numbers"):
        Store(tmp_path).save(BLOCK, runs)
    np.savez(tmp_path / BLOCK.name, **runs, **{HEADER: json.dumps(BLOCK.header())})
    assert Store(tmp_path).load(BLOCK) is None
    assert "allow_pickle=False" in capsys.readouterr().err


def test_a_newer_format_is_refused_and_not_overwritten(tmp_path):
    np.savez(tmp_path / BLOCK.name, **{HEADER: json.dumps({"format": 2})})
    with pytest.raises(NewerFormatError, match="upgrade gboed"):
        Store(tmp_path).load(BLOCK)


def test_a_failed_write_keeps_the_old_file_and_rescues_the_new(tmp_path, monkeypatch):
    store, faults = Store(tmp_path / "runs"), [OSError(errno.ENOSPC, "No space left on device")]
    store.save(BLOCK, RUNS)

    def fsync(descriptor):
        if faults:
            raise faults.pop()

    monkeypatch.setattr(os, "fsync", fsync)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    newer = RUNS | {"value": np.ones(3)}
    with pytest.raises(OSError, match=f"{BLOCK.name}: No space left") as caught:
        store.save(BLOCK, newer)
    assert os.listdir(store.folder) == [BLOCK.name]
    assert_same(store.load(BLOCK), RUNS)
    assert_same(Store(Path(str(caught.value).rpartition(": ")[2]).parent).load(BLOCK), newer)


def test_a_study_sets_the_seed_numerics_and_count(computed):
    job = Toy()
    assert len(Study("quick").run([job])[job]["value"]) == 3
    assert len(Study("full").run([job])[job]["value"]) == 60
    runs = Study("literal", "3", "1.2e1").run([job])[job]
    np.testing.assert_array_equal(runs["value"], Toy(seed=3).simulate(range(12))["value"])
    assert computed[-1].job == Toy(seed=3, numerics="literal")


@pytest.mark.parametrize("bad", [{"scale": "ful"}, {"seed": -1}, {"replications": 1}])
def test_a_study_refuses_a_bad_value_by_name(bad):
    with pytest.raises(ValueError, match=f"^{next(iter(bad))} must"):
        Study(**bad)


def test_readers_use_the_committed_runs_and_never_change_them(project, computed):
    publish().run([Toy()])
    publish("literal", replications=20).run([Toy()])
    committed = {path: path.read_bytes() for path in (project / "results").rglob("*.npz")}
    assert len(committed) == len(computed) == 4
    Study().run([Toy()])
    Study("literal", replications=20).run([Toy()])
    assert len(computed) == 4

    changed = Study(seed=1)
    changed.run([Toy()])
    assert len(computed) == 6
    assert {path: path.read_bytes() for path in (project / "results").rglob("*.npz")} == committed
    assert changed.figures_dir == project / "output" / "full" / "figures"
    assert changed.results_dir == project / "output" / "full" / "results"
    (project / "results" / "speed.csv").touch()
    assert Study().committed("speed.csv") == project / "results" / "speed.csv"
    assert changed.committed("speed.csv") is Study().committed("other.csv") is None


def test_quick_neither_reads_nor_writes_the_committed_runs(project, computed):
    publish(replications=3).run([Toy()])
    publish("quick").run([Toy()])
    assert len(computed) == 2
    assert computed[0] == computed[1]
    assert os.listdir(project / "output/quick/results/runs") == [computed[0].name]


def test_a_truncated_file_is_named_and_it_alone_is_recomputed(project, computed, capsys):
    before = publish().run([Toy()])
    path = project / "results" / "runs" / computed[1].name
    path.write_bytes(path.read_bytes()[:200])
    assert_same(publish().run([Toy()])[Toy()], before[Toy()])
    assert computed[2:] == [computed[1]]
    assert f"{path} is damaged" in capsys.readouterr().err


def test_force_recomputes_a_run_once_however_many_notebooks_share_it(project, computed):
    publish().run([Toy()])
    for path in (project / "results").rglob("*.npz"):
        os.utime(path, (0, time.time() - 100))
    os.environ["GBOED_FORCE"] = str(time.time() - 50)
    publish().run([Toy()])
    publish().run([Toy()])
    assert len(computed) == 4


def test_divergence_is_reported_counted_and_kept(computed, capsys):
    job = Toy(diverging=(3, 57))
    for _ in ("computed", "read back"):
        study = Study()
        values = study.run([job])[job]["value"]
        assert len(values) == 60
        assert np.isnan(values.mean())
        assert study.diverged == {job: 2}
        assert "toy: 2 of 60 replications diverged (3, 57)" in capsys.readouterr().out


def test_the_project_is_found_from_any_folder(project, monkeypatch):
    del os.environ["GBOED_ROOT"]
    monkeypatch.chdir(project / "notebooks" / "paper")
    assert folders.root() == project
    monkeypatch.chdir(project.parent)
    assert folders.root() == ROOT
