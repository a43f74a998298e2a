"""Where the sampler may evaluate a model that is slow.

An inflated prior and the sampler's longest steps both reach far outside the stated prior, where a
rate of 10²⁰ would keep an ODE solver busy for ever. So the posterior of a slow model is truncated
to a box. The box holds the range of the prior and a least-squares fit to the data, and it grows if
the particles move towards its edge.
"""

import numpy as np
import torch
from torch import Tensor

from gboed_core.beliefs import Belief
from gboed_core.inference import Data
from gboed_core.models import Model

MARGIN = 2.0
"""How far the box extends beyond that fit and the particles' median, in sds of the prior."""


def is_slow(model: Model) -> bool:
    """A model declares this by an attribute `slow`, as a `CurveModel` does."""
    return getattr(model, "slow", False)


class Region:
    """A box for θ, from `low` to `high` (p, 1). Values of θ are columns: (p, n)."""

    def __init__(self, prior: Belief) -> None:
        theta = prior.points(1024).double().mT
        self.low, self.high = theta.aminmax(dim=1, keepdim=True)
        self.prior_sd = (theta.quantile(0.84, 1, True) - theta.quantile(0.16, 1, True)) / 2

    def contains(self, theta: Tensor) -> Tensor:
        return ((self.low <= theta) & (theta <= self.high)).all(0)

    def follow(self, theta: Tensor) -> None:
        """Grow to hold these particles, and the `MARGIN` about their median."""
        median, margin = theta.median(1, keepdim=True).values, MARGIN * self.prior_sd
        held = torch.cat([self.low, self.high, theta, median - margin, median + margin], 1)
        self.low, self.high = held.aminmax(dim=1, keepdim=True)


def least_squares_fit(model: Model, data: Data) -> Tensor:
    """θ (p, 1) fitted to one history, starting within the prior's range and on each of its faces.

    A prior ten times as wide is the penalty. It stops the search where the data cease to matter, as
    they do for a rate that is already too fast to measure.
    """
    from scipy.optimize import least_squares

    def errors(theta: Tensor) -> Tensor:
        outcome, y = data.under(model, theta[None])
        return (y - outcome.mean)[0].movedim(1, 0).flatten(1)

    region, draws = Region(model.prior), model.prior.points(256).double()
    misfit, best = errors(draws).square().mean(1).sqrt().nan_to_num(torch.inf).min(0)
    centre, sd, p = draws.median(0).values, region.prior_sd[:, 0], draws.shape[1]

    def residuals(z: np.ndarray, start: Tensor) -> np.ndarray:
        """At θ that is z (p,) prior sds from the start."""
        theta = start + sd * torch.from_numpy(z)
        scaled = (errors(theta[None])[0] / misfit).nan_to_num(1e3).clamp(-1e3, 1e3)
        return torch.cat([scaled, (theta - centre) / (10 * sd)]).numpy()

    def jacobian(z: np.ndarray, start: Tensor) -> np.ndarray:
        """By differences that are long enough to exceed a solver's error."""
        ahead = np.stack([residuals(z + step, start) for step in 0.02 * np.eye(p)])
        return (ahead - residuals(z, start)).T / 0.02

    eye = torch.eye(p, dtype=torch.bool)
    starts = [draws[best], *region.low.where(eye, centre), *region.high.where(eye, centre)]
    fits = [least_squares(residuals, np.zeros(p), jacobian, ftol=1e-4, args=(x,)) for x in starts]
    k = np.argmin([fit.cost for fit in fits])
    return (starts[k] + sd * torch.from_numpy(fits[k].x))[:, None]


def is_truncated(model: Model, belief: Belief) -> bool:
    """Is 5% of a slow model's posterior outside the prior's range and far out in the `MARGIN`?"""
    if not is_slow(model):
        return False
    region, theta = Region(model.prior), belief.points(1024).double().mT
    outside = (theta < region.low) | (theta > region.high)
    far = (theta - theta.median(1, keepdim=True).values).abs() > MARGIN / 2 * region.prior_sd
    return bool(((outside & far).double().mean(1) > 0.05).any())
