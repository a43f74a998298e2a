"""Running a search that a user gave: what it is shown, and a check of what it returns."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Distribution

from gboed_core import checks
from gboed_core.beliefs import Belief
from gboed_core.eig import EIG
from gboed_core.losses import Loss
from gboed_core.models import Model
from gboed_core.randomness import Random
from gboed_core.search import Search, Utility
from gboed_core.spaces import Box, Space


@dataclass(frozen=True, eq=False)
class Restricted(Model):
    """`model` with the designs that are still `allowed` as its space."""

    model: Model
    allowed: Space

    @property
    def prior(self) -> Belief:
        return self.model.prior

    @property
    def space(self) -> Space:
        return self.allowed

    def outcome(self, theta: Tensor, designs: Tensor) -> Distribution:
        return self.model.outcome(theta, designs)

    def parameters(self, theta: Tensor) -> dict[str, Tensor]:
        return self.model.parameters(theta)


@dataclass(frozen=True)
class Criterion:
    """A deterministic function of the designs, as an estimator."""

    value: Callable[[Tensor], Tensor]

    def __call__(
        self, model: Model, loss: Loss, belief: Belief, designs: Tensor, step: int, rng: Random
    ) -> EIG:
        value = self.value(designs)
        return EIG(value, torch.zeros_like(value), torch.full_like(value, torch.inf))


def choose(search: Search, utility: Utility, rng: Random) -> Tensor:
    """The search's design (1, dim), which must be in the space to within single precision."""
    found, space = search(utility, rng), utility.model.space
    if not (isinstance(found, tuple) and len(found) == 2):
        raise TypeError(f"a search must return a design and its value, not {found!r}")
    design = checks.rows("the search's design", found[0], space.dim, space.names)
    if len(design) != 1:
        raise ValueError(f"a search must return one design, not {len(design)}")
    if found[1] == -torch.inf:
        raise checks.NotFiniteError(
            f"the model gives NaN, infinity or a noise of zero at {design[0].tolist()}, which is "
            "the best design that the search found"
        )
    if isinstance(space, Box):
        nearest = design.clamp(space.low, space.high)
        slack = 1e-6 * (space.high - space.low)
    else:
        nearest = space.designs[(space.designs - design).norm(dim=1).argmin(), None]
        slack = torch.zeros_like(nearest)
    if ((design - nearest).abs() > slack + 1e-6 * nearest.abs()).any():
        raise ValueError(
            f"the search returned {design[0].tolist()}, which is not among the designs that may be "
            "chosen. A search finds those in utility.model.space"
        )
    return nearest
