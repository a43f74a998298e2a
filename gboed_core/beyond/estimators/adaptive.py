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
from dataclasses import dataclass, field
from functools import cache, partial
from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution

from gboed_core import checks, diagnostics, marginal
from gboed_core.beliefs import Belief, Particles
from gboed_core.beyond import moments
from gboed_core.beyond.estimators import outcome_proposal
from gboed_core.beyond.estimators.posterior_proposal import MixtureRegression, clusters
from gboed_core.eig import BoundedEIG
from gboed_core.losses import Loss
from gboed_core.models import Model
from gboed_core.numerics import BLOCK, is_normal, log_mean_exp
from gboed_core.randomness import Random

GROUP = 256
"""Outer draws that share their inner draws, where those come from the belief."""
PILOT = 4 * GROUP
"""Outer draws by which r and M are chosen. Twice as many teach q."""


class Pairs:
    """Draws θ (n, p) with an outcome each: y (n, ...), its log weight, and −ω ℓ there."""

    def __init__(self, target: Target, theta: Tensor, rng: Random) -> None:
        outcome = target.model.outcome(theta, target.design)
        y, self.log_weights = outcome_proposal.propose(target.shape, target.loss, outcome, rng)
        self.theta, self.y, self.log_gibbs = theta, y[0], target.loss.log_gibbs(outcome, y)[0]


Inner = Callable[[Pairs, int, Random], Tensor]
"""From n pairs and M to the terms of the lower and of the upper bound, (2, n)."""
Training = Callable[[int, int], tuple[Tensor, Tensor]]
"""From n and k to the draws of θ (n, p) that all designs learn from, and k clusters of them."""


