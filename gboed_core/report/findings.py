"""Sentences about a run's results, each with the test that makes it true.

    with findings(study) as say:
        say("Exp-Decay has a lower NLL than BOED.", below(decay["nll"], boed["nll"]))

Under other parameters a sentence may be false, and is then shown struck out. With few replications
it may be neither shown nor refuted, and then says so. No stored notebook may hold either kind: a
test sees to that, and nbval compares the text.
"""

import ast
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from IPython import get_ipython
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

    A missing key is an error, as it may be mistyped. The exception is a notebook written before
    `Study.parameter`, which cannot say what it has left out: once one of its parameters is seen to
    have been changed, the sentences from the missing key onwards are reported as not tested.
    """
    few = study is not None and study.few_replications
    lines: list[str] = []

    def say(sentence: str, *conditions: object) -> None:
        verdict = max((_verdict(each, few) for each in conditions), default=Verdict.TRUE)
        lines.append(_FORMS[verdict].format(sentence))

    try:
        yield say
    except (KeyError, IndexError) as error:
        changed = _changed_in_an_older_notebook() if study is None else []
        if not changed:
            error.add_note(
                "If this is not mistyped, the finding needs a run that your parameters leave out. "
                "Put that value back in the parameters cell, or delete the finding, or put it "
                "under an `if` that tests for the run."
            )
            raise
        lines.append(
            f"- **{UNTESTED}:** The other findings need runs that these parameters leave out. "
            f"Changed: {', '.join(changed)}. Missing: `{error}`"
        )
    text = "\n".join(lines)
    display({"text/markdown": text, "text/plain": text}, raw=True)


def _changed_in_an_older_notebook() -> list[str]:
    """The parameters that this kernel was first given at one value, and last at another.

    That is so under papermill, and when the parameters cell is edited and run again. An edit made
    before the kernel started cannot be seen. The scale, seed and replications leave out no run.
    """
    shell = get_ipython()
    history = shell.user_ns.get("In", []) if shell else []
    cells = [values for values in map(_constants, history) if values]
    if not cells or any("study.parameter(" in cell for cell in history):
        return []
    latest = {name: value for values in cells for name, value in values.items()}
    changed = {name for name, value in cells[0].items() if latest[name] != value}
    return sorted(changed - {"scale", "seed", "replications"})


def _constants(cell: str) -> dict[str, object]:
    """What a cell sets, if it does nothing but give names constant values."""
    with suppress(SyntaxError, ValueError, TypeError):
        lines = ast.parse(cell).body
        plain = [line for line in lines if isinstance(line, ast.Assign)]
        if plain == lines:
            return {ast.unparse(line.targets[0]): ast.literal_eval(line.value) for line in plain}
    return {}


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
