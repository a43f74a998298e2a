"""The stored notebooks are clean, and nbval as we set it up tells wrong from merely different."""

import os
import re
import shutil
import subprocess
import sys

import matplotlib
import nbformat
import pandas as pd
import pytest
from nbval.plugin import get_sanitize_patterns
from toys import ROOT, write_notebook

from gboed_core.cli.main import main
from gboed_core.paper.study import FILE_RECORD
from gboed_core.report import drawn, findings, tables

NOTEBOOKS = sorted(p for p in ROOT.glob("notebooks/**/*.ipynb") if "checkpoint" not in p.name)
FIGURES_AND_TABLES = [p for p in NOTEBOOKS if p.match("paper/figure_*") or p.match("paper/table_*")]
BEYOND = {
    "comparison": ["beyond", "beyond_variants"],
    "conventions": ["conventions"],
    "design_search": ["design_search"],
    "literal_scale": ["literal_scale", "searches"],
}
"""The other notebooks that save runs from the store, with the names of their CSV files."""
STUDIES = FIGURES_AND_TABLES + [p for p in NOTEBOOKS if p.stem in BEYOND]
NOT_SHOWN_TRUE = (findings.UNTRUE, findings.UNDECIDED, findings.UNTESTED)
MACHINE_PATH = (
    r"(?<![\w.:/])/(home|Users|root|work|tmp|opt|usr|var|mnt)/|\b[A-Z]:\\\\|site-packages"
)


def blemishes(path):
    notebook = nbformat.read(path, as_version=4)
    found = {"papermill", "widgets"} & notebook.metadata.keys()
    if notebook.metadata.get("kernelspec", {}).get("name") != "python3":
        found.add("kernel")
    for cell in notebook.cells:
        found |= {"papermill", "execution"} & cell.metadata.keys()
        found |= {"injected-parameters"} & set(cell.metadata.get("tags", []))
        if cell.cell_type == "code" and cell.source.strip() and cell.execution_count is None:
            found.add("unexecuted cell")  # nbval would not compare it
        texts = [cell.source]
        for out in cell.get("outputs", []):
            data = out.get("data", {})
            found |= {"stderr", "error"} & {out.get("name"), out.output_type}
            found |= {"widget view" for kind in data if "widget" in kind}
            if "image/png" in data and "<Figure" in data["text/plain"] and drawn.MIME not in data:
                found.add("figure without its axes")
            found |= {"list of files" for key in out.get("metadata", {}) if key == FILE_RECORD}
            if any(mark in data.get("text/markdown", "") for mark in NOT_SHOWN_TRUE):
                found.add("false sentence")
            texts += [out.get("text", ""), *(data[kind] for kind in data if "text/" in kind)]
        if re.search(MACHINE_PATH, re.sub(r"base64,[\w+/=]+", "", "\n".join(texts))):
            found.add("machine path")
    return found


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_stored_notebook_is_clean(path):
    assert not blemishes(path), f"run: gboed refresh {path.relative_to(ROOT)}"


def test_blemishes_are_seen(tmp_path):
    path = write_notebook(tmp_path / "a.ipynb", "open('/home/someone/data.csv')")
    assert blemishes(path) == {"kernel", "unexecuted cell", "machine path"}


def setting_up(path):
    """The parameters cell, the cell that reads it, and all the code."""
    code = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    assert code[0].metadata["tags"] == ["parameters"]
    return code[0].source, code[1].source, "\n".join(cell.source for cell in code)


def another(name, value):
    others = {"protocol": "as written", "replications": 7, "dim": 1, "dims": [3]}
    others["scenario"] = "wrong_noise"
    return others.get(name) or ([0.3] if isinstance(value, list) else (value or 0) + 1)


@pytest.mark.parametrize("path", STUDIES, ids=lambda path: path.stem)
def test_each_parameter_is_stated_if_changed_and_only_then(path, project):
    defaults, (parameters, reading, code) = {}, setting_up(path)
    exec(parameters, {}, defaults)
    assert not re.search(r"(style|tables)\.(save|write_csv)|savefig|to_csv|write_text", code)
    changes = [{name: another(name, value)} for name, value in defaults.items() if name != "scale"]
    for change in [{}, *changes]:
        variables = defaults | change
        with matplotlib.rc_context():
            exec(reading, variables)
        variables["study"].write("results", {"a": b""})
        (kept,) = project.glob("output/full/*/results/a")
        assert kept.parts[-3].partition("=")[0] == next(iter(change), "default")
        kept.unlink()


