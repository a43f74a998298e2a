"""A stored run serves only the code and settings that made it."""

import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from toys import write_notebook

import gboed_core as gb
from gboed_core.batch import notebooks
from gboed_core.study.description import NotDescribableError, describe

LINE, DESIGNS = gb.LinearRegression(), [-4.0, 4.0, 1.0]
SOURCE = """
from dataclasses import dataclass
from functools import partial
import gboed_core as gb
import numpy as np

LIMIT, TABLE, UNUSED = 1e6, np.array([1.0, 2.0]), 1

def cap(x, extra=0.0):
    return x.clamp_max(LIMIT + extra + TABLE[0])

def scaled(factor):
    return lambda x: x if x.max() < factor else -x

@dataclass(frozen=True)
class Base(gb.Loss):
    far: float = 1e7
    def helper(self, x):
        return x.clamp_max(self.far * 3)

class Mine(Base):
    '''A loss.'''
    last = staticmethod(scaled(1e9))
    def __call__(self, outcome, y):  # a comment
        return self.last(self.helper(partial(cap, extra=5e6)(-outcome.log_prob(y))))

loss = Mine(omega=0.5)
"""


def described(source):
    names = {"__name__": "__main__"}
    exec(source, names)
    return describe(names["loss"])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("1e6", "2e6"),
        ("[1.0, 2.0]", "[1.5, 2.0]"),
        ("extra=0.0", "extra=1.0"),
        ("extra=5e6", "extra=6e6"),
        ("scaled(1e9)", "scaled(2e9)"),
        ("far * 3", "far * 4"),
        ("1e7", "2e7"),
        ("x.clamp_max(LIMIT", "x.clamp_min(LIMIT"),
        ("omega=0.5", "omega=0.6"),
    ],
)
def test_an_edit_is_seen_even_where_no_probe_would_reach(old, new):
    assert old in SOURCE and described(SOURCE.replace(old, new)) != described(SOURCE)


def test_what_cannot_matter_is_ignored():
    harmless = (
        SOURCE.replace("a comment", "another\n").replace("A loss", "Mine").replace("), 1", "), 2")
    )
    assert described(harmless) == described(SOURCE)


def test_runs_are_reused_extended_and_forced(compare):
    methods = {"a": gb.Method(gb.ScoreMatching(), DESIGNS)}
    first = compare(LINE, methods, replications=10).runs
    more = compare(LINE, {"renamed": methods["a"]}, replications=20).runs
    assert compare.computed == 2 and more["nll"][:10].equals(first["nll"])
    for k, change in enumerate([{"force": True}, {"seed": 1}, {"steps": 2}, {"test_designs": [1]}]):
        compare(LINE, methods, replications=10, **change)
        assert compare.computed == 3 + k


def test_a_file_that_the_code_reads_is_part_of_its_behaviour(compare, tmp_path):
    path = str(tmp_path / "offset.txt")

    def run(offset):
        np.savetxt(path, [offset])
        scenario = {"offset": lambda y, design, rng: y + np.loadtxt(path)}
        return compare(LINE, {"a": gb.Method(gb.ScoreMatching(), DESIGNS)}, scenario).steps[
            "outcome"
        ]

    assert (run(5) - run(0)).round(9).unique().tolist() == [5] and compare.computed == 2


def test_code_that_cannot_be_identified_is_run_afresh_with_a_warning(compare, tmp_path):
    lock = threading.Lock()

    def locked(y, design, rng):
        with lock:
            return y + 100

    def unseeded(y, design, rng):
        return y + 100 + np.random.default_rng().normal()

    for fault, reason in ((locked, "a lock does not show its state"), (unseeded, "another answer")):
        with pytest.warns(gb.NotStoredWarning, match=reason):
            results = compare(LINE, {"a": gb.Method(gb.ScoreMatching(), DESIGNS)}, {"s": fault})
        assert results.steps["outcome"].min() > 50 and not list(tmp_path.glob("store/*"))


