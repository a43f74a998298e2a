"""The lessons: every exercise's answer runs, and the table from the paper leads to real checks.

nbval runs the lessons' own cells. Here they run again only to give the answers their names, so
the slow cells, tagged `simulation`, are left out. To try every cell and answer at other seeds:

    LESSON_SEEDS="1 2 3" pytest tests/project/test_lessons.py
"""

import ast
import os
import re
import warnings
from contextlib import contextmanager

import matplotlib.pyplot as plt
import nbformat
import pytest
import torch
from toys import ROOT

LESSONS = sorted(ROOT.glob("notebooks/lessons/*.ipynb"))
PAGES = [ROOT / "notebooks/00_start_here.ipynb", *LESSONS]
SEEDS = [int(seed) for seed in os.environ.get("LESSON_SEEDS", "").split()]
STATEMENTS = [f"Definition {n}" for n in range(1, 10)]
STATEMENTS += ["Assumption 1", "Proposition 1", "Lemma 1", "Theorem 1"]
PARTS = {"A": 5, "B": 3, "C": 3, "E": 7, "G": 5}
APPENDICES = [f"Appendix {name}.{k + 1}" for name, n in PARTS.items() for k in range(n)]
APPENDICES += ["Appendix D", "Appendix F"]


def each(paths):
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.stem)


def cells(path):
    return nbformat.read(path, as_version=4).cells


def prose(path):
    return "\n\n".join(cell.source for cell in cells(path) if cell.cell_type == "markdown")


def answers(path):
    """The code in the answer of each exercise, by its number."""
    _, *parts = re.split(r"^\*\*(\d+)\.\*\* ", prose(path), flags=re.M)
    return {
        int(number): "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
        for number, text in zip(parts[::2], parts[1::2], strict=True)
    }


def checks_something(code):
    return any(isinstance(node, ast.Assert) for node in ast.walk(ast.parse(code)))


def execute(code, where, names):
    try:
        exec(compile(code, where, "exec", dont_inherit=True), names)
    except Exception as error:
        error.add_note(f"in {where}:\n{code}")
        raise


@contextmanager
def lesson(path, seed=None, slow=False, edit=("", "")):
    """The names that a lesson leaves, with `edit` made to its code. Its settings are undone."""
    names, dtype = {"__name__": __name__}, torch.get_default_dtype()
    code = [cell for cell in cells(path) if cell.cell_type == "code"]
    assert any(edit[0] in cell.source for cell in code)
    plt.switch_backend("agg")
    try:
        with plt.rc_context(), warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
            warnings.filterwarnings("ignore", ".*non-interactive")
            for number, cell in enumerate(code, start=1):
                tags = cell.metadata.get("tags", [])
                if slow or "simulation" not in tags:
                    execute(cell.source.replace(*edit), f"{path.stem}, cell {number}", names)
                if "parameters" in tags and seed is not None:
                    names["seed"] = seed
            yield names
    finally:
        torch.set_default_dtype(dtype)
        plt.close("all")


def run_answers(path, names):
    """Run each answer alone, and then all in turn, as either kind of reader would."""
    before = dict(names)
    for alone in (True, False):
        for number, code in answers(path).items():
            execute(code, f"{path.stem}, exercise {number}", names)
            if alone:
                names.clear()
                names.update(before)


@each(LESSONS)
def test_every_answer_runs_and_checks_something(path):
    found = answers(path)
    assert list(found) == list(range(1, prose(path).count("<details>") + 1)) != []
    assert all(map(checks_something, found.values()))
    with lesson(path) as names:
        run_answers(path, names)


if SEEDS:

    @pytest.mark.parametrize("seed", SEEDS)
    @each([path for path in PAGES if any("seed = " in cell.source for cell in cells(path))])
    def test_a_lesson_holds_at_another_seed(path, seed):
        with lesson(path, seed, slow=True) as names:
            run_answers(path, names)


@pytest.mark.parametrize(
    "edit",
    [
        ("return (y - outcome.mean).abs()", "return -(y - outcome.mean).abs()"),
        ("xi, omega = 1.0, 0.7", "xi, omega = 10.0, 0.7"),
        ("xi, omega = 1.0, 0.7", "xi, omega = -1.5, 0.2"),
    ],
    ids=["a perverse loss", "an overdose", "a low dose"],
)
def test_the_proofs_of_lesson_4_survive_another_example(edit):
    with lesson(LESSONS[3], edit=edit) as names:
        assert names["theorem"].item() == pytest.approx(names["definition"].item())


