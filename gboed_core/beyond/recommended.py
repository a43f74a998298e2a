"""The method that we recommend, and the exact protocol under any loss (docs/beyond.md).

A surprising observation has three explanations: it is an outlier, the prior is too narrow, or the
noise is larger than stated. A robust loss alone allows only the first, and so discards inliers. The
recommended method allows all three, with `UnknownOutliers`, a `ScaleMixturePrior` and a factor on
the noise. Each leaves its own pattern in the data, so the posterior can tell them apart.
"""

import torch
from torch import distributions as dist

from gboed_core._support.inheritance import unaltered
from gboed_core.beyond.design.pattern_search import PatternSearch
from gboed_core.beyond.estimators.information import Pairwise
from gboed_core.beyond.estimators.quadrature import Quadrature
from gboed_core.beyond.losses import outliers
from gboed_core.beyond.losses.calibration import calibrated
from gboed_core.beyond.losses.density_scores import DensityPower
from gboed_core.beyond.moments import has_moments
from gboed_core.beyond.smc.noise import has_fixed_noise
from gboed_core.beyond.smc.sampler import SMC
from gboed_core.eig import Estimator, NestedMonteCarlo
from gboed_core.inference import Conjugate, Inference, is_conjugate
from gboed_core.loop import Method
from gboed_core.losses import Loss, NegativeLogLikelihood
from gboed_core.models import Model
from gboed_core.numerics import is_normal
from gboed_core.randomness import Random
from gboed_core.search import GridSearch, RandomSearch, Search
from gboed_core.spaces import Box

OUTLIER_LOSS = outliers.UnknownOutliers(
    rate_prior=((0.15, 0.03, False), (0.17, 0.2, False), (0.08, 0.3, True))
)
"""Probably no outliers; or else a rare one, many on both sides, or many on one side.

More probability for one side would let noise that is larger than stated pass for such outliers.
"""
INFLATION_PROBABILITY = 0.1
"""The probability that the recommended method gives to the prior's being too narrow."""
COARSE_QUADRATURE = Quadrature(256, max_nodes=40)
"""Fine enough to rank the designs of a Gaussian outcome."""
SMOOTH_MONTE_CARLO = NestedMonteCarlo(1024, 128, share="all")
"""For any other outcome. All the designs share their draws."""


@torch.no_grad()
def recommended(model: Model, loss: Loss | None = None) -> Method:
    """The recommended method. With a `loss`: its Gibbs posterior under the model's own prior.

    The recommended method and Bayes' rule design by `Information`, and any other loss by its own
    Gibbs EIG. An outcome whose moments torch does not know gets a calibrated `DensityPower` as its
    loss, and the best of a few designs by nested Monte Carlo.
    """
    if not isinstance(loss, Loss | None):
        raise TypeError(f"loss must be a Loss, such as NegativeLogLikelihood(), not {loss!r}")
    outcome = _example_outcome(model)
    known = has_moments(outcome)
    by_information = known and (loss is None or unaltered(loss, NegativeLogLikelihood))
    estimator = Pairwise() if by_information else gibbs_estimator(model)
    search: Search = PatternSearch()
    if not known:
        wide = isinstance(model.space, Box) and model.space.dim > 1
        search = RandomSearch(128) if wide else GridSearch(49)

    if loss is None:
        robust = outliers.supports(outcome)
        loss = OUTLIER_LOSS if robust else calibrated(model, DensityPower())
        noise = getattr(model, "noise_prior", None) or has_fixed_noise(model)
        sampler = SMC(inflation_probability=INFLATION_PROBABILITY, noise=noise)
        return Method(loss, sampler, estimator, search, None if known else NegativeLogLikelihood())
    inference: Inference = Conjugate() if is_conjugate(model, loss) else SMC()
    return Method(loss, inference, estimator, search)


def gibbs_estimator(model: Model) -> Estimator:
    """An estimator of any loss's Gibbs EIG that is smooth in the design, and quick."""
    outcome = _example_outcome(model)
    if is_normal(outcome):
        return COARSE_QUADRATURE
    if isinstance(outcome, dist.Bernoulli | dist.Categorical):
        return Quadrature()
    return SMOOTH_MONTE_CARLO


@torch.no_grad()
def _example_outcome(model: Model) -> dist.Distribution:
    rng = Random("probe")
    return model.outcome(model.prior.sample(8, rng), model.space.sample(8, rng))
