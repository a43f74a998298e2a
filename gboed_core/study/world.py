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
    """What `~gboed_core.Fault.corrupt` is told about the outcome that it is given.

    Attributes
    ----------
    design : Tensor
        The design, of shape (dim,).
    truth : torch.distributions.Distribution
        The true distribution of y there, with batch shape (1, 1).
    earlier : sequence of Tensor
        The outcomes recorded so far in this run.

    Examples
    --------
    >>> class Drift(gb.Fault):
    ...     def corrupt(self, y, measurement, rng):
    ...         return y + 0.1 * len(measurement.earlier)
    >>> scenario = gb.Scenario(Drift())
    """

    design: Tensor
    truth: Distribution
    earlier: Sequence[Tensor]


class Fault:
    """The base class of the ways in which the truth departs from a model, in a `Scenario`.

    A subclass overrides `distribution`, `corrupt` or both.

    Examples
    --------
    >>> class Saturation(gb.Fault):
    ...     def corrupt(self, y, measurement, rng):
    ...         return y.clamp(max=5)
    >>> class LaplaceNoise(gb.Fault):
    ...     def distribution(self, outcome, designs):
    ...         return torch.distributions.Laplace(outcome.mean, outcome.stddev)
    >>> scenario = gb.Scenario(LaplaceNoise(), Saturation())
    """

    def distribution(self, outcome: Distribution, designs: Tensor) -> Distribution:
        """Change the true distribution of y. Predictions are scored against the new one.

        Parameters
        ----------
        outcome : torch.distributions.Distribution
            The model's distribution of y at m designs and n values of θ, with batch shape (m, n).
        designs : Tensor
            Of shape (m, dim).

        Returns
        -------
        torch.distributions.Distribution
            With the same batch shape. By default it is `outcome` itself.
        """
        return outcome

    def corrupt(self, y: Tensor, measurement: Measurement, rng: Random) -> Tensor:
        """Change what is recorded. Predictions are still scored against uncorrupted outcomes.

        Parameters
        ----------
        y : Tensor
            One outcome.
        measurement : Measurement
            Its design, its true distribution, and the outcomes before it.
        rng : Random
            Draw from this, so that every method meets the same faults.

        Returns
        -------
        Tensor
            The outcome that is recorded. By default it is y itself.
        """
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
