"""The same scripts in Firefox, held to the library."""

import pytest
from firefox import firefox, needs_firefox
from screens import assert_same_picture, write_page

from gboed_core.explore import EXPLORERS, StepThrough

pytestmark = needs_firefox


@pytest.fixture(scope="module")
def tab():
    with firefox() as running:
        yield running


def along(tab, selector, *shares):
    """The points at these shares of an element's width."""
    box = tab.evaluate(f"root => root.querySelector('{selector}').getBoundingClientRect()")
    return [(box["x"] + share * box["width"], box["y"] + box["height"] / 2) for share in shares]


@pytest.mark.parametrize(
    ("name", "slider", "end"),
    [
        ("eig_curves", "c", 100),
        ("one_outlier", "error", 12),
        ("step_through", "b", 1),
        ("omega_and_c", "rate", 50),
    ],
)
def test_each_explorer_follows_a_drag(tab, tmp_path, name, slider, end):
    explorer = EXPLORERS[name]()
    tab.open(write_page(tmp_path, explorer))
    tab.stroke("mouse", along(tab, f".control-{slider} input", 0.3, 0.6, 0.995))
    explorer.set(**{slider: end})
    assert_same_picture(tab, explorer)


def test_a_finger_drags_and_taps_but_a_vertical_stroke_changes_nothing(tab, tmp_path):
    explorer = StepThrough(history="000")
    tab.open(write_page(tmp_path, StepThrough()) + "#history=000", 390, 844)
    ((x, y),) = along(tab, ".control-seed input", 0.95)
    tab.stroke("touch", [(x, y - rise) for rise in range(0, 100, 20)])
    assert_same_picture(tab, explorer)
    tab.stroke("touch", along(tab, ".control-seed input", 0.05, 0.3, 0.6, 0.95))
    tab.stroke("touch", along(tab, ".control-inject", 0.5))
    explorer.set(seed=2, history="0001")
    assert_same_picture(tab, explorer)
