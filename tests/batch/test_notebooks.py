"""A notebook runs as it does under plain papermill."""

import subprocess
import sys

import nbformat
import pytest
from toys import Toy, write_notebook, write_table_notebook

from gboed_core.batch import notebooks, plan
from gboed_core.batch.store import blocks
from gboed_core.paper.study import Study

POOL = """\
import multiprocessing, beside
from concurrent.futures import ProcessPoolExecutor
with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
    print(pool.submit(beside.answer).result())
"""


def test_a_spawned_pool_imports_a_module_beside_the_notebook(project):
    (project / "beside.py").write_text("def answer(): return 42")
    notebook = notebooks.load(write_notebook(project / "a.ipynb", POOL))
    notebooks.execute(notebook, project, 120)
    assert notebook.cells[0].outputs[0].text == "42\n"


def tag(path, **numbers):
    notebook = nbformat.read(path, as_version=4)
    for name, number in numbers.items():
        notebook.cells[number].metadata.tags = [name.replace("_", "-")]
    nbformat.write(notebook, path)
    return path


def planned(*paths):
    return plan.make({path: notebooks.load(path) for path in paths}, {}, 120)


def test_the_planner_runs_each_notebook_as_if_it_were_alone(project):
    paths = []
    for name, answer in (("paper/a", 1), ("paper/b", 1), ("beyond/c", 2)):
        source = "import multiprocessing; multiprocessing.set_start_method('spawn')\n"
        source += f"{POOL}    assert pool.submit(beside.answer).result() == {answer}"
        paths.append(tag(write_notebook(project / f"notebooks/{name}.ipynb", source), jobs=0))
        paths[-1].with_name("beside.py").write_text(f"def answer(): return {answer}")
    assert planned(*paths) == plan.Plan()


def test_the_planner_obeys_tags_names_damage_and_leaves_a_job_it_cannot_import(project, capsys):
    table = write_table_notebook(project, ["a"])
    (block,), store = blocks(Toy("a", str(project), 10), 10), Study().store
    store.folder.mkdir(parents=True)
    (store.folder / block.name).write_text("cut short")
    table.with_name("own_job.py").write_text("import toys\nclass Own(toys.Toy): pass")
    own = write_notebook(
        table.with_name("own.ipynb"),
        "open('ran', 'w')",
        "1 / 0",
        "from gboed_core.paper.study import Study\nfrom own_job import Own\n"
        "Study().declare([Own()])",
    )
    result = planned(tag(own, skip_execution=0, raises_exception=1), table)
    assert not table.with_name("ran").exists() and not result.broken
    assert list(result.missing) == [block] and list(result.uncounted) == ["own"]
    assert f"{store.folder / block.name} is damaged" in capsys.readouterr().err


def test_a_value_that_a_second_parameters_cell_would_overwrite_is_refused(project):
    path = write_notebook(project / "a.ipynb", "b = c = 1", parameters="a = b = 1")
    tag(path, parameters=1)
    assert "a = 2" in notebooks.load(path, {"a": 2}).cells[1].source
    for name in "bc":
        with pytest.raises(notebooks.NotebookError, match=f"would overwrite {name}: merge"):
            notebooks.load(path, {name: 2})


def test_a_study_imports_none_of_the_slow_libraries_that_only_the_command_needs():
    slow = {"nbformat", "papermill", "jsonschema", "distributed"}
    script = f"import sys, gboed_core.paper.study; print({slow} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
