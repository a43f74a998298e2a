"""The method that we recommend, and the exact protocol under any loss (docs/beyond.md).

A surprising observation has two explanations: it is bad, or the prior is. A robust loss alone knows
only the first, and discards good data whenever the truth lies far from the prior. The recommended
method allows both, with an `OutlierMixture` loss and a `Widened` prior. Bad observations disagree
with each other and a wrong prior's do not, so the evidence decides.

With few observations the evidence can be wrong, since a few outliers may happen to lie on one curve
of the model. So once some observation looks suspect, the belief is hedged: a small part of it is
the Gibbs posterior at a lower ω. That part fades as data gather.
"""

import torch
from torch import distributions as dist

from gboed_core.beliefs import Gaussian
from gboed_core.beyond.ascent import GradientSearch
from gboed_core.beyond.calibration import calibrated
from gboed_core.beyond.density_scores import DensityPower, OutlierMixture
from gboed_core.beyond.quadrature import Quadrature
from gboed_core.beyond.smc import SMC
from gboed_core.eig import Estimator, NestedMonteCarlo
from gboed_core.inference import Conjugate, Inference
from gboed_core.loop import Method
from gboed_core.losses import Loss
from gboed_core.models import LinearRegression, Model
from gboed_core.randomness import Random
from gboed_core.search import GridSearch, RandomSearch, Search
from gboed_core.spaces import Box

DOUBT = 0.1
"""The probability that the recommended method gives to the prior's being too narrow."""
LEAN = 0.99
"""How strongly it expects outliers to fall on one side, whichever that is."""
HEDGE = 15.0
"""After t observations, the cautious part of its belief has ω = t / (t + HEDGE)."""
COARSE_QUADRATURE = Quadrature(256, max_nodes=40)
"""Fine enough to rank the designs of a Gaussian outcome."""


def recommended(model: Model, loss: Loss | None = None) -> Method:
    """The recommended method. With a `loss`: its Gibbs posterior under the model's own prior.

    The recommended loss is an `OutlierMixture` for Gaussian outcomes, scalar or vector. The mixture
    would bias the fit of a skewed or discrete outcome, so those get a calibrated `DensityPower`.
    """
    if not isinstance(loss, Loss | None):
        raise TypeError(f"loss must be a Loss, such as NegativeLogLikelihood(), not {loss!r}")
    rng = Random("probe")
    outcome = model.outcome(model.prior.sample(2, rng), model.space.sample(2, rng))
    inference: Inference = SMC(doubt=DOUBT, hedge=HEDGE) if loss is None else SMC()
    estimator: Estimator = NestedMonteCarlo(1024, 128, weighted=loss is not None, share="all")
    if loss is None:
        base = outcome.base_dist if isinstance(outcome, dist.Independent) else outcome
        gaussian = isinstance(base, dist.Normal | dist.MultivariateNormal)
        loss = OutlierMixture(lean=LEAN) if gaussian else calibrated(model, DensityPower())
    elif (
        loss.quadratic and isinstance(model, LinearRegression) and isinstance(outcome, dist.Normal)
    ):
        inference = Conjugate() if isinstance(model.prior, Gaussian) else inference
    if isinstance(outcome, dist.Normal):
        estimator = COARSE_QUADRATURE
    elif isinstance(outcome, dist.Bernoulli | dist.Categorical):
        estimator = Quadrature()
    return Method(loss, inference, estimator, _search(model, outcome))


def _search(model: Model, outcome: dist.Distribution) -> Search:
    if not isinstance(model.space, Box) or model.space.dim == 1:
        return GridSearch(49)
    if not isinstance(outcome, dist.Normal):
        return RandomSearch(128)
    screen = Quadrature(32, max_nodes=16)
    if model.space.dim > 2 and _differentiable(model):
        return GradientSearch(screen=screen)
    return GradientSearch(starts=12, steps=0, screen=screen)


def _differentiable(model: Model) -> bool:
    """Does autograd see how the outcome depends on the design? Not if it goes through NumPy."""
    rng = Random("probe")
    theta, designs = model.prior.sample(2, rng), model.space.sample(2, rng).requires_grad_()
    try:
        with torch.enable_grad():
            return model.outcome(theta, designs).mean.requires_grad
    except RuntimeError:
        return False
