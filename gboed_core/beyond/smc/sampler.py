"""The Gibbs posterior by tempered sequential Monte Carlo, for all replications at once.

Particles drawn from the prior pass through π(θ) · exp(−λ ω Σ_i ℓ_i) as λ rises from 0 to 1. Each
stage reweights them, resamples, and moves them by Metropolis steps (Del Moral, Doucet and Jasra,
2006). Every fit starts again from the prior. So each observation counts once, their order does not
matter, and a mode that early data made unlikely can return when later data support it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce

import torch
from torch import Tensor

from gboed_core import checks
from gboed_core.beliefs import Belief, Particles
from gboed_core.beyond.smc.state import LOG_ZERO, SMCState
from gboed_core.inference import Data
from gboed_core.losses import Loss, NegativeLogLikelihood
from gboed_core.models import Model
from gboed_core.numerics import exp
from gboed_core.randomness import Random

MAX_STAGES = 500
TOO_FAR = (
    f"the posterior was not reached in {MAX_STAGES} stages: the data lie too far from anything "
    "that the prior predicts. Check their units, or widen the prior"
)


@dataclass(frozen=True)
class SMC:
    """Each stage raises λ until the effective sample size is half of the `particles`.

    It then makes 4 more Metropolis steps than there are parameters. The previous belief serves only
    to tune an adaptive loss.
    """

    particles: int = 1024

    def __post_init__(self) -> None:
        object.__setattr__(self, "particles", checks.count("particles", self.particles, least=16))

    @torch.no_grad()
    def __call__(
        self, model: Model, loss: Loss, previous: Belief, data: Data, rng: Random
    ) -> Particles:
        if rng.batch_shape != data.designs.shape[:1]:
            raise ValueError(f"rng must hold one stream for each of {len(data.designs)} histories")
        blocks = map(Data, data.designs.to(rng.dtype).split(32, 1), data.outcomes.split(32, 1))
        terms = [(block, block.tune(model, loss, previous, len(data), rng)) for block in blocks]

        def log_gibbs(theta: Tensor) -> Tensor:
            totals: Tensor | float = 0.0
            for block, tuned in terms:
                cases = tuned.cases(*block.under(model, theta))
                totals = torch.stack([case.sum(1) for case in cases]) + totals
            return reduce(torch.logaddexp, torch.as_tensor(totals))  # up to a constant

        def evaluate(points: Tensor) -> SMCState:
            return SMCState.of(points, model.prior.log_prob(points.mT), log_gibbs(points.mT))

        theta = model.prior.sample(64, rng)
        refuse_undefined(model, data, theta, log_gibbs(theta))
        state = evaluate(model.prior.sample(self.particles, rng).mT)
        if not (state.log_increment > LOG_ZERO).any(-1).all():
            raise checks.NotFiniteError("the loss is infinite at every draw from the prior")

        remaining = state.points.new_ones(len(data.designs), 1)
        for _ in range(MAX_STAGES):
            rise, weights = temper(state.log_increment, remaining)
            moved = _move(_resample(state, weights, rng), 1 - remaining + rise, evaluate, rng)
            # A replication that has reached λ = 1 waits, so that it does not depend on its batch.
            state = moved.where(remaining > 0, state)
            remaining = remaining - rise
            if not remaining.any():
                return Particles(state.points.mT)
        raise checks.NotFiniteError(TOO_FAR)


def refuse_undefined(model: Model, data: Data, theta: Tensor, log_gibbs: Tensor) -> None:
    """Check −ω Σ ℓ (R, n) at some draws θ (R, n, p) from the prior.

    It may be NaN where the model itself gives the data no density, as where it overflows, and such
    values of θ get no weight. NaN anywhere else, or for much of the prior, is a mistake.
    """
    undefined = ~(log_gibbs < math.inf)
    if not undefined.any():
        return
    log_likelihood = data.log_gibbs(model, NegativeLogLikelihood(), theta).sum(1)
    if (undefined & (log_likelihood > LOG_ZERO)).any():
        raise checks.NotFiniteError("the loss gave NaN or −infinity at a draw from the prior")
    if log_likelihood.isnan().double().mean() > 0.25:
        raise checks.NotFiniteError(
            "the model gave NaN at over a quarter of the draws from the prior: bound the prior, or "
            "check the designs"
        )


def _move(
    state: SMCState, power: Tensor, evaluate: Callable[[Tensor], SMCState], rng: Random
) -> SMCState:
    """Differential evolution (ter Braak, 2006): step along the difference of two particles.

    Differences have the posterior's shape. A whole one carries a particle from one mode to another,
    and a small part of one explores a mode, so the lengths are spread over that range. Half of the
    steps leave some coordinates alone, for when one parameter is known and another is not.
    """
    p, n = state.points.shape[1:]
    differences, u = state.points - state.points.roll(1, -1), rng.uniform(2 * p + 2, n)
    differences = differences + 0.02 * differences.abs().mean(-1, keepdim=True) * (u[:, :p] - 0.5)
    length = exp((3 + math.log(p) / 2) * (0.15 - u[:, -1:]).clamp_max(0))
    changed = (u[:, p:-2] + 0.6).floor().maximum(u[:, -2:-1].round())
    steps, moves = differences * length * changed, 4 + p
    for k, threshold in enumerate(rng.uniform(moves, n).log().unbind(1)):
        step = steps.roll(2 + k * (n - 3) // moves, -1)  # Never a particle's own difference.
        proposal = evaluate(state.points.add(step, alpha=(-1) ** k))
        state = proposal.where(threshold < proposal.log_ratio(state, power), state)
    return state


def temper(log_gibbs: Tensor, remaining: Tensor) -> tuple[Tensor, Tensor]:
    """The rise in λ (R, 1) that halves the effective sample size, and its weights (R, n)."""
    target = (log_gibbs > LOG_ZERO).sum(-1, keepdim=True) / 2
    centred = log_gibbs - log_gibbs.amax(-1, keepdim=True)

    def enough(rise: Tensor) -> Tensor:
        weights = exp(rise * centred)
        return weights.sum(-1, keepdim=True) ** 2 >= target * weights.square().sum(-1, keepdim=True)

    rise = remaining * 2.0**-64
    for halvings in (32, 16, 8, 4, 2, 1, 0.5, 0.25, 0.125):
        rise = torch.where(enough(rise * 2**halvings), rise * 2**halvings, rise)
    rise = torch.where(enough(remaining), remaining, rise)
    return rise, exp(rise * centred)


def _resample(state: SMCState, weights: Tensor, rng: Random) -> SMCState:
    """Systematic resampling, then a shuffle, so that neighbours are not copies of each other."""
    n, running = weights.shape[-1], weights.double().cumsum(-1)
    positions = (torch.arange(n) + rng.uniform(1).double()) / n
    chosen = torch.searchsorted(running, positions * running[:, -1:])[:, _shuffle(n)]
    return state.take(chosen)


@cache
def _shuffle(n: int) -> Tensor:
    return Random("shuffle").uniform(n).argsort(stable=True)
