"""The scripts in real Chromium, held to the library: in a page, in JupyterLab and under Voilà."""

import io
import json
import math
import random
import shutil
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pytest
from matplotlib.image import imread
from screens import assert_same_picture, drawn, needs_chromium, put, stops, watch, write_page
from toys import ROOT, wait_for

from gboed_core.bench import browser
from gboed_core.bench.browser import Screen
from gboed_core.explore import EXPLORERS, EIGCurves, StepThrough, embed, front_end, runs
from gboed_core.explore.eig_curves import DRUG, IMQ, LOCATION, POWER, RECOMMENDED, SCORE

pytestmark = needs_chromium


@pytest.fixture(scope="module")
def chromium():
    with browser.chromium() as running:
        yield running


@pytest.fixture
def show(chromium, tmp_path):
    """Open an explorer's page from disk, beside its twin in Python. The page may raise no error."""
    page = browser.projector(chromium)
    errors = watch(page)

    def show(name, address="", text=None):
        explorer = EXPLORERS[name]()
        page.goto("about:blank")
        page.goto(write_page(tmp_path, explorer, text) + address)
        return Screen(page), explorer

    yield show
    page.close()
    assert not errors


@pytest.mark.parametrize("name", EXPLORERS)
def test_random_settings_of_every_control_give_the_librarys_picture(show, name):
    (screen, explorer), rng = show(name), random.Random(0)
    options = stops(explorer) | ({"seed": runs.STORED_SEEDS} if name == "step_through" else {})
    for problem in options["problem"]:
        for loss in options["loss"]:
            values = {k: rng.choice(each) for k, each in options.items()}
            values |= {"problem": problem, "loss": loss}
            put(screen, explorer, **values)
            explorer.set(**values)
            if name == "step_through":
                screen.click("reset")
                history = rng.choice(runs.STORED[problem][0])[: rng.randint(4, 6)]
                for each in history:
                    screen.click("inject" if each == "1" else "next")
                explorer.set(history=history)
            assert_same_picture(screen, explorer)


@pytest.mark.parametrize(
    "values",
    [
        {"problem": DRUG, "loss": SCORE},
        {"problem": DRUG, "omega": 2, "c": 100, "shift": 2, "spread": 2},
        {"problem": DRUG, "loss": RECOMMENDED, "shift": -2, "spread": 2},
        {"problem": LOCATION, "omega": 2, "c": 0.5, "spread": 0.25},
        {"omega": 0.01, "c": 0.5, "spread": 2},
    ],
    ids=str,
)
def test_the_far_corners_match_too_and_stay_on_the_axis(show, values):
    screen, explorer = show("eig_curves")
    put(screen, explorer, **values)
    explorer.set(**values)
    assert_same_picture(screen, explorer)


def test_a_picture_that_is_one_stop_out_is_noticed(show):
    screen, explorer = show("eig_curves")
    explorer.set(omega=0.98)
    with pytest.raises(AssertionError, match=r"'omega': 0\.98"):
        assert_same_picture(screen, explorer)


def test_the_two_bounds_part_under_a_wide_prior_and_hold_the_closed_form(show):
    screen, _ = show("eig_curves", "#loss=Score+matching&omega=2&spread=2")
    lower, upper = (points for shape, points in drawn(screen)[1] if shape == "o")
    errors = [(eig - 0.5 * np.log1p(16 * (1 + xi**2))).mean() for xi, eig in (lower.T, upper.T)]
    assert errors[0] < -0.03 and errors[1] > 0.1
    assert "inner draws are too few" in screen.root.inner_text()


def test_the_drawn_curves_have_their_closed_forms(show):
    screen, explorer = show("eig_curves", "#spread=1.5")
    for loss, omega, readings in ((POWER, 0.3, 0.3), (SCORE, 0.7, 1.4)):
        put(screen, explorer, loss=loss, omega=omega)
        bayes, gibbs = (points for shape, points in drawn(screen)[1] if shape == "line")
        for (xi, eig), worth in ((bayes.T, 1), (gibbs.T, readings)):
            right = 0.5 * np.log1p(worth * 1.5**2 * (1 + xi**2))
            np.testing.assert_allclose(eig, right, atol=0.01 * np.ptp(right))
    assert "one observation as 2ω/σ² = 1.40 observations" in screen.root.inner_text()


