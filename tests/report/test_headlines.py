"""The README and the top of the conclusions say only what the committed results show."""

import re

import nbformat
import pandas as pd
import pytest
from toys import ROOT

from gboed_core.paper.published import Printed
from gboed_core.paper.scenarios import PROBLEMS
from gboed_core.report import claims, discrimination

README = (ROOT / "README.md").read_text(encoding="utf-8")
CELLS = pd.read_csv(ROOT / "results/scorecard.csv", dtype={"paper_mean": str, "paper_se": str})
FIGURES_AND_TABLES = [
    f"paper/{path.stem}" for path in sorted(ROOT.glob("notebooks/paper/*_[0-9][0-9]_*.ipynb"))
]


def cells(name):
    return nbformat.read(ROOT / f"notebooks/{name}.ipynb", as_version=4).cells


def sentences(markdown):
    """Those of the first list in the text, without links, emphasis or line breaks."""
    items = re.search(r"(?m)(^- .*\n?(^  .*\n?)*)+", markdown)[0]
    text = re.sub(r"\]\([^)]*\)|\[|\*|(?m:^- )", "", items)
    return re.split(r"(?<=\.) ", " ".join(text.split()))


def findings(*names):
    """The sentences of these notebooks' checks. A false one is marked, and so matches nothing."""
    checks = [c for name in names for c in cells(name) if "findings" in c.metadata.get("tags", [])]
    return [s for c in checks for out in c.outputs for s in sentences(out.data["text/markdown"])]


def counts(column):
    """One problem's column of the README's table of how much of the paper comes out."""
    table = re.search(r"(?m)^\| \| regression .*\n.*\n((\|.*\n)+)", README)[1]
    return [line.split("|")[2 + column].strip() for line in table.splitlines()]


def test_the_committed_results_meet_their_marks():
    verdicts = [Printed(c.paper_mean, c.paper_se).agrees(c.mean, c.se) for c in CELLS.itertuples()]
    assert len(CELLS) == 1018 and verdicts == CELLS["agrees"].tolist()
    assert set(CELLS["replications"]) == {90, 100}
    assert CELLS["distinct"].sum() == 1018 - 72 - 84 - 69  # Tables 1 and 4, and repeated baselines
    telling = CELLS[CELLS["telling"]].groupby("problem")["agrees"].mean()[list(PROBLEMS)]
    assert (telling >= [0.98, 0.97, 0.9]).all()
    assert f"{sum(verdicts):,} of their {len(CELLS):,} cells" in README
    assert sum(path.stat().st_size for path in (ROOT / "results/runs").iterdir()) < 25e6


@pytest.mark.parametrize(("column", "problem"), list(enumerate(PROBLEMS)))
def test_the_readme_has_the_scorecards_counts(column, problem):
    distinct = CELLS[CELLS["distinct"] & (CELLS["problem"] == problem)]
    agrees, alike = distinct.query("telling")["agrees"], discrimination.orderings(distinct)["alike"]
    passes = discrimination.swaps(distinct).query("telling")["passes"]
    assert counts(column)[:3] == [
        f"{agrees.sum()} of {len(agrees)}",
        f"{alike.sum()} of {len(alike)}",
        f"{passes.mean():.0%}",
    ]


@pytest.mark.parametrize(("column", "problem"), list(enumerate(PROBLEMS))[1:])
def test_the_readme_has_the_counts_as_written(column, problem):
    (written, count), (hard, need_data) = (entry.split(" of ") for entry in counts(column)[3:])
    assert re.search(
        rf"for {problem}( finding)? have {count} cells, of which \d+ agree as published and "
        rf"{written} as written\. Of the {need_data} that need data, {hard} agree",
        " ".join(findings("paper/scorecard")),
    )


@pytest.mark.parametrize("page", ["README", "conclusions"])
def test_each_sentence_of_the_answer_has_a_check(page):
    answer = sentences(README if page == "README" else cells("paper/conclusions")[0].source)
    checked = findings(
        "paper/conclusions", "paper/scorecard", "beyond/more_seeds", "beyond/omega_and_c"
    )
    assert len(answer) > 7
    assert [sentence for sentence in answer if sentence not in checked] == []


@pytest.mark.parametrize("name", ["beyond/omega_and_c", "paper/scorecard"])
def test_each_sentence_at_the_top_has_a_check_in_its_own_notebook(name):
    answer, checked = sentences(cells(name)[0].source), findings(name)
    assert len(answer) > 3
    assert [sentence for sentence in answer if sentence not in checked] == []


@pytest.mark.parametrize(
    ("setting", "rival", "counts_at", "not_at"),
    [("location.*outliers", "Prior only", 0.1, 0.2), ("regression, outliers", "BOED", 0.2, 0.4)],
)
def test_the_verdicts_that_are_said_to_depend_on_the_minimum(setting, rival, counts_at, not_at):
    tests = pd.read_csv(ROOT / "results/claims.csv").query("first in ['Exp-Decay', 'Laplante']")
    lines = tests[tests["setting"].str.fullmatch(setting) & (tests["second"] == rival)]
    lines = lines[lines["metric"].isin(["mmd", "nll"])]
    for shift, counted in ((counts_at, True), (not_at, False)):
        least = lines["metric"].map(claims.minimum_effects(shift))
        assert (lines["high"] < -least).any() == counted


@pytest.mark.parametrize("name", FIGURES_AND_TABLES)
def test_a_figure_or_table_opens_with_its_question_and_a_checked_answer(name):
    kind, number, *_ = name.removeprefix("paper/").split("_")
    question, answer = cells(name)[0].source.split("**The answer**, from the stored full-scale run")
    assert re.match(rf"# {kind.capitalize()} {int(number)}: .+\?\n", question)
    _, listed = answer.split("\n\n")  # no unchecked paragraph follows the list
    assert 1 <= len(sentences(listed)) <= 3
    assert [sentence for sentence in sentences(listed) if sentence not in findings(name)] == []


@pytest.mark.parametrize("name", FIGURES_AND_TABLES)
def test_a_figure_or_table_tags_its_result_and_describes_each_picture(name):
    results = [cell for cell in cells(name) if "result" in cell.metadata.get("tags", [])]
    kind = "image/png" if "figure" in name else "text/html"
    assert results
    assert all(any(kind in out.get("data", {}) for out in cell.outputs) for cell in results)
    for cell in cells(name):
        pictures = [out for out in cell.get("outputs", []) if "image/png" in out.get("data", {})]
        alt = cell.metadata.get("alt", [])
        texts = [alt] if isinstance(alt, str) else alt
        assert len(texts) == len(pictures) and all(len(text.split()) > 15 for text in texts)
