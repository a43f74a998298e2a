"""The paper's design search: Bayesian optimisation with GP-UCB (its Appendix E.6 and E.7)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from gboed_core.randomness import Random
from gboed_core.search import Utility, best
from gboed_core.spaces import Box


@dataclass(frozen=True)
class GPUCB:
    """`batch` uniform designs, then `rounds` more batches found by L-BFGS on mean + λ · sd.

    The design chosen has the highest *estimate* of all those evaluated. The Gaussian process has
    zero mean and a Matérn 5/2 kernel on the first `coordinates` coordinates (None: all of them).
    λ is `exploration`.
    """

    lengthscale: float
    variance: float
    exploration: float
    rounds: int
    batch: int = 500
    noise_sd: float = 0.2
    coordinates: int | None = None

    def __call__(self, utility: Utility, rng: Random) -> tuple[Tensor, float]:
        box = utility.model.space
        if not isinstance(box, Box):
            raise ValueError("GPUCB needs a Box of designs: use GridSearch for candidates")
        rng = rng.to(torch.float64)
        designs = box.sample(self.batch, rng)
        values = utility(designs).double()
        for _ in range(self.rounds):
            more = self._climb(self.posterior(designs, values), box, rng)
            designs, values = torch.cat([designs, more]), torch.cat([values, utility(more)])
        return best(designs, values)

    def kernel(self, a: Tensor, b: Tensor) -> Tensor:
        a, b = a[:, : self.coordinates], b[:, : self.coordinates]
        squared = a.square().sum(1)[:, None] + b.square().sum(1) - 2 * a @ b.T
        r = math.sqrt(5) / self.lengthscale * squared.clamp_min(1e-20).sqrt()
        return self.variance * (1 + r + r * r / 3) * torch.exp(-r)

    def posterior(
        self, designs: Tensor, values: Tensor, inducing: int = 128
    ) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        """The process's mean and sd as a function of new designs.

        It is expressed through at most `inducing` of the designs, so thousands of evaluations cost
        little. At the paper's long lengthscales that loses nothing that can be measured.
        """
        anchors = designs[:: math.ceil(len(designs) / inducing)]
        if designs[:, : self.coordinates].shape[1] == 1:  # On a line, far fewer even ones do.
            ends = designs[:, 0].min(), designs[:, 0].max()
            anchors = torch.linspace(*ends, min(inducing, 32), dtype=designs.dtype)[:, None]
        identity = torch.eye(len(anchors), dtype=designs.dtype)
        gram = self.kernel(anchors, anchors) + 1e-9 * self.variance * identity
        whiten = torch.linalg.cholesky(gram).inverse().T
        features = self.kernel(designs, anchors) @ whiten
        covariance = (identity + features.T @ features / self.noise_sd**2).inverse()
        weights = covariance @ features.T @ values / self.noise_sd**2

        def predict(new: Tensor) -> tuple[Tensor, Tensor]:
            phi = self.kernel(new, anchors) @ whiten
            explained = (phi @ (identity - covariance) * phi).sum(1)
            return phi @ weights, (self.variance - explained).clamp_min(1e-12).sqrt()

        return predict

    def _climb(
        self, predict: Callable[[Tensor], tuple[Tensor, Tensor]], box: Box, rng: Random
    ) -> Tensor:
        """Move uniform starts uphill together. A sigmoid keeps them inside the box."""
        free = rng.uniform(self.batch, box.dim).logit().requires_grad_()
        optimiser = torch.optim.LBFGS([free], max_eval=20)

        def objective() -> Tensor:
            optimiser.zero_grad()
            mean, sd = predict(torch.lerp(box.low, box.high, free.sigmoid()))
            negative = -(mean + self.exploration * sd).sum()
            negative.backward()
            return negative.detach()

        optimiser.step(objective)
        return torch.lerp(box.low, box.high, free.detach().sigmoid())
