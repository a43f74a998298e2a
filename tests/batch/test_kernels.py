"""A kernel forked from the template is as good as one started afresh."""

import json
import subprocess
import sys

import psutil
import pytest
from toys import wait_for, write_notebook

from gboed_core.batch import kernels, notebooks

STATE = """\
import json, os, signal, sys, warnings
import matplotlib.pyplot as plt, numpy, pandas, torch
plt.plot([1, 2])
shown = {name: getattr(pandas.options.display, name) for name in dir(pandas.options.display)}
state = {
    "pandas": {name: repr(v).lower() for name, v in shown.items() if " at 0x" not in repr(v)},
    "matplotlib": {name: repr(value) for name, value in plt.rcParams.items()},
    "process": [os.getcwd(), sys.path, torch.get_num_threads(), signal.getsignal(signal.SIGCHLD)],
    "environment": {n: v for n, v in os.environ.items() if n != "JPY_PARENT_PID"},
    "left behind": [hasattr(torch, "mark"), warnings.filters[0][0] == "error"],
}
print(json.dumps([state, [numpy.random.rand(), torch.rand(()).item()], os.getppid()]))
torch.mark = os.environ["MARK"] = "1"
warnings.simplefilter("error", ResourceWarning)
"""


def run(path):
    notebook = notebooks.load(path)
    notebooks.execute(notebook, path.parent, 120)
    outputs = [out for out in notebook.cells[0].outputs if out.get("name") != "stderr"]
    assert "image/png" in outputs[-1].data
    return json.loads(outputs[0].text)


@pytest.mark.skipif(not kernels.FORKS, reason="kernels are forked only on Linux")
def test_forked_kernels_equal_a_fresh_one_share_no_state_and_outlast_a_dead_template(project):
    path = write_notebook(project / "a.ipynb", STATE)
    (project / "matplotlibrc").write_text("lines.linewidth: 7")
    (first, draws, template), (second, other_draws, same_template) = run(path), run(path)
    assert template == same_template and template in [p.pid for p in psutil.Process().children()]
    assert not set(draws) & set(other_draws)

    process = psutil.Process(template)
    process.kill()
    wait_for(lambda: process.status() == psutil.STATUS_ZOMBIE)
    fresh, _, parent = run(path)
    assert parent == psutil.Process().pid
    for part in fresh:
        assert first[part] == second[part] == fresh[part], part
    assert fresh["matplotlib"]["lines.linewidth"] == "7.0"


def test_a_study_imports_none_of_the_slow_libraries_that_only_the_command_needs():
    slow = {"nbformat", "papermill", "jsonschema", "distributed"}
    script = f"import sys, gboed_core.paper.study; print({slow} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