@pytest.mark.parametrize(
    ("page", "edit"),
    [
        (0, ("1.5, -5.5]", "1.5, -15.5]")),
        (1, ("[0.0, 0.0, 4.0]", "[0.0, 0.0, 6.0]")),
        (1, ("[0.0, 2.0, 4.0]", "[-3.0, 0.5, 1.0]")),
        (2, ("0.9, -9.0]", "0.9, -7.0]")),
        (2, ("c=1.0, centre=centre", "c=2.0, centre=centre")),
        (3, ("Normal(-6.0, 1.5)", "Normal(4.0, 0.5)")),
        (3, ("1.4, -12.0]", "1.4, 30.0]")),
        (7, ("-3 + 8 * xi", "10 - 7 * xi")),
    ],
    ids=lambda value: value[1] if isinstance(value, tuple) else None,
)
def test_a_lesson_survives_other_numbers(page, edit):
    with lesson(PAGES[page], edit=edit):
        pass  # Its own cells hold the checks.


@pytest.mark.parametrize(
    "edit",
    [
        ("s**2 + 2 * g * s", "s**2"),
        ("(step - 1)", "step"),
        ("values.argmax()", "values.argmin()"),
        ("torch.softmax(log_w, dim=0)", "torch.full((n,), 1 / n)"),
    ],
    ids=["no slope of the weight", "c a step early", "the worst design", "no importance weights"],
)
def test_the_library_catches_a_slip_in_the_forty_lines(edit):
    with pytest.raises(AssertionError, match="the library"), lesson(LESSONS[6], edit=edit):
        pass


def test_the_forty_lines_are_about_forty_and_need_only_torch():
    (code,) = (cell.source for cell in cells(LESSONS[6]) if "def gboed(" in cell.source)
    assert 35 <= len([line for line in code.splitlines() if line.strip()]) <= 45
    assert set(re.findall(r"^(?:import|from) (\w+)", code, re.M)) == {"math", "torch"}
    names = {}
    execute(code, "the forty lines", names)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        *_, (_, _, belief) = names["gboed"](lambda xi, step: 1 - 2 * xi)
    assert belief.mean.tolist() == pytest.approx([1, -2], abs=0.05)


def sections(path):
    """The prose and the code under each heading, by the anchor that Jupyter gives it."""
    found, anchor = {}, None
    for cell in cells(path):
        if cell.cell_type == "code":
            found[anchor]["code"] += cell.source + "\n"
            continue
        for line in cell.source.splitlines():
            if heading := re.match(r"#{1,2} (.*)", line):
                anchor = heading[1].replace(" ", "-")
                found[anchor] = {"prose": "", "code": ""}
            found[anchor]["prose"] += line + "\n"
    return found


def test_the_table_leads_from_all_of_the_paper_to_cells_that_check_it():
    table = sections(LESSONS[6])["From-the-paper-to-the-cells"]["prose"]
    rows = dict(re.findall(r"^\| ([A-Z]\w+ [\w.]+) \|.*\| (.*) \|$", table, re.M))
    assert set(rows) >= {*STATEMENTS, *APPENDICES}
    for item, where in rows.items():
        links = re.findall(r"\]\((0\d_\w+\.ipynb)#([^)]+)\)", where)
        assert links or (item not in STATEMENTS and "](../" in where), item
        for name, anchor in links:
            section = sections(LESSONS[0].parent / name)[anchor]
            assert checks_something(section["code"]), item
            assert item not in STATEMENTS or item in section["prose"], item


@each(PAGES)
def test_a_page_has_one_title_and_no_error_bar_of_zero(path):
    text = re.sub(r"```.*?```", "", prose(path), flags=re.DOTALL)
    levels = [len(marks) for marks in re.findall(r"^(#+) ", text, re.M)]
    assert levels[0] == 1 and set(levels[1:]) == {2}
    printed = [out.get("text", "") for cell in cells(path) for out in cell.get("outputs", [])]
    assert not re.findall(r"± 0\.0+\b", "".join(printed))
