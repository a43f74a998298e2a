"""The real site, built once without the run store, and worked in Chromium from disk and served."""

import io
import json
import os
import shutil
import socket
from urllib.error import HTTPError
from urllib.parse import parse_qsl, urlencode
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread
from screens import assert_same_picture, needs_chromium, watch
from toys import ROOT, wait_for

import gboed_core
from gboed_core.bench import browser, latency
from gboed_core.bench.browser import Screen
from gboed_core.explore import EXPLORERS, StepThrough
from gboed_core.explore.base import RECORD
from gboed_core.report import style
from gboed_core.site import build, home, server

pytestmark = needs_chromium
fetch = build_opener(ProxyHandler({})).open

SURVEY = r"""async () => {
    await document.fonts.ready;
    for (let frame = 0; frame < 3; frame++) await new Promise(requestAnimationFrame);
    const width = document.documentElement.scrollWidth;
    const typeset = document.querySelectorAll(".math > math").length;
    const cut = [...document.querySelectorAll("main :is(table, math[display=block])")]
        .filter(each => each.checkVisibility() && each.parentElement.scrollWidth > 390)
        .map(each => each.parentElement.previousElementSibling?.matches(".scroll-hint") ?? false);
    document.querySelectorAll("pre, code, script, style, math").forEach(each => each.remove());
    return [width, typeset, cut, document.body.textContent.match(/\$\$|\\[a-z]{2,}.{0,20}/g)];
}"""


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("a site") / "copy"
    ignored = shutil.ignore_patterns(".venv", ".git", ".*_cache", "__pycache__", "output", "runs")
    shutil.copytree(ROOT, root, ignore=ignored)
    assert build.build(root) == []
    return root


@pytest.fixture(scope="module")
def site(root):
    return build.folder(root)


@pytest.fixture(scope="module")
def chromium():
    with browser.chromium() as running:
        yield running


@pytest.fixture
def page(chromium, site):
    """It may raise no error, and ask for nothing outside the site."""
    page, asked = browser.projector(chromium), []
    errors = watch(page)
    page.on("request", lambda request: asked.append(request.url))
    yield page
    page.close()
    assert not errors
    assert asked and not [url for url in asked if not url.startswith((site.as_uri(), "data:"))]


@pytest.fixture(scope="module")
def teach(root, site):
    built = (site / "index.html").stat().st_mtime_ns
    with browser.serve("teach", root) as served:
        assert (site / "index.html").stat().st_mtime_ns == built, "a current site was rebuilt"
        yield served


def test_every_notebook_figure_table_and_public_name_is_there(site):
    def text(name):
        return (site / name).read_text(encoding="utf-8")

    for path in ROOT.glob("notebooks/**/[!.]*.ipynb"):
        name = path.relative_to(ROOT).with_suffix(".html").as_posix()
        if "checkpoint" not in name:
            assert f'href="{name.removeprefix("notebooks/explore/")}"' in text("index.html")
    for kind, count, mark in (("figure", 12, "_images/"), ("table", 13, "<table")):
        for n in range(1, count + 1):
            (path,) = site.glob(f"notebooks/paper/{kind}_{n:02}_*.html")
            assert mark in text(path)
    assert all(f'id="gboed_core.{name}"' in text("api.html") for name in gboed_core.__all__)


def test_every_page_opens_from_disk_fits_a_phone_and_has_its_formulas_typeset(page, site):
    page.set_viewport_size({"width": 390, "height": 844})
    formulas = wide = 0
    for path in sorted(site.rglob("*.html")):
        if "_static" not in path.parts:
            page.goto(path.as_uri())
            width, typeset, hinted, raw = page.evaluate(SURVEY)
            assert width <= 390 and not raw, path.name
            assert all(hinted), f"{path.name} does not show that it scrolls"
            formulas, wide = formulas + typeset, wide + len(hinted)
    assert formulas > 300 and wide > 20


def test_the_home_page_has_live_sliders_and_has_lost_none_of_its_links(page, site):
    page.goto((site / "index.html").as_uri())
    screen = Screen(page)
    for name in ("c", "omega"):
        before = screen.numbers()["its Gibbs EIG"]
        screen.control(name).locator("input").press("Home")
        screen.settle()
        assert screen.numbers()["its Gibbs EIG"] < before
    template = (ROOT / "gboed_core/site/theme/home.md").read_text(encoding="utf-8")
    assert home.page(ROOT) == template.replace("<!-- findings -->", home.findings(ROOT))
    assert page.locator(".ways li > p:first-child > a").count() == 4


