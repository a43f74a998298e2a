"""Which arguments of a user's function take the design, and which take the parameters."""

import inspect
from collections.abc import Callable, Sequence
from inspect import Parameter
from itertools import takewhile
from typing import Any

import numpy as np

from gboed_core.spaces import Space


class Bound:
    """A function, ready to be called on a design and on the parameters in the order of `names`.

    The design is the first argument, as for `curve_fit`. Several design variables may instead have
    an argument each, as for lmfit, and `variables` then names them in the order of the space.
    """

    def __init__(self, function: Callable[..., object], names: Sequence[str], space: Space) -> None:
        if not callable(function):
            raise TypeError(f"function must be like lambda t, a, k: ..., not {function!r}")
        try:
            listed = list(inspect.signature(function).parameters.values())
        except ValueError:  # A compiled function may have no signature.
            listed = [Parameter("args", Parameter.VAR_POSITIONAL)]
        kinds = {x.kind for x in listed}
        named = {x.name: x for x in listed if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)}
        ordered = [name for name, x in named.items() if x.kind is not x.KEYWORD_ONLY]
        if not ordered and Parameter.VAR_POSITIONAL in kinds:
            ordered = ["the design"]
        defaults = {k: x.default for k, x in named.items() if x.default is not x.empty}
        self.variables = _variables(ordered, [*named], [*names, *defaults], space)
        for name in set(self.variables) & set(names):
            raise TypeError(
                f"{name!r} names both a parameter and the function's argument for the design. "
                "Put the design first, under a name of its own"
            )
        given = [*self.variables, *names]
        unknown = [name for name in names if name not in named]
        if Parameter.VAR_KEYWORD not in kinds and Parameter.VAR_POSITIONAL in kinds:
            ordered += unknown
        elif unknown and Parameter.VAR_KEYWORD not in kinds:
            raise TypeError(f"the prior names {unknown}, but the function takes {[*named]}")
        if missing := [name for name in named if name not in (*given, *defaults)]:
            raise TypeError(f"the function's arguments {missing} need a prior, or a default value")

        self._function = function
        self._defaults = [defaults[name] for name in ordered if name not in given]
        places = given + [name for name in ordered if name not in given]
        self._positional = [places.index(name) for name in ordered]
        self._keywords = {name: i for i, name in enumerate(given) if name not in ordered}

    def __call__(self, design: Any, values: Sequence[Any]) -> object:
        """Arrays are passed as copies, so the function may write to them."""
        given = (*design, *values) if len(self.variables) > 1 else (design, *values)
        own = [x.copy() if type(x) is np.ndarray else x for x in given] + self._defaults
        keywords = {name: own[i] for name, i in self._keywords.items()}
        return self._function(*[own[i] for i in self._positional], **keywords)


def _variables(ordered: list[str], named: list[str], taken: list[str], space: Space) -> list[str]:
    if space.names and set(space.names) <= set(named):
        return list(space.names)
    if not ordered:
        raise TypeError("the function must take the design as its first argument")
    leading = list(takewhile(lambda name: name not in taken, ordered))
    if space.dim == 1 or len(leading) != space.dim:
        return ordered[:1]
    if space.names:
        raise TypeError(
            f"the design's coordinates are {list(space.names)}, but the function calls them "
            f"{leading}: give them the same names"
        )
    return leading
