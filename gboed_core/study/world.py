"""What is true in one replication, beside what the experimenter assumes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from gboed_core.models import Model
from gboed_core.randomness import Random


class Measurement(NamedTuple):
    """The `design` (dim,), the true distribution of y there, and the outcomes recorded so far."""

    design: Tensor
    truth: Distribution
    earlier: Sequence[Tensor]


class Fault:
    """A way in which the truth departs from a model. A subclass overrides either method."""

    def distribution(self, outcome: Distribution, designs: Tensor) -> Distribution:
        """The true distribution of y, given the model's, which has batch shape (m, n).

        Predictions are scored against it. `designs` has shape (m, dim).
        """
        return outcome

    def corrupt(self, y: Tensor, measurement: Measurement, rng: Random) -> Tensor:
        """What is recorded when the outcome is y. Predictions are scored against clean outcomes."""
        return y


@dataclass(frozen=True)
class World:
    """The experimenter assumes `model`. The truth is `true_model` at `theta`, with `faults`."""

    model: Model
    true_model: Model
    theta: tuple[float, ...]
    faults: tuple[Fault, ...] = field(default=(), kw_only=True)

    def outcome(self, theta: Tensor, designs: Tensor) -> Distribution:
        """The distribution of a clean y, if θ (n, p) were true, with batch shape (D, n)."""
        outcome = self.true_model.outcome(theta, designs)
        for fault in self.faults:
            outcome = fault.distribution(outcome, designs)
        return outcome

    def truth(self, designs: Tensor) -> Distribution:
        """The distribution of a clean y at designs (D, dim), with batch shape (D, 1)."""
        return self.outcome(torch.tensor([self.theta], dtype=designs.dtype), designs)

    def clean(self, designs: Tensor, n: int, rng: Random) -> Tensor:
        """n uncorrupted outcomes at each design: (D, n, ...)."""
        truth = self.truth(designs)
        if type(truth) is Normal:
            return truth.loc + truth.scale * rng.normal(len(designs), n)
        with rng.seeding_torch():
            return truth.sample((n,)).squeeze(2).transpose(0, 1)

    def observe(self, design: Tensor, rng: Random, earlier: Sequence[Tensor] = ()) -> Tensor:
        """One recorded outcome at a design (dim,). Its random numbers depend on `rng` alone."""
        y = self.clean(design[None], 1, rng)[0, 0]
        for k, fault in enumerate(self.faults):
            measurement = Measurement(design, self.truth(design[None]), earlier)
            y = fault.corrupt(y, measurement, rng.child("fault", k))
        return y