@pytest.mark.parametrize("name", EXPLORERS)
def test_each_preset_is_the_librarys_and_survives_a_reload(show, name):
    screen, explorer = show(name)
    for preset in explorer.presets:
        before = screen.page.url
        screen.choose("preset", preset)
        screen.page.wait_for_function("before => location.href != before", arg=before)
        screen.page.reload()
        screen.settle()
        explorer.preset(preset)
        assert screen.control("preset").locator("select").input_value() == preset
        assert_same_picture(screen, explorer)
    screen.click("reset")
    explorer.reset()
    assert_same_picture(screen, explorer)


@pytest.mark.parametrize(
    ("name", "address", "values", "words"),
    [
        ("eig_curves", "#omega=1.0&c=3.00&shift=%E2%88%921e0", {"c": 3, "shift": -1}, []),
        ("eig_curves", "#loss=power+likelihood&overlay=0", {"loss": POWER, "overlay": False}, []),
        ("eig_curves", "#omega=0.505", {"omega": 0.5}, ["0.5, the nearest stop to 0.505"]),
        (
            "eig_curves",
            "#omega=7&c=3&<i>x</i>=1&pins=a,b&shift=",
            {"c": 3},
            ["from 0.01 to 2, not “7”", "no setting “<i>x</i>”", "pins must", "shift must"],
        ),
        ("one_outlier", "#an-inlier", {"error": 0}, []),
        ("one_outlier", "#preset=An+inlier&c=2", {"error": 0, "c": 2}, []),
        ("one_outlier", "#preset=Nothing", {}, ["No preset is “Nothing”"]),
        ("step_through", "#b=1&history=111", {"b": 1}, ["“111” needs make teach", "a single one"]),
        ("step_through", "#seed=9&history=0001", {}, ["seed 9", "seeds 0, 1, 2"]),
        ("step_through", "#seed=99&history=0001", {}, ["seed must be a number from 0 to 9"]),
    ],
)
def test_an_address_is_read_by_its_meaning_and_what_is_not_shown_has_a_reason(
    show, name, address, values, words
):
    screen, explorer = show(name, address)
    warning = screen.page.locator(".refused").inner_text()
    assert bool(warning) == bool(words) and all(each in warning for each in words), warning
    explorer.set(**values)
    assert_same_picture(screen, explorer)


def test_the_menu_of_presets_has_no_entry_that_resets(show):
    screen, explorer = show("eig_curves", "#c=3")
    menu = screen.control("preset").locator("select")
    assert menu.locator("option:enabled").all_inner_texts() == list(explorer.presets)
    menu.dispatch_event("change")
    screen.settle()
    assert screen.control("c").locator(".value").inner_text() == "3"


def test_embedded_explorers_share_a_page_and_leave_its_address_alone(show):
    curves = {"controls": ["omega", "c", "reset"], "panels": [1]}
    steps = {"preset": "Prior-data conflict", "controls": ["b"], "panels": [1, 2]}
    text = 2 * embed("eig_curves", **curves, c=5, root="../") + embed("step_through", **steps)
    first, _ = show("eig_curves", "#omega=0.1", text)
    second, third = Screen(first.page, 1), Screen(first.page, 2)
    twins = [EIGCurves(**curves, c=5), EIGCurves(**curves, c=5), StepThrough(**steps)]
    assert first.root.locator("input, select").count() == 2
    put(second, twins[1], omega=0.5)
    twins[1].set(omega=0.5)
    put(third, twins[2], b=0.04)
    twins[2].set(b=0.04, history="0" * 12)
    for screen, twin in zip((first, second, third), twins, strict=True):
        assert_same_picture(screen, twin)
    assert second.root.locator("a").get_attribute("href") == "../eig_curves.html#omega=0.5&c=5"
    second.click("reset")
    assert_same_picture(second, twins[0])
    assert first.page.url.endswith("#omega=0.1")
    assert len(text) < len(embed("step_through")) / 4, "it carries runs that it cannot show"


