"""A set-up that was interrupted, and a project that cannot be written to."""

import os
import shutil
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from toys import ROOT, wait_for, write_table_notebook

from gboed_core.batch import project as projects

BACKEND = """\
import os, shutil
def build_editable(folder, *_, **__):
    return os.path.basename(shutil.copy("wheels/app-1-py3-none-any.whl", folder))
"""


@pytest.fixture
def make(project):
    """The real Makefile, in a project whose one requirement is at hand."""
    shutil.copy(ROOT / "Makefile", project)
    (project / "wheels").mkdir()
    for name in ("app", "need"):
        with zipfile.ZipFile(project / f"wheels/{name}-1-py3-none-any.whl", "w") as wheel:
            info = f"{name}-1.dist-info"
            wheel.writestr(f"{name}.py", "")
            wheel.writestr(f"{info}/METADATA", f"Metadata-Version: 2.1\nName: {name}\nVersion: 1")
            wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true")
            wheel.writestr(f"{info}/RECORD", "")
    (project / "requirements.txt").write_text("--no-index\n--find-links wheels\nneed==1")
    (project / "backend.py").write_text(BACKEND)
    (project / "pyproject.toml").write_text(
        '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]'
    )
    for name in ("MAKEFLAGS", "MFLAGS"):
        os.environ.pop(name, None)
    return ["make", "-C", project, "setup", f"PYTHON='{sys.executable}'"]


def test_make_finishes_an_interrupted_environment_and_a_half_installed_package(project, make):
    with subprocess.Popen(make, start_new_session=True) as first:
        wait_for((project / ".venv/bin/python").exists)
        os.killpg(first.pid, signal.SIGINT)
    assert first.returncode != 0
    subprocess.run(make, check=True)

    (packages,) = project.glob(".venv/lib/*/site-packages")
    for lost in ("need.py", "need-1.dist-info/INSTALLER"):
        (packages / lost).unlink()
    (project / ".venv/.ready").unlink()
    subprocess.run(make, check=True)
    subprocess.run([project / ".venv/bin/python", "-c", "import app, need"], check=True)


def test_only_naming_another_python_replaces_the_environment(project, make):
    python, old = project / ".venv/bin/python", project / ".venv/old"
    python.parent.mkdir(parents=True)
    python.symlink_to(sys.executable)
    for name in ("bin/activate", "old", ".ready"):
        (project / ".venv" / name).touch()
    (project / ".venv/pyvenv.cfg").write_text(f"home = {sys.base_prefix}/bin")
    subprocess.run(make, check=True)
    assert old.exists()

    python.unlink()
    python.write_text("#!/bin/sh\necho another Python")
    python.chmod(0o755)
    subprocess.run(make[:-1], check=True)
    assert subprocess.run([*make[:-1], "PYTHON=./no-such-python"]).returncode != 0
    assert old.exists()
    subprocess.run(make, check=True)
    assert not old.exists()
    subprocess.run([python, "-c", "import app, need"], check=True)


def run_read_only(folder, *command):
    """Root may write anywhere, so it gives up that right for the command."""
    humble = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    subprocess.run(["chmod", "-R", "a-w", folder], check=True)
    try:
        return subprocess.run([*humble, *command], capture_output=True, text=True)
    finally:
        subprocess.run(["chmod", "-R", "u+w", folder], check=True)


def test_make_says_what_to_do_in_a_read_only_folder(project, make):
    done = run_read_only(project, *make)
    assert done.returncode != 0 and "read-only" in done.stdout and "a copy" in done.stdout


def test_a_read_only_project_writes_among_the_users_data(project, tmp_path):
    path = write_table_notebook(tmp_path / "desk", ["a"])
    shutil.copy(path, project / "notebooks/paper")
    os.environ.update(HOME=str(tmp_path / "home"), XDG_DATA_HOME=str(tmp_path / "home"))
    gboed = Path(sys.executable).with_name("gboed")
    done = run_read_only(project, gboed, "reproduce", "--scale=full")
    assert done.returncode == 0, done.stdout + done.stderr
    (table,) = (tmp_path / "home").rglob("table_01.csv")
    assert "is read-only" in done.stdout and f"into {table.parents[1]}\n" in done.stdout
    assert os.listdir(project) == ["notebooks"]


def test_a_read_only_project_builds_its_site_among_the_users_data(project, tmp_path):
    os.environ.update(HOME=str(tmp_path / "home"), XDG_DATA_HOME=str(tmp_path / "home"))
    done = run_read_only(project, Path(sys.executable).with_name("gboed"), "site")
    assert done.returncode == 0, done.stdout + done.stderr
    (index,) = (tmp_path / "home").rglob("index.html")
    assert f"Open {index}\n" in done.stdout


def test_with_nowhere_to_write_the_message_says_what_to_do(project, monkeypatch):
    monkeypatch.setattr(projects, "writable", lambda folder: False)
    with pytest.raises(PermissionError, match="is read-only: run `gboed copy FOLDER`"):
        projects.output()
