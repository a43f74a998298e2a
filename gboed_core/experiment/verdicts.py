"""What an experiment must say about its own fit, so that it is never wrong in silence."""

from contextlib import suppress

import torch
from torch import Tensor
from torch import distributions as dist

from gboed_core.beliefs import Belief
from gboed_core.beyond.fit import Fit, noise_factors
from gboed_core.beyond.moments import base
from gboed_core.inference import Data
from gboed_core.loop import State
from gboed_core.models import Model


class DiscountWarning(UserWarning):
    """The loss has set half of the observations aside, or more."""


class NoiseWarning(UserWarning):
    """The data scatter more than the model says, or less."""


class ConvergenceWarning(UserWarning):
    """The sampler's independent groups disagree, though it has spent all that it may."""


def converged(belief: Belief) -> bool:
    return not isinstance(belief, Fit) or bool(belief.agreed)


def of(model: Model, state: State, weights: Tensor, recommended: bool) -> list[UserWarning]:
    """Each warning that this fit deserves. Only the `recommended` method questions the noise."""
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
    aside = int((weights < 0.5).sum())
    if len(weights) >= 3 and 2 * aside >= len(weights):
        found.append(
            DiscountWarning(
                f"{aside} of {len(weights)} observations have a weight below one half, so the "
                "posterior ignores much of the data. Check their units, the prior, the noise and "
                "the loss's omega."
            )
        )
    if recommended and (text := _revised(belief) or _scattered(model, belief, state.data)):
        found.append(NoiseWarning(text))
    return found


def _revised(belief: Belief) -> str:
    """What to say if the noise is off by a fifth or more, with probability 0.75."""
    factors = noise_factors(belief)
    low, middle, high = factors.quantile(factors.new_tensor([0.25, 0.5, 0.75])).tolist()
    if low < 1.2 and high > 1 / 1.2:
        return ""
    cause = " A model that does not fit the data looks the same: see plot_fit()." * (middle > 1)
    return (
        f"The noise sd is about {float(f'{middle:.2g}'):g} times the stated one, and the posterior "
        f"and predictions allow for that (see .noise).{cause}"
    )


@torch.no_grad()
def _scattered(model: Model, belief: Belief, data: Data) -> str:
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
