"""For tests in a browser: work an explorer, and read its curves back off the screen."""

import os
import re

import numpy as np
import pytest
from matplotlib.colors import to_rgb

from gboed_core.bench import browser
from gboed_core.explore import front_end

needs_chromium = pytest.mark.skipif(
    browser.find_chromium() is None and not os.environ.get("CI"),
    reason="there is no Chromium on PATH, so the pages were NOT tested in a browser",
)

READ = """root => [...root.querySelectorAll(".panel")].map(panel => {
    const all = (selector, read) => [...panel.querySelectorAll(selector)].map(read);
    const ticks = axis => all(`text.${axis}`, tick =>
        [+tick.getAttribute(axis), +tick.textContent.replace("−", "-")]);
    return {
        x: ticks("x"), y: ticks("y"),
        marks: all("path[data-shape]", path => [path.dataset.shape, path.getAttribute("d")]),
        cells: all(".cells path", path => [path.getAttribute("fill"), path.getAttribute("d")]),
    };
})"""


WORDS = """root => [
    [...root.querySelectorAll(".numbers span")].map(each => each.textContent.split(": ")),
    root.querySelector(".notes").textContent,
]"""


def write_page(folder, explorer, text=None):
    """Save a page that holds the explorer, or else the `text`, and return its address."""
    path = folder / f"{explorer.name}.html"
    head = '<!DOCTYPE html><meta charset="utf-8">'
    head += '<meta name="viewport" content="width=device-width">'
    path.write_text(head + (text or front_end.html(explorer.name, explorer.spec())), "utf-8")
    return path.as_uri()


def watch(page):
    """A list that gathers the page's errors."""
    errors = []
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.on("console", lambda said: said.type == "error" and errors.append(said.text))
    return errors


def put(screen, explorer, **values):
    """Move the page's controls, in this order, by the events that a hand would cause."""
    for name, value in values.items():
        control = screen.control(name)
        if isinstance(value, bool):
            control.locator("input").set_checked(value)
        elif isinstance(value, str):
            control.locator("select").select_option(label=value)
        elif control.locator("input").is_enabled():
            control.locator("input").fill(str(stops(explorer)[name].index(value)))
        screen.settle()


def stops(explorer):
    """The values that each control can take."""
    found = {}
    for name, control in explorer.controls.items():
        if control.has_trait("value"):
            options = getattr(control, "options", (True, False))
            found[name] = [each[1] if isinstance(each, tuple) else each for each in options]
    return found


def drawn(screen):
    """Each panel's marks as (shape, points), with pixels turned into values by the axes' labels."""
    panels = []
    for panel in screen.root.evaluate(READ):
        lines = [np.polyfit(*np.transpose(panel[axis]), 1) for axis in "xy"]

        def values(path, lines=lines):
            pixels = np.array(re.findall(r"[ML](\S+) (-?[\d.]+|NaN)", path), float).reshape(-1, 2)
            return np.transpose([np.polyval(*each) for each in zip(lines, pixels.T, strict=True)])

        panels.append([(name, values(path)) for name, path in panel["marks"] + panel["cells"]])
    return panels


def assert_same_picture(screen, explorer):
    """Every mark is the library's within 1% of its range, and so are the numbers and the notes.

    A level curve has no range, so a sixteenth of a pixel is allowed too.
    """
    axes = [ax for ax in explorer.figure().axes if ax.get_visible()]
    for ax, marks in zip(axes, drawn(screen), strict=True):
        shapes = [
            (line.get_marker().replace("None", "line"), line.get_xydata()) for line in ax.lines
        ]
        shapes += [("band", patch.get_xy()[: len(patch.get_xy()) // 2 * 2]) for patch in ax.patches]
        shown = [mark for mark in marks if not mark[0].startswith("#")]
        assert sorted(name for name, _ in shown) == sorted(name for name, _ in shapes)
        sides = np.ptp([ax.get_xlim(), ax.get_ylim()], axis=1)
        for (name, ours), (_, right) in zip(
            *(sorted(each, key=lambda mark: mark[0]) for each in (shown, shapes)), strict=True
        ):
            assert ours.shape == right.shape, (explorer.state, name)
            if name == "*":  # Stars have no order.
                ours, right = (each[np.lexsort(each.round(1).T)] for each in (ours, right))
            if len(right):
                allowed = np.maximum(0.01 * np.ptp(right, axis=0), 3e-4 * sides)
                assert (np.abs(ours - right) <= allowed).all(), (explorer.state, name, ours - right)
                assert (
                    name != "line"
                    or ax.get_ylabel() != "EIG (nats)"
                    or ours[:, 1].max() <= sides[1]
                )
        for image in ax.images:
            cells = [(to_rgb(name), at) for name, many in marks if name[0] == "#" for at in many]
            colours = image.to_rgba(image.get_array())[..., :3]
            assert len(cells) == 17 * 17
            for colour, corner in cells:
                column, row = np.rint(2 * (corner + np.array([4.25, 3.75]))).astype(int)
                np.testing.assert_allclose(colour, colours[row, column], atol=0.04)
    pairs, notes = screen.root.evaluate(WORDS)
    numbers = {name: float(value) for name, value in pairs}
    assert numbers == pytest.approx(explorer.frame.numbers, abs=0.0061)
    assert notes.partition("This page replays")[0].strip() == " ".join(explorer.frame.notes)
