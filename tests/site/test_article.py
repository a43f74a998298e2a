"""How a notebook becomes a page: its order, its folded code, its downloads, and what is refused."""

from types import SimpleNamespace

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output
from toys import ROOT

from gboed_core.batch import notebooks, selection
from gboed_core.site import downloads, home, refusals, sources

NAME = "notebooks/paper/table_14_toy.ipynb"
PARAMETERS = 'scale = "full"\nseed = 0\nomega = 1\nbs = [0.1]'
READING = """study = Study(scale, seed)
omega = study.parameter("omega", omega, default=1.0)
bs = study.parameter("bs", bs, [0.1], parameters.numbers)"""


def code(source, *shown, tag=None, **metadata):
    outputs = [new_output("display_data", data) for data in shown]
    metadata |= {"tags": [tag]} if tag else {}
    return new_code_cell(source, outputs=outputs, metadata=metadata, execution_count=1)


def toy():
    findings = "- GBOED wins by 0.5.\n- GBOED wins by -0.5.\n- It wins by 0.\n- All agree."
    return [
        new_markdown_cell("# Table 14: who wins?\n- **GBOED** [wins](x.md)\n  by 0.5."),
        new_markdown_cell("Choose Run All Cells.", metadata={"tags": ["jupyter-only"]}),
        code(PARAMETERS, tag="parameters"),
        code(READING),
        new_markdown_cell("## The experiment\nTen steps."),
        code('saving.table(study, cells, "table_14")', {"text/html": "All agree."}, tag="result"),
        new_markdown_cell("## What to see\nThe first row."),
        code("say('wins')", {"text/markdown": findings}, tag="findings"),
        new_markdown_cell("## Checks"),
        code("say('again')", {"text/markdown": "- GBOED wins by 0.5."}, tag="findings"),
        new_markdown_cell("## Sources"),
        new_markdown_cell("None."),
    ]


def store(project, cells, name=NAME):
    (project / name).parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(new_notebook(cells=cells), project / name)


def page(project, cells, name=NAME):
    store(project, cells, name)
    return nbformat.reads(sources.files(project)[name].decode(), as_version=4).cells


def shown(cells):
    """What a reader sees before unfolding anything."""
    parts = []
    for cell in cells:
        tags = set(cell.metadata.get("tags", []))
        parts += [cell.source] * (not tags & {"remove-input", "hide-input", "hide-cell"})
        outputs = [] if "hide-cell" in tags else cell.get("outputs", [])
        parts += [text for output in outputs for text in output.data.values()]
    return "\n".join(parts)


def test_a_result_comes_first_and_the_code_is_folded_at_the_end(project):
    cells = page(project, toy())
    text = shown(cells)
    order = ["who wins?", "All agree.", "Download", "What to see", "The experiment", "The code"]
    assert sorted(order, key=text.index) == order
    assert "ONLY=table_14 FORCE=1" in text
    assert "say(" not in text and "Study(" not in text and "Run All" not in text
    assert all(each.source in cells[-1].source for each in toy() if each.cell_type == "code")
    assert sources.faults(project) == []
    assert sources.files(project) == sources.files(project)


def test_a_finding_is_left_out_only_if_the_page_has_stated_it(project):
    text = shown(page(project, toy()))
    assert "- GBOED wins by 0.5." not in text and text.count("All agree.") == 1
    assert "by -0.5." in text and "It wins by 0." in text
    assert "## Checks" not in text and "## Sources" in text


def test_with_no_cell_tagged_as_the_result_the_order_is_kept(project):
    cells = toy()
    cells[5].metadata.tags = []
    text = shown(page(project, cells))
    order = ["who wins?", "The experiment", "All agree.", "What to see", "Download", "The code"]
    assert sorted(order, key=text.index) == order and "Study(" not in text


def test_a_lesson_keeps_its_code_open_but_for_its_checks(project):
    cells = [new_markdown_cell("# L"), code("taught()"), code("assert 1", tag="check")]
    cells.append(code("with findings() as say: say('It holds.')", {"text/markdown": "- It holds."}))
    text = shown(page(project, cells, "notebooks/lessons/01_l.ipynb"))
    assert "taught()" in text and "assert" not in text and text.count("It holds.") == 1
    assert "Download" in text and "make reproduce" not in text


