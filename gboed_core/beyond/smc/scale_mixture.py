"""A heavy-tailed version of a prior, for when that prior may be too narrow."""

import torch
from torch import Tensor

from gboed_core._support.inheritance import unaltered
from gboed_core.beliefs import Belief, Gaussian
from gboed_core.numerics import log_mean_exp
from gboed_core.randomness import Random


class ScaleMixturePrior(Belief):
    """A mixture of `prior` and two copies of it that are inflated about its mean.

    The copies are 2 and 10 times as wide, and share the `inflation_probability` in the ratio 4 : 1.
    Data that agree with each other, far from the prior, move the weight to an inflated copy.
    """

    def __init__(self, prior: Belief, inflation_probability: float) -> None:
        self.prior, self.inflation_probability = prior, inflation_probability
        self.centre = prior.points(1024).mean(-2, keepdim=True)
        self.shares = torch.tensor(
            [1 - inflation_probability, 0.8 * inflation_probability, 0.2 * inflation_probability],
            dtype=torch.float64,
        )
        self.scales = torch.tensor([1.0, 2.0, 10.0], dtype=torch.float64)

    def sample(self, n: int, rng: Random) -> Tensor:
        copy = torch.bucketize(rng.uniform(n).double(), self.shares.cumsum(0))
        scale, centre = self.scales.to(rng.dtype)[copy, None], self.centre.to(rng.dtype)
        return (self.prior.sample(n, rng) - centre) * scale + centre

    def log_prob(self, theta: Tensor) -> Tensor:
        if isinstance(self.prior, Gaussian) and unaltered(self.prior, Gaussian):
            # One evaluation serves every copy.
            peak = self.prior.log_peak.to(theta.dtype)
            drop = self.prior.log_prob(theta) - peak
            copies = [peak + drop / s**2 for s in self.scales.tolist()]
        else:
            centre = self.centre.to(theta.dtype)
            shrunk = torch.cat([centre + (theta - centre) / s for s in self.scales], -2)
            copies = [*self.prior.log_prob(shrunk).nan_to_num(-1e30, -1e30, -1e30).chunk(3, -1)]
        log_shares = (len(copies) * self.shares).log() - theta.shape[-1] * self.scales.log()
        terms = torch.stack(copies, dim=-2) + log_shares.to(theta.dtype)[:, None]
        return log_mean_exp(terms.mT)[0]
