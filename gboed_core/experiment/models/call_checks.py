"""Find out, by trial, how a user's function may be called.

That a call runs and gives the right shape proves nothing: `t - t.mean()` and `np.sum([a, b])` both
do. So each larger call is compared with smaller ones.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gboed_core.experiment.models.arguments import Bound
from gboed_core.experiment.models.calls import Caller, Layout, UndefinedError, Values, described

TRIED = 8
"""Values of the parameters in a trial."""
SOLVER_ERROR = 0.02
"""The share of a curve's range by which a solver's answer may depend on where it stops."""


class CallingConvention(NamedTuple):
    """How to call the function on designs, and what the trials showed of it."""

    caller: Caller
    error: float = 0.0
    """How far a typical curve moves at one design when the others change."""
    starts_at_zero: bool = False
    """Whether the function takes its first design, which is 0, as the start of time."""


def over_designs(
    function: Bound, names: Sequence[str], designs: np.ndarray, values: Values, pointwise: bool
) -> CallingConvention:
    """Whether the function takes many designs at once, and in which layout."""
    m, dim = designs.shape
    layouts: list[Layout] = [] if pointwise else ["columns"]
    layouts += ["rows"] if layouts and dim > 1 and len(function.variables) == 1 else []
    if m == dim > 1:  # A square table could be read either way.
        designs = designs[[0, *range(m)]]
    causes = {}
    for layout in (*layouts, None):
        caller = Caller(function, layout)
        curves = _curves(caller, designs, values)
        if not np.isnan(curves).all():
            _refuse_randomness(curves, _curves(caller, designs, values))
            return (
                _independent(caller, designs, values, curves)
                if layout
                else CallingConvention(caller)
            )
        try:
            caller.one(designs, values, 0)
        except UndefinedError as error:
            causes[layout] = error
    together, apart = causes.get("columns", causes[None]), causes[None]
    also = f". Given one design at a time, it {apart}" * (str(together) != str(apart))
    raise ValueError(
        f"the function fails at every draw from the prior. With {described(names, values, 0)}, "
        f"it {together}{also}. It is given NumPy floats and arrays, and no tensors or tables"
    ) from together.__cause__ or apart.__cause__


def broadcasts(caller: Caller, designs: np.ndarray, values: Values) -> bool:
    """Whether one call on all the `values` gives what a call on each does, and without a loop."""
    few = [x[:TRIED] for x in values]
    if caller.checked(designs, few, range(TRIED)) is None:
        return False
    # `np.vectorize` and the like only hide the loop. Unlike arithmetic, they fail on no values.
    if caller.many(designs, [x[:0] for x in values]) is None:
        return False
    return caller.checked(designs, values, range(len(values[0]))) is not None


def _curves(caller: Caller, designs: np.ndarray, values: Values) -> np.ndarray:
    return np.stack([caller.one_or_nan(designs, values, row) for row in range(TRIED)])


def _refuse_randomness(curves: np.ndarray, again: np.ndarray) -> None:
    if not np.allclose(curves, again, rtol=1e-10, atol=0, equal_nan=True):
        raise ValueError(
            "the function gives another answer each time that it is run. It must return the mean "
            "of a measurement, with no random noise: give that as noise="
        )


def _independent(
    caller: Caller, designs: np.ndarray, values: Values, curves: np.ndarray
) -> CallingConvention:
    """Refuse a function whose value at one design depends on which others it is given."""
    ranges = np.ptp(curves, axis=1)
    allowed = SOLVER_ERROR * ranges.clip(np.nanmedian(ranges), None) + 1e-6 * abs(curves).max(1)
    rows = np.arange(len(designs))
    subsets = [rows[1:], rows[:-1], rows[::2], rows[:2], rows[-2:]]

    def moved(trial: Caller, subsets: list[np.ndarray]) -> np.ndarray:
        """The largest change in each curve. A call that fails is no evidence, and gives NaN."""
        changes = [_curves(trial, designs[k], values) - curves[:, k] for k in subsets if len(k)]
        return np.fmax.reduce(abs(np.hstack(changes)), axis=1)

    alone = moved(replace(caller, layout=None), [rows])
    singly, changes = not np.isnan(alone).all(), np.fmax(alone, moved(caller, subsets))
    from_zero = (changes > allowed).any() and not singly and designs[0].tolist() == [0]
    if from_zero:
        changes = moved(caller, [np.union1d(0, k) for k in subsets])
    if (changes > allowed).any():
        raise ValueError(
            "the function's value at one design depends on the other designs, as through t.mean(), "
            "len(t), np.cumsum or a solver's loose tolerance. If it takes t[0] as the start, put "
            "the start in front yourself, as in odeint(f, y0, [0, *t])[1:]. If it is written for "
            "one design at a time, give pointwise=True"
        )
    return CallingConvention(
        replace(caller, singly=singly), float(np.nanmedian(changes)), bool(from_zero)
    )
