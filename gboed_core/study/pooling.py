"""Several methods as one, so that their replications can be fitted in one batch.

A step of a variational fit costs nearly as much for three replications as for fifty. Methods that
differ only in their designs and in the numbers of their loss, such as ω and c, can share the steps.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import groupby

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from gboed_core.loop import Method
from gboed_core.losses import Loss
from gboed_core.numerics import noise_sd


def pooled(methods: Sequence[Method]) -> Method:
    """One method for a batch, given that of each replication. All must have the same inference."""
    first = methods[0]
    if all(method is first for method in methods):
        return first
    losses = tuple(method.loss for method in methods)
    loss = first.loss if losses.count(first.loss) == len(losses) else _RowLosses(members=losses)
    return _RowMethods(loss, first.inference, first.estimator, first.search, members=tuple(methods))


@dataclass(frozen=True, kw_only=True)
class _RowMethods(Method):
    members: tuple[Method, ...]

    def select(self, row: int) -> Method:
        return self.members[row]


@dataclass(frozen=True, kw_only=True)
class _RowLosses(Loss):
    """A loss for each replication, all of one class, for a Gaussian outcome.

    Once tuned, they are one loss of that class, in which each field has a row for each replication.
    """

    members: tuple[Loss, ...]

    def __call__(self, outcome: Distribution, y: Tensor) -> Tensor:
        raise ValueError("the losses of a batch must be tuned before they are called")

    def tuned(self, predictive: Distribution, step: int) -> Loss:
        assert isinstance(predictive, Normal)
        means, sds = predictive.loc, noise_sd(predictive).expand(len(self.members), -1, -1)
        parts, start = [], 0
        for loss, alike in groupby(self.members):
            rows = slice(start, start := start + len(list(alike)))
            own = Normal(means[rows], sds[rows], validate_args=False)
            parts.append((loss.tuned(own, step), (*own.batch_shape[:-1], 1)))
        joined = copy.copy(parts[0][0])
        for field in fields(joined):
            values = [
                torch.as_tensor(getattr(loss, field.name), dtype=means.dtype).expand(shape)
                for loss, shape in parts
            ]
            object.__setattr__(joined, field.name, torch.cat(values))
        return joined
