"""Pyro's four estimators of the Bayesian EIG, with guides, each run until its CPU time is used.

All designs go in one batch, in single precision and without validation, which is Pyro at its
fastest. A guide has parameters of its own for each design. It sees y centred and whitened by 2,000
draws, and θ in units of the prior, so that one learning rate suits every problem.
"""

import math
import time
from collections.abc import Callable
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.contrib.oed import eig
from torch import Tensor, nn
from torch.distributions import Bernoulli

from gboed_core.beliefs import Gaussian
from gboed_core.beyond import moments
from gboed_core.models import Model

ELEMENTS = 2**20
"""The size of the largest array in one call of an estimator."""


class Program:
    """A model as a Pyro program at fixed designs (D, dim). Its outcome is a vector."""

    def __init__(self, model: Model, designs: Tensor) -> None:
        assert isinstance(model.prior, Gaussian)
        self.model, self.designs = model, designs.float()
        self.mean, self.sd = model.prior.mean.float(), model.prior.sd.float()
        self.y = self(self.designs.expand(2000, -1, -1))
        self.binary = isinstance(model.outcome(self.mean[None], self.designs), Bernoulli)
        self.centre, offsets = self.y.mean(0), (self.y - self.y.mean(0)).movedim(0, -1)
        self.factor = torch.linalg.cholesky(offsets @ offsets.mT / len(self.y))

    def __call__(self, designs: Tensor) -> Tensor:
        shape = designs.shape[:-1]
        with pyro.plate_stack("draws", shape):
            theta = pyro.sample("theta", dist.Normal(self.mean, self.sd).to_event(1))
            rows = theta.reshape(-1, *theta.shape[-2:]).transpose(0, 1)
            one = moments.base(self.model.outcome(rows, self.designs[:, None]))

            def back(x: Tensor) -> Tensor:
                return x[:, 0].transpose(0, 1).reshape(*shape, -1)

            if isinstance(one, Bernoulli):
                return pyro.sample("y", dist.Bernoulli(logits=back(one.logits)).to_event(1))
            return pyro.sample("y", dist.Normal(back(one.mean), back(one.stddev)).to_event(1))


class Marginal(nn.Module):
    """q(y | ξ): Bernoulli, a Gaussian for a vector, or else a mixture of five Gaussians.

    It starts from the moments or quantiles of the program's 2,000 draws.
    """

    def __init__(self, program: Program) -> None:
        super().__init__()
        self.program, (d, size) = program, program.centre.shape
        self.shift = nn.Parameter(torch.zeros(d, size))
        self.shape = nn.Parameter(torch.zeros(d, size, size))
        self.mixture = nn.Parameter(torch.zeros(3, d, 5))
        self.places = program.y[..., 0].quantile(torch.linspace(0.1, 0.9, 5), dim=0).T

    def forward(self, designs: Tensor, *labels: object) -> None:
        pyro.module("guide", self)
        centre, factor = self.program.centre, self.program.factor
        q: Any
        if self.program.binary:
            q = dist.Bernoulli(logits=centre.logit() + self.shift).to_event(1)
        elif centre.shape[1] > 1:
            mean = centre + (factor @ self.shift[..., None])[..., 0]
            q = dist.MultivariateNormal(mean, scale_tril=factor @ _triangle(self.shape))
        else:
            logits, shift, log_sd = self.mixture
            mean, sd = self.places + factor[:, 0] * shift, factor[:, 0] / 2 * log_sd.exp()
            parts = dist.Normal(mean[..., None], sd[..., None]).to_event(1)
            q = dist.MixtureSameFamily(dist.Categorical(logits=logits), parts)
        pyro.sample("y", q)


