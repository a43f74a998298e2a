"""`gboed` and the Makefile, on small projects with real kernels."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import matplotlib
import psutil
import pytest
from toys import ROOT, Toy, started, wait_for, write_notebook, write_table_notebook

from gboed_core import __version__
from gboed_core.batch import forcing, notebooks, plan, workers
from gboed_core.batch.selection import read_parameters, select
from gboed_core.batch.store import blocks
from gboed_core.cli.main import main
from gboed_core.cli.reproduce import reproduce
from gboed_core.paper.study import Study

GBOED = str(Path(sys.executable).with_name("gboed"))
SCALE = 'scale = "full"'


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_selection(project):
    for name in ("table_01_a", "table_10_b", "figure_01_c", "scorecard"):
        write_notebook(project / f"notebooks/paper/{name}.ipynb", parameters=SCALE)
    for name in ("comparison", "estimators", "literal_scale", "more_seeds", "speed"):
        write_notebook(project / f"notebooks/beyond/{name}.ipynb", parameters=SCALE)
    write_notebook(project / "notebooks/beyond/tutorial.ipynb", parameters="seed = 0")

    def chosen(*only):
        return {path.stem for path in select(project, only)}

    assert chosen() == {"table_01_a", "table_10_b", "figure_01_c", "scorecard", "comparison"}
    assert chosen("table") == {"table_01_a", "table_10_b"}
    assert chosen("table_01,speed", "figure_01_c.ipynb") == {"table_01_a", "speed", "figure_01_c"}
    with pytest.raises(ValueError, match=r"'table_1'.*table_10_b"):
        chosen("table_1")


def test_parameters_on_the_command_line(project):
    path = write_notebook(project / "a.ipynb", parameters="n = 1\nomegas = [\n  1,\n]\nflag = True")
    given = read_parameters(["n=1e4 omegas=[0.1, 1e-3], flag = false"], [path])
    assert given == {"n": 10_000, "omegas": [0.1, 0.001], "flag": False}
    with pytest.raises(ValueError, match="NAME=VALUE"):
        read_parameters(["n"], [path])


def test_make_stops_at_a_misspelt_name_before_any_work(project):
    write_table_notebook(project, ["a"])
    for name in ("MAKEFLAGS", "MFLAGS"):
        os.environ.pop(name, None)
    make = ["make", "-C", ROOT, "-o", ".venv/.ready", "reproduce"]
    done = subprocess.run([*make, "SCAEL=full"], capture_output=True, text=True)
    assert done.returncode != 0
    assert "Unknown setting SCAEL. Valid settings: SCALE" in done.stderr
    done = subprocess.run([*make, "PARAMS=seed=1 replicatons=4"], capture_output=True, text=True)
    assert done.returncode != 0
    assert "did you mean replications?). Valid names: replications, seed" in done.stderr
    assert os.listdir(project) == ["notebooks"]


def test_a_run_ended_by_ctrl_c_and_then_by_a_kill_is_finished_by_the_next(project, capsys):
    names = ["a", "b", "c"]
    path = write_table_notebook(project, names)
    for held, number, status in (("b", signal.SIGINT, 130), ("c", signal.SIGKILL, -9)):
        (project / f"hold-{held}-0").touch()
        command = [GBOED, "reproduce", "--scale=full"]
        with subprocess.Popen(command, start_new_session=True) as process:
            try:
                wait_for(
                    lambda held=held: (
                        f"{held}-0" in dict(started(project))
                        and len(list(project.rglob("*.npz"))) == names.index(held)
                    )
                )
            finally:  # a terminal's Ctrl-C reaches the whole group, and a kill just one process
                (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
        assert process.returncode == status
        wait_for(lambda: not alive(started(project)[-1][1]), patience=60)
        (project / f"hold-{held}-0").unlink()

    assert main(["reproduce", "--scale=full"]) == 0
    assert "10 runs are missing" in capsys.readouterr().out
    assert [name for name, _ in started(project)] == ["a-0", "b-0", "b-0", "c-0", "c-0"]
    mean = Toy().simulate(range(10))["value"].mean()
    assert (project / "results/table_01.csv").read_text() == f"a,{mean} b,{mean} c,{mean}"
    assert "Scale full" in path.read_text()
    assert "papermill" not in path.read_text()
    assert "injected" not in path.read_text()


def test_a_forced_run_continues_after_ctrl_c(project, capsys, monkeypatch):
    write_table_notebook(project, ["a", "b", "c"])
    jobs, store = [Toy(name, str(project), 10) for name in "abc"], Study("quick").store
    for (block,) in (blocks(job, 3) for job in jobs):
        store.save(block, Toy().simulate(range(3)))
        os.utime(store.folder / block.name, (0, 0))
    computed = []

    def compute(missing):
        for block in missing:
            if len(computed) == 1 and not (project / "interrupted").exists():
                (project / "interrupted").touch()
                raise KeyboardInterrupt
            computed.append(block.job.name)
            store.save(block, Toy().simulate(range(3)))

    monkeypatch.setattr(workers, "compute", compute)
    with pytest.raises(KeyboardInterrupt):
        reproduce(project, "quick", force=True)
    assert reproduce(project, "quick", force=True) == 0
    assert computed == ["a", "b", "c"] and not started(project)
    assert "Continuing the forced run" in capsys.readouterr().out
    assert not list(project.rglob("forced-*"))


def test_a_forced_run_starts_afresh_after_a_change_to_the_code_or_parameters(project):
    path = write_table_notebook(project, ["a"])

    def marker(**given):
        return forcing.marker(project, {path: notebooks.load(path, given)})

    markers = [marker(), marker(seed=1)]
    assert marker() == markers[0]
    (path.parent / "beside.py").write_text("x = 1")
    markers.append(marker())
    write_table_notebook(project, ["b"])
    assert len({*markers, marker()}) == 4


@pytest.mark.parametrize("options", [[], ["--scale=literal"], ["--scale=full", "-p", "seed=1"]])
def test_only_an_unchanged_full_run_publishes(project, options):
    source = "import os; print(scale, seed, repr(os.environ['GBOED_PUBLISH']))"
    path = project / "notebooks/paper/table_01.ipynb"
    before = write_notebook(path, source, parameters=f"{SCALE}\nseed = 0").read_bytes()
    assert main(["reproduce", *options]) == 0
    assert path.read_bytes() == before
    (copy,) = project.glob("output/*/notebooks/paper/table_01.ipynb")
    scale = options[0].removeprefix("--scale=") if options else "quick"
    assert copy.relative_to(project).parts[:2] == ("output", scale)
    assert notebooks.load(copy).cells[-1].outputs[0].text == f"{scale} {int('-p' in options)} ''\n"


def test_failing_and_dying_notebooks_are_named_and_the_others_finish(project, capsys):
    cells = {
        "table_01": "1 / 0",
        "table_03": "import os; os._exit(1)",
        "table_04": "6 * 7",
    }
    paths = {
        name: write_notebook(project / f"notebooks/paper/{name}.ipynb", source, parameters=SCALE)
        for name, source in cells.items()
    }
    before = paths["table_01"].read_bytes()
    assert main(["reproduce", "--scale=full", "--workers=2"]) == 1
    summary = capsys.readouterr().out.partition("1 of 3 finished")[2]
    assert "table_01: cell [2] (1 / 0) raised ZeroDivisionError" in summary
    assert "table_03: cell [2] (import os; os._exit(1)) ended the kernel" in summary
    assert notebooks.load(paths["table_04"]).cells[1].outputs[0].data["text/plain"] == "42"
    assert paths["table_01"].read_bytes() == before


def test_a_hanging_notebook_is_stopped_and_named(project, capsys):
    write_notebook(project / "notebooks/paper/table_02.ipynb", "import time; time.sleep(600)")
    assert main(["reproduce", "--cell-timeout=1"]) == 1
    assert "cell [1] (import time; time.sleep(600)) ran for over 1 s" in capsys.readouterr().out


def test_a_stale_kernel_is_ignored_and_a_failed_start_is_retried(project, tmp_path, monkeypatch):
    stale = tmp_path / "jupyter" / "kernels" / "python3"
    stale.mkdir(parents=True)
    spec = {"argv": [shutil.which("false")], "display_name": "stale", "language": "python"}
    (stale / "kernel.json").write_text(json.dumps(spec))
    os.environ["JUPYTER_PATH"] = str(tmp_path / "jupyter")
    real, faults = notebooks.OwnKernel.format_kernel_cmd, [[sys.executable, "-c", "exit(1)"]]
    monkeypatch.setattr(
        notebooks.OwnKernel,
        "format_kernel_cmd",
        lambda *given, **named: faults.pop() if faults else real(*given, **named),
    )
    monkeypatch.chdir(tmp_path)
    source = "import os, sys; print(sys.prefix, os.getcwd())"
    path = write_notebook(project / "notebooks" / "a.ipynb", source)
    assert main(["refresh", str(path)]) == 0
    assert not faults
    assert notebooks.load(path).cells[0].outputs[0].text == f"{sys.prefix} {path.parent}\n"


def test_refresh_keeps_an_edit_made_meanwhile_and_names_an_unreadable_file(project, capsys):
    edited = write_notebook(project / "a.ipynb", "open('a.ipynb', 'a').write('  ')")
    (project / "b.ipynb").write_text("{ not a notebook")
    assert main(["refresh", str(edited), str(project / "b.ipynb")]) == 1
    said = capsys.readouterr().out
    assert "edited while it ran" in said
    assert f"cannot read {project / 'b.ipynb'}" in said
    assert edited.read_text().endswith("  ")


@pytest.mark.parametrize(("command", "flag"), [("lab", "--ip"), ("teach --voila", "--Voila.ip")])
def test_servers_listen_on_loopback_unless_told_otherwise(project, monkeypatch, command, flag):
    calls = []
    monkeypatch.setattr(sys, "argv", [])
    monkeypatch.setattr("runpy.run_module", lambda module, **_: calls.append(sys.argv))
    main([*command.split(), "--port=9000"])
    main([*command.split(), "--ip", "127.0.0.2"])
    assert {f"{flag}=127.0.0.1", "--port=9000"} <= set(calls[0])
    assert f"{flag}=127.0.0.2" in calls[1]


def test_only_a_tagged_cell_is_planned_and_a_notebook_without_one_still_runs(project, capsys):
    write_table_notebook(project, ["a"])
    source = "from gboed_core.paper.study import Study\nfrom toys import Toy\n"
    source += f"Study(scale).run([Toy('b', {str(project)!r})])"
    write_notebook(project / "notebooks/paper/table_02.ipynb", source, parameters=SCALE)
    assert main(["reproduce", "--dry-run"]) == 0
    said = capsys.readouterr().out
    assert "3 runs are missing" in said and "no cell tagged `jobs`: table_02" in said
    assert not started(project)
    assert main(["reproduce"]) == 0
    assert [name for name, _ in started(project)] == ["a-0", "b-0"]


def test_a_dry_run_refuses_a_bad_value_and_reports_a_notebook_that_cannot_plan(project, capsys):
    reading = "from gboed_core.batch import parameters\nparameters.number('omega', omega)"
    folder = project / "notebooks/paper"
    write_notebook(folder / "figure_01.ipynb", reading, "open('ran', 'w')", parameters="omega = 1")
    write_notebook(folder / "table_01.ipynb", "nothing.declare([])", parameters=SCALE)
    assert main(["reproduce", "--dry-run", "-p", "omega=-1"]) == 1
    assert "figure_01 refuses its parameters: omega must be" in capsys.readouterr().err
    assert main(["reproduce", "--dry-run", "-p", "omega=0.5"]) == 1
    said = capsys.readouterr()
    assert "FAILED  table_01: NameError" in said.out and "refuses" not in said.err
    assert not (folder / "ran").exists()


@pytest.mark.parametrize("path", select(ROOT, []), ids=lambda path: path.stem)
def test_a_dry_run_reaches_the_check_of_every_parameter(project, path):
    for name in notebooks.parameter_names(notebooks.load(path)):
        for bad in ("nonsense", -1):
            cells, names = plan.cells(notebooks.load(path, {name: bad}), changed=True), {}
            with pytest.raises((ValueError, TypeError), match=name), matplotlib.rc_context():
                for cell in cells:
                    exec(cell.source, names)


def test_the_command_and_the_citation_give_the_packages_version(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out == f"gboed {__version__}\n"
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text()
