"""The problems and faults on which the default method is compared with a heavy-tailed likelihood.

They and the seed were fixed before the method's settings were chosen. Those were chosen on the
problems in `TUNING`, and the ones in `HELD_OUT` were first run afterwards. Keep it so: choose no
setting by a run on those, or at this `SEED`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import distributions as dist

import gboed_core as gb

SEED = 41077


def run_order(designs: np.ndarray) -> np.ndarray:
    """The designs in a random order, which is the same in every replication."""
    return np.random.default_rng(0).permutation(designs)


@dataclass(frozen=True, eq=False)
class Curve:
    """A curve with Gaussian noise of this `sd`, which the model states or else has to learn.

    `signal` is a typical size of the curve, at which proportional noise is twice the `sd`.
    """

    function: Callable[..., Any]
    prior: dict[str, Any]
    designs: np.ndarray
    sd: float
    signal: float
    stated: bool = True

    def model(self, stated: bool | None = None) -> gb.Model:
        stated = self.stated if stated is None else stated
        space = gb.Box(self.designs.min(), self.designs.max())
        return gb.CurveModel(self.function, self.prior, space, self.sd if stated else None)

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
        true = self.model(stated=True)
        return {name: gb.Scenario(*each, model=true) for name, each in faults.items()}


@dataclass(frozen=True, eq=False)
class Binary:
    """A yes or a no, with the `probability` of a yes at a design."""

    probability: Callable[..., Any]
    prior: dict[str, Any]
    designs: np.ndarray

    def model(self) -> gb.Model:
        space = gb.Box(self.designs.min(), self.designs.max())
        return gb.CustomModel(self.prior, self._likelihood, space)

    def _likelihood(self, x: Any, threshold: Any, slope: Any) -> dist.Bernoulli:
        return dist.Bernoulli(self.probability(slope * (x - threshold)))

    def scenarios(self) -> dict[str, gb.Scenario]:
        flipped = {f"{rate:.0%} flipped": gb.FlippedOutcomes(rate) for rate in (0.05, 0.15)}
        return {"no fault": gb.Scenario()} | {k: gb.Scenario(x) for k, x in flipped.items()}


def _ripple(height: float, period: float, design: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """A wave that no curve here can follow, so that the true parameters keep their meaning."""
    return mean + height * np.sin(2 * np.pi * design / period)


def _about(median: float, log_sd: float = 0.4) -> Any:
    return stats.lognorm(log_sd, scale=median)


TUNING: dict[str, Curve | Binary] = {
    "line": Curve(
        lambda x, intercept, slope: intercept + slope * x,
        {"intercept": stats.norm(0, 5), "slope": stats.norm(0, 2)},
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
        torch.sigmoid,
        {"threshold": dist.Normal(0.0, 1.0), "slope": dist.LogNormal(math.log(2), 0.4)},
        run_order(np.linspace(-4, 4, 20).repeat(3)),
    ),
}
HELD_OUT: dict[str, Curve | Binary] = {
    "dose–response": Curve(
        lambda x, base, effect, ed50: base + effect * x / (ed50 + x),
        {"base": stats.norm(5, 3), "effect": _about(20), "ed50": _about(15, 0.6)},
        run_order(np.array([0.0, 5, 15, 40, 100]).repeat(3)),
        sd=1.0,
        signal=15.0,
    ),
    "peak": Curve(
        lambda x, height, centre, width: height * np.exp(-(((x - centre) / width) ** 2) / 2),
        {"height": _about(5), "centre": stats.norm(0, 1), "width": _about(1.5, 0.3)},
        run_order(np.linspace(-5, 5, 25)),
        sd=0.25,
        signal=2.5,
    ),
    "growth": Curve(
        lambda x, plateau, rate, midpoint: plateau / (1 + np.exp(rate * (midpoint - x))),
        {"plateau": _about(50), "rate": _about(0.6, 0.3), "midpoint": stats.norm(10, 2)},
        run_order(np.linspace(0, 24, 15).repeat(2)),
        sd=2.0,
        signal=35.0,
        stated=False,
    ),
    "probit": Binary(
        torch.special.ndtr,
        {"threshold": dist.Normal(5.0, 1.5), "slope": dist.LogNormal(math.log(0.8), 0.4)},
        run_order(np.linspace(0, 10, 16).repeat(5)),
    ),
}