def test_each_picture_of_a_cell_has_its_own_text(project):
    pictures = [{"image/svg+xml": f"<svg>{k}</svg>"} for k in range(3)]
    cells = [new_markdown_cell("# L"), code("draw()", *pictures, alt=["One", "Two"])]
    cells = page(project, cells, "notebooks/l.ipynb")
    texts = [cell.metadata.mystnb.image.alt for cell in cells[1:4]]
    assert texts == ["One", "Two", "A figure in the section “L”"]
    assert shown(cells[1:4]) == "draw()\n<svg>0</svg>\n<svg>1</svg>\n<svg>2</svg>"


def test_a_page_offers_its_own_files_as_they_are_stored(project):
    (project / "results").mkdir()
    for name in ("table_14.csv", "table_14.tex", "table_1.csv", "table_14.txt"):
        (project / "results" / name).write_text(name)
    store(project, toy())
    files = sources.files(project)
    offered = {name.removeprefix("_files/"): files[name] for name in files if "_files/" in name}
    assert offered.keys() == {NAME, "results/table_14.csv", "results/table_14.tex"}
    assert all(content == (project / name).read_bytes() for name, content in offered.items())


def test_every_figure_is_offered_and_each_command_selects_its_own_notebook():
    offered = set()
    for path in selection.select(ROOT, []) + selection.select(ROOT, selection.ON_REQUEST):
        offered.update(downloads.saved_by(ROOT, notebooks.load(path)))
        only = downloads.panel(path.name, [], True).partition("ONLY=")[2].split()[0]
        assert path.stem.startswith(only)
    stored = [*ROOT.glob("figures/*.p??"), *ROOT.glob("results/table_*")]
    assert {path.relative_to(ROOT).as_posix() for path in stored} <= offered


def edit(old, new):
    return lambda cells: cells[2].update(source=PARAMETERS.replace(old, new))


def put_back_but_not_run(cells):
    kept = new_output("display_data", {"text/plain": "Kept"}, metadata={"gboed": {"files": []}})
    cells[5].outputs.append(kept)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (edit("omega = 1", "omega = 0.5"), "omega = 0.5 in place of 1.0"),
        (edit("omega = 1", "omega = 1 / 3"), "omega = '1 / 3'"),
        (edit("full", "quick"), "scale = 'quick'"),
        (edit("seed = 0", "seed = 0\nseed = 3"), "seed = 3"),
        (edit("[0.1]", "[0.1, 0.2]"), "bs = [0.1, 0.2]"),
        (lambda cells: cells.insert(3, code("omega = 2", tag="injected-parameters")), "omega = 2"),
        (put_back_but_not_run, "made with other parameters"),
        (lambda cells: cells[5].update(outputs=[], execution_count=None), "not been run"),
        (lambda cells: cells[7].outputs.append(new_output("error", ename="E")), "an error"),
    ],
)
def test_a_trial_run_is_named_and_kept_off_the_site(project, change, reason):
    change(cells := toy())
    text = shown(page(project, cells))
    assert "trial run" in text and "All agree" not in text and "Download" not in text
    (fault,) = sources.faults(project)
    assert reason in fault and f"gboed refresh {NAME}" in fault
    assert f"{downloads.FOLDER}/{NAME}" not in sources.files(project)


@pytest.mark.parametrize(
    ("prose", "refused"),
    [
        ("Use *Run → Run All\nCells*.", True),
        ("Press `Shift` + `Enter`.", True),
        ("Restart the kernel, and rerun this cell.", True),
        ("We run all three methods. The IMQ kernel agrees with this cell.", False),
    ],
)
def test_wording_that_needs_jupyter_is_seen(prose, refused):
    assert bool(refusals.jupyter_wording(new_notebook(cells=[new_markdown_cell(prose)]))) == refused


def test_the_home_page_takes_its_findings_from_the_readme(project, monkeypatch):
    installed = SimpleNamespace(json={"description": f"# A\n{home.FINDINGS}\nInstalled."})
    monkeypatch.setattr(home, "metadata", SimpleNamespace(metadata=lambda name: installed))
    assert home.findings(project) == "Installed."
    section = "- It [holds](#limits).\n\n[![A film](film.gif)](README.md)"
    (project / "README.md").write_text(f"# A\nFirst.\n{home.FINDINGS}\n{section}\n## Limits\nLast.")
    assert home.findings(project) == "- It [holds](README.md#limits)."
    assert "It [holds](<README.md#limits>)" in sources.files(project)["index.md"].decode()
    assert "**" in home.findings(ROOT), "the README has lost the section"
