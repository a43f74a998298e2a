"""The usual robust likelihoods, as baselines for a comparison (docs/compare.md)."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist
from torch.distributions import Distribution

from gboed_core import checks
from gboed_core.beyond.smc.noise import NoiseFactor, has_fixed_noise
from gboed_core.beyond.smc.sampler import SMC
from gboed_core.losses import Loss
from gboed_core.models import Model
from gboed_core.numerics import exp, is_normal, noise_sd
from gboed_core.randomness import Random
from gboed_core.study.methods import Method

FLIP_RATES = tuple(1 - (1 - (k + 0.5) / 8) ** (1 / 10) for k in range(8))
"""Eight equally likely values, at the quantiles of Beta(1, 10). They run from 0.6% to 24%."""


def robust_baseline(model: Model, design: Any = None, df: float = 4.0) -> Method:
    """Bayes' rule with the usual robust likelihood and the model's own prior, for `compare`.

    Gaussian noise becomes Student's t of unknown scale. If the model states the noise sd, the scale
    is that sd times a log-normal factor, which lies between 1/7 and 7 with probability 0.95. If a
    parameter sets the noise, that parameter is the scale. A binary outcome is instead reversed at
    an unknown lapse rate, whose prior is Beta(1, 10).

    `compare` predicts with the model's own kind of outcome: a Gaussian whose sd is the fitted
    scale, or an answer that is never reversed. The parameter metrics are therefore the fairer ones.

    Parameters
    ----------
    model : Model
        The model that is given to `compare`.
    design : optional
        How designs are chosen, as for `Method`.
    df : float
        The degrees of freedom of Student's t.

    Returns
    -------
    Method
        An entry for the `methods` of `compare`.

    Raises
    ------
    ValueError
        If the outcome is neither one Gaussian number nor binary, or `df` is not above zero.

    Examples
    --------
    >>> from gboed_core.study.baselines import robust_baseline
    >>> robust_baseline(gb.LinearRegression(), design="random").loss
    StudentLikelihood(omega=1.0, df=4.0)
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be a model, such as LinearRegression(), not {model!r}")
    outcome = model.outcome(model.prior.points(2), model.space.sample(2, Random("probe")))
    if isinstance(outcome, dist.Bernoulli):
        return Method(LapseLikelihood(), design, inference=SMC())
    if not is_normal(outcome):
        raise ValueError(
            "the baseline needs one Gaussian number or a binary outcome, not a "
            f"{type(outcome).__name__}"
        )
    noise = LogNormalFactor() if has_fixed_noise(model) else False
    return Method(StudentLikelihood(df=df), design, inference=SMC(noise=noise))


@dataclass(frozen=True)
class StudentLikelihood(Loss):
    """The log loss of Student's t, whose centre and scale are a Gaussian outcome's mean and sd."""

    df: float = 4.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive("df", self.df)

    def __call__(self, outcome: Distribution, y: Tensor) -> Tensor:
        if not is_normal(outcome):
            raise ValueError(f"the outcome must be Gaussian, not a {type(outcome).__name__}")
        df, scale = self.df, noise_sd(outcome)
        constant = math.lgamma(df / 2) - math.lgamma((df + 1) / 2) + math.log(df * math.pi) / 2
        z = (y - outcome.loc) / scale
        return (df + 1) / 2 * (1 + z * z / df).log() + (scale.log() + constant)


@dataclass(frozen=True)
class LogNormalFactor(NoiseFactor):
    """The log of the factor on the stated noise is N(0, 1)."""

    def factor(self, u: Tensor) -> Tensor:
        return exp(u)


@dataclass(frozen=True)
class LapseLikelihood(Loss):
    """The log loss of a binary outcome that is reversed at one of the `FLIP_RATES`."""

    def __call__(self, outcome: Distribution, y: Tensor) -> Tensor:
        return -_log_flipped(_probability(outcome, y), sum(FLIP_RATES) / len(FLIP_RATES))

    def cases(self, outcome: Distribution, y: Tensor) -> list[Tensor]:
        probability = _probability(outcome, y)
        return [self.omega * _log_flipped(probability, rate) for rate in FLIP_RATES]


def _probability(outcome: Distribution, y: Tensor) -> Tensor:
    if not isinstance(outcome, dist.Bernoulli):
        raise ValueError(f"the outcome must be binary, not a {type(outcome).__name__}")
    return torch.where(y == 1, outcome.probs, 1 - outcome.probs)


def _log_flipped(probability: Tensor, rate: float) -> Tensor:
    return ((1 - 2 * rate) * probability + rate).log()
