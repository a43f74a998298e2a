"""The problems and faults on which the default method is compared with a heavy-tailed likelihood.

They and the seed were fixed before the method's settings were chosen. Those were chosen on the
problems in `TUNING`, and the ones in `HELD_OUT` were first run afterwards. Keep it so: choose no
setting by a run on those, or at this `SEED`.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor
from torch import distributions as dist

import gboed_core as gb
from gboed_core.study.baselines import robust_baseline
from gboed_core.study.results import interval

SEED = 41077
POOLED = "all three curves"


def run_order(designs: np.ndarray) -> np.ndarray:
    """The designs in a random order, which is the same in every replication."""
    return np.random.default_rng(0).permutation(designs)


@dataclass(frozen=True, eq=False)
class _Problem(gb.Model):
    """A `function` of the design and of parameters with normal or log-normal `priors`.

    It is a model itself, since the checks that a `CurveModel` makes would double a run's cost.
    """

    function: Callable[..., np.ndarray]
    priors: dict[str, dist.Normal | dist.LogNormal]
    designs: np.ndarray

    @cached_property
    def prior(self) -> gb.Gaussian:
        pairs = [(float(each.loc), float(each.scale)) for each in self.priors.values()]
        return gb.Gaussian(*torch.tensor(pairs, dtype=torch.float64).T)

    @cached_property
    def space(self) -> gb.Box:
        return gb.Box(self.designs.min(), self.designs.max())

    def parameters(self, theta: Tensor) -> dict[str, Tensor]:
        pairs = zip(self.priors.items(), theta.unbind(-1), strict=True)
        return {name: x.exp() if isinstance(p, dist.LogNormal) else x for (name, p), x in pairs}

    def mean(self, theta: Tensor, designs: Tensor) -> Tensor:
        values = {name: x.numpy() for name, x in self.parameters(theta.unsqueeze(-3)).items()}
        with np.errstate(all="ignore"):
            return torch.from_numpy(self.function(designs.to(theta.dtype).numpy(), **values))

    def assumed(self) -> gb.Model:
        """The model that the methods are given."""
        return self


@dataclass(frozen=True, eq=False)
class Curve(_Problem):
    """A curve with Gaussian noise of this `sd`, which the methods are told or else have to learn.

    `signal` is a typical size of the curve, at which proportional noise is twice the `sd`.
    """

    sd: float
    signal: float
    stated: bool = True

    def outcome(self, theta: Tensor, designs: Tensor) -> dist.Normal:
        mean = self.mean(theta, designs)
        return dist.Normal(mean, mean.new_tensor(self.sd), validate_args=False)

    def assumed(self) -> gb.Model:
        return self if self.stated else gb.CurveModel(self.function, self.priors, self.space)

    def scenarios(self) -> dict[str, gb.Scenario]:
        ripple = partial(_ripple, self.sd * math.sqrt(2), np.ptp(self.designs) / 3.7)
        faults: dict[str, list[gb.Fault]] = {
            "no fault": [],
            "10% low": [gb.Outliers(0.1, side="down")],
            "30% low": [gb.Outliers(0.3, side="down")],
            "20% high": [gb.Outliers(0.2, side="up")],
            "20% high, by 2 to 4 sds": [gb.Outliers(0.2, (2, 4), "up")],
            "10% either way": [gb.Outliers(0.1, side="both")],
            "30% either way": [gb.Outliers(0.3, side="both")],
            "20% either way, by 10 to 40 sds": [gb.Outliers(0.2, (10, 40), "both")],
            "15% stuck": [gb.StuckSensor(0.15)],
            "3 times the noise": [gb.ScaledNoise(3)],
            "proportional noise": [gb.ProportionalNoise(2 * self.sd / self.signal)],
            "Student's t noise": [gb.StudentNoise(3)],
            "ripple in the mean": [gb.WrongMean(ripple)],
        }
        return {name: gb.Scenario(*each, model=self) for name, each in faults.items()}


@dataclass(frozen=True, eq=False)
class Binary(_Problem):
    """A yes or a no. The function gives the probability of a yes."""

    def outcome(self, theta: Tensor, designs: Tensor) -> dist.Bernoulli:
        return dist.Bernoulli(self.mean(theta, designs), validate_args=False)

    def scenarios(self) -> dict[str, gb.Scenario]:
        flipped = {f"{rate:.0%} flipped": gb.FlippedOutcomes(rate) for rate in (0.05, 0.15)}
        return {"no fault": gb.Scenario()} | {k: gb.Scenario(x) for k, x in flipped.items()}


def _ripple(height: float, period: float, design: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """A wave that no curve here can follow, so that the true parameters keep their meaning."""
    return mean + height * np.sin(2 * np.pi * design / period)


def _about(median: float, log_sd: float = 0.4) -> dist.LogNormal:
    return dist.LogNormal(math.log(median), log_sd)


TUNING: dict[str, Curve | Binary] = {
    "line": Curve(
        lambda x, intercept, slope: intercept + slope * x,
        {"intercept": dist.Normal(0, 5), "slope": dist.Normal(0, 2)},
        run_order(np.linspace(-4, 4, 12)),
        sd=1.0,
        signal=6.0,
    ),
    "enzyme": Curve(
        lambda x, top, half: top * x / (half + x),
        {"top": _about(10), "half": _about(2, 0.6)},
        run_order(np.geomspace(0.2, 20, 10).repeat(2)),
        sd=0.4,
        signal=6.0,
    ),
    "decay": Curve(
        lambda x, start, rate: start * np.exp(-rate * x),
        {"start": _about(100), "rate": _about(0.3)},
        run_order(np.linspace(0, 10, 32)),
        sd=3.0,
        signal=40.0,
        stated=False,
    ),
    "logistic": Binary(
        lambda x, threshold, slope: special.expit(slope * (x - threshold)),
        {"threshold": dist.Normal(0.0, 1.0), "slope": _about(2)},
        run_order(np.linspace(-4, 4, 20).repeat(3)),
    ),
}
HELD_OUT: dict[str, Curve | Binary] = {
    "dose–response": Curve(
        lambda x, base, effect, ed50: base + effect * x / (ed50 + x),
        {"base": dist.Normal(5, 3), "effect": _about(20), "ed50": _about(15, 0.6)},
        run_order(np.array([0.0, 5, 15, 40, 100]).repeat(3)),
        sd=1.0,
        signal=15.0,
    ),
    "peak": Curve(
        lambda x, height, centre, width: height * np.exp(-(((x - centre) / width) ** 2) / 2),
        {"height": _about(5), "centre": dist.Normal(0, 1), "width": _about(1.5, 0.3)},
        run_order(np.linspace(-5, 5, 25)),
        sd=0.25,
        signal=2.5,
    ),
    "growth": Curve(
        lambda x, plateau, rate, midpoint: plateau / (1 + np.exp(rate * (midpoint - x))),
        {"plateau": _about(50), "rate": _about(0.6, 0.3), "midpoint": dist.Normal(10, 2)},
        run_order(np.linspace(0, 24, 15).repeat(2)),
        sd=2.0,
        signal=35.0,
        stated=False,
    ),
    "probit": Binary(
        lambda x, threshold, slope: special.ndtr(slope * (x - threshold)),
        {"threshold": dist.Normal(5.0, 1.5), "slope": _about(0.8)},
        run_order(np.linspace(0, 10, 16).repeat(5)),
    ),
}


def runs(problem: Curve | Binary, replications: int, seed: int = SEED) -> gb.Comparison:
    """The default method and the baseline in every scenario, with one fit to all the designs."""
    model, designs = problem.assumed(), problem.designs
    methods = {"default": gb.Method(design=designs), "baseline": robust_baseline(model, designs)}
    return gb.compare(
        model,
        methods,
        problem.scenarios(),
        steps=len(designs),
        replications=replications,
        seed=seed,
        batch_size=len(designs),
        test_designs=designs[:1],  # Only the parameters are judged.
        contrastive_draws=0,
    )


def summary(results: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """A row for each problem and scenario, from each problem's table of runs.

    More rows, under the problem `POOLED`, average over the curves that were used for tuning, and
    over those that were held out.
    """
    table = pd.concat(results, names=["problem"]).reset_index("problem")
    table["group"] = np.where(table.problem.isin(HELD_OUT), "held out", "tuning")
    curves = table[[isinstance((TUNING | HELD_OUT)[name], Curve) for name in table.problem]]
    keys = ["group", "problem", "scenario"]
    parts = [*table.groupby(keys, sort=False)]
    for (group, scenario), part in curves.groupby(["group", "scenario"], sort=False):
        parts.append(((group, POOLED, scenario), part))
    return pd.DataFrame(dict(zip(keys, key, strict=True)) | _scores(part) for key, part in parts)


def _scores(table: pd.DataFrame) -> dict[str, float]:
    """The ratio of the two methods' mean errors, as a geometric mean over the problems.

    Its 95% interval is from the delta method on the log scale, paired by replication.
    """
    errors = table.pivot(index="replication", columns=["method", "problem"])["parameter_error"]
    means = errors.mean(skipna=False)
    shares = errors / means
    log_ratio = np.log(means["default"] / means["baseline"]).to_numpy().mean()
    found = interval(log_ratio + (shares["default"] - shares["baseline"]).to_numpy().mean(1))
    scores = {"ratio": math.exp(found["mean"])}
    scores |= {end: math.exp(found[end]) for end in ("lower", "upper")}
    for method, part in table.groupby("method", sort=False):
        scores[f"{method}_error"] = part["parameter_error"].mean(skipna=False)
        scores[f"{method}_coverage"] = part["parameter_coverage"].mean(skipna=False)
        scores[f"{method}_unconverged"] = (~part["converged"]).sum()
    return scores | {"replications": len(errors)}
