"""Checks of an experiment's fit, and the warnings that they give."""

from torch import Tensor

from gboed_core.beliefs import Belief
from gboed_core.beyond.smc.fit import Fit
from gboed_core.beyond.smc.region import is_truncated
from gboed_core.experiment import discounts, influence, learnt_noise, posterior_shape, residuals
from gboed_core.experiment.models.noise import NAMES
from gboed_core.inference import Data
from gboed_core.models import Model


class DiscountWarning(UserWarning):
    """The fit has set aside many observations, or several that follow a pattern.

    They may be real, and show a fault in the model.

    Examples
    --------
    >>> import warnings
    >>> warnings.simplefilter("ignore", gb.DiscountWarning)  # if many outliers are expected
    """


class NoiseWarning(UserWarning):
    """The data do not scatter about the curve as the model's noise says that they should.

    Examples
    --------
    >>> import warnings
    >>> warnings.simplefilter("error", gb.NoiseWarning)  # `tell` then refuses such data
    """


class ConvergenceWarning(UserWarning):
    """The sampler has failed its own checks in all of its attempts, so the posterior may be wrong.

    Examples
    --------
    >>> import warnings
    >>> warnings.simplefilter("error", gb.ConvergenceWarning)  # `tell` then refuses such a fit
    """


class PosteriorWarning(UserWarning):
    """The posterior is piled against a bound of the prior, or has separate modes.

    Its mean and sd are then a poor summary.

    Examples
    --------
    >>> import warnings
    >>> warnings.simplefilter("ignore", gb.PosteriorWarning)  # if the model has a known symmetry
    """


class InfluenceWarning(UserWarning):
    """A few observations decide the fit, and the others would give a different one.

    Examples
    --------
    >>> import warnings
    >>> warnings.simplefilter("ignore", gb.InfluenceWarning)  # once those have been checked
    """


_NOT_CONVERGED = (
    "The sampler did not converge, so do not trust this posterior: its independent runs disagreed, "
    "or its particles could not move freely or were still drifting. The data may leave several "
    "separate fits, or a thin curved ridge of them. Narrow the prior, fix or combine parameters "
    "that the data cannot tell apart, or measure where the fits differ."
)
_TRUNCATED = (
    "The posterior may be cut short: it lies at or beyond the edge of the prior, and the data "
    "leave it wide. A slow function is not evaluated much further out. Check the prior, or give "
    "the model slow=False if its function is quick at any value."
)


def converged(belief: Belief) -> bool:
    return not isinstance(belief, Fit) or bool(belief.agreed)


def of(
    model: Model, belief: Belief, data: Data, weights: Tensor, recommended: bool
) -> list[UserWarning]:
    """The warnings that apply to this fit.

    Only the `recommended` method revises the noise, and has weights that mark outliers.
    """
    discounted, fitted = weights < 0.5, residuals.of(model, belief, data, weights)
    discount, noise = discounts.most(discounted), learnt_noise.exact(model, belief)
    if fitted:
        noise = noise or (recommended and learnt_noise.unmeasured_zeros(fitted)) or ""
        noise = noise or learnt_noise.uneven(fitted)
    if recommended:
        designs = data.designs[0, :, : model.space.dim]
        discount = discount or discounts.side_by_side(designs, discounted)
        discount = discount or (fitted and discounts.trend(fitted)) or discounts.many(discounted)
        noise = noise or learnt_noise.revised(belief)
        noise = noise or learnt_noise.overdispersed(model, belief, data)
    # With few observations, separate modes are usual, and the next designs will tell them apart.
    # So are two levels of the noise, one with outliers and one without. The display has both.
    enough = len(data) >= 3 * belief.points(2).shape[-1] + 2
    bound = posterior_shape.piled(model, belief)
    found = [
        (ConvergenceWarning, not converged(belief) and _NOT_CONVERGED),
        (PosteriorWarning, bound or (is_truncated(model, belief) and _TRUNCATED)),
        (PosteriorWarning, enough and posterior_shape.modes(model, belief, NAMES.values())),
        (DiscountWarning, discount),
        (NoiseWarning, noise),
        (NoiseWarning, fitted and learnt_noise.runs(fitted)),
        (InfluenceWarning, fitted and influence.of(model, fitted)),
    ]
    return [kind(text) for kind, text in found if text]


def remarks(model: Model, belief: Belief, warnings: list[UserWarning]) -> str:
    """What a displayed experiment says: the warnings, and what is worth knowing besides."""
    found = [*map(str, warnings), posterior_shape.modes(model, belief)]
    return " ".join(filter(None, dict.fromkeys([*found, learnt_noise.form(belief)])))
