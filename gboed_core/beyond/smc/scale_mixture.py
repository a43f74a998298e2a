"""A prior that may be wrong."""

import torch
from torch import Tensor

from gboed_core.beliefs import Belief, Gaussian
from gboed_core.numerics import log_mean_exp
from gboed_core.randomness import Random


class Widened(Belief):
    """A prior that may be wrong: with probability `doubt`, it is stretched about its mean.

    It is then twice as wide, or one time in five, ten times as wide. Data that agree with each
    other, far from the prior, move the weight to a stretched copy.
    """

    def __init__(self, prior: Belief, doubt: float) -> None:
        self.prior, self.doubt = prior, doubt
        self.centre = prior.points(1024).mean(-2, keepdim=True)
        self.shares = torch.tensor([1 - doubt, 0.8 * doubt, 0.2 * doubt], dtype=torch.float64)
        self.stretches = torch.tensor([1.0, 2.0, 10.0], dtype=torch.float64)

    def sample(self, n: int, rng: Random) -> Tensor:
        copy = torch.bucketize(rng.uniform(n).double(), self.shares.cumsum(0))
        stretch, centre = self.stretches.to(rng.dtype)[copy, None], self.centre.to(rng.dtype)
        return (self.prior.sample(n, rng) - centre) * stretch + centre

    def log_prob(self, theta: Tensor) -> Tensor:
        if isinstance(self.prior, Gaussian):  # One evaluation serves every copy.
            peak = self.prior.log_peak.to(theta.dtype)
            drop = self.prior.log_prob(theta) - peak
            copies = [peak + drop / s**2 for s in self.stretches.tolist()]
        else:
            centre = self.centre.to(theta.dtype)
            shrunk = torch.cat([centre + (theta - centre) / s for s in self.stretches], -2)
            copies = [*self.prior.log_prob(shrunk).nan_to_num(-1e30, -1e30, -1e30).chunk(3, -1)]
        log_shares = (len(copies) * self.shares).log() - theta.shape[-1] * self.stretches.log()
        terms = torch.stack(copies, dim=-2) + log_shares.to(theta.dtype)[:, None]
        return log_mean_exp(terms.mT)[0]
