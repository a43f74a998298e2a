"""The error of each estimator of the Bayesian EIG when all have the same CPU time.

Each problem has a twin with another prior or size. Every estimator, ours too, takes the settings
that did best on the twin, so that nothing is tuned on a problem that is reported.
"""

import itertools
import math
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import pyro
import torch
from torch import Tensor

import gboed_core as gb
from gboed_core.bench import pyro_eig
from gboed_core.bench.eig_problems import LinearGaussian, Logistic, TwoGroups
from gboed_core.eig import Estimator
from gboed_core.models import Model
from gboed_core.randomness import Random

Settings = dict[str, Any]


class Problem(NamedTuple):
    model: Model
    twin: Model
    designs: tuple[Any, ...]


PLANE = (0, 0), (0.5, 0), (0.5, 0.5), (1, 0), (1, 1), (2, 0), (2, 2), (3, 1)
PROBLEMS = {
    "logistic": Problem(Logistic(), Logistic(0.5, 1.5), (-3, -2, -1, 0, 0.5, 1.5, 2.5, 3.5)),
    "A/B test": Problem(TwoGroups(2, 10, (10, 2.5)), TwoGroups(2, 8, (6, 4)), tuple(range(8))),
    "pharmacokinetics": Problem(
        gb.Pharmacokinetics(), gb.Pharmacokinetics(prior_sd=0.3), (0.25, 0.5, 1, 2, 4, 8, 16, 24)
    ),
    "location finding": Problem(gb.LocationFinding(), gb.LocationFinding(sigma=0.4), PLANE),
    "16 parameters": Problem(
        LinearGaussian(16, 8, 3), LinearGaussian(12, 6, 4), (-2, -1.5, -1, 0, 0.5, 1, 1.5, 2)
    ),
}


def _ours(
    kind: Callable[..., Any], model: Model, designs: Tensor, deadline: float, **settings: Any
) -> Tensor:
    def estimate() -> Tensor:
        seed = int(torch.randint(2**31, ()))
        return gb.bayesian_eig(model, designs, seed=seed, estimator=kind(**settings)).value

    return pyro_eig.averaged(estimate, deadline)


def _grid(**options: tuple[Any, ...]) -> list[Settings]:
    return [dict(zip(options, row, strict=True)) for row in itertools.product(*options.values())]


_ADAM = {"rate": (0.005, 0.03, 0.15), "training": (0.3, 0.7)}
ESTIMATORS: dict[str, tuple[Callable[..., Tensor], list[Settings]]] = {
    "VariationalEIG": (
        partial(_ours, gb.VariationalEIG),
        _grid(n_outer=(20_000, 60_000), tolerance=(0.03, 0.1)),
    ),
    "NestedMonteCarlo": (
        partial(_ours, gb.NestedMonteCarlo),
        [{"n_outer": n, "n_inner": m} for n, m in ((4000, 200), (500, 4000), (50_000, 10_000))],
    ),
    "nmc_eig": (pyro_eig.nested, _grid(inner=(100, 1000, 10_000))),
    "marginal_eig": (partial(pyro_eig.variational, "marginal_eig"), _grid(**_ADAM)),
    "posterior_eig": (partial(pyro_eig.variational, "posterior_eig"), _grid(**_ADAM)),
    "vnmc_eig": (partial(pyro_eig.variational, "vnmc_eig"), _grid(**_ADAM, inner=(16, 128))),
}


@cache
def exact(model: Model, designs: tuple[Any, ...]) -> Tensor:
    """The closed form, or else quadrature over 65,536 Sobol points."""
    if isinstance(model, LinearGaussian):
        return model.exact(gb.NegativeLogLikelihood(), designs)
    return gb.bayesian_eig(model, designs, estimator=gb.Quadrature(2**16)).value


def error(
    name: str, settings: Settings, model: Model, designs: tuple[Any, ...], seconds: float, seed: int
) -> dict[str, float]:
    """One run's root mean squared error over the designs, and the CPU time that it took."""
    xi = torch.tensor(designs, dtype=torch.float64).reshape(len(designs), -1)
    if name in ("posterior_eig", "vnmc_eig") and not _is_linear(model):
        settings = settings | {"hidden": 16}
    torch.optim.Adam([torch.zeros(1)]).step()  # Its first use imports much, which is not timed.
    with (
        Random(seed).seeding_torch(),
        pyro.get_param_store().scope(),
        pyro.validation_enabled(False),
        warnings.catch_warnings(action="ignore"),
    ):
        start = time.process_time()
        value = ESTIMATORS[name][0](model, xi, start + seconds, **settings)
        used = time.process_time() - start
    return {"rmse": float((value - exact(model, designs)).square().mean().sqrt()), "seconds": used}


def tune(problem: str, name: str, seconds: float) -> Settings:
    """The settings with the least error on the problem's twin, of those that keep to the time."""
    _, twin, designs = PROBLEMS[problem]

    def score(settings: Settings) -> tuple[float, float]:
        if settings.get("n_outer", 0) * settings.get("n_inner", 0) > 1e8 and _is_linear(twin):
            return math.inf, math.inf  # Only a scalar Gaussian's inner sum is interpolated.
        run = error(name, settings, twin, designs, seconds, seed=1000)
        rmse = math.inf if math.isnan(run["rmse"]) else run["rmse"]
        return max(run["seconds"], 1.15 * seconds), rmse

    return min(ESTIMATORS[name][1], key=score)


def _is_linear(model: Model) -> bool:
    """Is the outcome's mean, or its log odds, linear in θ?"""
    return isinstance(model, LinearGaussian | Logistic)


def cost_of_diagnostics(loss: gb.Loss, designs: int, repeats: int = 41) -> float:
    """The time of `gibbs_eig` over that of the same call with no bounds or checks, less one."""
    model, bare = gb.LinearRegression(), gb.NestedMonteCarlo().__call__
    xi, ratios = torch.linspace(-4, 4, designs), []

    def seconds(estimator: Estimator | None) -> float:
        start = time.process_time()
        gb.gibbs_eig(model, loss, xi, estimator=estimator)
        return time.process_time() - start

    with warnings.catch_warnings(action="ignore"):
        for _ in range(repeats):
            checked, first, second, again = map(seconds, (None, bare, bare, None))
            ratios.append((checked + again) / (first + second))
    return float(torch.tensor(ratios).median()) - 1
