"""Programs written against a release keep working."""

import ast
import json
import re
import subprocess
import sys

import pytest
from released import describe, imported
from toys import ROOT

from gboed_core._support.moved import MOVED

RECORDS = {p.stem: json.loads(p.read_text()) for p in ROOT.glob("tests/data/releases/*.json")}


def breaks(old, new):
    """Do these new arguments refuse, or misread, a call that the old ones took?"""
    positional = [a for a in old if a[1] != "KEYWORD_ONLY"]
    now, before = {a[0]: a for a in new}, {a[0] for a in old}
    return (
        [a[0] for a in new[: len(positional)]] != [a[0] for a in positional]
        or any(a[0] not in now or now[a[0]][: len(a)] != a for a in old)
        or any(len(a) < 3 and "VAR" not in a[1] for a in new if a[0] not in before)
    )


@pytest.mark.parametrize("release", RECORDS)
def test_every_released_name_imports_and_takes_its_arguments(release):
    broken = []
    for name, before in RECORDS[release].items():
        now = describe(imported(name))
        broken += [(name, m) for m, old in before.items() if m not in now or breaks(old, now[m])]
    assert len(RECORDS[release]) > 100 and not broken


def test_a_break_is_seen():
    old = describe(imported("gboed_core.gibbs_eig"))[""]
    assert not breaks(old, [*old, ["more", "KEYWORD_ONLY", "1"]])
    assert breaks(old, [*old, ["more", "KEYWORD_ONLY"]])
    assert breaks(old, old[:-1]) and breaks(old, [old[1], old[0], *old[2:]])
    assert breaks(old, [*old[:3], [*old[3][:2], "5"], *old[4:]])


def test_each_old_path_gives_the_very_thing_at_its_new_one_in_a_fresh_process():
    lines = ["import gboed_core", "assert gboed_core.calibration.calibrated"]
    for paths in MOVED.items():
        for path, alias in zip(paths, ("old", "new"), strict=True):
            module, _, name = f"gboed_core.{path}".replace(":", ".").rpartition(".")
            lines.append(f"from {module} import {name} as {alias}")
        lines.append(f"assert old is new, {paths}")
    subprocess.run([sys.executable, "-c", "\n".join(lines)], check=True)


def test_the_project_itself_uses_the_new_paths():
    old = {f"gboed_core.{path}".replace(":", ".") for path in MOVED}
    for path in [*ROOT.glob("notebooks/**/*.ipynb"), *ROOT.glob("gboed_core/**/*.py")]:
        found = re.findall(r"from (gboed_core[\w.]*) import ([\w, ]+)", path.read_text("utf-8"))
        used = {f"{module}.{name}" for module, names in found for name in names.split(", ")}
        assert not old & (used | {module for module, _ in found}), path


def lines_outside_docstrings(source):
    statements = [x for x in ast.walk(ast.parse(source)) if isinstance(x, ast.Expr)]
    docstrings = [x for x in statements if isinstance(getattr(x.value, "value", None), str)]
    return len(source.splitlines()) - sum(x.end_lineno - x.lineno + 1 for x in docstrings)


def test_docstrings_are_not_counted_and_other_strings_are():
    assert lines_outside_docstrings('"""A\nb."""\nx = """A\nb."""\n"""Of x."""\n# c\n') == 3


def test_the_method_stays_thin():
    modules = ROOT.glob("gboed_core/*.py")
    assert sum(lines_outside_docstrings(path.read_text("utf-8")) for path in modules) <= 1860
