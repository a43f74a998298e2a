"""Two estimators of the Gibbs EIG that adapt their proposals, and report both of its bounds.

Draw θ₀ from the belief π, y from a proposal q, and θ₁, …, θ_M from a proposal r(θ | y). With
g = exp(−ω ℓ) and v_j = π(θ_j) g(θ_j, y) / r(θ_j | y), and averages weighted by g(θ₀, y) / q,

    E[log g(θ₀, y) − log mean(v₀, …, v_M)]  ≤  EIG  ≤  E[log g(θ₀, y) − log mean(v₁, …, v_M)].

Both are exact when r is the Gibbs posterior, and both close in on the EIG as M grows. The paper's
estimator is the right-hand side, with the model as q and the belief as r. See docs/eig.md.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from gboed_core import checks, diagnostics
from gboed_core.beliefs import Belief
from gboed_core.beyond import moments
from gboed_core.beyond.estimators import outcome_proposal
from gboed_core.beyond.estimators.posterior_proposal import MixtureRegression, clusters
from gboed_core.eig import BoundedEIG
from gboed_core.losses import Loss
from gboed_core.models import Model
from gboed_core.numerics import BLOCK, log_mean_exp
from gboed_core.randomness import Random

GROUP = 32
"""Outer draws that share their inner draws, where those come from the belief."""
PILOT = 32 * GROUP
"""Outer draws by which r and M are chosen. Twice as many teach q."""


class Pairs:
    """Draws θ (n, p) with an outcome each: y (n, ...), its log weight, and −ω ℓ there."""

    def __init__(self, target: Target, theta: Tensor, rng: Random) -> None:
        outcome = target.model.outcome(theta, target.design)
        y, self.log_weights = outcome_proposal.propose(target.shape, target.loss, outcome, rng)
        self.theta, self.y, self.log_gibbs = theta, y[0], target.loss.log_gibbs(outcome, y)[0]


Inner = Callable[[Pairs, int, Random], tuple[Tensor, Tensor]]
"""From n pairs and M to log v₀ (n,) and log mean(v₁, …, v_M) (n,)."""
Training = Callable[[int, int], tuple[Tensor, Tensor]]
"""From n and k to the draws of θ (n, p) that all designs learn from, and k clusters of them."""


class Choice(NamedTuple):
    """A proposal r, its number of draws, and the gap that they left between the bounds."""

    inner: Inner
    m: int
    gap: float


class Target:
    """The pseudo-joint at one design (1, dim), with its loss tuned and its q learnt."""

    def __init__(
        self, model: Model, loss: Loss, belief: Belief, design: Tensor, step: int, rng: Random
    ) -> None:
        self.model, self.belief, self.design = model, belief, design
        self.outcome = model.outcome(belief.sample(2 * PILOT, rng), design)
        self.loss = loss.tuned(self.outcome, step)
        self.shape: outcome_proposal.ScaleMixture | None = None
        few = model.outcome(belief.sample(8, rng), design)
        if diagnostics.missed_mass(self.loss, few, step) < math.inf:
            self.shape = outcome_proposal.learn(self.loss, self.outcome, rng)

    def from_belief(self, pairs: Pairs, m: int, rng: Random) -> tuple[Tensor, Tensor]:
        """r is the belief. The model's outcome under an inner draw then serves a whole group."""
        y = pairs.y.unflatten(0, (-1, GROUP)).transpose(0, 1)[:, :, None, None]
        theta = self.belief.sample(y.shape[1] * m, rng).unflatten(0, (-1, m))
        inner = self.model.outcome(theta, self.design.expand(len(theta), 1, -1))
        return pairs.log_gibbs, _log_mean(self.loss.log_gibbs(inner, y))[..., 0].T.flatten()

    def from_mixture(
        self,
        mixture: MixtureRegression,
        features: Callable[[Tensor], Tensor],
        pairs: Pairs,
        m: int,
        rng: Random,
    ) -> tuple[Tensor, Tensor]:
        """r is the mixture. A θ at which the model fails is one that the belief rules out."""
        theta, log_r = mixture.draw(features(pairs.y), pairs.theta, m, rng)
        log_ratio = self.belief.log_prob(theta.flatten(0, 1)).view_as(log_r) - log_r
        inner = self.model.outcome(theta[:, 1:].flatten(0, 1), self.design)
        log_gibbs = self.loss.log_gibbs(inner, pairs.y.repeat_interleave(m, 0)[None]).view(-1, m)
        log_v = (log_gibbs + log_ratio[:, 1:]).nan_to_num(-math.inf)
        return pairs.log_gibbs + log_ratio[:, 0], _log_mean(log_v)

    def terms(self, inner: Inner, n: int, m: int, rng: Random) -> Tensor:
        """The log weight, the lower term and the upper term of n outer draws or so: (3, n)."""
        width = max(self.outcome.event_shape.numel(), 4)
        rows, blocks = GROUP * max(1, 2 * BLOCK // (GROUP * (m + 1) * width)), []
        outer, others = rng.child("outer"), rng.child("inner")
        for theta in self.belief.sample(GROUP * math.ceil(n / GROUP), outer).split(rows):
            pairs = Pairs(self, theta, outer)
            own, log_mean = inner(pairs, m, others)
            with_own = torch.logaddexp(own, log_mean + math.log(m)) - math.log(m + 1)
            gains = pairs.log_gibbs - torch.stack([with_own, log_mean])
            gains = gains.where(pairs.log_weights > -math.inf, 0.0)
            blocks.append(torch.cat([pairs.log_weights[None], gains]))
        return torch.cat(blocks, dim=1)

    def gap(self, inner: Inner, m: int, rng: Random) -> float:
        """The distance between the bounds in a pilot run, plus two standard errors."""
        log_weights, lower, upper = self.terms(inner, PILOT, m, rng)
        weights = log_weights.softmax(0)
        gaps = upper - lower
        mean = weights @ gaps
        return float((mean + 2 * (weights * (gaps - mean)).norm()).nan_to_num(math.inf))


@dataclass(frozen=True)
class WideProposal:
    """Nested Monte Carlo with outcomes drawn as widely as exp(−ω ℓ) is spread.

    It is for a loss with heavier tails than the model, or a small ω. Where the mass is infinite,
    outcomes come from the model, as in the paper. M grows until a pilot run finds the bounds within
    `tolerance` nats, or until it reaches `max_inner`. The value is midway between the bounds, and
    `stderr` is the larger of their standard errors. All designs have the same random numbers.
    """

    n_outer: int = 40_000
    max_inner: int = 2048
    tolerance: float = 0.02

    advice: ClassVar[str] = "Use estimator=VariationalEIG()."

    def __post_init__(self) -> None:
        object.__setattr__(self, "n_outer", checks.count("n_outer", self.n_outer, least=8 * GROUP))
        object.__setattr__(self, "max_inner", checks.count("max_inner", self.max_inner))
        checks.positive("tolerance", self.tolerance)

    @torch.no_grad()
    def __call__(
        self, model: Model, loss: Loss, belief: Belief, designs: Tensor, step: int, rng: Random
    ) -> BoundedEIG:
        rng = rng.to(torch.float64)
        training, rows = cache(partial(_training, belief, rng)), []
        for design in designs.double().split(1):
            target = Target(model, loss, belief, design, step, rng.child("target"))
            inner, m, _ = self._choose(target, training, rng)
            rows.append(_summary(target.terms(inner, self.n_outer, m, rng.child("estimate"))))
        return BoundedEIG.of(rows)

    def check(
        self, eig: BoundedEIG, loss: Loss, outcome: Distribution, step: int
    ) -> Iterator[Warning]:
        infinite = diagnostics.missed_mass(loss, outcome, step) == math.inf
        advice = "No proposal here suits this loss and outcome: raise n_outer, or change ω."
        missed = math.inf if infinite else 0.0
        return diagnostics.review(eig, self.n_outer, loss, missed, (advice, self.advice))

    def _choose(self, target: Target, training: Training, rng: Random) -> Choice:
        """r and M at one design."""
        return self._enough(target, target.from_belief, 16, self.max_inner, rng)

    def _enough(self, target: Target, inner: Inner, m: int, most: int, rng: Random) -> Choice:
        """The first M from m upwards that meets the tolerance. The gap falls about as 1 / M."""
        m = min(m, most)
        while (gap := target.gap(inner, m, rng.child("pilot", m))) > self.tolerance and m < most:
            m = math.ceil(min(most, 8 * m, 1.3 * m * gap / self.tolerance))
        return Choice(inner, m, gap)


@dataclass(frozen=True)
class VariationalEIG(WideProposal):
    """`WideProposal`, with inner draws from a learnt approximation to the Gibbs posterior.

    It is for informative designs: a vague prior, little noise, or a vector outcome. Three proposals
    are tried in order of cost, until one meets the `tolerance`: a Gaussian regression of θ on y,
    the belief itself, and a mixture of `components` regressions. The designs share the `n_training`
    draws of θ and the partition of them that EM starts from, and each has its own coefficients.

    Draws from the belief are cheap, so 16 of them count as one against `max_inner`. A belief with
    no density, such as an experiment's particles, has only that proposal.
    """

    max_inner: int = 128
    components: int = 32
    n_training: int = 8192

    advice = "Raise max_inner or components, or take the lower bound."

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "components", checks.count("components", self.components))
        n = checks.count("n_training", self.n_training, least=8 * self.components)
        object.__setattr__(self, "n_training", n)

    def _choose(self, target: Target, training: Training, rng: Random) -> Choice:
        return min(self._tried(target, training, rng), key=lambda choice: choice.gap)

    def _tried(self, target: Target, training: Training, rng: Random) -> Iterator[Choice]:
        plain, most = target.from_belief, self.max_inner
        if not _has_density(target.belief, rng):
            yield self._enough(target, plain, 16, 16 * most, rng)
            return
        pairs = Pairs(target, training(self.n_training, 1)[0], rng.child("outcomes"))
        features = _features(target.outcome, pairs.y)

        def learnt(k: int) -> Inner:
            groups, weights = training(self.n_training, k)[1], pairs.log_weights.softmax(0)
            mixture = MixtureRegression.fit(features(pairs.y), pairs.theta, weights, groups)
            return partial(target.from_mixture, mixture, features)

        for inner, least, limit in (
            (lambda: learnt(1), 2, most // 8 + 1),
            (lambda: plain, 64, 4 * most),
            (lambda: learnt(self.components), 16, most),
            (lambda: plain, 16 * most, 16 * most),
        ):
            yield (choice := self._enough(target, inner(), least, limit, rng))
            if choice.gap <= self.tolerance:
                return


def _training(belief: Belief, rng: Random, n: int, k: int) -> tuple[Tensor, Tensor]:
    theta = belief.sample(n, rng.child("training"))
    return theta, clusters(theta, k) if k > 1 else theta.new_ones(1, n)


def _has_density(belief: Belief, rng: Random) -> bool:
    try:
        belief.log_prob(belief.sample(1, rng.child("density")))
    except NotImplementedError:
        return False
    return True


def _features(outcome: Distribution, y: Tensor) -> Callable[[Tensor], Tensor]:
    """The map from outcomes like these to regressors (n, E): on the real line, and winsorised."""

    def on_line(y: Tensor) -> Tensor:
        return moments.to_line(moments.base(outcome), y.double())[0].reshape(len(y), -1)

    low, high = on_line(y[:PILOT]).quantile(torch.tensor([0.005, 0.995]).double(), dim=0)
    return lambda y: on_line(y).clamp(2 * low - high, 2 * high - low)


def _log_mean(x: Tensor) -> Tensor:
    """log mean exp over the last axis, where all the terms may be zero."""
    return log_mean_exp(x.clamp_min(-1e300))[0]


def _summary(terms: Tensor) -> tuple[Tensor, ...]:
    """One row of a `BoundedEIG`. Groups are independent, so the standard errors come from them."""
    weights, gains = terms[:1].softmax(-1), terms[1:]
    bounds = (weights * gains).sum(-1, keepdim=True)
    errors = (weights * (gains - bounds)).unflatten(1, (-1, GROUP)).sum(-1).norm(dim=-1)
    ess, k = weights.norm(dim=-1) ** -2, diagnostics.pareto_k(weights)
    return bounds.mean(0), errors.amax(0, keepdim=True), ess, bounds[0], bounds[1], k
