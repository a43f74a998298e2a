"""The work that a user's function takes: counted, limited, and shown."""

import inspect
import math
import sys
import time
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

PATIENCE = 1.0
"""Seconds of work before a progress bar appears."""


class _Stop(BaseException):
    """Like KeyboardInterrupt, it passes through a function's own `except Exception`."""


def steps(call: Callable[[], object], limit: float = math.inf) -> int:
    """The steps of Python that `call` takes. Once they exceed `limit`, it is abandoned.

    Unlike a limit on time, this gives the same verdict on every run and on a busy machine.
    """
    count = 0

    def trace(frame: FrameType, event: str, _: object) -> Any:
        nonlocal count
        count += 1
        # The start of a call is the cleanest place to stop. A generator that is being closed would
        # swallow the exception.
        stop = count > limit and (event == "call" or (event == "line" and count > 2 * limit))
        if stop and not frame.f_code.co_flags & inspect.CO_GENERATOR:
            raise _Stop
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        call()
    except _Stop:
        pass
    finally:
        sys.settrace(before)
    return count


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
