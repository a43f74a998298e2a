"""What a fit has learnt about the noise, and what to say if the model had it wrong."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch import distributions as dist

from gboed_core.beliefs import Belief
from gboed_core.beyond.moments import base
from gboed_core.beyond.smc.fit import Fit, noise_factors, with_noise
from gboed_core.beyond.smc.noise import NoiseForm
from gboed_core.experiment import summaries
from gboed_core.experiment.models.noise import FLOOR, NAMES
from gboed_core.experiment.residuals import Residuals, listed, ranks
from gboed_core.inference import Data
from gboed_core.models import Model

if TYPE_CHECKING:
    from pandas import DataFrame


@torch.no_grad()
def at(model: Model, belief: Belief, designs: Tensor) -> DataFrame:
    """The median and the central 90% interval of the noise sd at each design."""
    from pandas import DataFrame

    model, belief = with_noise(model, belief)
    theta, levels, rows = belief.points(1024), {"median": 0.5, "lower": 0.05, "upper": 0.95}, []
    for block in designs.split(64):
        outcome = model.outcome(theta, block)
        if outcome.event_shape:
            raise ValueError("noise_at needs a scalar outcome: see predict for a vector's sds")
        try:
            sd = outcome.stddev.double()
        except NotImplementedError:
            raise ValueError(f"torch knows no sd of a {type(outcome).__name__} outcome") from None
        rows.append(sd.nanquantile(sd.new_tensor([*levels.values()]), 1).T)
    index = summaries.columns("design", designs)
    values = dict(zip(levels, torch.cat(rows).T.numpy(), strict=True))
    return DataFrame(index | values).set_index([*index])


def form(belief: Belief) -> str:
    """What to say if the noise has probably been found to grow with the mean."""
    if not isinstance(belief, Fit) or belief.noise is None:
        return ""
    prior = belief.noise_prior
    if not isinstance(prior, NoiseForm) or (belief.noise > 0).double().mean() < 0.9:
        return ""
    return (
        f"The noise grows with the mean. The parameter named noise is its sd at a mean of "
        f"{prior.typical:g}, and noise_at() gives it elsewhere."
    )


def runs(residuals: Residuals) -> str:
    """What to say if neighbouring residuals are alike, as they are about a curve that is wrong.

    The statistic is the serial correlation of their normal scores, in the order of a coordinate of
    the design or of the mean. Like that of `uneven`, it is averaged over the draws.
    """
    n = len(residuals.z)
    if n < 10 or residuals.z.square().mean() < 0.4:  # Far below the noise, runs do no harm.
        return ""
    scores = torch.special.ndtri(ranks(residuals.z))
    scores = scores / scores.square().mean(0).sqrt()
    found = {}
    for name, x in residuals.covariates.items():
        ordered = scores[x.argsort(stable=True)]
        found[name] = float((ordered[1:] * ordered[:-1]).sum(0).mean()) / math.sqrt(n)
    name = max(found, key=lambda k: found[k])
    if not found[name] > 2.3 + math.log(len(found)) / 4:
        return ""
    return (
        f"In the order of {name}, the observations lie above and below the fit in long runs. So "
        "the curve does not fit, or the errors are not independent. The fit takes that for noise, "
        "and the parameters may be far off: see plot_fit()."
    )


def exact(model: Model, belief: Belief) -> str:
    """What to say if a learnt noise has shrunk to about its floor."""
    now = model.parameters(belief.points(64))
    for name in now.keys() & NAMES.values():
        before = model.parameters(model.prior.points(256))[name]
        if now[name].median() < 10 * FLOOR * before.median():
            return (
                f"The curve passes exactly through so many observations that {name} is next to "
                "zero, so the intervals are far too narrow for measurements. State the noise, or "
                "leave out values that were not measured, or give zeros as censored."
            )
    return ""


def unmeasured_zeros(residuals: Residuals) -> str:
    """What to say if several outcomes are zero where the mean must be, as before a dose."""
    rows = residuals.rows[((residuals.mean == 0) & (residuals.z == 0)).all(1)]
    if len(rows) < 3:
        return ""
    return (
        f"Rows {listed(rows)} are exactly zero where the curve is zero too. They say nothing about "
        "the curve, but they make the noise seem small, so that good observations may be taken for "
        "outliers. Leave them out."
    )


def uneven(residuals: Residuals) -> str:
    """What to say if the residuals' size follows the mean, or a coordinate of the design.

    This is Klotz's rank test of scale, so neither outliers nor the level of the noise affect it.
    Its statistic is standard normal at a draw from the posterior, and is averaged over the draws.
    """
    n = len(residuals.z)
    if n < 10:
        return ""
    scores = torch.special.ndtri((1 + ranks(residuals.z.abs())) / 2).square()
    scores = (scores - scores.mean(0)) / scores.std(0)
    found = {
        name: float((x @ scores).mean() / x.norm().clamp_min(1e-9))
        for name, x in residuals.covariates.items()
    }
    name = max(found, key=lambda k: abs(found[k]))
    if not abs(found[name]) > 2.6 + math.log(len(found)) / 4:
        return ""
    return (
        f"The scatter {'grows' if found[name] > 0 else 'shrinks'} with {name}, more than the "
        "model's noise does. Good observations may then be taken for outliers, and the intervals "
        "may be wrong. Give the noise another form, as CurveModel's noise= can, or model the log "
        "of the outcome. Check too that the curve fits: see plot_fit()."
    )


def revised(belief: Belief) -> str:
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
def overdispersed(model: Model, belief: Belief, data: Data) -> str:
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
