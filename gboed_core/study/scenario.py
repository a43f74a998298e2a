"""A reader's statement of what is true, and the world that it gives each replication."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from gboed_core import checks
from gboed_core.beyond.moments import base
from gboed_core.models import Model
from gboed_core.randomness import Random
from gboed_core.study.faults import Corruption
from gboed_core.study.world import Fault, Measurement, World

Truth = Mapping[str, Any]


class Scenario:
    """Where the outcomes in `compare` really come from.

    Parameters
    ----------
    *faults : Fault or callable
        Departures from the true model, applied in turn. A function `corrupt(y, design, rng)`
        returns the outcome that is recorded. It gets plain numbers or arrays, and a NumPy generator
        that gives every method the same numbers.
    model : Model, optional
        The true model. By default it is the one that the methods assume.
    truth : dict or list of dict, optional
        The true parameters by name, in their own units. The replications take those of a list in
        turn. By default each replication draws its own from the prior of the true model.

    Raises
    ------
    TypeError
        If an argument is of another kind. `compare` checks that the scenario fits its model.

    Examples
    --------
    >>> gb.Scenario(gb.StudentNoise(3), truth={"intercept": 1, "slope": -2})
    Scenario(StudentNoise(df=3), truth=[{'intercept': 1, 'slope': -2}])
    """

    def __init__(
        self,
        *faults: Fault | Callable[..., Any],
        model: Model | None = None,
        truth: Truth | Sequence[Truth] | None = None,
    ) -> None:
        for each in faults:
            if isinstance(each, type) or not (isinstance(each, Fault) or callable(each)):
                raise TypeError(
                    f"a fault must be one such as Outliers(0.2), or a function, not {each!r}. "
                    "Give a true model as model=, and parameters as truth="
                )
        if not isinstance(model, Model | None):
            raise TypeError(f"model must be a model, such as LinearRegression(), not {model!r}")
        self.faults = tuple(
            each if isinstance(each, Fault) else Corruption(each) for each in faults
        )
        self.model = model
        self.truths = [] if truth is None else [truth] if isinstance(truth, Mapping) else [*truth]
        if truth is not None and not (
            self.truths and all(isinstance(x, Mapping) for x in self.truths)
        ):
            raise TypeError(f"truth must be a dict of parameters, or a list of them, not {truth!r}")

    def worlds(self, assumed: Model, seed: int) -> Worlds:
        model, rng = self.model or assumed, Random("probe")
        if model.space.dim != assumed.space.dim:
            raise ValueError(
                f"the true model's designs have {model.space.dim} coordinate(s), and the assumed "
                f"model's have {assumed.space.dim}"
            )
        if None not in (names := (model.space.names, assumed.space.names)) and len({*names}) > 1:
            raise ValueError(
                f"the true model's designs are {names[0]}, and the assumed model's are "
                f"{names[1]}: give both the same names, in the same order"
            )
        theta, designs = assumed.prior.sample(64, rng), assumed.space.sample(2, rng)
        outcome, true = (
            assumed.outcome(theta, designs),
            model.outcome(model.prior.points(2), designs),
        )
        if outcome.event_shape != true.event_shape:
            raise ValueError(
                f"the true model's outcome has shape {list(true.event_shape)}, and the assumed "
                f"model's has {list(outcome.event_shape)}"
            )
        anything = base(outcome).support in (constraints.real, constraints.real_vector)
        faults = self.faults if anything else (*self.faults, _Possible(assumed, theta))
        fixed = tuple(_theta_of(model, truth) for truth in self.truths)
        corrupts = any(type(each).corrupt is not Fault.corrupt for each in self.faults)
        return Worlds(assumed, model, faults, fixed, seed, generative=not fixed and not corrupts)

    def __repr__(self) -> str:
        given = {"model": self.model, "truth": self.truths}
        parts = [*map(repr, self.faults), *(f"{k}={v!r}" for k, v in given.items() if v)]
        return f"Scenario({', '.join(parts)})"


@dataclass(frozen=True)
class Worlds:
    """The world of each replication.

    They are `generative` if the data have a known joint distribution with θ: the truths come from
    the prior, and no outcome is corrupted.
    """

    model: Model
    true_model: Model
    faults: tuple[Fault, ...]
    fixed: tuple[tuple[float, ...], ...]
    seed: int
    generative: bool

    def __call__(self, replication: int) -> World:
        if self.fixed:
            theta = self.fixed[replication % len(self.fixed)]
        else:
            rng = Random(f"{self.seed}/truth/{replication}")
            theta = tuple(self.true_model.prior.sample(1, rng)[0].tolist())
        return World(self.model, self.true_model, theta, faults=self.faults)


@dataclass(frozen=True, eq=False)
class _Possible(Fault):
    """Refuses an outcome to which the assumed model gives no density, at any of these θ."""

    model: Model
    theta: Tensor

    def corrupt(self, y: Tensor, measurement: Measurement, rng: Random) -> Tensor:
        outcome = self.model.outcome(self.theta, measurement.design[None])
        assert outcome.support is not None
        if not outcome.support.check(y).any():
            raise ValueError(
                f"the scenario gave the outcome {y.tolist()}, which the assumed model's "
                f"{type(base(outcome)).__name__} cannot give"
            )
        return y


def _theta_of(model: Model, truth: Truth) -> tuple[float, ...]:
    """The unconstrained θ at which `model.parameters` gives these values, by least squares."""
    from scipy.optimize import least_squares  # slow to import

    points = model.prior.points(256).double()
    examples = model.parameters(points)
    if truth.keys() != examples.keys():
        raise ValueError(f"truth must give the parameters {list(examples)}, not {list(truth)}")
    wanted = {name: checks.numbers(f"truth[{name!r}]", truth[name]) for name in examples}
    for name, value in wanted.items():
        if value.numel() != examples[name][0].numel():
            raise ValueError(f"truth[{name!r}] must hold {examples[name][0].numel()} number(s)")

    def flat(values: Mapping[str, Tensor], n: int) -> np.ndarray:
        return torch.cat([x.reshape(n, -1) for x in values.values()], 1).numpy()

    target, draws = flat(wanted, 1)[0], flat(examples, len(points))
    # Errors are relative, down to a small part of the sizes that the prior gives.
    unit = np.quantile(abs(draws), 0.1, axis=0) + 1e-300
    unit = np.where(target == 0, unit, np.minimum(unit, abs(target)))
    centre, sd = points.median(0).values, points.std(0)

    def errors(z: np.ndarray) -> np.ndarray:
        values = flat(model.parameters((centre + sd * torch.from_numpy(z))[None]), 1)[0]
        return np.nan_to_num(np.arcsinh(values / unit) - np.arcsinh(target / unit), nan=1e3)

    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    found = least_squares(errors, np.zeros(len(centre)), **tight)
    if abs(found.fun).max() > 1e-6:
        raise ValueError(f"the truth {dict(truth)} lies outside the values that the prior allows")
    return tuple((centre + sd * torch.from_numpy(found.x)).tolist())
