"""One line on stderr that says what a long call is doing, and for how long it has run.

    with progress.task("Fitting"):  # or as a decorator, @progress.task("Fitting")
        for stage in ...:
            progress.report(f"tempering {power:.0%}")

shows `Fitting: tempering 45% [00:07]`. The line appears after `PATIENCE` seconds and is erased at
the end, so a quick call shows nothing. A task within another adds to the same line, and each
thread has its own line. `report` only stores its text, so it may be called in any loop.

Nothing is shown in a worker process, or if the environment has GBOED_PROGRESS=0.
"""

import multiprocessing
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

PATIENCE = 2.0
"""Seconds of work before the line appears."""
INTERVAL = 0.5
"""Seconds between its updates."""

_this_thread = threading.local()


@contextmanager
def task(title: str, shown: bool = True) -> Iterator[None]:
    """Show `title` while the block runs. `shown=False` hides any task around this one as well."""
    outer = getattr(_this_thread, "line", None)
    line = _this_thread.line = outer or _Line()
    line.hidden |= not shown
    line.tasks.append((title, ""))
    try:
        if not outer and shown and _is_wanted():
            line.start()
        yield
    finally:
        _this_thread.line = outer
        if not outer:
            line.stop()
        line.tasks.pop()


def report(status: str) -> None:
    """Say how far the innermost task has come, as in "stage 3". Outside a task it does nothing."""
    if line := getattr(_this_thread, "line", None):
        line.tasks[-1] = line.tasks[-1][0], status


def _is_wanted() -> bool:
    switched_off = os.environ.get("GBOED_PROGRESS", "").lower() in ("0", "false", "no", "off")
    return not switched_off and multiprocessing.parent_process() is None


class _Line:
    """A thread of its own draws it, so that the clock runs during one long call of a model too."""

    def __init__(self) -> None:
        self.tasks: list[tuple[str, str]] = []
        self.hidden = False
        self._began, self._ended = time.monotonic(), threading.Event()
        self._drawer = threading.Thread(target=self._draw, name="gboed progress", daemon=True)

    def start(self) -> None:
        with suppress(RuntimeError):  # No more threads may be started, so the work goes unshown.
            self._drawer.start()

    def stop(self) -> None:
        self._ended.set()
        if self._drawer.is_alive():
            self._drawer.join()

    def _draw(self) -> None:
        if self._ended.wait(PATIENCE) or self.hidden or sys.stderr is None:
            return
        from tqdm import tqdm

        def text() -> str:
            parts = [f"{title}: {status}" if status else title for title, status in [*self.tasks]]
            return f"{', '.join(parts)} [{tqdm.format_interval(time.monotonic() - self._began)}]"

        with suppress(OSError), tqdm(desc=text(), bar_format="{desc}", leave=False) as bar:
            while not self._ended.wait(INTERVAL) and not self.hidden:
                bar.set_description_str(text())
