"""A loss's influence on θ, relative to that of the likelihood.

Move θ a little, and compare the change in ω ℓ with the change in −log p. Averaged over data that
the model itself simulates, their ratio gives a learning rate. At an observation actually made, it
gives the weight that the observation has had.
"""

import copy

import torch
from torch import Tensor

from gboed_core import checks
from gboed_core.beliefs import Belief
from gboed_core.inference import Data
from gboed_core.losses import Loss, NegativeLogLikelihood, WeightedScoreMatching
from gboed_core.models import Model
from gboed_core.numerics import draw, log_likelihood
from gboed_core.randomness import Random


@torch.no_grad()
def calibrated(model: Model, loss: Loss) -> Loss:
    """Choose ω so that a loss carries as much information as the likelihood, if the model is right.

    That is ω E[∇²ℓ] = E[∇²(−log p)], averaged over the prior, uniform designs and directions in θ
    (compare Holmes and Walker, 2017). For a proper scoring rule E[∇²ℓ] = E[∇ℓ ∇(−log p)ᵀ], so first
    differences suffice. No data are used.

    Parameters
    ----------
    model : Model
        The model to simulate from.
    loss : Loss
        Its own ω is ignored. An IMQ weight is taken with the γ and c of the first experiment.

    Returns
    -------
    Loss
        A copy with the new ω. The amplitude of an IMQ weight is set to 1.

    Raises
    ------
    ValueError
        If no positive ω fits, because the loss does not favour the θ that the likelihood does.

    Examples
    --------
    Score matching with fixed noise gets σ² / 2.

    >>> loss = gb.calibrated(gb.LinearRegression(sigma=2), gb.ScoreMatching())
    >>> round(loss.omega, 3)
    2.0
    """
    unit = _changed(loss, omega=1.0)
    if isinstance(unit, WeightedScoreMatching):
        unit = _changed(unit, amplitude=1.0)
    rng, totals = Random("calibration"), torch.zeros(2, dtype=torch.float64)
    size = 0.02  # Cut until log p changes little, so that the differences are derivatives.
    for _ in range(16):
        theta, designs = model.prior.sample(256, rng), model.space.sample(32, rng)
        outcome = model.outcome(theta, designs)
        y, tuned = draw(outcome, rng), unit.tuned(outcome, 1)
        gibbs, bayes = _differences(model, tuned, theta, designs, y, size, rng)
        while bayes.square().mean() > 0.1**2 and size > 1e-9:
            size /= 2
            gibbs, bayes = _differences(model, tuned, theta, designs, y, size, rng)
        totals += torch.stack([(bayes * bayes).sum(), (gibbs * bayes).sum()]) / size**2
    omega = float(totals[0] / totals[1])
    if not 0 < omega < torch.inf:
        raise ValueError(f"{loss} does not favour the θ that the likelihood does, so no omega fits")
    return _changed(unit, omega=omega)


@torch.no_grad()
def observation_weights(model: Model, loss: Loss, belief: Belief, data: Data) -> Tensor:
    """The influence of each observation on θ, as a share of that under Bayes' rule: (R, t).

    The share is cut to [0, 1] at each of the belief's points, then averaged. It is 1 under Bayes'
    rule, ω under a power likelihood, and near 0 for an observation that the loss has discounted.
    An observation that says nothing about θ gets 1.
    """
    if loss == NegativeLogLikelihood():
        return torch.ones(data.designs.shape[:2], dtype=torch.float64)
    theta, weights = belief.points(256).double(), []
    theta = theta.expand(len(data.designs), -1, -1)
    for designs, y in zip(data.designs.split(32, 1), data.outcomes.split(32, 1), strict=True):
        rng, tuned = Random("weights"), loss.tuned(model.outcome(theta, designs), len(data))
        differences = [
            _differences(model, tuned, theta, designs, y.unsqueeze(2), 1e-5, rng) for _ in range(3)
        ]
        gibbs, bayes = (torch.stack(each) for each in zip(*differences, strict=True))
        full = (bayes * bayes).sum(0)
        weights.append(torch.where(full == 0, 1, (gibbs * bayes).sum(0) / full).clamp(0, 1))
    result = torch.cat(weights, dim=1).nanmean(-1)
    if result.isnan().any():
        raise checks.NotFiniteError("the loss gave NaN or infinity, so there are no weights")
    return result


def _differences(
    model: Model, loss: Loss, theta: Tensor, designs: Tensor, y: Tensor, size: float, rng: Random
) -> tuple[Tensor, Tensor]:
    """The changes in −ω ℓ and in log p across a random step of `size` prior sds at each θ."""
    step = size * model.prior.points(256).std(-2) * rng.normal(*theta.shape[-2:])
    ahead, behind = model.outcome(theta + step, designs), model.outcome(theta - step, designs)
    return (
        loss.log_gibbs(ahead, y) - loss.log_gibbs(behind, y),
        log_likelihood(ahead, y) - log_likelihood(behind, y),
    )


def _changed(loss: Loss, **values: float) -> Loss:
    """A copy with these values. `dataclasses.replace` would lose what a subclass's __init__ set."""
    other = copy.copy(loss)
    vars(other).update(values)
    return other