def drag(screen, name, *shares):
    """Hold the mouse down on a slider, and yield at each share of its length."""
    box, mouse = screen.control(name).locator("input").bounding_box(), screen.page.mouse
    for k, share in enumerate(shares):
        mouse.move(box["x"] + 1 + share * (box["width"] - 2), box["y"] + box["height"] / 2)
        if not k:
            mouse.down()
        yield
    mouse.up()


def test_the_picture_follows_a_drag_and_a_slow_machine_catches_up(show):
    screen, explorer = show("eig_curves", "#loss=Power+likelihood")
    # A clock on which every frame is over its budget.
    screen.page.evaluate("() => { let t = 0; performance.now = () => t += 100; }")
    peaks = []
    for _ in drag(screen, "omega", 0, 0.2, 0.4, 0.6, 0.8, 1):
        screen.settle()
        peaks.append(screen.numbers()["its Gibbs EIG"])
    assert peaks == sorted(set(peaks))
    faded = (
        screen.control("omega")
        .locator("input")
        .evaluate(
            """async track => {
            const seen = [];
            for (const stop of [5, 4, 3, 2, 1]) {
                track.value = stop;
                track.dispatchEvent(new Event("input"));
                await new Promise(requestAnimationFrame);
                seen.push(!!document.querySelector("[data-shape=o][opacity]"));
            }
            return seen;
        }"""
        )
    )
    assert not faded[0] and faded[-1]
    screen.settle()
    explorer.set(loss=POWER, omega=0.02)
    assert_same_picture(screen, explorer)
    assert not screen.root.locator("[data-shape=o][opacity]").count()


def test_the_keyboard_is_enough_and_the_formula_shows_only_values_in_use(show):
    screen, explorer = show("eig_curves")
    # Past the three menus to ω and c, and then past the prior's sliders to the pin.
    for key in ["Tab"] * 4 + ["Home", "ArrowRight", "Tab", "End"] + ["Tab"] * 3 + ["Enter"]:
        screen.page.keyboard.press(key)
    screen.settle()
    explorer.set(omega=0.02, c=100)
    explorer.pin()
    assert_same_picture(screen, explorer)
    assert screen.root.locator(".formula b").all_inner_texts() == ["0.02", "0.02", "100"]
    screen.choose("loss", RECOMMENDED)
    assert screen.root.locator(".slider .value").all_inner_texts()[:2] == ["fixed at 1", "not used"]
    assert screen.root.locator(".formula b").all_inner_texts() == ["1"]


TWO_CLICKS = "button => { button.click(); button.click(); }"


def test_a_second_click_in_one_frame_cannot_leave_the_stored_runs(show):
    screen, explorer = show("step_through")
    screen.control("inject").evaluate(TWO_CLICKS)
    screen.control("next").evaluate(TWO_CLICKS)
    screen.settle()
    explorer.set(history="100")
    assert_same_picture(screen, explorer)


def test_clicks_while_the_server_is_away_are_undone_and_the_page_says_so(chromium):
    explorer, page, held = StepThrough(), browser.projector(chromium), []
    text = "<script>gboedLive = true</script>" + front_end.html(explorer.name, explorer.spec())
    # The test answers every request itself.
    page.route(
        "**/page", lambda route: route.fulfill(body=text, content_type="text/html;charset=utf-8")
    )
    page.route("**/answer?*", lambda route: held.append(route))
    page.goto("http://class.invalid/page#history=1")
    screen = Screen(page)

    def question():
        wait_for(lambda: page.wait_for_timeout(10) or held)
        return held.pop()

    def reply():
        route = question()
        (state,) = parse_qs(urlsplit(route.request.url).query)["state"]
        route.fulfill(json=runs.answer(json.loads(state)))
        screen.settle()

    screen.control("inject").click()
    reply()
    screen.control("next").evaluate(TWO_CLICKS)
    screen.root.locator(".notes", has_text="as far as experiment 4").wait_for()
    question().abort()
    question().abort()
    screen.root.locator(".notes", has_text="was undone: the server does not answer").wait_for()
    assert screen.numbers()["experiments"] == 2
    screen.control("next").click()
    reply()
    explorer.set(history="110")
    assert_same_picture(screen, explorer)
    page.close()


