"""Real Chromium works each explorer under Voilà, and one under JupyterLab."""

import math
import os
import shutil

import pytest
from toys import ROOT

from gboed_core.bench import browser
from gboed_core.bench.browser import Screen

pytestmark = pytest.mark.skipif(
    browser.find_chromium() is None and not os.environ.get("CI"),
    reason="there is no Chromium on PATH, so the sliders were NOT tested in a browser",
)


@pytest.fixture(scope="module")
def chromium():
    with browser.chromium() as running:
        yield running


@pytest.fixture(scope="module")
def copy(tmp_path_factory):
    """JupyterLab saves what it runs, so it gets notebooks of its own."""
    root = tmp_path_factory.mktemp("class room")
    shutil.copytree(ROOT / "notebooks", root / "notebooks")
    return root


@pytest.fixture(scope="module")
def voila(copy):
    with browser.serve("teach", copy) as address:
        yield address


def numbers(screen, until=lambda shown: True):
    """What the page shows. The numbers arrive just after their picture."""
    for _ in range(200):
        texts = screen.page.locator(".explorer .readout span").all_inner_texts()
        shown = {name: float(value) for name, value in (text.split(": ") for text in texts)}
        if shown and until(shown):
            return shown
        screen.page.wait_for_timeout(50)
    raise AssertionError(f"the page stays at {shown}")


def change(screen, action, *arguments):
    """Act, insist on a new picture and new numbers, and return those."""
    picture, before = screen.image.screenshot(), numbers(screen)
    action(*arguments)
    assert screen.image.screenshot() != picture
    return numbers(screen, lambda shown: shown != before)


def work_the_curves(screen):
    shown = change(screen, screen.choose, "loss", "Power likelihood")
    assert shown["its Gibbs EIG"] == shown["highest Bayesian EIG"]
    assert shown["its Gibbs EIG"] == pytest.approx(0.5 * math.log(18), abs=0.02)
    change(screen, screen.click, "pin")
    lower = change(screen, screen.drag, "omega", 4 / 13)
    assert lower["its Gibbs EIG"] == pytest.approx(0.5 * math.log1p(0.2 * 17), abs=0.02)
    assert lower["lowest ESS (%)"] < 50 < shown["lowest ESS (%)"]
    assert lower["pinned peak"] == shown["its Gibbs EIG"]


def test_eig_curves(chromium, voila):
    screen = Screen.open(chromium, voila, "eig_curves")
    assert "import torch" not in screen.page.inner_text("body")
    work_the_curves(screen)

    screen.image.evaluate("image => { window.seen = 0; image.onload = () => window.seen++; }")
    shown = change(screen, screen.drag, "omega", 0.9, 0.0, 0.7, 0.1, 0.5, 1.0)
    screen.page.wait_for_timeout(1000)
    assert (screen.page.evaluate("window.seen"), screen.image.count()) == (1, 1)
    assert shown["its Gibbs EIG"] == pytest.approx(0.5 * math.log1p(2 * 17), abs=0.02)

    shown = change(screen, screen.choose, "problem", "Location finding")
    assert shown["highest on the map"] > 0.5
    screen.page.close()


def test_one_outlier(chromium, voila):
    screen = Screen.open(chromium, voila, "one_outlier")
    spoiled = numbers(screen)
    assert spoiled["weight"] < 0.1
    assert abs(spoiled["Gibbs source"] - 1.2) < 0.4 < 1 < abs(spoiled["Bayes source"] - 1.2)
    trusting = change(screen, screen.drag, "c", 1.0)
    assert trusting["weight"] > 0.99
    assert trusting["Gibbs source"] == pytest.approx(trusting["Bayes source"], abs=0.2)
    sound = change(screen, screen.drag, "error", 0.5)
    assert sound["Bayes source"] == pytest.approx(1.2, abs=0.2)
    screen.page.close()


def test_step_through(chromium, voila):
    screen = Screen.open(chromium, voila, "step_through")
    start = numbers(screen)
    for _ in range(4):
        learnt = change(screen, screen.click, "next")
    assert learnt["experiments"] == 4 and learnt["BOED error"] < start["BOED error"]
    hit = change(screen, screen.click, "inject")
    assert hit["outliers"] == 1
    assert hit["BOED error"] > max(hit["GBOED error"], learnt["BOED error"]) + 0.5
    assert change(screen, screen.click, "reset") == start
    screen.page.close()


def test_jupyterlab_opens_at_the_start_and_runs_an_explorer(chromium, copy):
    with browser.serve("lab", copy) as address:
        page = chromium.new_page(viewport={"width": 1500, "height": 1100})
        page.set_default_timeout(1000 * browser.PATIENCE)
        page.goto(address.format(""))
        page.locator(".jp-Notebook h1", has_text="Start here").wait_for()
        page.goto(address.format("lab/tree/notebooks/explore/eig_curves.ipynb"))
        page.wait_for_function(
            """() => { const open = window.jupyterapp?.shell.currentWidget;
                return open?.title.label == "eig_curves.ipynb"
                    && open.sessionContext.session?.kernel?.status == "idle"; }"""
        )
        page.evaluate("() => { jupyterapp.commands.execute('notebook:run-all-cells'); }")
        work_the_curves(Screen(page))
        page.close()
