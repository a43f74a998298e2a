"""A folder copied out of the package knows its version, and updates without loss."""

import json
import os
import shutil

import pytest
from toys import ROOT, write_notebook

from gboed_core.batch import project
from gboed_core.cli import copies
from gboed_core.cli.main import main, open_project

SAMPLES = ROOT / "tests/data/copies"
FIGURE = "notebooks/paper/figure_05_decay_schedule.ipynb"


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


def read(root):
    files = (path for path in root.rglob("*") if path.is_file() and path.name != copies.RECORD)
    return {path.relative_to(root).as_posix(): path.read_text() for path in files}


@pytest.fixture
def release(tmp_path, monkeypatch):
    """Installs a package of this version with these files."""

    def install(version, files):
        write(tmp_path / version, files)
        monkeypatch.setattr(project, "BUNDLE", tmp_path / version)
        monkeypatch.setattr(copies, "__version__", version)

    return install


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "my copy"


def test_an_update_replaces_only_what_the_user_has_not_changed(release, folder, capsys):
    old = [FIGURE, "docs/edited", "docs/dropped", "docs/dropped and edited", "results/runs/a"]
    release("1", dict.fromkeys(old, "old"))
    open_project(folder)
    assert not capsys.readouterr().err
    mine = ["docs/edited", "docs/dropped and edited", "docs/own", "docs/clash", "output/a"]
    write(folder, dict.fromkeys(mine, "mine"))

    new = [FIGURE, "docs/edited", "docs/added", "docs/clash", "results/runs/b"]
    release("2", dict.fromkeys(new, "new"))
    before = read(folder)
    open_project(folder)
    assert "by gboed 1, and this is gboed 2" in capsys.readouterr().err
    assert main(["copy", str(folder)]) == 1 and "gboed update" in capsys.readouterr().err
    assert read(folder) == before

    expected = dict.fromkeys(new, "new") | dict.fromkeys(mine, "mine") | {"results/runs/a": "old"}
    assert main(["update", str(folder)]) == 0
    assert "\n  docs/clash\n  docs/dropped and edited\n  docs/edited\nTo" in capsys.readouterr().out
    assert read(folder) == expected and not copies.outdated(folder)
    assert not copies.copy(folder, update=True).written


@pytest.mark.parametrize("edited", [False, True])
def test_a_notebook_of_an_unrecorded_release_is_known_whatever_its_outputs(release, folder, edited):
    notebook = json.loads((SAMPLES / "figure_05_of_212bea5.json").read_bytes())
    if edited:
        notebook["cells"][-1]["source"].append(" ")
    write(folder, {FIGURE: json.dumps(notebook)})
    release("2", {FIGURE: "new"})
    assert "by gboed 0.1.0" in copies.outdated(folder)
    assert copies.copy(folder, update=True).kept == [FIGURE] * edited
    assert read(folder) == {FIGURE: json.dumps(notebook) if edited else "new"}


def test_a_record_of_format_1_stays_readable_and_a_bad_one_is_named(release, folder):
    write(folder, {"docs/a.md": "old"})
    shutil.copy(SAMPLES / "record_format_1.json", folder / copies.RECORD)
    release("2", {"docs/a.md": "new"})
    assert "by gboed 0.3.0" in copies.outdated(folder)
    assert copies.copy(folder, update=True).written == ["docs/a.md"]
    for text, message in (("{", "is damaged"), ("[]", "is damaged"), ('{"format": 2}', "later")):
        write(folder, {copies.RECORD: text})
        with pytest.raises((ValueError, RuntimeError), match=message):
            copies.outdated(folder)


def test_neither_a_checkout_nor_a_folder_of_ones_own_is_taken_for_an_old_copy(folder):
    write_notebook(folder / "notebooks/paper/mine.ipynb", "1")
    assert not copies.outdated(folder) and not copies.outdated(ROOT)
    (folder / "gboed_core").mkdir()
    with pytest.raises(ValueError, match="update it with git"):
        copies.copy(folder, update=True)


def test_an_interrupted_copy_or_update_is_finished_by_the_next(release, folder, monkeypatch):
    names = [FIGURE, "notebooks/paper/z"]
    for version, update in (("1", False), ("2", True)):
        release(version, dict.fromkeys(names, version))
        faults = [KeyboardInterrupt, None]

        def fsync(_, faults=faults):
            if fault := faults.pop():
                raise fault

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(os, "fsync", fsync)
            copies.copy(folder, update)
        assert copies.outdated(folder) if update else not project.is_project(folder)
        assert copies.copy(folder, update) == (names[1:], [], [])
        assert project.is_project(folder) and not copies.outdated(folder)
        assert read(folder) == dict.fromkeys(names, version)
