"""What goes on the site and what fails its build, on small projects."""

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output

from gboed_core.cli.main import main
from gboed_core.report import drawn
from gboed_core.site import build, links, sources


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".ipynb":
        cells = [new_markdown_cell(text), new_code_cell("raise SystemExit('never run')")]
        text = nbformat.writes(new_notebook(cells=cells))
    path.write_text(text, encoding="utf-8")


def test_new_notebooks_and_the_files_that_they_link_to_are_found_and_no_others(project):
    write(project / "notebooks/lessons/07_new.ipynb", "# New\n[a](../../data/a.csv) `[b](b.csv)`")
    write(project / "notebooks/new/deep/x.ipynb", "# X\n[out](../../../../outside.txt)")
    write(project / "notebooks/lessons/.ipynb_checkpoints/07_new-checkpoint.ipynb", "# Old")
    for name in ("data/a.csv", "data/private.csv", "notebooks/lessons/b.csv", "../outside.txt"):
        write(project / name, "1")
    found = sources.sections(project)
    assert found["Lessons"] == ["notebooks/lessons/07_new.ipynb"]
    assert found["More"] == ["notebooks/new/deep/x.ipynb"]
    pages = {*found["Lessons"], *found["More"], "api.md", "index.md"}
    notebooks = {f"_files/{name}" for name in pages if name.endswith(".ipynb")}
    assert sources.files(project).keys() == pages | notebooks | {"data/a.csv"}


def test_a_broken_link_a_bad_formula_a_fetch_and_jupyters_wording_each_fail_the_build(
    project, capsys
):
    write(project / "docs/a.md", "# A\n[gone](b.md), $\\nonsense x$ and $x^2$")
    write(
        project / "notebooks/n.ipynb",
        "# N\n[no heading](../docs/a.md#Lost) ![](https://a.invalid/b.png) Run All Cells",
    )
    assert main(["site"]) == 1
    said = capsys.readouterr().err
    for fault in ("b.md", "cannot typeset \\nonsense x", "lost", "b.png from the network"):
        assert fault in said
    assert 'says "Run All Cells"' in said and "x^2" not in said
    assert build.is_current(project)
    write(project / "docs/a.md", "# Edited")
    assert not build.is_current(project)


def test_findings_become_a_list_and_a_figures_description_is_not_shown(project):
    picture = {"image/svg+xml": "<svg/>", drawn.MIME: "for the tests | 1 2 3", "text/plain": "F"}
    findings = dict.fromkeys(["text/markdown", "text/plain"], "- **BOED** loses.\n- GBOED wins.")
    outputs = [new_output("display_data", data) for data in (picture, findings)]
    cells = [new_markdown_cell("# N"), new_code_cell("show()", outputs=outputs)]
    nbformat.write(new_notebook(cells=cells), project / "notebooks/n.ipynb")
    assert build.build(project) == []
    page = (project / "output/site/notebooks/n.html").read_text(encoding="utf-8")
    assert "<li><p><strong>BOED</strong> loses." in page and "_images/" in page
    assert "for the tests" not in page


def test_with_no_font_for_mathematics_the_site_asks_for_none_and_says_so(
    project, capsys, monkeypatch
):
    monkeypatch.setattr(build, "findSystemFonts", lambda: ["fonts/CambriaMath.ttf"])
    write(project / "docs/a.md", "# A\n$x^2$")
    assert main(["site"]) == 0
    assert "install Latin Modern Math" in capsys.readouterr().out
    assert "<math" in (project / "output/site/docs/a.html").read_text(encoding="utf-8")
    assert "url(" not in (project / "output/site/_static/maths.css").read_text(encoding="utf-8")


def test_a_damaged_notebook_is_named_and_the_last_site_is_kept(project, capsys):
    write(project / "output/site/index.html", "kept")
    (project / "notebooks/bad.ipynb").write_text("{ not a notebook")
    assert main(["site"]) == 1
    assert "cannot read notebooks/bad.ipynb" in capsys.readouterr().err
    assert (project / "output/site/index.html").read_text() == "kept"


@pytest.mark.parametrize(
    ("markup", "fault"),
    [
        ('<a href="b%20c.html#top">', None),
        ('<a href="https://a.invalid/">', None),
        ('<a href="b%20c.html#end">', "no such heading"),
        ('<img src="gone.png">', "missing"),
        ('<a href="/a.html">', "missing"),
        ('<script src="//a.invalid/x.js"></script>', "network"),
    ],
)
def test_the_link_check(tmp_path, markup, fault):
    write(tmp_path / "a.html", markup)
    write(tmp_path / "b c.html", '<h1 id="top">')
    assert [fault in line for line in links.faults(tmp_path)] == [True] * bool(fault)