@dataclass(order=True)
class Choice:
    """The gap left between the bounds by m draws of a proposal r. A smaller one sorts first."""

    gap: float
    m: int = field(compare=False)
    inner: Inner = field(compare=False)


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

    def from_belief(self, pairs: Pairs, m: int, rng: Random) -> Tensor:
        """r is the belief. Each group then has the inner sum of the paper's estimator."""
        y, weights = pairs.y.unflatten(0, (-1, GROUP)), pairs.log_weights.view(-1, GROUP).softmax(1)
        theta = self.belief.sample(len(y) * m, rng).unflatten(0, (-1, m))
        inner = self.model.outcome(theta, self.design.expand(len(y), 1, -1))
        if is_normal(inner):
            log_mean, _ = marginal.interpolated(self.loss, inner, y, weights)
        else:
            log_mean, _ = marginal.direct(self.loss, inner, y, weights)
        with_own = pairs.log_gibbs.logaddexp(log_mean.flatten() + math.log(m)) - math.log(m + 1)
        return pairs.log_gibbs - torch.stack([with_own, log_mean.flatten()])

    def from_mixture(
        self,
        mixture: MixtureRegression,
        features: Callable[[Tensor], Tensor],
        pairs: Pairs,
        m: int,
        rng: Random,
    ) -> Tensor:
        """r is the mixture. A θ at which the model fails is one that the belief rules out.

        Given y and the M + 1 values of θ in no order, each is θ₀ with probability ∝ v_j. The mean
        of log g under those probabilities stands for log g(θ₀, y), with less variance.
        """
        rows, blocks = max(1, 4 * BLOCK // ((m + 1) * mixture.mean.numel())), []
        for own, y in zip(pairs.theta.split(rows), pairs.y.split(rows), strict=True):
            theta, log_r = mixture.draw(features(y), own, m, rng)
            log_prior = self.belief.log_prob(theta.flatten(0, 1)).view_as(log_r)
            outcome = self.model.outcome(theta.flatten(0, 1), self.design)
            log_gibbs = self.loss.log_gibbs(outcome, y.repeat_interleave(m + 1, 0)[None])
            log_gibbs = log_gibbs.view_as(log_r).nan_to_num(-1e300, neginf=-1e300)
            log_v = log_gibbs + (log_prior - log_r).nan_to_num(-1e300, neginf=-1e300)
            with_own, shares = log_mean_exp(log_v)
            log_means = torch.stack([with_own, log_mean_exp(log_v[:, 1:])[0]])
            blocks.append((shares * log_gibbs).sum(1) - log_means)
        return torch.cat(blocks, dim=1)

    def terms(self, inner: Inner, n: int, m: int, rng: Random) -> Tensor:
        """The log weight, the lower term and the upper term of n outer draws or so: (3, n)."""
        rows, blocks = GROUP * min(32, 1 + 4096 // m), []
        outer, others = rng.child("outer"), rng.child("inner")
        for theta in self.belief.sample(GROUP * math.ceil(n / GROUP), outer).split(rows):
            pairs = Pairs(self, theta, outer)
            gains = inner(pairs, m, others).where(pairs.log_weights > -math.inf, 0.0)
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

    It is for a loss with heavier tails than the model, or a small ω. Where exp(−ω ℓ) has infinite
    mass, outcomes come from the model, as in the paper. The estimate is midway between its two
    bounds, and `stderr` is the larger of their standard errors. All designs have the same random
    numbers.

    Parameters
    ----------
    n_outer : int
        N, at least 2,048.
    max_inner : int
        The largest M that a pilot run tries. If the final bounds are much further apart than the
        pilot's, the estimate is repeated with this M or with 2,048, whichever is more.
    tolerance : float
        M grows until a pilot run finds the bounds within this many nats of each other.

    Raises
    ------
    ValueError
        If an argument is out of range.

    Examples
    --------
    The exact value is ½ log(1 + ω (1 + ξ²)) = 0.112.

    >>> model, loss = gb.LinearRegression(), gb.NegativeLogLikelihood(0.05)
    >>> eig = gb.gibbs_eig(model, loss, [2], estimator=gb.WideProposal())
    >>> eig.value.numpy().round(1)
    array([0.1])
    """

    n_outer: int = 40_000
    max_inner: int = 2048
    tolerance: float = 0.03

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
            choice = self._choose(target, training, rng)
            row = self._estimate(target, choice, rng)
            if choice.gap <= self.tolerance < _gap(row) / 2:  # The pilot run missed rare outcomes.
                safest = Choice(math.inf, max(2048, self.max_inner), target.from_belief)
                row = min(row, self._estimate(target, safest, rng), key=_gap)
            rows.append(row)
        eig = BoundedEIG.of(rows)
        if isinstance(belief, Particles):
            vars(eig)["particles"] = belief.theta.shape[-2]
        return eig

    def _estimate(self, target: Target, choice: Choice, rng: Random) -> tuple[Tensor, ...]:
        return _summary(target.terms(choice.inner, self.n_outer, choice.m, rng.child("estimate")))

    def check(
        self, eig: BoundedEIG, loss: Loss, outcome: Distribution, step: int
    ) -> Iterator[Warning]:
        infinite = diagnostics.missed_mass(loss, outcome, step) == math.inf
        advice = "No proposal here suits this loss and outcome: raise n_outer, or change ω."
        missed = math.inf if infinite else 0.0
        widest = max(0.15, 2 * self.tolerance, 0.03 * float(eig.value.max()))
        yield from diagnostics.review(
            eig, self.n_outer, loss, missed, advice, self.advice, widest=widest
        )
        if (ceiling := math.log(getattr(eig, "particles", math.inf))) < eig.lower.max() + 2:
            yield diagnostics.EIGWarning(
                f"the belief is {vars(eig)['particles']} particles, which cannot show more than "
                f"{ceiling:.2f} nats. An EIG within 2 nats of that is probably too low, whatever "
                "the estimator."
            )

    def _choose(self, target: Target, training: Training, rng: Random) -> Choice:
        """r and M at one design."""
        return self._enough(target, target.from_belief, 256, self.max_inner, rng)

    def _enough(self, target: Target, inner: Inner, m: int, most: int, rng: Random) -> Choice:
        """The first M from m upwards that meets the tolerance. The gap falls about as 1 / M."""
        m = min(m, most)
        while (gap := target.gap(inner, m, rng.child("pilot", m))) > self.tolerance and m < most:
            m = math.ceil(min(most, 8 * m, 1.3 * m * gap / self.tolerance))
        return Choice(gap, m, inner)


@dataclass(frozen=True)
class VariationalEIG(WideProposal):
    """`WideProposal`, with inner draws from a learnt approximation to the Gibbs posterior.

    It is for informative designs: a vague prior, little noise, or a vector outcome. As the proposal
    for θ it tries a Gaussian regression of θ on y, and then the belief itself. If neither brings
    the bounds within three times the `tolerance`, it tries a mixture of regressions, which costs
    far more. A belief with no density, such as an experiment's particles, is its own proposal.

    Parameters
    ----------
    n_outer : int
        N, at least 2,048.
    max_inner : int
        The largest M. Draws from the belief are cheap, so 16 of them count as one.
    tolerance : float
        M grows until a pilot run finds the bounds within this many nats of each other.
    components : int
        The number of regressions in the mixture, which is fitted by EM.
    n_training : int
        The draws of θ that the regressions learn from, at least 8 a component. Designs share these
        and the partition that EM starts from, but each has coefficients of its own.

    Raises
    ------
    ValueError
        If an argument is out of range.

    Examples
    --------
    The exact value is ½ log(1 + 30² (1 + ξ²)) = 4.82.

    >>> model = gb.LinearRegression(prior_sd=30)
    >>> eig = gb.bayesian_eig(model, [4], estimator=gb.VariationalEIG())
    >>> eig.value.numpy().round(1)
    array([4.8])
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
        plain, most = target.from_belief, self.max_inner
        if not _has_density(target.belief, rng):
            return self._enough(target, plain, 256, 16 * most, rng)
        pairs = Pairs(target, training(self.n_training, 1)[0], rng.child("outcomes"))
        features = _features(target.outcome, pairs.y)

        def learnt(k: int) -> Inner:
            groups, weights = training(self.n_training, k)[1], pairs.log_weights.softmax(0)
            mixture = MixtureRegression.fit(features(pairs.y), pairs.theta, weights, groups)
            return partial(target.from_mixture, mixture, features)

        best = self._enough(target, learnt(1), 2, most // 16 + 1, rng)
        if best.gap > self.tolerance:
            best = min(best, self._enough(target, plain, 256, 16 * most, rng))
        if best.gap > 3 * self.tolerance:
            best = min(best, self._enough(target, learnt(self.components), 16, most, rng))
        return best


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


def _gap(row: tuple[Tensor, ...]) -> float:
    """The distance between the bounds in a row of `_summary`."""
    return float(row[4] - row[3])


def _summary(terms: Tensor) -> tuple[Tensor, ...]:
    """One row of a `BoundedEIG`. Groups are independent, so the standard errors come from them."""
    weights, gains = terms[:1].softmax(-1), terms[1:]
    bounds = (weights * gains).sum(-1, keepdim=True)
    errors = (weights * (gains - bounds)).unflatten(1, (-1, GROUP)).sum(-1).norm(dim=-1)
    ess, k = weights.norm(dim=-1) ** -2, diagnostics.pareto_k(weights)
    return bounds.mean(0), errors.amax(0, keepdim=True), ess, bounds[0], bounds[1], k
