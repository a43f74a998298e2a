"""Run a function written for one θ and one design on many of each.

`torch.vmap` does the work, but it returns only tensors. A distribution is a tree of objects with
tensors for leaves, so it is taken apart inside the map and put together again outside.
"""

import copy
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Size, Tensor
from torch.distributions import Distribution, Independent, Transform
from torch.overrides import TorchFunctionMode

from gboed_core.randomness import GLOBAL_STATE


class Precision(TorchFunctionMode):
    """Within this context every float tensor takes one dtype, whatever a user's constants have."""

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        self.dtype = dtype

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self._cast(func(*self._cast(args), **(kwargs or {})))

    def _cast(self, x: Any) -> Any:
        if isinstance(x, Tensor):
            return x.to(self.dtype) if x.dtype != self.dtype and x.is_floating_point() else x
        return type(x)([self._cast(each) for each in x]) if type(x) in (list, tuple) else x


def over_rows(function: Callable[[Tensor], Any], theta: Tensor) -> Any:
    """A function from one θ to tensors, at each θ of (..., p)."""
    for _ in theta.shape[:-1]:
        function = torch.vmap(function)
    with unvalidated():
        return function(theta)


def over_pairs(
    function: Callable[[Tensor, Tensor], Distribution], theta: Tensor, designs: Tensor
) -> Distribution:
    """θ (..., n, p) and designs (..., m, dim) give a distribution of batch shape (..., m, n).

    What the function returns is one outcome, so its own batch axes become event axes. A first axis
    of length one is dropped.
    """
    lead = torch.broadcast_shapes(theta.shape[:-2], designs.shape[:-2])
    batch = Size((*lead, designs.shape[-2], theta.shape[-2]))
    seen: list[Distribution] = []

    def parts(theta: Tensor, design: Tensor) -> list[Tensor]:
        seen.append(function(theta, design))
        found = leaves(seen[0])
        single = seen[0].batch_shape[:1] == (1,)
        return [leaf[0] if single and leaf.shape[:1] == (1,) else leaf for leaf in found]

    mapped = torch.vmap(torch.vmap(parts, (0, None)), (None, 0))
    for _ in lead:
        mapped = torch.vmap(mapped)
    with unvalidated():
        tensors = iter(mapped(theta.expand(*lead, -1, -1), designs.expand(*lead, -1, -1)))
    first = int(seen[0].batch_shape[:1] == (1,))
    result = _rebuild(seen[0], lambda _: next(tensors).to(theta.dtype), lambda s: batch + s[first:])
    extra = len(result.batch_shape) - len(batch)
    return Independent(result, extra, validate_args=False) if extra else result


def leaves(distribution: Distribution) -> list[Tensor]:
    """The tensors that a distribution is made of."""
    found: list[Tensor] = []
    _rebuild(distribution, found.append, lambda shape: shape)
    return found


def _rebuild(root: Any, leaf: Callable[[Tensor], Any], shape: Callable[[Size], Size]) -> Any:
    """A copy of a distribution with each tensor, and each batch shape, replaced."""
    copies: dict[int, Any] = {}  # A transform and its inverse refer to each other.

    def visit(x: Any) -> Any:
        if isinstance(x, Tensor):
            return leaf(x)
        if type(x) in (list, tuple):
            return type(x)(map(visit, x))
        if isinstance(x, weakref.ref):  # A cached inverse, which is made again if it is needed.
            return None
        if not isinstance(x, Distribution | Transform):
            return x
        if id(x) not in copies:
            result = copies[id(x)] = copy.copy(x)
            vars(result).update({name: visit(value) for name, value in vars(x).items()})
            if isinstance(result, Distribution):
                batch_shape, event_shape = shape(result.batch_shape), result.event_shape
                Distribution.__init__(result, batch_shape, event_shape, validate_args=False)
        return copies[id(x)]

    return visit(root)


@contextmanager
def unvalidated() -> Iterator[None]:
    """Torch's checks branch on values, which a map cannot. Bad values show up as NaN instead."""
    with GLOBAL_STATE:
        before = _Probe().validated
        Distribution.set_default_validate_args(False)
        try:
            yield
        finally:
            Distribution.set_default_validate_args(before)


class _Probe(Distribution):
    """Notes whether torch validates it. Torch can set that default, but cannot report it."""

    validated = False

    @property
    def arg_constraints(self) -> dict[str, Any]:
        self.validated = True
        return {}
