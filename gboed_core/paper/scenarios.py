"""The paper's true data-generating processes (its Appendix E.4 to E.7).

Where a scenario averages over several true models, replications take them in turn, so that any
number of replications is a fair mix.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Laplace, Normal

from gboed_core import checks
from gboed_core.models import LinearRegression, LocationFinding, Model, Pharmacokinetics
from gboed_core.randomness import Random
from gboed_core.study import world as study

PROBLEMS = ("regression", "pharmacokinetics", "location")
SCENARIOS = ("well_specified", "outliers", "wrong_noise")
STEPS = {"regression": 10, "pharmacokinetics": 5, "location": 30}
REPLICATIONS = {"regression": 90, "pharmacokinetics": 100, "location": 100}

LINES = (((10.0, -7.0), 1.2), ((-3.0, 8.0), 0.8), ((9.0, 9.0), 1.0))
"""The three true regression lines, each with its σ."""
RATES_AND_VOLUME = (1.5, 0.15, 15.0)
SOURCES = (
    (1.5, -1.3, 0.1, -1.8, -0.7, -1.1, 0.4, 0.4, -2.0, -1.2, -0.3, 0.2, 1.6, -1.2, 1.5, 0.8),
    (-1.8, 0.5, 1.9, -0.2, -1.7, 1.4, -0.5, 2.0, -1.1, 1.2, 1.6, -2.0, -0.1, 0.0, -1.6, -1.3),
)

Problem = LinearRegression | Pharmacokinetics | LocationFinding


@dataclass(frozen=True)
class World(study.World):
    """A world with the paper's faults, and its use of the random numbers.

    The errors are Laplace's if `laplace`. Each outcome is then an outlier with probability
    `contamination`: a uniform amount within `shift` is subtracted.
    """

    model: Problem
    true_model: Problem
    laplace: bool = False
    contamination: float = 0.0
    shift: tuple[float, float] = (0.0, 0.0)

    def outcome(self, theta: Tensor, designs: Tensor) -> Distribution:
        outcome: Any = super().outcome(theta, designs)
        return Laplace(outcome.loc, outcome.scale) if self.laplace else outcome

    def clean(self, designs: Tensor, n: int, rng: Random) -> Tensor:
        if not self.laplace:
            return super().clean(designs, n, rng)
        truth: Any = self.truth(designs)
        noise = rng.normal(len(designs), n).sign() * rng.uniform(len(designs), n).log()
        return truth.loc + truth.scale * noise

    def observe(self, design: Tensor, rng: Random, earlier: Sequence[Tensor] = ()) -> Tensor:
        chance, size = rng.uniform(2).tolist()
        outlier = self.shift[0] + size * (self.shift[1] - self.shift[0])
        return super().observe(design, rng, earlier) - outlier * (chance < self.contamination)


def world(problem: str, scenario: str, replication: int = 0, dim: int | None = None) -> World:
    """The world of one replication. `dim` is for location finding, where it defaults to 2."""
    checks.one_of("problem", problem, *PROBLEMS)
    checks.one_of("scenario", scenario, *SCENARIOS)
    model: Problem
    if problem == "regression":
        line, sigma = LINES[replication % 3]
        model = LinearRegression(sigma)
        plain = World(model, model, line)
        outliers = replace(plain, contamination=0.3, shift=(3 * sigma, 9 * sigma))
        wrong_noise = replace(plain, laplace=True)
    elif problem == "pharmacokinetics":
        model = Pharmacokinetics()
        plain = World(model, model, tuple(map(math.log, RATES_AND_VOLUME)))
        outliers = replace(plain, contamination=0.5, shift=(3.0, 7.0))
        noisier = (
            Pharmacokinetics(additive_variance=1.0),
            Pharmacokinetics(multiplicative_variance=0.15),
        )
        wrong_noise = replace(plain, true_model=noisier[replication % 2])
    else:
        model = LocationFinding(2 if dim is None else dim)
        if model.dim > 16:
            raise ValueError(f"dim must be at most 16, where the paper's sources end, not {dim}")
        plain = World(model, model, SOURCES[0][: model.dim] + SOURCES[1][: model.dim])
        outliers = replace(plain, contamination=0.3, shift=(3 * model.sigma, 7 * model.sigma))
        wrong_noise = replace(plain, true_model=replace(model, sigma=(1.0, 1.5)[replication % 2]))
    return {"well_specified": plain, "outliers": outliers, "wrong_noise": wrong_noise}[scenario]


@dataclass(frozen=True)
class _Regressions(LinearRegression):
    """Linear models that differ in σ, one a replication, to be fitted as one batch."""

    members: tuple[Model, ...] = ()
    sigmas: tuple[float, ...] = ()

    def outcome(self, theta: Tensor, designs: Tensor) -> Normal:
        sd = torch.tensor(self.sigmas, dtype=theta.dtype)[:, None, None]
        return Normal(super().outcome(theta, designs).loc, sd, validate_args=False)

    def select(self, row: int) -> Model:
        return self.members[row]


def batched_model(worlds: Sequence[study.World]) -> Model:
    """One model for a batch of replications. Only regression's σ may differ among them."""
    first, members = worlds[0].model, tuple(each.model for each in worlds)
    if not isinstance(first, LinearRegression) or len(set(members)) == 1:
        return first
    sigmas = tuple(member.sigma for member in members if isinstance(member, LinearRegression))
    return _Regressions(1.0, first.prior_mean, first.prior_sd, first.bounds, members, sigmas)