SCRIPT = """
import sys
import gboed_core as gb
import mine

methods = {"mine": gb.Method(mine.loss, lambda designs, outcomes: len(designs))}
options = {"steps": 2, "replications": 2, "contrastive_draws": 0}
options["inference"] = gb.SMC(64, check=False)
print(gb.compare(gb.LinearRegression(), methods, **options).parameters["sd"].iloc[-1])
"""


def test_a_script_with_a_module_beside_it_resumes_in_a_new_process_and_sees_an_edit(project):
    def run(source):
        (project / "mine.py").write_text(source)
        command = [sys.executable, "-B", "-c", SCRIPT]
        done = subprocess.run(command, cwd=project, capture_output=True, text=True, check=True)
        return float(done.stdout), "Simulating" in done.stderr

    first, again, edited = map(run, (SOURCE, SOURCE, SOURCE.replace("(-outcome", "(-9 * outcome")))
    assert first[1] and again == (first[0], False) and edited[1] and edited[0] != first[0]
    assert len(list(project.glob("output/comparisons/*.npz"))) == 2


def test_a_class_from_a_notebook_runs_on_dask(project):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp", **options) as there:
        call = "gb.compare(gb.LinearRegression(), {'m': loss}, steps=1, replications=2, "
        call += "inference=gb.SMC(64, check=False), "
        call += f"scheduler={there.scheduler_address!r}).runs['nll'].count()"
        notebook = notebooks.load(write_notebook(project / "own.ipynb", SOURCE, f"print({call})"))
        notebooks.execute(notebook, project, 300)
    assert "2\n" in [out.get("text") for out in notebook.cells[-1].outputs]
    assert os.listdir(project / "output" / "comparisons")


@pytest.mark.parametrize(
    "use", ["helpers.util.clip(x)", "getattr(helpers.util, 'cl' + 'ip')(x)", "read(helpers)(x)"]
)
def test_a_module_in_a_plain_folder_is_described_however_it_is_reached(tmp_path, monkeypatch, use):
    (tmp_path / "helpers").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def after(limit):
        (tmp_path / "helpers/util.py").write_text(f"def clip(x):\n    return min(x, {limit})")
        try:
            return described(
                f"import helpers.util\nread = lambda m: m.util.clip\nloss = lambda x: {use}"
            )
        finally:
            del sys.modules["helpers"], sys.modules["helpers.util"]

    assert after(1) == after(1) != after(2)


@pytest.mark.parametrize("line", ["import mine", "from toys import Toy", "eval('LIMIT')"])
def test_code_that_may_read_anything_is_not_described(line):
    with pytest.raises(NotDescribableError):
        described(f"def loss():\n    {line}")
    assert described("def loss():\n    import math, scipy.stats")


def test_a_global_with_the_name_of_an_attribute_is_not_read():
    assert described("mean = 1\nloss = lambda o: o.mean") == described("loss = lambda o: o.mean")


def test_a_global_generator_is_noticed_even_when_it_changes_nothing(compare):
    rare = {"rare": lambda y, design, rng: y + 50 * (np.random.rand() < 1e-9)}
    with pytest.warns(gb.NotStoredWarning, match="global random generator"):
        compare(LINE, {"none": "prior only"}, rare)


class Drift:
    def __init__(self):
        self.calls = 0

    def __call__(self, y, design, rng):
        self.calls += 1
        return self.calls


def test_each_replication_starts_from_the_state_that_the_reader_gave(compare):
    turns, drift = iter([-4, 4, 2] + [0] * 50), Drift()
    methods = dict.fromkeys("ab", gb.Method(gb.ScoreMatching(), lambda x, y: next(turns)))
    with pytest.warns(gb.NotStoredWarning):
        steps = compare(LINE, methods, {"drift": drift}).steps
    assert steps["design"].tolist() == [-4, 4, 2] * 8 and steps["outcome"].tolist() == [1, 2, 3] * 8
    assert drift.calls == 0
