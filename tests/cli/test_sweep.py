"""A grid of parameters, through the command."""

import shutil

import pandas as pd
import pytest
from toys import ROOT, write_notebook

from gboed_core.cli import sweep
from gboed_core.cli.main import main
from gboed_core.paper.jobs import configure
from gboed_core.paper.notebook_parameters import folder_name


def test_a_sweep_keeps_each_run_and_joins_their_rows(project):
    (table,) = ROOT.glob("notebooks/paper/table_02*")
    shutil.copy(table, project / "notebooks/paper")
    grid = ["--sweep", "omega=[0.5, 1] b=[0.1]", "-p", "replications=2"]
    assert main(["reproduce", "--only=table_02", *grid]) == 0
    (joined,) = project.glob("output/quick/sweeps/*.csv")
    rows = pd.read_csv(joined).query("metric == 'nll' and scenario == 'outliers'")
    rows = rows[rows["method"] == "Importance Weight"]
    columns = ["sweep_omega", "omega", "sweep_b", "b"]
    assert rows[columns].to_numpy().tolist() == [[0.5, 0.5, 0.1, 0.1], [1, 1, 0.1, 0.1]]
    alone = configure("regression", "outliers", "Importance Weight", omega=0.5, b=0.1)
    assert rows["mean"].iloc[0] == pytest.approx(alone.simulate([0, 1])["nll"].mean(), rel=1e-4)
    assert rows["mean"].nunique() == 2
    for folder in ("b=0.1,omega=0.5,replications=2", "b=0.1,replications=2"):
        kept = project / "output/quick" / folder
        assert (kept / "results/table_02.tex").is_file()
        assert (kept / "notebooks/paper" / table.name).is_file()


def test_each_notebook_runs_over_the_part_of_the_grid_that_it_takes(project):
    cells = {"both": "a = 1\nb = 1", "one": "b = 1", "none": "c = 1"}
    paths = [write_notebook(project / f"{k}.ipynb", parameters=cell) for k, cell in cells.items()]
    found = sweep.executions(paths, {"c": 3}, {"a": [1, 2], "b": [[4, 5], "x/y"]})
    assert [each.name for each in found[3:]] == [
        "both a=2,b=x%2Fy",
        "one b=4,5",
        "one b=x%2Fy",
        "none",
    ]
    assert len(found) == 7 and found[-1].changed == {"c": 3}
    assert folder_name({"d": [[2], [4]]}) != folder_name({"d": [[2, 4]]})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--sweep", "omega=[1, 1.0]"], "distinct values"),
        (["--sweep", "omega=[]"], "distinct values"),
        (["--sweep", "omega=[1]", "-p", "omega=2"], "both swept and set"),
        (["--sweep", "omgea=[1]"], "did you mean omega"),
    ],
)
def test_a_bad_grid_is_refused(project, capsys, arguments, message):
    write_notebook(project / "notebooks/paper/table_01.ipynb", parameters="omega = 1")
    assert main(["reproduce", *arguments]) == 1 and message in capsys.readouterr().err
