"""Generalised variational inference, for all replications at once (the paper's Appendix E.3).

The posterior is the diagonal Gaussian q that minimises E_q[ω Σ ℓ] + KL(q ‖ prior), the negative of
the generalised ELBO. Each fit starts from the previous belief.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from gboed_core import checks
from gboed_core.beliefs import Belief, Gaussian
from gboed_core.inference import Data, EachOnce, Rule
from gboed_core.losses import Loss
from gboed_core.models import Model
from gboed_core.randomness import Random


@dataclass(frozen=True)
class Variational:
    """Fit a diagonal Gaussian to the Gibbs posterior, by Adam on its mean and log sd.

    `Variational(10_000, 1, 0.005, 0.005)` is the paper's fit (Appendix E.3). At a constant rate it
    never settles: its last step lies at a random distance from the optimum, and where each
    posterior is the next prior, the distances add up.

    Parameters
    ----------
    steps : int
        The number of Adam steps in a fit.
    draws : int
        The draws of θ in a step. An even number come in opposite pairs, with an exact KL term, so
        that a short fit converges. With 1 the KL term is sampled too, as in Pyro's `Trace_ELBO`.
    rate, final_rate : float
        Adam's step size falls from the first to the second.
    drift : float
        If above zero, add to the converged fit the scatter that this constant step size leaves.
    rule : optional
        Which prior and observations a fit uses: by default, the model's prior and each one once.

    Raises
    ------
    ValueError
        If an argument is out of range. During a fit, if the prior is not a Gaussian with
        independent parameters, or the loss gives NaN or infinity.

    Examples
    --------
    Two methods for `compare` that differ only in their inference:

    >>> loss = gb.ScoreMatching(omega=0.5)
    >>> exact = gb.Method(loss)
    >>> diagonal = gb.Method(loss, inference=gb.Variational())
    """

    steps: int = 200
    draws: int = 16
    rate: float = 0.1
    final_rate: float = 0.002
    drift: float = 0.0
    rule: Rule = EachOnce()

    def __post_init__(self) -> None:
        checks.count("steps", self.steps)
        if checks.count("draws", self.draws) > 1 and self.draws % 2:
            raise ValueError(f"draws must be 1 or even, not {self.draws}")
        checks.positive("rate", self.rate)
        checks.positive("final_rate", self.final_rate)
        if self.drift != 0:
            checks.positive("drift", self.drift)

    def __call__(
        self, model: Model, loss: Loss, previous: Belief, data: Data, rng: Random
    ) -> Gaussian:
        step = len(data)
        prior, data, weight = self.rule.terms(model, previous, data)
        if not (prior.diagonal and isinstance(previous, Gaussian)):
            raise ValueError("Variational needs a Gaussian prior with independent parameters")
        loss = data.tune(model, loss, previous, step, rng)
        data = Data(data.designs.to(rng.dtype), data.outcomes.to(rng.dtype))
        replications, p = len(data.designs), prior.mean.shape[-1]
        prior_mean = prior.mean.to(rng.dtype).unsqueeze(-1)
        prior_precision = prior.sd.to(rng.dtype).unsqueeze(-1) ** -2

        start = [value.expand(replications, p) for value in (previous.mean, previous.sd.log())]
        q = torch.stack(start).to(rng.dtype).unsqueeze(-1)
        (mean, log_sd), adam = q, _Adam(q, memory=0.999 if self.draws == 1 else 0.95)
        for k in range(self.steps):
            if k % 50 == 0:
                noise = self._noise(min(50, self.steps - k), p, step, rng)
            sd = log_sd.exp()
            offset = noise[:, k % 50] * sd
            theta = (mean + offset).requires_grad_()
            with torch.enable_grad():
                log_gibbs = data.log_gibbs(model, loss, theta.mT).sum()
            slope = torch.autograd.grad(log_gibbs, theta)[0] * -weight
            # The chain rule through θ = mean + sd · noise, plus the gradient of the KL term.
            if self.draws == 1:
                slope = slope + (theta.detach() - prior_mean) * prior_precision
                gradient = [each.mean(-1, keepdim=True) for each in (slope, slope * offset - 1)]
            else:
                gradient = [
                    slope.mean(-1, keepdim=True) + (mean - prior_mean) * prior_precision,
                    (slope * offset).mean(-1, keepdim=True) + sd * sd * prior_precision - 1,
                ]
            progress = (k / self.steps) ** 2
            adam.step(torch.stack(gradient), self.rate * (self.final_rate / self.rate) ** progress)

        if not (q.isfinite().all() and log_sd.abs().max() < 40):
            raise checks.NotFiniteError("the fit diverged: the loss gave NaN or infinity")
        return self._drifted(mean.squeeze(-1), log_sd.squeeze(-1), rng.child("drift"))

    def _noise(self, steps: int, p: int, observations: int, rng: Random) -> Tensor:
        """Standard normal draws for some Adam steps: (R, steps, p, draws)."""
        noise = rng.normal(steps, p, max(1, self.draws // 2))
        return noise if self.draws == 1 else torch.cat([noise, -noise], dim=-1)

    def _drifted(self, mean: Tensor, log_sd: Tensor, rng: Random) -> Gaussian:
        """Scatter a converged fit as one-draw Adam at rate η = `drift` would.

        Near an optimum of curvature h, with gradient noise of sd g, Adam is a random walk pulled
        back with stationary variance η g / 2h. For the mean, h = 1/sd² and g = 1/sd. For the log
        sd, h = 2 and g = √2, and its centre lies one variance low, which keeps E[sd²] unchanged.
        """
        noise = rng.normal(2, mean.shape[-1])
        variance = self.drift * math.sqrt(2) / 4
        mean = mean + (self.drift * log_sd.exp() / 2).sqrt() * noise[:, 0]
        return Gaussian(mean, (log_sd + math.sqrt(variance) * noise[:, 1] - variance).exp())


class _Adam:
    """Adam on one tensor, in place. `torch.optim.Adam` would cost as much as the gradient here."""

    def __init__(self, values: Tensor, memory: float) -> None:
        self.values, self.memory, self.steps = values, memory, 0
        self.first, self.second = torch.zeros_like(values), torch.zeros_like(values)

    def step(self, gradient: Tensor, rate: float) -> None:
        self.steps += 1
        self.first.lerp_(gradient, 0.1)
        self.second.lerp_(gradient * gradient, 1 - self.memory)
        size = (self.second / (1 - self.memory**self.steps)).sqrt_().add_(1e-8)
        self.values.addcdiv_(self.first, size, value=-rate / (1 - 0.9**self.steps))