def test_a_figure_opens_its_page_enlarges_on_a_phone_and_can_be_downloaded(page, site):
    page.set_viewport_size({"width": 390, "height": 844})
    page.goto(next(site.glob("notebooks/paper/figure_02_*.html")).as_uri())
    picture = page.locator("article img").first
    assert picture.bounding_box()["y"] < page.get_by_role("heading").nth(1).bounding_box()["y"]
    assert page.locator("article .highlight:visible").count() == 0
    picture.click()
    assert page.locator("dialog.enlarged img").bounding_box()["width"] > 700
    page.keyboard.press("Escape")
    page.locator("dialog.enlarged").wait_for(state="detached")
    for label, name in (("PDF", "figures/figure_02.pdf"), ("CSV", "results/figure_02.csv")):
        link = page.locator(".downloads a", has_text=label).get_attribute("href")
        assert (site / "notebooks/paper" / link).read_bytes() == (ROOT / name).read_bytes()


@pytest.mark.skipif(
    build.font() is None and not os.environ.get("CI"), reason="no font for mathematics is installed"
)
def test_the_site_carries_a_font_for_its_formulas(page, site):
    page.goto(next(site.glob("notebooks/lessons/04_*.html")).as_uri())
    assert page.evaluate("async () => (await document.fonts.load('1em Maths')).length") == 1


def test_a_large_bracket_keeps_its_size_under_an_exponent(page, site):
    page.goto(next(site.glob("notebooks/lessons/03_*.html")).as_uri())
    page.evaluate("() => document.fonts.ready")
    weight = page.locator("math[display=block]:has(msup mo[minsize]):has(mfrac)").first
    opening, closing = (each.bounding_box() for each in weight.locator("mo[minsize]").all())
    assert closing["height"] == pytest.approx(opening["height"], abs=1)
    assert closing["y"] == pytest.approx(opening["y"], abs=1)


def test_a_tilde_stands_clear_of_its_letter(page, site):
    page.goto(next(site.glob("notebooks/lessons/04_*.html")).as_uri())
    page.evaluate("() => document.fonts.ready")
    picture = page.locator("math[display=block] > mover", has_text="π").first.screenshot()
    inked = np.flatnonzero(imread(io.BytesIO(picture))[..., :3].min(axis=(1, 2)) < 0.8)
    assert np.diff(inked).max() > 1, "no blank row of pixels parts them"


def test_search_finds_a_lesson_from_disk(page, site):
    page.goto((site / "search.html").as_uri() + "?q=pseudo-densities")
    page.locator("#search-results a", has_text="Lesson 4").first.click()
    page.wait_for_url("**/04_gibbs_eig.html*")


@pytest.mark.parametrize(
    ("query", "first"),
    [
        ("Table 1", "/table_01_"),
        ("table 11", "/table_11_"),
        ("Fig. 2", "/figure_02_"),
        ("Gibbs EIG", "/04_gibbs_eig"),
        ("gibbs_eig", "#gboed_core.gibbs_eig"),
    ],
)
def test_search_puts_the_page_of_that_name_first(page, site, query, first):
    page.goto(f"{(site / 'search.html').as_uri()}?{urlencode({'q': query})}")
    assert first in page.locator("#search-results a").first.get_attribute("href")


@pytest.mark.parametrize("name", EXPLORERS)
def test_an_explorer_fits_a_projector_and_a_phone_and_leads_to_its_lesson(page, site, name):
    page.goto((site / f"{name}.html").as_uri())
    screen = Screen(page)
    assert_same_picture(screen, EXPLORERS[name]())
    for width, height, parts in ((1280, 720, ".layout > *"), (390, 844, ".main, .sliders, button")):
        page.set_viewport_size({"width": width, "height": height})
        for box in (part.bounding_box() for part in screen.root.locator(parts).all()):
            assert box["x"] + box["width"] <= width and box["y"] + box["height"] <= height
    title, lesson = EXPLORERS[name].lesson
    page.get_by_role("link", name=title).click()
    page.wait_for_url(f"**/{lesson}.html")


def test_the_plans_links_and_a_presets_heading_set_the_sliders(page, site):
    for name, kind in EXPLORERS.items():
        page.goto((site / "docs/teaching.html").as_uri())
        first, *others = kind.presets
        links = [page.get_by_role("link", name=each.replace("'", "’")) for each in kind.presets]
        addresses = [link.evaluate("a => a.href") for link in links]
        links[0].click()
        page.wait_for_url(f"**/{name}.html#*")
        menu = Screen(page).control("preset").locator("option:checked")
        assert menu.inner_text() == first and page.evaluate("scrollY") == 0
        for preset, address in zip(others, addresses[1:], strict=True):
            page.locator(f"h3 a[href='#{address.partition('#')[2]}']:visible").click()
            menu.filter(has_text=preset).wait_for(state="attached")
            assert page.url == address and page.evaluate("scrollY") == 0


