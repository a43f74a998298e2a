"""Independent priors, by name, as one belief about a flat and unconstrained θ.

The coordinates are those that `CustomModel` gives to the same priors.
"""

import math
import warnings
from collections.abc import Mapping

import torch
from torch import Size, Tensor
from torch.distributions import Distribution, biject_to

from gboed_core.beliefs import Belief
from gboed_core.experiment.models import priors
from gboed_core.experiment.models.scipy_priors import as_torch
from gboed_core.experiment.models.vectorise import Precision, unvalidated
from gboed_core.randomness import Random


def checked(name: str, given: object) -> Distribution:
    """A prior of SciPy's or torch's as one of torch's, if it is a proper, continuous density."""
    prior = as_torch(name, given)
    with Random("check").seeding_torch(), priors.Rounding() as rounding:
        priors.checked_draw(name, prior)
        rounding.check(name, prior)
    for message in rounding.messages:
        warnings.warn(message, stacklevel=3)
    return prior


class Marginals(Belief):
    """Each prior has been `checked`. A parameter may be constrained, or a vector."""

    def __init__(self, named: Mapping[str, Distribution]) -> None:
        self._priors = dict(named)
        self._maps = {name: biject_to(prior.support) for name, prior in named.items()}
        self._shapes = {
            name: Size(self._maps[name].inverse_shape(prior.batch_shape + prior.event_shape))
            for name, prior in named.items()
        }
        self.size = sum(shape.numel() for shape in self._shapes.values())

    def values(self, theta: Tensor) -> dict[str, Tensor]:
        """θ (..., p) by name, in the parameters' own units and in float64."""
        return {name: self._maps[name](free) for name, free in self._split(theta).items()}

    def sample(self, n: int, rng: Random) -> Tensor:
        """n draws from one stream: (n, p)."""
        with rng.seeding_torch(), Precision(torch.float64):
            parts = [self._maps[k].inv(x.sample(Size([n]))) for k, x in self._priors.items()]
        return torch.cat([part.reshape(n, -1) for part in parts], 1).to(rng.dtype)

    def log_prob(self, theta: Tensor) -> Tensor:
        total = torch.zeros(theta.shape[:-1], dtype=torch.float64)
        with Precision(torch.float64), unvalidated():
            for name, free in self._split(theta).items():
                value = self._maps[name](free)
                jacobian = self._maps[name].log_abs_det_jacobian(free, value)
                for term in (self._priors[name].log_prob(value), jacobian):
                    total = total + term.unsqueeze(-1).flatten(total.ndim).sum(-1)
        # Far out, a value overflows or rounds onto an end, where a density may be infinite.
        return total.nan_to_num(-math.inf, -math.inf, -math.inf).to(theta.dtype)

    def _split(self, theta: Tensor) -> dict[str, Tensor]:
        parts = theta.detach().double().split([x.numel() for x in self._shapes.values()], -1)
        named = zip(self._shapes.items(), parts, strict=True)
        return {name: part.reshape(theta.shape[:-1] + shape) for (name, shape), part in named}
