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


def table_5(**settings):
    jobs = {row: row.configure(**settings) for row in published.cells()[5]}
    printed = published.cells()[5]
    runs = {job: {"nll": np.full(2, float(printed[row]["nll"].mean))} for row, job in jobs.items()}
    return tables.build(5, jobs, runs)


def test_a_table_names_the_rows_that_were_not_compared():
    assert tables.agreement(table_5()) == "21 of 21 cells agree with the paper."
    cells = table_5(q2=2)
    text = tables.agreement(cells)
    assert text.startswith("12 of 12 compared cells agree") and "for 9 of 21 cells" in text
    assert ": Exp-Decay b = 0.04; Random + Exp-Decay; BEIG + Exp-Decay." in text
    assert text in tables.latex_table(cells, "")
    assert "every row" in tables.agreement(cells[cells["paper_mean"].isna()])
    cells = table_5()
    cells.loc[(cells["scenario"] == "outliers") | (cells.index == 0), "paper_mean"] = None
    assert ": regression, outliers; BOED in regression, well specified." in tables.agreement(cells)


def test_the_papers_best_is_bold_only_if_it_is_the_best_of_all_its_methods():
    def bold(cells):
        lines = tables.latex_table(cells, "").splitlines()
        return {line for line in lines if "& paper &" in line and "textbf" in line}

    assert len(bold(table_5())) == 3 and not bold(table_5(omega=0.5))


def test_new_names_get_a_heading_and_stay_text():
    job, metrics = Row("regression", "outliers", "BOED").configure(), ["nll", *"abcde", "<i>_cost"]
    rows = [Row("my problem", "stuck_<sensor>", "mine & yours")]
    cells = tables.build(
        99, dict.fromkeys(rows, job), {job: dict.fromkeys(metrics, np.ones(2))}, metrics
    )
    page, text = tables.show(cells, "").data, tables.latex_table(cells, "")
    assert "stuck &lt;sensor&gt;" in page and "&lt;i&gt; cost, ours" in page and "<i>" not in page
    assert text.count(r"mine \& yours & ours") == 3 and text.count("1.0000") == len(metrics)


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
    text = tables.agreement(cells)
    assert text.startswith("2 of 2 cells agree with the paper. The prior alone")
    assert text.endswith("in 1 of the 2 cells, and our results agree in all of those.")
    assert tables.agreement(cells.assign(agrees=~cells["agrees"])).endswith("agree in 0 of those.")
    page = tables.show(cells, "").data
    assert page.count("✓°") == 1 and page.count("<b>") == 1 and f"<b>{boed:.4f}" in page


def test_a_table_explains_the_marks_that_it_can_have_and_no_others():
    def explained(cells):
        page, text = tables.show(cells, "").data, tables.latex_table(cells, "")
        phrases = ("in brackets", "bold marks", "✓ means", "✗ means", "° means", "“Prior only”")
        found = [phrase for phrase in phrases if phrase in page]
        assert found == [phrase for phrase in phrases if tables.latex_text(phrase) in text]
        return found

    cells, always = table_5(), ["in brackets"]
    assert explained(cells) == [*always, "bold marks", "✓ means", "✗ means"]
    assert explained(cells.assign(agrees=pd.NA)) == [*always, "bold marks"]
    assert explained(cells.assign(agrees=pd.NA, metric="seconds")) == always
    assert explained(cells.assign(prior_agrees=True))[-1] == "° means"
    assert explained(cells.replace({"method": {"BOED": tables.PRIOR}}))[-1] == "“Prior only”"


def test_a_frame_is_labelled_as_the_figures_are():
    index = pd.MultiIndex.from_tuples([("wrong_noise", "Power-Like omega=0.8")])
    shown = tables.labelled(pd.DataFrame([[1.5, 2.5]], index, columns=["well_specified", 16]))
    assert shown.to_dict() == {
        "well specified": {("wrong noise", "Power-Like ω = 0.8"): 1.5},
        16: {("wrong noise", "Power-Like ω = 0.8"): 2.5},
    }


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
