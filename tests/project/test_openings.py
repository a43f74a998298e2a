"""A study beyond the paper opens with findings that it checks, and describes its pictures."""

import nbformat
import pytest
from toys import ROOT

STUDIES = ["conventions", "design_search", "estimators", "literal_scale", "more_seeds"]
STUDIES += ["comparison", "robustness", "textbook"]


def cells(name):
    return nbformat.read(ROOT / f"notebooks/beyond/{name}.ipynb", as_version=4).cells


def shown(cell, kind):
    return [out.data[kind] for out in cell.get("outputs", []) if kind in out.get("data", {})]


@pytest.mark.parametrize("name", STUDIES)
def test_each_item_of_the_answer_is_a_stored_finding(name):
    opening, *rest = cells(name)
    answer = [line for line in opening.source.splitlines() if line.startswith("- ")]
    findings = "\n".join(text for cell in rest for text in shown(cell, "text/markdown"))
    assert answer and set(answer) <= set(findings.splitlines())


@pytest.mark.parametrize("name", [*STUDIES, "your_own_comparison"])
def test_one_cell_is_the_result_and_each_picture_is_described(name):
    assert sum("result" in cell.metadata.get("tags", []) for cell in cells(name)) == 1
    for cell in cells(name):
        alt = cell.metadata.get("alt", [])
        assert len([alt] if isinstance(alt, str) else alt) == len(shown(cell, "image/png"))
