"""The progress line. Each test waits for what is drawn, and none depends on how long that takes."""

import io
import multiprocessing
import sys
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import gboed_core as gb
from gboed_core._support import progress


class Screen(io.StringIO):
    def __init__(self):
        super().__init__()
        self.changed = threading.Condition()

    def write(self, text):
        with self.changed:
            self.changed.notify_all()
            return super().write(text)

    def wait_for(self, text):
        with self.changed:
            assert self.changed.wait_for(lambda: text in self.getvalue(), 30), self.getvalue()


@pytest.fixture
def watch(monkeypatch):
    def start(patience=0):
        monkeypatch.delenv("GBOED_PROGRESS", raising=False)
        monkeypatch.setattr(progress, "PATIENCE", patience)
        monkeypatch.setattr(progress, "INTERVAL", 0.01)
        monkeypatch.setattr(sys, "stderr", Screen())
        return sys.stderr

    return start


def drawers():
    return [each for each in threading.enumerate() if each.name == "gboed progress"]


def test_nested_tasks_share_a_line_that_is_erased_even_after_an_error(watch):
    screen = watch()
    with pytest.raises(KeyboardInterrupt), progress.task("Fitting"):
        progress.report("stage 2")
        with progress.task("solving"):
            progress.report("3/8")
            screen.wait_for("Fitting: stage 2, solving: 3/8 [00:")
        progress.report("stage 3")
        screen.wait_for("Fitting: stage 3 [00:")
        raise KeyboardInterrupt
    assert not screen.getvalue().split("\r")[-2].strip() and not drawers()


def test_a_quick_task_and_a_report_outside_any_show_nothing(watch):
    screen = watch(patience=600)
    progress.report("nothing")
    with progress.task("Fitting"):
        assert drawers()
    assert not screen.getvalue() and not drawers()


def test_it_is_off_in_a_worker_and_on_request(watch, monkeypatch):
    watch()
    with progress.task("Fitting", shown=False):
        assert not drawers()
    with monkeypatch.context() as patch:
        patch.setattr(multiprocessing, "parent_process", object)
        with progress.task("Fitting"):
            assert not drawers()
    monkeypatch.setenv("GBOED_PROGRESS", "0")
    with progress.task("Fitting"):
        assert not drawers()


def test_a_hidden_task_ends_the_line_around_it(watch):
    watch()
    with progress.task("Fitting"), progress.task("solving", shown=False):
        for drawer in drawers():
            drawer.join(30)
        assert not drawers()


def test_each_thread_has_its_own_line(watch):
    screen = watch()

    def work(name):
        with progress.task(name):
            progress.report(name.lower())
            screen.wait_for("A: a [")
            screen.wait_for("B: b [")

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(work, "AB"))
    assert "," not in screen.getvalue()


@pytest.mark.parametrize(
    ("call", "title"),
    [
        (lambda e: e.ask(), "Choosing designs"),
        (lambda e: e.predict([1, 2]), "Predicting"),
        (lambda e: e.tell(1, 0.4), "Fitting"),
        (lambda e: e.predict([1, 2]), "Checking the model"),
    ],
)
def test_a_long_call_of_an_experiment_is_shown(watch, call, title):
    """The function does not return until the line is drawn, if it is called in that task."""
    screens, inside = [], {"Choosing designs": "solve", "Predicting": "table", "Fitting": "update"}

    def decay(t, k):
        callers = {frame.f_code.co_name for frame, _ in traceback.walk_stack(None)}
        if screens and inside.get(title, "_same") in callers:
            screens[0].wait_for(title)
        return np.exp(-k * t)

    experiment = gb.Experiment(gb.CurveModel(decay, {"k": stats.lognorm(0.5)}, [1, 2, 3], 0.1))
    screens.append(watch())
    call(experiment)
    assert title in screens[0].getvalue()
