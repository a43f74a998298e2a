"""The Gibbs expected information gain, by nested Monte Carlo (the paper's Theorem 1).

With θ_i ~ π, y_i ~ p(y | θ_i, ξ) and M further draws θ_j ~ π,

    U(ξ) = Σ_i Z_i · (−ω ℓ_{θ_i}(ξ, y_i) − log (1/M) Σ_j exp(−ω ℓ_{θ_j}(ξ, y_i))).

The weights Z_i sum to one, so U estimates the Gibbs EIG divided by the mass of the pseudo-joint,
∫ π̃(y | ξ) dy. That ratio is what the paper's experiments maximise, and what this library returns.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from gboed_core import checks, diagnostics, marginal
from gboed_core.beliefs import Belief
from gboed_core.diagnostics import LowESSWarning as LowESSWarning
from gboed_core.losses import Loss, NegativeLogLikelihood
from gboed_core.models import Model
from gboed_core.numerics import BLOCK, draw, is_normal, log_likelihood, noise_sd
from gboed_core.randomness import Random


class EIG(NamedTuple):
    """Estimates of the EIG. Each field has shape (n,), with a value for each design.

    Attributes
    ----------
    value : Tensor
        The estimate, in nats.
    stderr : Tensor
        Its Monte Carlo standard error, which does not include any bias.
    ess : Tensor
        The effective sample size of the importance weights.

    Examples
    --------
    >>> value, stderr, ess = gb.bayesian_eig(gb.LinearRegression(), [0, 1, 2])
    >>> value.shape
    torch.Size([3])
    """

    value: Tensor
    stderr: Tensor
    ess: Tensor

    @staticmethod
    def join(blocks: Iterable[EIG]) -> EIG:
        """Join blocks of designs, refusing any value that is not finite."""
        eig = EIG(*(torch.cat(field) for field in zip(*blocks, strict=True)))
        bad = (~eig.value.isfinite()).nonzero()
        if len(bad):
            raise checks.NotFiniteError(
                f"the loss gave NaN or infinity at designs[{int(bad[0])}], so there is no EIG"
            )
        return eig


class BoundedEIG(EIG):
    """An `EIG` with estimates of two bounds. It still unpacks as `value, stderr, ess`.

    Attributes
    ----------
    lower, upper : Tensor
        The bounds at each design. They hold in expectation, so allow for `stderr`.
    pareto_k : Tensor
        One number: the largest Pareto shape found among the designs' importance weights. Above
        0.7, the weights are too heavy-tailed to trust.

    Examples
    --------
    >>> eig = gb.bayesian_eig(gb.LinearRegression(), [2])
    >>> bool(eig.lower < eig.upper)
    True
    """

    lower: Tensor
    upper: Tensor
    pareto_k: Tensor
    _make: Any = EIG._make  # So `_replace` gives a plain `EIG`, without the bounds.

    @staticmethod
    def of(rows: Iterable[tuple[Tensor, ...]]) -> BoundedEIG:
        """Join blocks of (value, stderr, ess, lower, upper, k̂), and keep the largest k̂."""
        columns = [torch.cat(field).double() for field in zip(*rows, strict=True)]
        eig = BoundedEIG(*EIG.join([EIG(*columns[:3])]))
        eig.lower, eig.upper, eig.pareto_k = columns[3], columns[4], columns[5].max()
        return eig


class Estimator(Protocol):
    """Estimates the Gibbs EIG of designs (D, dim) under one belief, for experiment `step`.

    If it has a `check` like that of `NestedMonteCarlo`, `gibbs_eig` issues the warnings from it.
    """

    def __call__(
        self, model: Model, loss: Loss, belief: Belief, designs: Tensor, step: int, rng: Random
    ) -> EIG: ...


def self_normalised_weights(log_gibbs: Tensor, log_likelihood: Tensor) -> Tensor:
    """Z_i ∝ exp(−ω ℓ_i) / p(y_i | θ_i, ξ), summing to one over the last axis (Appendix B.2)."""
    return torch.softmax(log_gibbs - log_likelihood, dim=-1)


@dataclass(frozen=True)
class NestedMonteCarlo:
    """The paper's estimator (Theorem 1). All N outer draws of a design share its M inner draws.

    The standard error adds the variance from the outer draws to that from the inner ones. It
    leaves out the upward bias of a finite M, and is too small when the weights have collapsed.

    Parameters
    ----------
    n_outer, n_inner : int
        N and M.
    weighted : bool
        False sets Z_i = 1/N, the variant of Appendix B.3.
    share : {"nothing", "outer", "all"}
        What the designs have in common: nothing as in the paper, the outer draws of θ, or all
        their random numbers, which gives a smooth curve.
    interpolate : bool
        For a Gaussian outcome, interpolate the inner sum in y. False forces the double sum.
    bounds : bool
        Also estimate a lower bound; the estimate itself is an upper one. `gibbs_eig` always does.

    Raises
    ------
    ValueError
        If N or M is not a positive whole number, or `share` is unknown.

    Examples
    --------
    >>> smooth = gb.NestedMonteCarlo(n_outer=2000, share="all")
    >>> eig = gb.bayesian_eig(gb.LinearRegression(), [0, 1, 2], estimator=smooth)
    >>> int(eig.value.argmax())
    2
    """

    n_outer: int = 10_000
    n_inner: int = 100
    weighted: bool = True
    share: Literal["nothing", "outer", "all"] = "nothing"
    interpolate: bool = True
    bounds: bool = False

    def __post_init__(self) -> None:
        for name in ("n_outer", "n_inner"):
            object.__setattr__(self, name, checks.count(name, getattr(self, name)))
        checks.one_of("share", self.share, "nothing", "outer", "all")

    @torch.no_grad()
    def __call__(
        self, model: Model, loss: Loss, belief: Belief, designs: Tensor, step: int, rng: Random
    ) -> EIG:
        if self.share == "all":
            rng = rng.child("common")
        shared = None if self.share == "nothing" else belief.sample(self.n_outer, rng)
        size = 4 * BLOCK if shared is None else BLOCK  # Fresh draws take more calls a block.
        blocks = designs.unsqueeze(1).split(max(1, size // max(self.n_outer, 16 * self.n_inner)))
        rows = (self._block(model, loss, belief, xi, step, rng, shared) for xi in blocks)
        return BoundedEIG.of(rows) if self.bounds else EIG.join(EIG(*row) for row in rows)

    def check(self, eig: EIG, loss: Loss, outcome: Distribution, step: int) -> Iterable[Warning]:
        if isinstance(eig, BoundedEIG):
            missed = diagnostics.missed_mass(loss, outcome, step) if self.weighted else 0.0
            advice = "Use WideProposal() or Quadrature() as estimator.", "Use VariationalEIG()."
            yield from diagnostics.review(eig, self.n_outer, loss, missed, *advice)

    def _block(
        self,
        model: Model,
        loss: Loss,
        belief: Belief,
        designs: Tensor,
        step: int,
        rng: Random,
        theta: Tensor | None,
    ) -> tuple[Tensor, ...]:
        common = self.share == "all"
        if common:
            rng = rng.child("block")

        def afresh(n: int) -> Tensor:
            return belief.sample(len(designs) * n, rng).unflatten(0, (-1, n))

        outer = model.outcome(afresh(self.n_outer) if theta is None else theta, designs)
        others = belief.sample(self.n_inner, rng) if common else afresh(self.n_inner)
        inner = model.outcome(others, designs)
        y = draw(outer, rng, common)
        loss = loss.tuned(outer, step)

        log_gibbs = loss.log_gibbs(outer, y).squeeze(1)
        if self.weighted and loss != NegativeLogLikelihood():
            weights = self_normalised_weights(log_gibbs, log_likelihood(outer, y).squeeze(1))
        else:
            weights = torch.full_like(log_gibbs, 1 / self.n_outer)
        if self.interpolate and is_normal(inner):
            log_marginal, shares = marginal.interpolated(loss, inner, y.squeeze(1), weights)
        else:
            log_marginal, shares = marginal.direct(loss, inner, y.squeeze(1), weights)

        terms = (log_gibbs - log_marginal).mul_(weights)
        value = terms.sum(-1)
        outer_error = terms.addcmul_(weights, value[:, None], value=-1).norm(dim=-1)
        inner_error = (shares - 1 / self.n_inner).norm(dim=-1)
        eig = EIG(value, outer_error.hypot(inner_error), weights.norm(dim=-1) ** -2)
        if not self.bounds:
            return eig
        # The lower bound makes θ_i one more inner draw. In place and by NumPy, that is quick.
        ratio = log_marginal.sub_(log_gibbs).clamp_max_(80).numpy()
        np.exp(ratio, out=ratio)  # The inner mean, over θ_i's own term.
        ratio *= self.n_inner / (self.n_inner + 1)
        ratio += 1 / (self.n_inner + 1)
        lower = torch.from_numpy(-np.einsum("dn,dn->d", np.log(ratio, out=ratio), weights.numpy()))
        return *eig, lower, value, diagnostics.pareto_k(weights[eig.ess.argmin(), None])


def gibbs_eig(
    model: Model,
    loss: Loss,
    designs: object,
    n_outer: int = 10_000,
    n_inner: int = 100,
    seed: int = 0,
    *,
    belief: Belief | None = None,
    step: int = 1,
    estimator: Estimator | None = None,
) -> EIG:
    """Estimate the Gibbs EIG of each design, divided by the pseudo-joint's mass (Theorem 1).

    Parameters
    ----------
    model : Model
        The prior and the likelihood.
    loss : Loss
        The loss, with its learning rate ω.
    designs : array_like
        Of shape (n, dim), or (n,) if dim is 1. A table's columns are matched by name.
    n_outer, n_inner : int
        The paper's N and M. They are ignored if an `estimator` is given.
    seed : int
        The seed of the Monte Carlo draws.
    belief : Belief, optional
        The distribution of θ, such as an experiment's `belief`. By default, the model's prior.
    step : int
        The experiment's number, from 1, for a loss whose c decays.
    estimator : optional
        `NestedMonteCarlo` (the default), `Quadrature`, `WideProposal` or `VariationalEIG`.

    Returns
    -------
    EIG
        The `value` in nats, `stderr` and `ess` of each design. A Monte Carlo estimator gives a
        `~gboed_core.eig.BoundedEIG`, which also has `lower` and `upper` bounds.

    Raises
    ------
    TypeError
        If `loss` is not a `Loss`.
    ValueError
        If the designs or the belief do not fit the model, or the loss gives NaN or infinity.

    Warns
    -----
    EIGWarning
        If the estimate may be far off.

    Examples
    --------
    >>> model, loss = gb.LinearRegression(), gb.ScoreMatching(omega=0.5)
    >>> eig = gb.gibbs_eig(model, loss, [0, 2], estimator=gb.Quadrature())
    >>> eig.value.numpy().round(1)
    array([0.3, 0.9])
    """
    if not isinstance(loss, Loss):
        raise TypeError(f"loss must be a Loss, such as NegativeLogLikelihood(), not {loss!r}")
    xi = checks.rows("designs", designs, model.space.dim, model.space.names)
    step = checks.count("step", step)
    belief = model.prior if belief is None else belief
    model, estimator = belief.adjust(model), estimator or NestedMonteCarlo(n_outer, n_inner)
    if isinstance(estimator, NestedMonteCarlo):
        object.__setattr__(estimator := copy(estimator), "bounds", True)  # It may be a subclass.
    rng = Random(checks.count("seed", seed, least=0), tabulated=True)
    if _single_precision_suffices(model, loss, belief, xi, step):
        rng = rng.to(torch.float32)
    eig = estimator(model, loss, belief, xi, step, rng)
    if check := getattr(estimator, "check", None):
        worst = model.outcome(belief.sample(8, Random("pilot")), xi[eig.ess.argmin(), None])
        for warning in check(eig, loss, worst, step):
            warnings.warn(warning, stacklevel=2)
    return eig if isinstance(eig, BoundedEIG) else EIG(*(field.double() for field in eig))


def bayesian_eig(
    model: Model,
    designs: object,
    n_outer: int = 10_000,
    n_inner: int = 100,
    seed: int = 0,
    *,
    belief: Belief | None = None,
    estimator: Estimator | None = None,
) -> EIG:
    """Estimate the Bayesian EIG: the Gibbs EIG of the negative log-likelihood at ω = 1.

    Parameters
    ----------
    model : Model
        The prior and the likelihood.
    designs : array_like
        Of shape (n, dim), or (n,) if dim is 1. A table's columns are matched by name.
    n_outer, n_inner : int
        The paper's N and M. They are ignored if an `estimator` is given.
    seed : int
        The seed of the Monte Carlo draws.
    belief : Belief, optional
        The distribution of θ, such as an experiment's `belief`. By default, the model's prior.
    estimator : optional
        `NestedMonteCarlo` (the default), `Quadrature`, `WideProposal` or `VariationalEIG`.

    Returns
    -------
    EIG
        The `value` in nats, `stderr` and `ess` of each design, as from `gibbs_eig`.

    Raises
    ------
    ValueError
        If the designs or the belief do not fit the model, or the estimate is not finite.

    Warns
    -----
    EIGWarning
        If the estimate may be far off.

    Examples
    --------
    The exact value at ξ = 2 is ½ log(2 + ξ²) = 0.896.

    >>> eig = gb.bayesian_eig(gb.LinearRegression(), [2], n_inner=2000)
    >>> eig.value.numpy().round(1)
    array([0.9])
    """
    loss = NegativeLogLikelihood()
    return gibbs_eig(
        model, loss, designs, n_outer, n_inner, seed, belief=belief, estimator=estimator
    )


def _single_precision_suffices(
    model: Model, loss: Loss, belief: Belief, designs: Tensor, step: int
) -> bool:
    """Judge from a few draws whether float32 rounding stays far below the Monte Carlo error."""
    rng, expected = Random("pilot"), model.prior.sample(1, Random("pilot")).shape[-1]
    theta = belief.sample(16, rng)
    if theta.shape != (16, expected):
        raise ValueError(f"belief must be one belief about the model's {expected} parameters")
    outcome = model.outcome(theta, designs[:: 1 + len(designs) // 1000])
    if not is_normal(outcome):
        return False
    loss = loss.tuned(outcome, step)
    size = loss.log_gibbs(outcome, draw(outcome, rng)).abs().max()
    sd = noise_sd(outcome)
    return bool(1e-4 < size < 300 and (outcome.loc.abs() < 500 * sd.minimum(loss.width(sd))).all())
