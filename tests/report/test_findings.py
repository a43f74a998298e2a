"""A sentence is shown as true only if its conditions hold, and as false only if they fail."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from gboed_core.paper.study import Study
from gboed_core.report import findings
from gboed_core.report.findings import UNDECIDED, UNTESTED, UNTRUE, below, certain

NOISE = np.array([-1.0, 0.0, 1.0])


@pytest.fixture
def mark(monkeypatch, project):
    """The mark that a sentence with these conditions gets, or None."""
    shown = []
    monkeypatch.setattr(findings, "display", lambda data, raw: shown.append(data["text/plain"]))

    def run(*conditions, study=None):
        with findings.findings(study) as say:
            say("It rises.", *conditions)
        assert ("<s>" in shown[-1]) == (UNTRUE in shown[-1])
        return next((word for word in (UNTRUE, UNDECIDED, UNTESTED) if word in shown[-1]), None)

    return run


def test_every_condition_must_hold(mark):
    assert mark() is mark(True, np.arange(3) >= 0, [pd.Series([True]), np.ones(2) > 0]) is None
    assert mark(True, np.arange(3) > 0) == mark([True, [False]]) == mark(np.nan < 1) == UNTRUE
    assert mark([]) == mark(pd.Series([], dtype="boolean")) == UNTESTED


@pytest.mark.parametrize(
    "condition",
    [
        np.nan,
        [True, np.nan],
        (False for _ in range(2)),
        [map(bool, [0])],
        {"a": False}.values(),
        pd.Series([True, None], dtype="boolean"),
        "not supported",
        -0.3,
        None,
        np.ones(2).all,
    ],
    ids=lambda condition: type(condition).__name__,
)
def test_a_condition_that_is_neither_true_nor_false_is_an_error(mark, condition):
    with pytest.raises(TypeError, match="true or false"):
        mark(False, condition)


def test_a_mistyped_key_is_an_error():
    with pytest.raises(KeyError, match="nl"), findings.findings() as say:
        say("It rises.", {"nll": 1}["nl"] > 0)


@pytest.mark.parametrize(
    ("later", "with_study", "excused"),
    [
        (["# Parameters\ncs = [3]\nother = 1"], False, True),
        (["x = f()", "scale = 'full'\ncs = [3]"], False, True),
        ([], False, False),
        (["# Parameters\nscale = 'quick'\ncs = [1, 2]\nother = 1"], False, False),
        (["cs = [3]", "cs = [1, 2]"], False, False),
        (["cs = [3]"], True, False),
        (["cs = [3]", "cs = study.parameter('cs', cs, [1, 2])"], False, False),
    ],
)
def test_a_missing_key_is_excused_only_in_an_older_notebook_with_a_changed_parameter(
    monkeypatch, project, later, with_study, excused
):
    shell = SimpleNamespace(user_ns={"In": ["", "scale = 'full'\ncs = [1, 2]", *later]})
    monkeypatch.setattr(findings, "get_ipython", lambda: shell)
    shown = []
    monkeypatch.setattr(findings, "display", lambda data, raw: shown.append(data["text/plain"]))

    def run():
        with findings.findings(Study() if with_study else None) as say:
            say("It is first.")
            say("It rises.", {"c = 3": 1}["c = 2"] > 0)

    if excused:
        run()
        assert shown[0].startswith(f"- It is first.\n- **{UNTESTED}:**")
        assert shown[0].endswith("Changed: cs. Missing: `'c = 2'`")
    else:
        with pytest.raises(KeyError, match="Put that value back"):
            run()


def test_few_replications_refute_only_by_students_interval(mark):
    reach = stats.ttest_1samp(NOISE, 0).confidence_interval().high
    gaps = [-1.01 * reach, -0.99 * reach, 0.99 * reach, 1.01 * reach]
    marks = [mark(below(NOISE + gap, 0), study=Study("quick")) for gap in gaps]
    assert marks == [None, UNDECIDED, UNDECIDED, UNTRUE]
    assert mark(False, study=Study(replications=12)) == UNDECIDED
    assert mark(False, below(NOISE + 9, 0), study=Study("quick")) == UNTRUE
    assert [mark(certain([each]), study=Study("quick")) for each in (True, False)] == [None, UNTRUE]


def test_the_papers_replications_decide_by_the_mean_unless_it_must_be_clear(mark):
    for study in (None, Study(), Study("quick", replications=100)):
        assert [mark(below(NOISE, gap), study=study) for gap in (0.1, -0.1)] == [None, UNTRUE]
        assert mark(below(NOISE, 0.1, clearly=True), study=study) == UNDECIDED
        assert mark(below(NOISE, NOISE, clearly=True), study=study) == UNTRUE
        assert mark(False, study=study) == UNTRUE


def test_a_diverged_replication_tests_nothing_and_a_comparison_is_no_flag(mark):
    assert mark(below([1, np.nan, 2], 9)) == UNTESTED
    with pytest.raises(TypeError, match="undecided"):
        mark(not below(NOISE, 9))
