"""Sentences about a run's results, each with the test that makes it true.

    with findings(study) as say:
        say("Exp-Decay has a lower NLL than BOED.", below(decay["nll"], boed["nll"]))

Under other parameters a sentence may be false, and is then shown struck out. With few replications
it may be neither shown nor refuted, and then says so. No stored notebook may hold either kind: a
test sees to that, and nbval compares the text.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from IPython.display import display
from numpy.typing import ArrayLike

from gboed_core.paper.study import Study
from gboed_core.report import claims

UNTRUE = "Not so in this run"
UNDECIDED = "Too few replications to tell"
UNTESTED = "Not tested in this run"


class Verdict(IntEnum):
    """A sentence gets the highest verdict of its conditions."""

    TRUE = 0
    UNDECIDED = 1
    UNTESTED = 2
    FALSE = 3


_FORMS = {
    Verdict.TRUE: "- {}",
    Verdict.UNDECIDED: f"- **{UNDECIDED}:** *{{}}*",
    Verdict.UNTESTED: f"- **{UNTESTED}:** *{{}}*",
    Verdict.FALSE: f"- **{UNTRUE}:** <s>{{}}</s>",
}


@dataclass(frozen=True)
class Comparison:
    """The condition that a mean paired difference is negative, with its 95% interval."""

    difference: float
    low: float
    high: float
    clearly: bool

    def verdict(self, few: bool) -> Verdict:
        if not math.isfinite(self.difference):  # a replication diverged
            return Verdict.UNTESTED
        settled = self.high < 0 or self.low >= 0
        if not settled and (few or self.clearly):
            return Verdict.UNDECIDED
        return Verdict.TRUE if self.difference < 0 else Verdict.FALSE

    def __bool__(self) -> bool:
        raise TypeError("a comparison may be undecided: pass it to say(), alone or in a list")


def below(first: ArrayLike, second: ArrayLike, clearly: bool = False) -> Comparison:
    """The condition that `first` has the lower mean. Each is a number, or one a replication.

    With few replications, or if `clearly`, only an interval that excludes zero decides it.
    """
    test = claims.paired(*np.broadcast_arrays(np.asarray(first), np.asarray(second)))
    return Comparison(test.difference, test.low, test.high, clearly)


def certain(condition: object) -> Verdict:
    """A condition that needs no more replications, or that has already allowed for their number."""
    return _verdict(condition, few=False)


@contextmanager
def findings(study: Study | None = None) -> Iterator[Callable[..., None]]:
    """Collect sentences by `say(sentence, *conditions)`, and show them as a list.

    A condition is true or false, or a comparison by `below`, or a list or array of these, all of
    which must hold. A sentence that only quotes the run needs none. If the `study` has fewer
    replications than the paper, a false condition may be chance, so only `below` and `certain`
    can refute.
    """
    few = study is not None and study.few_replications
    lines: list[str] = []

    def say(sentence: str, *conditions: object) -> None:
        verdict = max((_verdict(each, few) for each in conditions), default=Verdict.TRUE)
        lines.append(_FORMS[verdict].format(sentence))

    yield say
    text = "\n".join(lines)
    display({"text/markdown": text, "text/plain": text}, raw=True)


def _verdict(condition: object, few: bool) -> Verdict:
    if isinstance(condition, Verdict):
        return condition
    if isinstance(condition, Comparison):
        return condition.verdict(few)
    if isinstance(condition, list | tuple):
        return max((_verdict(each, few) for each in condition), default=Verdict.UNTESTED)
    values = np.asarray(condition).ravel().tolist()
    for value in values:
        if not isinstance(value, int | np.bool_):
            raise TypeError(
                f"a condition must be true or false, or a list or array of these, not {value!r}"
            )
    if not values:
        return Verdict.UNTESTED
    return Verdict.TRUE if all(values) else Verdict.UNDECIDED if few else Verdict.FALSE
