"""The Gibbs posterior by tempered sequential Monte Carlo, for all replications at once.

Particles drawn from the prior pass through π(θ) · exp(−λ ω Σ_i ℓ_i) as λ rises from 0 to 1. Each
stage reweights them, resamples, and moves them by Metropolis steps (Del Moral, Doucet and Jasra,
2006). Every fit starts again from the prior. So each observation counts once, their order does not
matter, and an explanation that early data made unlikely can return when later data support it.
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
from gboed_core.beyond.losses.calibration import observation_weights
from gboed_core.beyond.smc.scale_mixture import ScaleMixturePrior
from gboed_core.inference import Data
from gboed_core.losses import Loss
from gboed_core.models import Model
from gboed_core.numerics import exp
from gboed_core.randomness import Random

MAX_STAGES = 500
LOG_ZERO = -1e30
"""The log of zero density, kept finite so that arithmetic on it gives no NaN."""


@dataclass(frozen=True)
class SMC:
    """Each stage raises λ until the effective sample size is half of the `particles`.

    It then makes `moves` Metropolis steps: by default 4 more than there are parameters. With an
    `inflation_probability` above zero, the model's prior becomes a `ScaleMixturePrior`.

    The previous belief serves only to tune an adaptive loss. A loss that is NaN at a draw from the
    model's prior is an error. Further out, where a model may overflow, NaN counts as zero density.
    """

    particles: int = 1024
    moves: int | None = None
    inflation_probability: float = 0.0
    hedge: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "particles", checks.count("particles", self.particles, least=16))
        if self.moves is not None:
            object.__setattr__(self, "moves", checks.count("moves", self.moves))
        if not 0 <= self.inflation_probability < 1:
            raise ValueError(
                "inflation_probability must be at least 0 and below 1, "
                f"not {self.inflation_probability!r}"
            )
        if self.hedge is not None:
            checks.positive("hedge", self.hedge)

    @torch.no_grad()
    def __call__(
        self, model: Model, loss: Loss, previous: Belief, data: Data, rng: Random
    ) -> Particles:
        if rng.batch_shape != data.designs.shape[:1]:
            raise ValueError(f"rng must hold one stream for each of {len(data.designs)} histories")
        blocks = map(Data, data.designs.to(rng.dtype).split(32, 1), data.outcomes.split(32, 1))
        terms = [(block, block.tune(model, loss, previous, len(data), rng)) for block in blocks]
        prior = (
            ScaleMixturePrior(model.prior, self.inflation_probability)
            if self.inflation_probability
            else model.prior
        )

        def log_gibbs(theta: Tensor) -> Tensor:
            totals: Tensor | float = 0.0
            for block, tuned in terms:
                cases = tuned.cases(*block.under(model, theta))
                totals = torch.stack([case.sum(1) for case in cases]) + totals
            return reduce(torch.logaddexp, torch.as_tensor(totals))  # up to a constant

        def evaluate(theta: Tensor) -> Tensor:
            """θ (R, p, n), with two more rows: its log prior, and −ω Σ ℓ."""
            logs = torch.stack([prior.log_prob(theta.mT), log_gibbs(theta.mT)], dim=1)
            return torch.cat([theta, logs.nan_to_num(LOG_ZERO, LOG_ZERO, LOG_ZERO)], dim=1)

        if not (log_gibbs(model.prior.sample(64, rng)) < math.inf).all():
            raise checks.NotFiniteError("the loss gave NaN or −infinity at a draw from the prior")
        particles = evaluate(prior.sample(self.particles, rng).mT)
        if not (particles[:, -1] > LOG_ZERO).any(-1).all():
            raise checks.NotFiniteError("the loss is infinite at every draw from the prior")

        if self.hedge is None:
            return Particles(self._anneal(particles, 0.0, 1.0, evaluate, rng)[:, :-2].mT)
        stop = len(data) / (len(data) + self.hedge)
        cautious = self._anneal(particles, 0.0, stop, evaluate, rng.child("hedge"))
        theta = self._anneal(cautious, stop, 1.0, evaluate, rng)[:, :-2]
        weights = observation_weights(model, loss, Particles(theta.mT[:, :64]), data)
        share = 2 * (1 - weights.amin(-1)) ** 2 / (len(data) + 3)
        hedged = torch.arange(self.particles) >= self.particles * (1 - share[:, None, None])
        return Particles(torch.where(hedged, cautious[:, :-2], theta).mT)

    def _anneal(
        self,
        particles: Tensor,
        start: float,
        end: float,
        evaluate: Callable[[Tensor], Tensor],
        rng: Random,
    ) -> Tensor:
        """Carry the particles from λ = `start` to λ = `end`."""
        remaining = particles.new_full((len(particles), 1), end - start)
        for _ in range(MAX_STAGES):
            rise, weights = temper(particles[:, -1], remaining)
            power = end - remaining + rise
            moved = self._move(_resample(particles, weights, rng), power, evaluate, rng)
            # A replication that has arrived waits, so that it does not depend on its batch.
            particles = particles.lerp(moved, remaining.sign()[..., None])
            remaining = remaining - rise
            if not remaining.any():
                return particles
        raise checks.NotFiniteError(
            f"the posterior was not reached in {MAX_STAGES} stages: the data lie too far from "
            "anything that the prior predicts. Check their units, or widen the prior"
        )

    def _move(
        self, particles: Tensor, power: Tensor, evaluate: Callable[[Tensor], Tensor], rng: Random
    ) -> Tensor:
        """Differential evolution (ter Braak, 2006): step along the gap between two particles.

        Gaps have the posterior's shape. A whole gap carries a particle from one mode to another,
        and a small part of one explores a mode, so the lengths are spread over that range. Half of
        the steps leave some coordinates alone, for when one parameter is known and another is not.
        """
        theta = particles[:, :-2]
        p, n = theta.shape[1:]
        differences, u = theta - theta.roll(1, -1), rng.uniform(2 * p + 2, n)
        differences = differences + 0.02 * differences.abs().mean(-1, keepdim=True) * (
            u[:, :p] - 0.5
        )
        # Under a prior in doubt the data may point far outside it, so some steps are much longer.
        v = u[:, -1:] - (0.15 if self.inflation_probability else 0.0)
        length = exp((3 + math.log(p) / 2) * (0.15 - v).clamp_max(0)) * exp(-23 * v.clamp_max(0))
        changed = (u[:, p:-2] + 0.6).floor().maximum(u[:, -2:-1].round())
        steps, moves = differences * length * changed, self.moves or 4 + p
        for k, threshold in enumerate(rng.uniform(moves, n).log().unbind(1)):
            step = steps.roll(2 + k * (n - 3) // moves, -1)  # Never a particle's own gap.
            proposal = evaluate(particles[:, :-2].add(step, alpha=(-1) ** k))
            change = proposal[:, -2:] - particles[:, -2:]
            accept = threshold < change[:, 0] + power * change[:, 1]
            particles = particles.lerp(proposal, accept[:, None].to(particles.dtype))
        return particles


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


def _resample(particles: Tensor, weights: Tensor, rng: Random) -> Tensor:
    """Systematic resampling, then a shuffle, so that neighbours are not copies of each other."""
    n, running = weights.shape[-1], weights.double().cumsum(-1)
    positions = (torch.arange(n) + rng.uniform(1).double()) / n
    chosen = torch.searchsorted(running, positions * running[:, -1:])[:, _shuffle(n)]
    return particles.gather(-1, chosen[:, None].expand_as(particles))


@cache
def _shuffle(n: int) -> Tensor:
    return Random("shuffle").uniform(n).argsort(stable=True)
