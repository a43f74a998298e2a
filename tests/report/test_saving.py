"""A study's outputs state the parameters that were changed, and each set keeps its own copy."""

import os
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from gboed_core.batch import parameters
from gboed_core.paper import notebook_parameters
from gboed_core.paper import study as study_module
from gboed_core.paper.published import Row
from gboed_core.paper.study import FILE_RECORD, Study
from gboed_core.report import saving, tables

pytestmark = pytest.mark.usefixtures("project")
METHODS = ["BOED", "IMQ c=3", "Exp-Decay b=0.04", "Prior only"]


def save_table(omega=1.0, q1=9.0, **options):
    study = Study(**options)
    omega, q1 = study.parameter("omega", omega, 1.0), study.parameter("q1", q1, 9.0)
    rows = [Row("regression", "outliers", method) for method in METHODS]
    jobs = {row: row.configure(omega, q1=q1) for row in rows}
    runs = {job: {"nll": np.array([1, job.omega])} for job in jobs.values()}
    saving.table(study, tables.build(5, jobs, runs), "t")


def test_each_set_of_parameters_keeps_its_copy_and_the_usual_path_has_the_latest(project):
    runs = {
        "default": {"omega": "1"},
        "omega=0.5": {"omega": "5e-1"},
        "omega=0.5,seed=1": {"omega": 0.5, "seed": 1},
        "protocol=as+written": {"protocol": "as_written"},
        "replications=12": {"replications": 12},
        "omega=0.7,q1=4": {"q1": 4, "omega": 0.7},
    }
    full = project / "output/full"
    for folder, given in runs.items():
        save_table(**given)
        for name in ("results/t.csv", "results/t.tex"):
            assert (full / name).read_bytes() == (full / folder / name).read_bytes()
    assert len({(full / folder / "results/t.csv").read_text() for folder in runs}) == len(runs)
    assert "Changed" not in (full / "default/results/t.tex").read_text()
    assert r"$\omega$ = 0.7; q1 = 4" in (full / "results/t.tex").read_text()
    cells = pd.read_csv(full / "results/t.csv")
    assert list(cells)[-7:] == ["prior_agrees", "made_by", *tables.SETTINGS]
    assert cells[list(tables.SETTINGS)].fillna(0).to_numpy().tolist() == [
        [1, 0, 0, 0, 0],
        [0.7, 3, 0, 0, 0],
        [0.7, 0, 0.04, 4, 1],
        [0, 0, 0, 0, 0],
    ]


def test_only_an_unchanged_run_is_published(project, capsys):
    os.environ["GBOED_PUBLISH"] = "1"
    save_table()
    published = (project / "results/t.csv").read_text()
    assert not (project / "output").exists()
    save_table(omega=0.5)
    save_table(seed=1)
    assert (project / "results/t.csv").read_text() == published
    assert "Not published" in capsys.readouterr().err
    assert (project / "output/full/omega=0.5/results/t.csv").is_file()


def test_a_figure_states_the_changes_once_and_its_files_are_listed(project, monkeypatch):
    shown = []
    monkeypatch.setattr(study_module, "display", lambda _, raw, metadata: shown.append(metadata))
    study, figures = Study("quick"), [Figure() for _ in range(3)]
    saving.figure(Study("full"), Figure(), "f")
    assert not shown  # so a stored notebook holds no such output
    saving.figure(study, figures[0], "f")
    assert shown.pop()  # so the site can tell a quick run from the stored one
    study.parameter("dims", "[2, 4]", [2], parameters.counts)
    saving.figure(study, figures[1], "f", note=f"{study.label}. Mine")
    saving.figure(study, figures[2], "f", pd.DataFrame({"c": [2], "y": [1]}), note="Exact")
    assert [each.texts[0].get_text().count("dims = 2, 4") for each in figures] == [0, 1, 1]
    files = [name for each in shown[1:] for name in each[FILE_RECORD]["files"]]
    names = ["figures/f.png", "figures/f.pdf", "results/f.csv"]
    assert files == [f"quick/dims=2,4/{name}" for name in names]
    assert list(pd.read_csv(project / "output" / files[-1])) == ["y", "made_by", *tables.SETTINGS]


def test_different_values_never_share_a_folder_or_leave_the_output_folder(project):
    values = [0.1, 0.1 + 1e-16, "a/b", "a b", "a+b", "../..", [1, 2], "1,2", "1,y=2", None]
    values += [[0.123] * 99, [0.123] * 100]
    for value in values:
        study = Study()
        study.parameter("x", value, 0, lambda name, value: value)
        study.write("results", {"a": b""})
    assert len(list(project.glob("output/full/x=*/results/a"))) == len(values)


@pytest.mark.parametrize(
    ("b", "bs", "used"), [(None, [2, 1], [1, 2]), (5, [2, 1], [5]), (5, [3, 3], [3])]
)
def test_one_value_stands_for_a_list_unless_the_list_is_changed_too(b, bs, used):
    study = Study()
    study.parameter("b", b, None)
    study.parameter("bs", bs, [2, 1], parameters.numbers)
    assert study.listed("bs", single="b") == used


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["seed = 0\nomega = 0.5", "total = len('ab')", "n = 3"], None),
        (["omega = 1.0", "# Parameters\nomega = '0.5'\nfor_another = 2"], None),
        (["omega = 0.5\nrate = 1 / 3"], "not read the parameter rate"),
        (["# Parameters\nomega = 0.5\nrate = 2", "# Parameters\nomega = 0.5"], "parameter rate"),
        (["omega = 0.5\nprotocol = 'as written'"], "pass it to the study"),
        (["omega = 0.5", "omega = 0.7"], "omega is 0.7"),
        (["omega = 0.5", "for omega in (1, 2): pass"], "omega is 2"),
    ],
)
def test_a_parameter_that_was_forgotten_or_changed_since_is_refused(cells, message, monkeypatch):
    variables = {"In": ["", "%time 1", *cells]}
    exec("\n".join(cells), variables)
    shell = SimpleNamespace(user_ns=variables)
    monkeypatch.setattr(notebook_parameters, "get_ipython", lambda: shell)
    study = Study()
    study.parameter("omega", 0.5, 1.0)
    if message:
        with pytest.raises(ValueError, match=message):
            study.write("results", {"a": b""})
    else:
        study.write("results", {"a": b""})
    assert (study.results_dir / "a").exists() == (message is None)