@pytest.mark.parametrize("lesson", range(2, 7))
def test_a_lessons_explorers_are_live_and_are_those_of_its_cells(page, site, lesson):
    (path,) = ROOT.glob(f"notebooks/lessons/0{lesson}_*.ipynb")
    page.goto((site / path.relative_to(ROOT).with_suffix(".html")).as_uri())
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    outputs = (out for cell in cells for out in cell.get("outputs", []))
    records = [out.get("metadata", {}).get(RECORD) for out in outputs]
    records = [each for each in records if isinstance(each, dict)]
    assert page.locator(".explorer").count() == len(records) > 0
    for k, record in enumerate(records):
        root, name = Screen(page, k).root, record.pop("name")
        assert root.locator(".panel:has([data-shape=line])").count() == len(record.pop("panels"))
        assert root.locator("input, select").count() == len(record.pop("controls"))
        whole, _, settings = root.locator("a").evaluate("a => a.href").partition("#")
        assert whole == (site / f"{name}.html").as_uri()
        defaults = EXPLORERS[name]().defaults
        changed = {key: str(x).lower() for key, x in record.items() if x != defaults[key]}
        assert dict(parse_qsl(settings.lower())) == {
            key: text.removesuffix(".0") for key, text in changed.items()
        }
    assert "live kernel" not in page.inner_text("body")


def test_boed_shows_where_its_error_is_gboeds(page, site):
    page.goto((site / "step_through.html").as_uri() + "#b=0.04&history=0000")
    pixels = imread(io.BytesIO(Screen(page).root.locator(".panel").last.screenshot()))[..., :3]
    assert (np.abs(pixels - to_rgb(style.colour("BOED"))).max(-1) < 0.05).sum() > 100


def test_the_benchmark_sweeps_each_slider_on_each_problem(root, monkeypatch):
    monkeypatch.setattr(latency, "EXPLORERS", ["one_outlier"])
    table = latency.measure(root)
    assert len(table) == 4 and "c, linear regression" in set(table.control)
    assert (table[["fps", "first_picture_ms"]] > 0).all(axis=None)


def test_teach_computes_a_run_that_is_not_stored_at_its_old_address(chromium, teach):
    address = teach.address.format("voila/render/step_through.ipynb")
    screen, explorer = Screen.open(chromium, address + "#seed=7&history=1"), StepThrough()
    screen.click("inject")
    explorer.set(seed=7, history="11")
    assert_same_picture(screen, explorer)
    screen.page.close()


def test_thirty_pages_leave_nothing_behind(chromium, teach):
    def visit(k):
        name = list(EXPLORERS)[k % len(EXPLORERS)]
        address = f"#seed={k % 10}&history=11" * (name == "step_through")
        page.goto(teach.address.format(f"{name}.html") + address)
        Screen(page)

    page, process = browser.projector(chromium), teach.process
    visit(2)
    threads, memory = process.num_threads(), process.memory_info().rss
    for k in range(30):
        visit(k)
    page.close()
    wait_for(lambda: process.num_threads() <= threads, 90)
    assert not process.children()
    assert process.memory_info().rss - memory < 30e6


def test_teach_is_on_loopback_and_serves_the_site_alone(teach):
    listening = [each.laddr.ip for each in teach.process.net_connections() if not each.raddr]
    assert listening == ["127.0.0.1"]
    with pytest.raises(HTTPError, match="404"):
        fetch(teach.address.format("../../pyproject.toml"))


@pytest.mark.parametrize(
    ("change", "word"),
    [({"history": "0" * 99}, "history"), ({"seed": [1]}, "seed"), ({"b": 7}, "b")],
)
def test_teach_refuses_a_bad_state_by_name(teach, change, word):
    query = urlencode({"state": json.dumps(StepThrough().state | change)})
    with pytest.raises(HTTPError, match="400") as refusal:
        fetch(teach.address.format("answer") + f"&{query}")
    assert json.load(refusal.value)["error"].startswith(f"{word} ")


def test_a_port_in_use_gives_way_to_the_next(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with server.listen(tmp_path, "127.0.0.1", port) as running:
            assert port < running.server_port < port + 5
