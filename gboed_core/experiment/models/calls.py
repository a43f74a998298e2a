"""The ways to call a user's function, and what it must give back.

The reference is always a call on one value of the parameters. A call on many at once is only a
faster way to the same numbers, and is checked against the reference each time.
"""

import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from gboed_core.experiment.models.arguments import Bound
from gboed_core.randomness import GLOBAL_STATE

Values = Sequence[np.ndarray]
"""n values of each parameter: (n, ...)."""
Layout = Literal["columns", "rows"] | None
"""Designs go in as (m,) or (dim, m), as (m, dim), or one at a time."""


class UndefinedError(Exception):
    """The function has no real, finite value here. The message follows the word "it"."""


@contextmanager
def quietly() -> Iterator[None]:
    """Hide this thread's warnings, since overflows are expected far from the prior.

    A filter applies to every thread, so none is set for a `UserWarning`, which another experiment
    may be giving. `odeint` only warns when it has failed, so that warning is made an error.
    """
    with GLOBAL_STATE, warnings.catch_warnings(), np.errstate(all="ignore"):
        thread, show = threading.get_ident(), warnings.showwarning

        def show_those_of_other_threads(*args: Any, **kwargs: Any) -> None:
            if threading.get_ident() != thread:
                show(*args, **kwargs)

        warnings.showwarning = show_those_of_other_threads
        for category in (RuntimeWarning, DeprecationWarning, FutureWarning):
            warnings.simplefilter("ignore", category)
        warnings.filterwarnings("error", ".*Run with full_output")
        yield


@dataclass(frozen=True)
class Caller:
    """Calls `function` on designs (m, dim), which are sorted and distinct.

    With `singly`, a call on all the designs that fails is tried again on one at a time.
    """

    function: Bound
    layout: Layout
    singly: bool = False

    def one(self, designs: np.ndarray, values: Values, row: int) -> np.ndarray:
        """The curve (m,) at one value of the parameters, or an `UndefinedError`."""
        own = [x[row] for x in values]
        try:
            curve = self._together(designs, own) if self.layout else self._apart(designs, own)
        except UndefinedError:
            if not self.singly:
                raise
            curve = self._apart(designs, own)
        real = _real(curve)
        if not np.isfinite(real).all():
            k = np.isfinite(real).argmin()
            raise UndefinedError(f"gave {curve[k]:.4g} at the design {_shown(designs[k])}")
        return real

    def one_or_nan(self, designs: np.ndarray, values: Values, row: int) -> np.ndarray:
        try:
            return self.one(designs, values, row)
        except UndefinedError:
            return np.full(len(designs), np.nan)

    def many(self, designs: np.ndarray, values: Values) -> np.ndarray | None:
        """The curves (n, m) from parameters shaped (..., n, 1), unchecked. None if that fails."""
        own, n = [np.moveaxis(x, 0, -1)[..., None] for x in values], len(values[0])
        try:
            if self.layout:
                result = _array(self.function(self._laid_out(designs), own))
                curves = np.broadcast_to(result, (n, len(designs)))
            else:
                results = [_array(self.function(x, own)) for x in _points(designs)]
                curves = np.hstack([np.broadcast_to(result, (n, 1)) for result in results])
        except Exception:
            return None
        curves = _real(curves)
        return np.where(np.isfinite(curves).all(1, keepdims=True), curves, np.nan)

    def checked(
        self, designs: np.ndarray, values: Values, rows: Sequence[int] | None = None
    ) -> np.ndarray | None:
        """`many`, if it agrees with `one` at `rows`. By default they include each extreme."""
        curves, n = self.many(designs, values), len(values[0])
        if curves is None:
            return None
        if rows is None:
            flat = np.hstack([x.reshape(n, -1) for x in values])
            rows = list({0, n // 2, n - 1, *flat.argmin(0), *flat.argmax(0)})
        expected = np.stack([self.one_or_nan(designs, values, row) for row in rows])
        close = abs(curves[rows] - expected) <= 1e-12 * abs(expected).max(1, keepdims=True)
        return curves if (close | np.isnan(curves[rows]) & np.isnan(expected)).all() else None

    def _laid_out(self, designs: np.ndarray) -> np.ndarray:
        if self.layout == "rows":
            return designs
        return designs[:, 0] if designs.shape[1] == 1 else designs.T

    def _together(self, designs: np.ndarray, own: list[Any]) -> np.ndarray:
        try:
            curve = _array(self.function(self._laid_out(designs), own))
        except Exception as error:
            span = f"the designs from {_shown(designs[0])} to {_shown(designs[-1])}"
            raise UndefinedError(f"raised {error!r} at {span}") from error
        if not curve.size == max(curve.shape, default=1) == len(designs):
            raise UndefinedError(
                f"gave shape {curve.shape} for {len(designs)} designs, and not one number for each"
            )
        return curve.reshape(-1)

    def _apart(self, designs: np.ndarray, own: list[Any]) -> np.ndarray:
        curve = []
        for x in _points(designs):
            try:
                y = self.function(x, own)
                y = y if isinstance(y, float) else _array(y)
            except Exception as error:
                raise UndefinedError(f"raised {error!r} at the design {_shown(x)}") from error
            if isinstance(y, np.ndarray) and y.size != 1:
                raise UndefinedError(
                    f"gave shape {y.shape} at the design {_shown(x)}, and not one number"
                )
            curve.append(y.item() if isinstance(y, np.ndarray) else y)
        return np.array(curve)


def _points(designs: np.ndarray) -> np.ndarray:
    return designs[:, 0] if designs.shape[1] == 1 else designs


def _array(result: Any) -> np.ndarray:
    """A copy of the function's result, real or complex, with NaN where it is masked."""
    array = np.asarray(result)
    if result is None or array.dtype.kind not in "biufcO":
        raise TypeError(f"the function returned {result!r:.60}, which is not a number")
    array = array.astype(complex if array.dtype.kind in "cO" else float)
    return np.where(np.ma.getmaskarray(result), np.nan, array) if np.ma.isMA(result) else array


def _real(curves: np.ndarray) -> np.ndarray:
    """NaN where there is an imaginary part that is more than rounding."""
    if curves.dtype.kind != "c":
        return curves
    size = abs(np.nan_to_num(curves.real, posinf=0, neginf=0)).max(-1, keepdims=True)
    return np.where(abs(curves.imag) <= 1e-10 * size, curves.real, np.nan)


def _shown(design: np.ndarray) -> str:
    text = ", ".join(f"{x:.6g}" for x in np.ravel(design))
    return text if np.size(design) == 1 else f"({text})"


def described(names: Sequence[str], values: Values, row: int) -> str:
    """One value of the parameters, for a message."""
    return ", ".join(f"{name}={_shown(x[row])}" for name, x in zip(names, values, strict=True))
