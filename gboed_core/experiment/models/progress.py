"""A progress bar for a user's function that is slow."""

import math
import time
from collections.abc import Iterator

PATIENCE = 1.0
"""Seconds of work before a progress bar appears."""


class Progress:
    """A bar for each round of calls. One fit makes many rounds, so it counts across them."""

    def __init__(self, shown: bool) -> None:
        self._shown, self._rounds = shown, 0
        self._began = self._ended = -math.inf

    def over(self, n: int) -> Iterator[int]:
        """`range(n)`, with a bar if the work has gone on for long enough without a pause."""
        if not self._shown:
            yield from range(n)
            return
        from tqdm import tqdm

        now = time.monotonic()
        if now - self._ended > 1:
            self._began, self._rounds = now, 0
        self._rounds += 1
        title = f"Calling the function, round {self._rounds}"
        delay = max(0.0, PATIENCE - (now - self._began))
        try:
            yield from tqdm(range(n), title, leave=False, unit="curve", delay=delay)
        finally:
            self._ended = time.monotonic()
