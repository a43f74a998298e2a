"""The nested estimator's value, noise and all, from a few hundred of its 10,000 outer draws.

The paper takes the highest of thousands of independent estimates, so their noise helps to choose
its designs, and a faster estimator must keep that noise. It has three sources:

1. **The M inner draws.** Each design has its own, as in the paper.
2. **The few outer draws of θ and y with the most extreme noise** ε = (y − μ) / σ, whose importance
   weights can outweigh all the rest. Of N draws, the number beyond |ε| is a Poisson process of rate
   one in Γ = 2N Φ(−|ε|). So the extremes can be drawn first, with no need of the others.
3. **The other outer draws.** Their sum is nearly Gaussian. Its mean and variance come from a grid
   in ε, each node standing for as many draws as fall near it.

Where σ depends on θ, the weights can also hang on a few values of θ. The grid has too few of those,
so such designs get the paper's estimator itself.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Normal

from gboed_core import marginal
from gboed_core.beliefs import Belief
from gboed_core.eig import EIG, NestedMonteCarlo
from gboed_core.losses import Loss, NegativeLogLikelihood
from gboed_core.models import Model
from gboed_core.numerics import BLOCK, log_mean_exp, noise_sd
from gboed_core.randomness import Random

EXTREMES, EXPECTED = 16, 10.0
"""Draws with Γ < EXPECTED count as extreme. There are seldom more than EXTREMES of them."""

LEAST_SHARE = 0.1
"""The effective share of the draws of θ, at ε = 0, below which the grid does not serve."""


class ExtremeDraw(NamedTuple):
    """The most extreme outer draw of each design: its θ (D, p), Γ (D,) and the sign of ε (D,)."""

    theta: Tensor
    gamma: Tensor
    sign: Tensor


@dataclass(frozen=True)
class SurrogateEstimator:
    """Distributed nearly as `NestedMonteCarlo(n_outer, n_inner, weighted)`, for Gaussian outcomes.

    The grid has `pairs` values of θ, each at +ε and −ε. With `represents`, a design has the most
    extreme draw that so many designs would have had among them.
    """

    n_outer: int = 10_000
    n_inner: int = 100
    weighted: bool = True
    pairs: int = 512
    represents: float = 1.0

    def __call__(
        self, model: Model, loss: Loss, belief: Belief, designs: Tensor, step: int, rng: Random
    ) -> EIG:
        blocks = designs.split(max(1, BLOCK // (2 * self.pairs)))
        eig = EIG.join(self.given(None, model, loss, belief, xi, step, rng) for xi in blocks)
        if (few := eig.ess < LEAST_SHARE * self.n_outer).any():
            whole = NestedMonteCarlo(self.n_outer, self.n_inner)
            eig.value[few], eig.stderr[few], _ = whole(model, loss, belief, designs[few], step, rng)
        return eig

    @torch.inference_mode()
    def given(
        self,
        extreme_draw: ExtremeDraw | None,
        model: Model,
        loss: Loss,
        belief: Belief,
        designs: Tensor,
        step: int,
        rng: Random,
    ) -> EIG:
        """The estimates, where each design's most extreme draw may be known already.

        Their `ess` is what θ alone would leave of the outer draws, if ε were always 0.
        """
        d, k, designs = len(designs), EXTREMES, designs.unsqueeze(1)
        theta = belief.sample(d * (k + self.n_inner), rng).unflatten(0, (d, -1))
        gaps, signs = rng.uniform(2, d, k)
        gaps, signs = -gaps.log(), signs - 0.5
        gaps[:, 0] /= self.represents
        if extreme_draw is not None:
            theta[:, 0], gaps[:, 0], signs[:, 0] = extreme_draw
        own = model.outcome(theta, designs)
        shared = model.outcome(belief.sample(self.pairs, rng), designs)
        assert isinstance(own, Normal) and isinstance(shared, Normal)
        loss = loss.tuned(shared, step)

        nodes, draws = _grid(2 * self.pairs, self.n_outer, EXPECTED)
        counts = gaps.cumsum(1).clamp_max(EXPECTED)
        noise = torch.cat([self._noise(counts).copysign(signs), nodes.expand(d, -1)], 1)
        draws = torch.cat([counts < EXPECTED, draws.expand(d, -1)], 1)
        outer = _joined(_part(own, slice(k)), shared)
        y = torch.addcmul(outer.loc, outer.scale, noise.unsqueeze(1))
        log_gibbs = loss.log_gibbs(outer, y).squeeze(1)
        weights = self._weights(loss, log_gibbs, noise_sd(outer).squeeze(1), noise, draws, 1)
        inner = _part(own, slice(k, None))
        gains = log_gibbs - marginal.interpolated(loss, inner, y.squeeze(1), weights)[0]

        value = (weights * gains).sum(1)
        spread = weights[:, k:] * (gains[:, k:] - value[:, None])
        stderr = (spread * spread / draws[:, k:]).sum(1).sqrt()
        ess = torch.full_like(value, self.n_outer)
        if self._weighs(loss) and (sd := noise_sd(shared)).shape[-1] > 1:
            share = torch.softmax(loss.log_gibbs(shared, shared.loc) + sd.log(), -1)
            ess /= self.pairs * share.square().sum((1, 2))
        return EIG(value + stderr * rng.normal(d), stderr, ess)

    @torch.inference_mode()
    def forecast(
        self, extreme_draw: ExtremeDraw, outcome: Normal, top: Tensor, loss: Loss, step: int
    ) -> Tensor:
        """A rough estimate for each design, given its most extreme draw, whose mean is `top` (D,).

        It puts the model's mean at two points, one sd to either side of its average over the
        draws of `outcome` (D, n). σ must be fixed. Designs lie along the last axis in memory.
        """
        centre = outcome.loc.mean(1)
        sd = (outcome.loc - centre[:, None]).square_().mean(1).sqrt_()
        atoms, sigma = torch.stack([centre - sd, centre + sd]), noise_sd(outcome).squeeze()
        inner = Normal(atoms.T, sigma, validate_args=False)
        loss = loss.tuned(inner, step)
        nodes, draws = _grid(4, self.n_outer, 1.0)
        extreme = self._noise(extreme_draw.gamma.clamp_max(1.0)).copysign(extreme_draw.sign)
        # By symmetry, the outcomes of one atom serve for both.
        noise = torch.cat([extreme[None], nodes[:, None].expand(-1, len(sd))])
        draws = torch.cat([extreme_draw.gamma[None] < 1, draws[:, None].expand(-1, len(sd))])
        loc = torch.cat([top[None], atoms[1].expand(len(nodes), -1)])
        y = torch.addcmul(loc, noise, sigma).unsqueeze(-1)
        log_gibbs = loss.log_gibbs(Normal(loc.unsqueeze(-1), sigma, validate_args=False), y)[..., 0]
        weights = self._weights(loss, log_gibbs, sigma, noise, draws, 0)
        return (weights * (log_gibbs - log_mean_exp(loss.log_gibbs(inner, y))[0])).sum(0)

    def _weighs(self, loss: Loss) -> bool:
        return self.weighted and loss != NegativeLogLikelihood()

    def _noise(self, counts: Tensor) -> Tensor:
        return torch.special.ndtri(counts / (2 * self.n_outer))

    def _weights(
        self, loss: Loss, log_gibbs: Tensor, sd: Tensor, noise: Tensor, draws: Tensor, axis: int
    ) -> Tensor:
        """Z_i ∝ exp(−ω ℓ) / p(y), times the number of draws that each term stands for."""
        if self._weighs(loss):
            ratio = torch.addcmul(log_gibbs + sd.log(), noise, noise, value=0.5)
            ratio.masked_fill_(draws == 0, -torch.inf)
            draws = draws * ratio.sub_(ratio.amax(axis, keepdim=True)).clamp_min_(-60).exp_()
        return draws / draws.sum(axis, keepdim=True)


@cache
def _grid(n: int, n_outer: int, expected: float) -> tuple[Tensor, Tensor]:
    """n even nodes in ε, short of the extremes, as [+ε, −ε], and the draws that each stands for."""
    reach = -torch.special.ndtri(torch.tensor(expected / (2 * n_outer)))
    half = (torch.arange(n // 2) + 0.5) * (2 * reach / n)
    nodes = torch.cat([half, -half])
    return nodes, (n_outer - expected) * torch.softmax(-nodes * nodes / 2, 0)


def _part(outcome: Normal, draws: slice) -> Normal:
    return Normal(outcome.loc[..., draws], outcome.scale[..., draws], validate_args=False)


def _joined(extremes: Normal, shared: Normal) -> Normal:
    """The extremes, then the shared draws twice: once for each sign of ε."""
    parts, sd = (extremes, shared, shared), noise_sd(shared)
    if sd.shape[-1] > 1:
        sd = torch.cat([part.scale for part in parts], -1)
    return Normal(torch.cat([part.loc for part in parts], -1), sd, validate_args=False)
