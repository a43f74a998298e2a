"""How smoothly the site's explorers follow a slider, and how soon they appear, in a browser."""

import statistics
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd

from gboed_core.batch import project
from gboed_core.bench import browser
from gboed_core.bench.browser import Screen
from gboed_core.explore import EXPLORERS
from gboed_core.site import build

# Moves a slider by one stop a frame, from end to end, so that no frame repeats the last one's sums.
# Resolves to the milliseconds that each new picture took, painting included.
SWEEP = """async track => {
    const root = track.closest(".explorer"), frame = () => new Promise(requestAnimationFrame);
    const stops = [...Array(+track.max + 1).keys()], home = track.value, times = [];
    const move = async stop => {
        const before = root.dataset.frames;
        track.value = stop;
        track.dispatchEvent(new Event("input"));
        do await frame(); while (root.dataset.frames === before);
    };
    await move(stops.at(-1));
    for (let k = 0, last = performance.now(); k < Math.max(stops.length, 30); k++) {
        await move(stops[k % stops.length]);
        times.push(-last + (last = performance.now()));
    }
    await move(home);
    return times;
}"""

# Notes the time from the start of navigation until the first picture has been painted.
FIRST = """new MutationObserver((_, observer) => {
    if (!document.querySelector(".explorer[data-frames]")) return;
    observer.disconnect();
    requestAnimationFrame(() => setTimeout(() => { window.firstPicture = performance.now(); }));
}).observe(document, {childList: true, subtree: true});"""

COLUMNS = ["explorer", "control", "median_ms", "worst_ms", "fps", "first_picture_ms"]


def measure(root: Path | None = None) -> pd.DataFrame:
    """Open each explorer of the site from disk, and sweep each slider on each of its problems.

    There is a row for each explorer and control, the control's name followed by its problem.
    `median_ms` and `worst_ms` are the times between pictures, and `fps` is the pictures a second
    over the sweep. `first_picture_ms` is the explorer's, in a fresh page with an empty cache.
    """
    root = root or project.root()
    if not build.is_current(root):
        build.build(root)
    # Playwright's plain interface refuses a thread with a running event loop, as a notebook's is.
    with ThreadPoolExecutor(1) as thread:
        return pd.DataFrame(thread.submit(_rows, build.folder(root)).result(), columns=COLUMNS)


def _rows(site: Path) -> list[tuple[object, ...]]:
    rows: list[tuple[object, ...]] = []
    with browser.chromium() as chromium:
        for name in EXPLORERS:
            page = browser.projector(chromium)
            page.add_init_script(FIRST)
            page.goto((site / f"{name}.html").as_uri())
            first, screen = page.wait_for_function("window.firstPicture").json_value(), Screen(page)
            for problem in screen.control("problem").locator("option:enabled").all_inner_texts():
                screen.choose("problem", problem)
                for track in page.locator(".slider input:enabled").all():
                    ms = track.evaluate(SWEEP)
                    case = f"{track.get_attribute('aria-label')}, {problem.lower()}"
                    fps = 1000 / statistics.mean(ms)
                    rows.append((name, case, statistics.median(ms), max(ms), fps, first))
            page.close()
    return rows
