"""A notebook runs as it does under plain papermill."""

import subprocess
import sys

from toys import write_notebook

from gboed_core.batch import notebooks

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


def test_a_study_imports_none_of_the_slow_libraries_that_only_the_command_needs():
    slow = {"nbformat", "papermill", "jsonschema", "distributed"}
    script = f"import sys, gboed_core.paper.study; print({slow} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
