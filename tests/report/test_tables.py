"""Tables and claims: the rule of agreement, paired intervals, and text that stays text."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from toys import ROOT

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


def test_a_cell_that_the_prior_would_pass_is_marked_and_the_best_is_bold():
    rows = [Row("regression", "outliers", m) for m in ("BOED", "Laplante", "Prior only")]
    boed, laplante = (float(published.cells()[5][row]["nll"].mean) for row in rows[:2])
    jobs = {row: row.configure() for row in rows}
    means = dict(zip(jobs.values(), (boed, laplante, laplante), strict=True))
    cells = tables.build(5, jobs, {job: {"nll": np.full(2, mean)} for job, mean in means.items()})
    assert tables.telling(cells).tolist() == [True, False, False]
    assert "2 of 2 cells agree with the paper, and 1 of the 1 that" in tables.agreement(cells)
    page = tables.show(cells, "").data
    assert page.count("✓°") == 1 and page.count("<b>") == 2 and f"<b>{boed:.4f}" in page


@pytest.mark.parametrize(
    ("counts", "word"),
    [((2, 2, 0), "holds"), ((1, 3, 0), "unclear"), ((3, 0, 1), "mixed"), ((0, 1, 3), "fails")],
)
def test_one_word_for_a_claim(counts, word):
    assert claims.overall(np.repeat(claims.VERDICTS[:3], counts)) == word


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="there is no pdflatex on PATH")
def test_every_latex_table_compiles_and_fits_an_upright_page(tmp_path):
    files = sorted(ROOT.glob("results/table_*.tex"))
    body = "\\clearpage\n".join(path.read_text(encoding="utf-8") for path in files)
    head = r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}"
    (tmp_path / "all.tex").write_text(f"{head}\n{body}\\end{{document}}\n", encoding="utf-8")
    for _ in range(2):  # longtable settles its columns on the second pass
        command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "all.tex"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert len(files) == 13 and done.returncode == 0, done.stdout
    assert "Overfull" not in done.stdout