class Posterior(nn.Module):
    """q(θ | y, ξ): a Gaussian with full covariance and a mean linear in y, started at the prior.

    That holds the exact posterior of a linear model. With `hidden` units, a network of one layer
    adds to the mean and scales the sds.
    """

    def __init__(self, program: Program, hidden: int) -> None:
        super().__init__()
        self.program, self.hidden = program, hidden
        (d, size), p = program.centre.shape, len(program.mean)
        self.whiten = program.factor.inverse().mT
        self.slope = nn.Parameter(torch.zeros(d, size, p))
        self.shift = nn.Parameter(torch.zeros(d, p))
        self.shape = nn.Parameter(torch.zeros(d, p, p))
        if hidden:
            self.first = nn.Parameter(torch.randn(d, size + 1, hidden))
            self.second = nn.Parameter(torch.zeros(d, hidden, 2 * p))

    def forward(self, observed: dict[str, Tensor], designs: Tensor, *labels: object) -> None:
        pyro.module("guide", self)
        y = observed["y"][0] if observed["y"].ndim > 3 else observed["y"]  # It repeats M times.
        white = (y - self.program.centre).transpose(0, 1) @ self.whiten
        mean, factor = self.shift + (white @ self.slope).transpose(0, 1), _triangle(self.shape)
        if self.hidden:
            units = (white @ self.first[:, 1:] + self.first[:, :1]).tanh()
            more, log_sd = (units @ self.second / self.hidden**0.5).transpose(0, 1).chunk(2, -1)
            mean, factor = mean + more, log_sd.exp()[..., None] * factor
        sd = self.program.sd
        q = dist.MultivariateNormal(self.program.mean + sd * mean, scale_tril=sd[:, None] * factor)
        pyro.sample("theta", q.expand(designs.shape[:-1]))


def _triangle(x: Tensor) -> Tensor:
    """A Cholesky factor from free numbers. Each row has a log scale, and zeros give I."""
    return x.diagonal(dim1=-2, dim2=-1).exp()[..., None] * (x.tril(-1) + torch.eye(x.shape[-1]))


def averaged(estimate: Callable[[], Tensor], deadline: float) -> Tensor:
    """The mean of as many independent estimates as end by the deadline, and of one at least."""
    values, start = [], time.process_time()
    while True:
        values.append(estimate())
        now = time.process_time()
        if now + (now - start) / len(values) > deadline:
            return torch.stack(values).double().mean(0)


def nested(model: Model, designs: Tensor, deadline: float, inner: int) -> Tensor:
    """`nmc_eig` with M = `inner`."""
    program = Program(model, designs)
    n = max(16, ELEMENTS // (inner * program.centre.numel()))
    with torch.no_grad():
        return averaged(
            lambda: eig.nmc_eig(program, program.designs, "y", "theta", n, inner), deadline
        )


def variational(
    name: str,
    model: Model,
    designs: Tensor,
    deadline: float,
    rate: float,
    training: float,
    hidden: int = 0,
    inner: int = 1,
) -> Tensor:
    """`marginal_eig`, `posterior_eig` or `vnmc_eig`, the last with M = `inner` once trained.

    Adam trains for a share `training` of the time, with 128 draws a step, while its `rate` falls
    thirtyfold. The rest of the time goes to the estimate.
    """
    start, program = time.process_time(), Program(model, designs)
    guide = Marginal(program) if name == "marginal_eig" else Posterior(program, hidden)
    adam = torch.optim.Adam(guide.parameters(), rate, betas=(0.9, 0.99))

    def progress() -> float:
        return (time.process_time() - start) / (training * (deadline - start))

    def step(_: object) -> None:
        adam.param_groups[0]["lr"] = rate / 30 ** progress()
        adam.step()
        adam.zero_grad()

    def run(steps: int, n: int) -> Tensor:
        each, final = ((32, 4), (n, inner)) if name == "vnmc_eig" else (128, n)
        arguments = program, program.designs, "y", "theta", each, steps, guide, step
        return getattr(eig, name)(*arguments, final_num_samples=final)

    while progress() < 1:
        run(16, 1)
    n = math.ceil(ELEMENTS / 4 / (inner * len(designs) * (len(program.mean) + program.y.shape[-1])))
    with torch.no_grad():
        return averaged(lambda: run(0, n), deadline)
