"""The project as a whole: its links, its dependency lists, and the two ways to install it."""

import os
import re
import shutil
import site
import subprocess
import sys
import tomllib
import venv
from urllib.parse import unquote

import nbformat
import pandas as pd
import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from toys import ROOT

from gboed_core import __version__

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
PAGES = [ROOT / "README.md", ROOT / "figures/README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES += sorted(p for p in ROOT.glob("notebooks/**/*.ipynb") if "checkpoint" not in p.name)


def prose(path):
    if path.suffix == ".md":
        return re.sub(r"```.*?```", "", path.read_text(encoding="utf-8"), flags=re.DOTALL)
    cells = nbformat.read(path, as_version=4).cells
    return "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")


def broken_links(path):
    def slug(text):
        return re.sub(r"[^\w -]", "", text).lower().replace(" ", "-")

    broken = []
    for link in re.findall(r"\]\(([^)\s]+)\)", re.sub(r"\$[^$]*\$", "", prose(path))):
        if not link.startswith("https://"):
            name, _, anchor = unquote(link).partition("#")
            target = path.parent / name if name else path
            titles = anchor and target.exists() and re.findall(r"^#+ (.*)", prose(target), re.M)
            if not target.exists() or (anchor and slug(anchor) not in map(slug, titles)):
                broken.append(link)
    return broken


@pytest.mark.parametrize("path", PAGES, ids=lambda path: str(path.relative_to(ROOT)))
def test_every_link_resolves(path):
    assert not broken_links(path)


def test_a_broken_link_is_seen(tmp_path):
    (tmp_path / "a.md").write_text("# Top\n[1](a.md#top) [2](#gone) ![3](b.png)")
    assert broken_links(tmp_path / "a.md") == ["#gone", "b.png"]


def test_every_figure_and_table_has_its_notebook_and_its_files():
    gallery = prose(ROOT / "figures/README.md")
    for kind, count, files in (("figure", 12, "png pdf"), ("table", 13, "csv tex")):
        for name in (f"{kind}_{n:02}" for n in range(1, count + 1)):
            (notebook,) = ROOT.glob(f"notebooks/paper/{name}_*.ipynb")
            folder = ROOT / ("figures" if kind == "figure" else "results")
            assert all((folder / f"{name}.{suffix}").is_file() for suffix in files.split())
            assert (
                kind == "table" or f"({name}.png)](../notebooks/paper/{notebook.name})" in gallery
            )


def test_the_examples_in_the_docs_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "assays.csv").write_text("Time;Conc\n0,5;9,1\n4;15,2\n")
    monkeypatch.setenv("GBOED_ROOT", str(tmp_path))
    manual = ("experiments", "fits", "models", "noise", "files", "compare")
    for page in ("README.md", *(f"docs/{name}.md" for name in manual)):
        text, names = (ROOT / page).read_text(encoding="utf-8"), {"__name__": __name__}
        for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(compile(code, page, "exec", dont_inherit=True), names)
        assert len(names["results"].runs if "compare" in page else names["experiment"].history) > 0


def test_environment_yml_and_the_pins_are_in_step_with_pyproject():
    environment = yaml.safe_load((ROOT / "environment.yml").read_text())
    listed = {each for each in environment["dependencies"] if isinstance(each, str)}
    nbval = [each for each in PROJECT["optional-dependencies"]["test"] if each.startswith("nbval")]
    wanted = {re.sub("^torch", "pytorch", each) for each in PROJECT["dependencies"] + nbval}
    assert listed == wanted | {"pip", "python" + PROJECT["requires-python"]}
    assert environment["channels"] == ["conda-forge", "nodefaults"]
    assert environment["dependencies"][-1] == {"pip": ["--editable .[theoph]"]}

    lines = re.findall(r"^([\w.-]+)==([^\s;]+)", (ROOT / "requirements.txt").read_text(), re.M)
    pins = {canonicalize_name(name): version for name, version in lines}
    extras = [each for group in PROJECT["optional-dependencies"].values() for each in group]
    for need in map(Requirement, PROJECT["dependencies"] + extras):
        assert pins[canonicalize_name(need.name)] in need.specifier


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_reproduces_a_table_outside_the_checkout(source, tmp_path):
    """The new environment borrows this one's dependencies, so that nothing is downloaded."""
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("GBOED_", "PYTHON", "GIT_"))}

    def run(*command, cwd=tmp_path):
        done = subprocess.run(command, cwd=cwd, env=clean, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    tree, home = tmp_path / "source", tmp_path / "a folder"
    ignored = shutil.ignore_patterns(".*", "output", "__pycache__", "dist")
    shutil.copytree(ROOT, tree, ignore=ignored)
    if source == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir=dist", tree)
        (package,) = tmp_path.glob("dist/*.whl")
    else:
        git = ["git", "-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=false"]
        for arguments in (["init"], ["add", "."], ["commit", "-m", "A copy"]):
            run(*git, *arguments, cwd=tree)
        package = f"git+{tree.as_uri()}"
    venv.create(tmp_path / "env", symlinks=True)  # conda finds its libraries from the real Python
    (packages,) = tmp_path.glob("env/lib/python*/site-packages")
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    python, options = tmp_path / "env/bin/python", ["--no-build-isolation", "--ignore-installed"]
    run(python, "-m", "pip", "install", "--no-deps", "--no-index", *options, package)
    shutil.rmtree(tree)
    home.mkdir()

    where = run(python, "-c", "import gboed_core; print(gboed_core.__file__)", cwd=home)
    assert where.startswith(str(packages))
    run(tmp_path / "env/bin/gboed", "reproduce", "--scale=full", "--only=table_02", cwd=home)
    run(
        tmp_path / "env/bin/gboed", "reproduce", "--only=table_02", "-p", "replications=2", cwd=home
    )
    assert f'"version": "{__version__}"' in (home / "gboed/.gboed.json").read_text()
    (installed,) = packages.glob("gboed-*.dist-info")
    assert installed.name == f"gboed-{__version__}.dist-info"
    ours = pd.read_csv(ROOT / "results/table_02.csv")
    pd.testing.assert_frame_equal(pd.read_csv(home / "gboed/results/table_02.csv"), ours)
    fresh = pd.read_csv(home / "gboed/output/quick/results/table_02.csv")
    assert fresh["method"].equals(ours["method"]) and (fresh["replications"] == 2).all()


def test_plain_papermill_takes_a_changed_parameter_from_any_folder(project):
    notebook = ROOT / "notebooks/paper/figure_04_eig_and_learning_rate.ipynb"
    options = ["-p", "n_outer", "1e3", "-p", "omegas", "[0.2, 0.7]", "-y", "replications: 2"]
    command = [sys.executable, "-m", "papermill", notebook, "out.ipynb", *options]
    os.environ["JUPYTER_PREFER_ENV_PATH"] = "1"
    subprocess.run(command, cwd=project, check=True, capture_output=True)
    cells = nbformat.read(project / "out.ipynb", as_version=4).cells
    shown = str([cell.get("outputs") for cell in cells])
    assert "N = 1,000" in shown and "ω = 0.7" in shown
    assert (project / "output/full/figures/figure_04.pdf").is_file()