def test_observations_that_overlap_do_not_erase_each_other(show):
    screen, _ = show("step_through", "#history=" + "0" * 12)
    dots = screen.root.locator("path[data-shape=o]").first
    screen.page.add_style_tag(content="path:not([data-shape=o]) { visibility: hidden }")

    def ink():
        return (imread(io.BytesIO(dots.screenshot()))[..., :3].max(-1) < 0.3).sum()

    outlined = ink()
    dots.evaluate("path => path.removeAttribute('stroke')")
    assert outlined > 0.85 * ink() > 0


def test_on_a_phone_a_scroll_moves_no_slider_and_the_fits_are_by_the_buttons(chromium, tmp_path):
    page = chromium.new_page(viewport={"width": 390, "height": 600}, has_touch=True, is_mobile=True)
    page.set_default_timeout(1000 * browser.PATIENCE)
    page.goto(write_page(tmp_path, StepThrough()) + "#history=000")
    screen, explorer = Screen(page), StepThrough(history="000")
    session = page.context.new_cdp_session(page)

    def stroke(share, dx=0, dy=0):
        """From a share of the way along the seed's slider."""
        box = screen.control("seed").locator("input").bounding_box()
        x, y = box["x"] + share * box["width"], box["y"] + box["height"] / 2
        for k in range(6):
            point = {"x": x + dx * k / 5, "y": y + dy * k / 5}
            kind = "touchMove" if k else "touchStart"
            session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [point]})
        session.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
        screen.settle()

    buttons = screen.control("next").bounding_box()
    for fit in (each.bounding_box() for each in screen.root.locator(".panel").all()[:2]):
        assert 0 < buttons["y"] - fit["y"] - fit["height"] < 20
    for seed, gesture in ((1, (0.5,)), (2, (0.5, 80)), (2, (0.05, 4, -150))):
        stroke(*gesture)
        explorer.set(seed=seed, history="000")
        assert_same_picture(screen, explorer)
    assert screen.control("seed").locator("input").input_value() == "2"
    page.wait_for_function("scrollY > 50")
    page.close()


@pytest.fixture(scope="module")
def copy(tmp_path_factory):
    """JupyterLab saves what it runs, so it gets notebooks of its own."""
    root = tmp_path_factory.mktemp("class room")
    shutil.copytree(ROOT / "notebooks", root / "notebooks")
    return root


def test_jupyterlab_opens_at_the_start_and_python_and_the_page_move_each_other(chromium, copy):
    with browser.serve("lab", copy) as (address, _):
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
        screen = Screen(page)
        put(screen, EIGCurves(), loss=POWER, omega=0.2)
        peak = screen.numbers()["its Gibbs EIG"]
        assert peak == pytest.approx(0.5 * math.log1p(0.2 * 17), abs=0.01)

        def python(code):
            run = """async code => (await jupyterapp.shell.currentWidget.sessionContext.session
                .kernel.requestExecute({code}).done).content.status == "ok" """
            return page.evaluate(run, code)

        wait_for(lambda: python("assert explorer['omega'] == 0.2"))
        assert python(f"explorer.set(loss={IMQ!r}, c=5)")
        screen.root.locator(".formula", has_text="/ 5²").wait_for()

        hint = page.locator(".explorer-hint")
        hint.wait_for(state="attached")
        assert not hint.is_visible()
        page.evaluate(
            """async () => { await jupyterapp.commands.execute("docmanager:save");
                await jupyterapp.shell.currentWidget.sessionContext.shutdown(); }"""
        )
        page.reload()
        hint.wait_for()
        assert "live kernel" in hint.inner_text() and not screen.root.count()
        page.close()


def test_voila_computes_a_run_that_is_not_stored_and_ends_a_closed_pages_kernel(chromium, copy):
    soon = [f"--MappingKernelManager.cull_{name}" for name in ("interval=1", "idle_timeout=10")]
    with browser.serve("teach", copy, *soon) as (address, server):
        screen = Screen.open(chromium, address.format("voila/render/step_through.ipynb"))
        assert "import torch" not in screen.page.inner_text("body")
        screen.click("inject")
        screen.click("inject")
        explorer = EXPLORERS["step_through"]()
        explorer.set(history="11")
        assert_same_picture(screen, explorer)
        assert server.children()
        screen.page.goto("about:blank")
        wait_for(lambda: not server.children())
        screen.page.close()
