"""Tables and claims: the rule of agreement, paired intervals, and text that stays text."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from gboed_core.paper import published
from gboed_core.paper.published import Printed, Row
from gboed_core.randomness import Random
from gboed_core.report import claims, tables


def test_the_rule_of_agreement():
    paper = Printed("1.20", "0.04")
    assert paper.tolerance(0.03) == pytest.approx(3 * 0.05 + 0.005)
    assert [paper.agrees(mean, 0.03) for mean in (1.354, 1.356, np.nan)] == [True, False, False]


def test_a_changed_setting_is_not_compared_with_the_paper():
    row = Row("regression", "outliers", "Laplante")
    runs = {"nll": np.array([1.0, 2.0])}
    for omega, compared in ((None, 1), (0.5, 0)):
        job = row.configure(omega)
        assert tables.build(5, {row: job}, {job: runs})["agrees"].count() == compared
    assert published.jobs(5)[row] == row.configure()


def test_a_claim_has_students_interval():
    first, second = Random(0).normal(2, 30).numpy()
    ours, theirs = claims.paired(first - 1, second), stats.ttest_rel(first - 1, second)
    assert (ours.low, ours.high) == pytest.approx(tuple(theirs.confidence_interval()))
    verdicts = [claims.paired(first + gap, second).verdict for gap in (-2, 0, 2, np.nan)]
    assert verdicts == list(claims.VERDICTS)


def test_text_stays_text(tmp_path):
    tables.write_csv(pd.DataFrame({"name": ["=1+1", "-2"], "x": [-1.5, 2]}), tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text() == "name,x\n'=1+1,-1.5\n-2,2\n"
    assert tables.latex_text(r"\input{a}_10%") == r"\textbackslash{}input\{a\}\_10\%"
