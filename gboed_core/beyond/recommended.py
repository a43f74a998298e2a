"""The method that we recommend, and the exact protocol under any loss (docs/beyond.md).

A surprising observation has three explanations: it is an outlier, the prior is too narrow, or the
noise is larger than stated. A robust loss alone allows only the first, and so discards inliers. The
recommended method allows all three, with `UnknownOutliers`, a `ScaleMixturePrior` and a factor on
the noise. Each leaves its own pattern in the data, so the posterior can tell them apart.
"""

import torch
from torch import distributions as dist

from gboed_core.beliefs import Gaussian
from gboed_core.beyond.design.pattern_search import PatternSearch
from gboed_core.beyond.estimators.information import Pairwise
from gboed_core.beyond.estimators.quadrature import Quadrature
from gboed_core.beyond.losses import outliers
from gboed_core.beyond.losses.calibration import calibrated
from gboed_core.beyond.losses.density_scores import DensityPower
from gboed_core.beyond.moments import has_moments
from gboed_core.beyond.smc.checked import CheckedSMC
from gboed_core.beyond.smc.noise import has_fixed_noise
from gboed_core.eig import Estimator, NestedMonteCarlo
from gboed_core.inference import Conjugate, Inference
from gboed_core.loop import Method
from gboed_core.losses import Loss, NegativeLogLikelihood
from gboed_core.models import LinearRegression, Model
from gboed_core.randomness import Random
from gboed_core.search import GridSearch, RandomSearch, Search
from gboed_core.spaces import Box

INFLATION_PROBABILITY = 0.1
"""The probability that the recommended method gives to the prior's being too narrow."""
COARSE_QUADRATURE = Quadrature(256, max_nodes=40)
"""Fine enough to rank the designs of a Gaussian outcome."""


@torch.no_grad()
def recommended(model: Model, loss: Loss | None = None) -> Method:
    """The recommended method. With a `loss`: its Gibbs posterior under the model's own prior.

    The recommended method and Bayes' rule design by `Information`, and any other loss by its own
    Gibbs EIG. An outcome whose moments torch does not know gets a calibrated `DensityPower` as its
    loss, and the best of a few designs by nested Monte Carlo.
    """
    if not isinstance(loss, Loss | None):
        raise TypeError(f"loss must be a Loss, such as NegativeLogLikelihood(), not {loss!r}")
    rng = Random("probe")
    outcome = model.outcome(model.prior.sample(8, rng), model.space.sample(8, rng))
    known, gaussian = has_moments(outcome), isinstance(outcome, dist.Normal)

    estimator: Estimator = NestedMonteCarlo(1024, 128, share="all")
    if known and isinstance(loss, NegativeLogLikelihood | None):
        estimator = Pairwise()
    elif gaussian:
        estimator = COARSE_QUADRATURE
    elif isinstance(outcome, dist.Bernoulli | dist.Categorical):
        estimator = Quadrature()
    search: Search = PatternSearch()
    if not known:
        wide = isinstance(model.space, Box) and model.space.dim > 1
        search = RandomSearch(128) if wide else GridSearch(49)

    if loss is None:
        robust = outliers.supports(outcome)
        loss = outliers.UnknownOutliers() if robust else calibrated(model, DensityPower())
        sampler = CheckedSMC(
            inflation_probability=INFLATION_PROBABILITY, noise=has_fixed_noise(model)
        )
        return Method(loss, sampler, estimator, search, None if known else NegativeLogLikelihood())
    linear = isinstance(model, LinearRegression) and isinstance(model.prior, Gaussian)
    inference: Inference = Conjugate() if linear and gaussian and loss.quadratic else CheckedSMC()
    return Method(loss, inference, estimator, search)