@pytest.mark.parametrize("path", FIGURES_AND_TABLES, ids=lambda path: path.stem)
def test_each_setting_that_a_notebook_uses_is_a_parameter_and_reaches_its_jobs(path, project):
    name, (parameters, reading, _) = "_".join(path.stem.split("_")[:2]), setting_up(path)
    stored, variables = pd.read_csv(ROOT / f"results/{name}.csv"), {}
    assert list(stored)[-6:] == ["made_by", *tables.SETTINGS]
    used = {setting for setting in tables.SETTINGS if stored[setting].notna().any()}
    if name == "figure_05":  # c is what it draws
        used.remove("c")
    if stored.get("method", pd.Series()).isin(["Laplante", "GBOED"]).any():
        used.add("c")
    exec(parameters, variables)
    assert used == variables.keys() & set(tables.SETTINGS)
    cells = nbformat.read(path, as_version=4).cells
    for cell in (cell for cell in cells if "jobs" in cell.metadata.get("tags", [])):
        variables |= dict.fromkeys(used, 0.375)
        with matplotlib.rc_context():
            exec(f"{reading}\n{cell.source}", variables)
        # BOED and the power likelihood may have their own ω.
        jobs = [job for job in variables["jobs"].values() if job.loss != "nll"]
        values = pd.DataFrame(job.settings() for job in jobs)
        assert all(set(values[setting].dropna()) == {0.375} for setting in used)


@pytest.mark.parametrize("name", BEYOND)
def test_a_study_beyond_the_paper_states_its_settings_and_allows_for_few_replications(name):
    *_, code = setting_up(ROOT / f"notebooks/beyond/{name}.ipynb")
    assert set(re.findall(r"findings\((\w*)\)", code)) == {"study"}
    for file in BEYOND[name]:
        stored = pd.read_csv(ROOT / f"results/{file}.csv")
        assert list(stored)[-5:] == [*tables.SETTINGS] and "made_by" in stored
        methods = stored.get("method", pd.Series("", stored.index))
        decays = methods.str.contains("Exp-Decay")
        assert all(stored[setting].notna().equals(decays) for setting in ("b", "q1", "q2"))
        assert (stored.omega[methods.isin(["BOED", "Exact Bayes", ""])] == 1).all()
        assert stored.omega[methods == "Prior only"].isna().all()


def test_the_settings_of_the_conventions_notebook_reach_every_variation(project):
    path, variables = ROOT / "notebooks/beyond/conventions.ipynb", {}
    parameters, reading, _ = setting_up(path)
    cells = nbformat.read(path, as_version=4).cells
    (cell,) = (cell for cell in cells if "jobs" in cell.metadata.get("tags", []))
    exec(parameters, variables)
    variables |= dict.fromkeys(tables.SETTINGS, 0.375)
    with matplotlib.rc_context():
        exec(f"{reading}\n{cell.source}", variables)
    robust = [each for (_, method), each in variables["jobs"].items() if method != "BOED"]
    values = pd.DataFrame(job.settings() for each in robust for job in each.values())
    assert all(set(values[setting].dropna()) == {0.375} for setting in tables.SETTINGS)


def test_nbval_passes_noise_and_fails_a_wrong_curve_and_a_false_sentence(project):
    path = write_notebook(
        project / "curve.ipynb",
        "import os, time, ipywidgets, matplotlib.pyplot as plt\nfrom tqdm import tqdm\n"
        "from gboed_core.report import findings, style\nstyle.use()\n"
        "sign = int(os.environ['SIGN'])",
        "for _ in tqdm(range(3)): pass\ndisplay(ipywidgets.IntSlider(), object())",
        "print(0.123456 + (2 + sign) * 1e-11, sign * 1e-17, f'{sign * 1e-9:.3f}')",
        "# NBVAL_IGNORE_OUTPUT\ntime.time()",
        "_ = plt.plot([0.25 + sign * 1e-6, 0.5])",
        "_ = plt.plot([sign * 0.25, sign * 0.5])",
        "with findings.findings() as say:\n    say('It rises.', sign > 0)",
    )
    os.environ["SIGN"] = "1"
    assert main(["refresh", str(path)]) == 0
    assert not blemishes(path)
    os.environ["SIGN"] = "-1"
    shutil.copy(ROOT / "conftest.py", project)
    options = ["--nbval", "--nbval-current-env", f"--nbval-sanitize-with={ROOT}/tests/nbval.cfg"]
    command = [sys.executable, "-m", "pytest", "-rf", *options, path.name]
    report = subprocess.run(command, cwd=project, capture_output=True, text=True).stdout
    assert "2 failed, 5 passed" in report
    assert "FAILED curve.ipynb::Cell 5" in report and "A figure has changed" in report
    assert "FAILED curve.ipynb::Cell 6" in report
    assert main(["refresh", str(path)]) == 0
    assert blemishes(path) == {"false sentence"}


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("1.146", "1.147"),
        ("0.250", "-0.250"),
        ("0.0001", "-0.0001"),
        ("0.000000123", "0.000000124"),
        ("3.1e-09", "3.2e-09"),
        ("1.0e-12", "0.0e+00"),
        ("2.1234567e-03", "2.1234567e-04"),
        ("12345678", "12345679"),
        ("0.52 s", "0.53 s"),
        ("0.500", "nan"),
    ],
)
def test_the_sanitiser_lets_no_wrong_number_pass(right, wrong):
    for pattern, replacement in get_sanitize_patterns((ROOT / "tests/nbval.cfg").read_text()):
        right, wrong = re.sub(pattern, replacement, right), re.sub(pattern, replacement, wrong)
    assert right != wrong
