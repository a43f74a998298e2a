"""The residuals of a fit to scalar Gaussian or log-normal outcomes, which its checks share."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.distributions import LogNormal, Normal

from gboed_core._support.inheritance import unaltered
from gboed_core.beliefs import Belief
from gboed_core.beyond.censoring import Censored
from gboed_core.beyond.moments import to_line
from gboed_core.beyond.smc.fit import with_noise
from gboed_core.inference import Data
from gboed_core.models import Model


@dataclass(frozen=True, eq=False)
class Residuals:
    """The t uncensored `rows` of the history, under each of n draws `theta` (n, p).

    `mean` and `sd` (t, n) are the outcome's, on the log scale for a log-normal one, and `z` is the
    residual in sds. The `designs` are given by the name of each coordinate.
    """

    rows: Tensor
    designs: dict[str, Tensor]
    weights: Tensor
    theta: Tensor
    mean: Tensor
    sd: Tensor
    z: Tensor

    @cached_property
    def covariates(self) -> dict[str, Tensor]:
        """The centred ranks of what the noise might depend on."""
        named = {"the mean's size": self.mean.mean(1).abs()} | self.designs
        return {name: ranks(x) - 0.5 for name, x in named.items()}


@torch.no_grad()
def of(model: Model, belief: Belief, data: Data, weights: Tensor) -> Residuals | None:
    """None for any other outcome, or for too few observations to check."""
    p, dim = belief.points(2).shape[-1], model.space.dim
    if len(data) < 6:
        return None
    noisy, wider = with_noise(model, belief)
    theta = wider.points(64 + 8 * p).double()
    outcome, y = data.under(noisy, theta[None])
    rows = torch.arange(len(data))
    if isinstance(outcome, Censored):
        rows, outcome = rows[outcome.side.flatten() == 0], outcome.uncensored
    if len(rows) < 6 or not any(unaltered(outcome, x, "log_prob") for x in (Normal, LogNormal)):
        return None
    assert isinstance(outcome, Normal | LogNormal)
    mean, sd, y = (x[0, rows] for x in (outcome.loc, outcome.scale, to_line(outcome, y)[0]))
    if not (z := (y - mean) / sd).isfinite().all():
        return None
    names = model.space.names or [f"coordinate {k + 1} of the design" for k in range(dim)]
    names = names if dim > 1 else ["the design"]
    designs = dict(zip(names, data.designs[0, rows, :dim].T, strict=True))
    return Residuals(rows, designs, weights[rows], theta[:, :p], mean, sd, z)


def ranks(x: Tensor) -> Tensor:
    """The ranks along the first axis, as shares between 0 and 1. Ties get their mean rank."""
    values = x.movedim(0, -1).contiguous()
    ordered = values.sort().values
    twice = sum(torch.searchsorted(ordered, values, right=right) for right in (False, True))
    return (torch.as_tensor(twice).double() / (2 * len(x))).movedim(-1, 0)


def listed(rows: Iterable) -> str:
    numbers = sorted(map(int, rows))
    return ", ".join(map(str, numbers[:8])) + ", …" * (len(numbers) > 8)
