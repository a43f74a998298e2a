"""How long the explorers take to answer, measured in a browser."""

import statistics
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd

from gboed_core.batch import project
from gboed_core.bench import browser
from gboed_core.bench.browser import Screen
from gboed_core.explore import eig_curves, one_outlier, step_through

PAUSE = 150
"""Milliseconds between actions: less than a teacher leaves, and enough for the kernel to rest."""

POSITIONS = {
    "omega": (0.23, 0.54, 0.92, 0.38, 0.69),
    "c": (0.12, 0.62, 0.25, 0.88, 0.38),
    "spread": (0.2, 1.0, 0.4, 0.8, 0.0),
    "error": (0.2, 0.9, 0.35, 0.7, 0.0),
}
"""Fractions of each track. No position comes twice, so no answer comes from a cache."""


def measure(root: Path | None = None) -> pd.DataFrame:
    """Start Voilà and Chromium, work each explorer on each of its problems, and stop them again.

    There is a row for each explorer and control, the control's name followed by its problem, with
    `median_ms` and `worst_ms` from the release of the mouse to the painting of the new picture.
    """
    # Playwright's plain interface refuses a thread with a running event loop, as a notebook's is.
    with ThreadPoolExecutor(1) as thread:
        times = thread.submit(_times, root or project.root()).result()
    rows = [(*key, statistics.median(ms), max(ms)) for key, ms in times.items()]
    return pd.DataFrame(rows, columns=["explorer", "control", "median_ms", "worst_ms"])


def _times(root: Path) -> dict[tuple[str, str], list[float]]:
    times: dict[tuple[str, str], list[float]] = {}
    with browser.serve("teach", root) as address, browser.chromium() as chromium:
        for name, problems, controls in (
            ("eig_curves", eig_curves.PROBLEMS, ("omega", "c", "spread")),
            ("one_outlier", one_outlier.PROBLEMS, ("error", "c")),
            ("step_through", step_through.PROBLEMS, ()),
        ):
            screen = Screen.open(chromium, address, name)
            for index, problem in enumerate(problems):
                if index:
                    times.setdefault((name, "problem"), []).append(
                        screen.choose("problem", problem)
                    )
                for control, ms in _drags(screen, controls) if controls else _clicks(screen):
                    times.setdefault((name, f"{control}, {problem.lower()}"), []).append(ms)
                    screen.page.wait_for_timeout(PAUSE)
            screen.page.close()
    return times


def _drags(screen: Screen, controls: tuple[str, ...]) -> Iterator[tuple[str, float]]:
    for turn in range(5):
        for control in controls:
            yield control, screen.drag(control, POSITIONS[control][turn])


def _clicks(screen: Screen) -> Iterator[tuple[str, float]]:
    for control in ("next", "next", "inject") * 4:
        yield control, screen.click(control)
