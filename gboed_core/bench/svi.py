"""The variational objective through Pyro's SVI, one replication at a time, as the paper ran it.

It is slow, and serves as the reference for `variational.Variational`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from gboed_core.beliefs import Belief, Gaussian
from gboed_core.inference import Data, EachOnce, Rule
from gboed_core.losses import Loss
from gboed_core.models import Model
from gboed_core.randomness import Random


@dataclass(frozen=True)
class PyroSVI:
    """One-draw Adam on `Trace_ELBO`, with −ω ℓ as a factor. Pyro's parameter store is kept."""

    steps: int = 10_000
    rate: float = 0.005
    rule: Rule = EachOnce()

    def __call__(
        self, model: Model, loss: Loss, previous: Belief, data: Data, rng: Random
    ) -> Gaussian:
        fits = [
            self._fit(
                model.select(r),
                loss,
                previous.select(r),
                Data(data.designs[r : r + 1], data.outcomes[r : r + 1]),
                rng.select(r),
            )
            for r in range(len(data.designs))
        ]
        return Gaussian(*(torch.stack(values) for values in zip(*fits, strict=True)))

    def _fit(
        self, model: Model, loss: Loss, previous: Belief, data: Data, rng: Random
    ) -> tuple[Tensor, Tensor]:
        import pyro
        import pyro.distributions as dist

        step = len(data)
        prior, data, weight = self.rule.terms(model, previous, data)
        if not (prior.diagonal and isinstance(previous, Gaussian)):
            raise ValueError("PyroSVI needs a Gaussian prior with independent parameters")
        loss = data.tune(model, loss, previous, step, rng)

        def program() -> None:
            theta = pyro.sample("theta", dist.Normal(prior.mean, prior.sd).to_event(1))
            pyro.factor("loss", weight * data.log_gibbs(model, loss, theta[None, None]).sum())

        def guide() -> None:
            pyro.sample("theta", dist.Normal(pyro.param("mean"), pyro.param("sd")).to_event(1))

        with pyro.get_param_store().scope(), rng.seeding_torch(), torch.enable_grad():
            pyro.param("mean", previous.mean.clone())
            pyro.param("sd", previous.sd.clone(), constraint=dist.constraints.positive)
            adam = pyro.optim.PyroOptim(torch.optim.Adam, {"lr": self.rate})
            svi = pyro.infer.SVI(program, guide, adam, pyro.infer.Trace_ELBO())
            for _ in range(self.steps):
                svi.step()
            return pyro.param("mean").detach(), pyro.param("sd").detach()
