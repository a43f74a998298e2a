"""Checks of an experiment's fit, and the warnings that they give."""

import math
from contextlib import suppress

import torch
from torch import Tensor
from torch import distributions as dist

from gboed_core.beliefs import Belief
from gboed_core.beyond.moments import base
from gboed_core.beyond.smc.fit import Fit, noise_factors
from gboed_core.beyond.smc.region import is_truncated
from gboed_core.inference import Data
from gboed_core.loop import State
from gboed_core.models import Model


class DiscountWarning(UserWarning):
    """The loss has discounted half of the observations, or several at neighbouring designs."""


class NoiseWarning(UserWarning):
    """The data scatter more than the model says, or less."""


class ConvergenceWarning(UserWarning):
    """The sampler's independent groups disagree, after all of its attempts."""


def converged(belief: Belief) -> bool:
    return not isinstance(belief, Fit) or bool(belief.agreed)


def of(model: Model, state: State, weights: Tensor, recommended: bool) -> list[UserWarning]:
    """The warnings that apply to this fit. Only the `recommended` method checks the noise."""
    if state.data is None:
        return []
    belief, found = state.belief.select(0), list[UserWarning]()
    if not converged(belief):
        found.append(
            ConvergenceWarning(
                "The sampler did not converge: two independent runs gave different posteriors, so "
                "do not trust this one. The data may leave several separate fits, or a thin curved "
                "ridge of them. Narrow the prior, fix or combine parameters that the data cannot "
                "tell apart, or measure where the fits differ."
            )
        )
    if is_truncated(model, belief):
        found.append(
            UserWarning(
                "The posterior may be cut short: it lies at or beyond the edge of the prior, and "
                "the data leave it wide. A slow function is not evaluated much further out. Check "
                "the prior, or give the model slow=False if its function is quick at any value."
            )
        )
    discounted = int((weights < 0.5).sum())
    if len(weights) >= 3 and 2 * discounted >= len(weights):
        found.append(
            DiscountWarning(
                f"{discounted} of {len(weights)} observations have a weight below one half, so "
                "the posterior ignores much of the data. Check their units, the prior, the noise "
                "and the loss's omega."
            )
        )
    elif recommended and (rows := _clustered(state.data.designs[0], weights < 0.5)):
        found.append(
            DiscountWarning(
                f"Rows {', '.join(map(str, rows[:8]))}{', …' * (len(rows) > 8)} were set aside as "
                "outliers, but lie side by side, as outliers seldom do. They may be real, and show "
                "something that the fit misses: see plot_fit(). Check the model, and that the "
                "prior and its bounds allow them."
            )
        )
    if recommended and (
        text := _noise_revised(belief) or _overdispersed(model, belief, state.data)
    ):
        found.append(NoiseWarning(text))
    return found


def _clustered(designs: Tensor, discounted: Tensor) -> list[int]:
    """The largest cluster of `discounted` rows, if its p-value is below 0.005.

    Distances are between ranks, so that neither units nor a log scale matter.
    """
    n, k = len(discounted), int(discounted.sum())
    if k < 3:
        return []
    ranks = designs.argsort(dim=0, stable=True).argsort(0).double()
    nearest = torch.cdist(ranks[discounted][:: 1 + k // 256], ranks).argsort(dim=1, stable=True)
    run, centre = discounted[nearest].cumprod(1).sum(1).max(0)
    probability = k * math.prod((k - j) / (n - j) for j in range(1, run))
    return sorted(nearest[centre, :run].tolist()) if run >= 3 and probability < 0.005 else []


def _noise_revised(belief: Belief) -> str:
    """What to say if the noise is off by a fifth or more, with probability 0.75."""
    factors = noise_factors(belief)
    low, middle, high = factors.quantile(factors.new_tensor([0.25, 0.5, 0.75])).tolist()
    if low < 1.2 and high > 1 / 1.2:
        return ""
    cause = " A model that does not fit the data looks the same: see plot_fit()." * (middle > 1)
    times = f"{float(f'{middle:.2g}'):g} times the stated one"
    if not 0.15 < middle < 15:
        bound, wrong = ("least", "narrow") if middle > 1 else ("most", "wide")
        return (
            f"The noise sd is at {bound} about {times}. That is further than the fit can follow, "
            f"so its intervals may be too {wrong}. Check the units, and state the noise anew or "
            f"give it a parameter.{cause}"
        )
    return (
        f"The noise sd is about {times}, and the posterior and predictions allow for that "
        f"(see .noise).{cause}"
    )


@torch.no_grad()
def _overdispersed(model: Model, belief: Belief, data: Data) -> str:
    """What to say if an outcome whose noise cannot be revised, such as a count, is overdispersed.

    The test is on the squared residuals in sds, each cut at 9. Those beyond 6 sds are outliers.
    """
    if isinstance(belief, Fit) and belief.noise is not None:
        return ""
    outcome, y = data.under(model, belief.points(32)[None])
    if isinstance(base(outcome), dist.Bernoulli | dist.Normal | dist.MultivariateNormal):
        return ""
    with suppress(NotImplementedError):
        squared = ((y - outcome.mean).square() / outcome.variance)[0].movedim(1, 0).flatten(1)
        near = squared[:, squared.nanmedian(0).values < 36].clamp_max(9)
        if near.nanmean() > max(1.3, 1 + 3.5 * (2 / max(near.shape[1], 1)) ** 0.5):
            return (
                f"The data scatter more than a {type(base(outcome)).__name__} outcome allows, so "
                "the intervals are too narrow. Give the noise a parameter of its own, as a "
                "NegativeBinomial does for counts, or check that the model fits: see plot_fit()."
            )
    return ""
