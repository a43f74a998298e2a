"""The paper's problems under the exact protocol, as jobs for the store (docs/beyond.md)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Laplace, Normal

from gboed_core import checks
from gboed_core.beyond.design.gradient_search import GradientSearch
from gboed_core.beyond.estimators.quadrature import Quadrature
from gboed_core.beyond.losses.calibration import calibrated
from gboed_core.beyond.losses.density_scores import DensityPower, OutlierMixture
from gboed_core.beyond.recommended import (
    COARSE_QUADRATURE,
    OUTLIER_LOSS,
    gibbs_estimator,
    recommended,
)
from gboed_core.beyond.smc.sampler import SMC
from gboed_core.inference import Conjugate, is_conjugate
from gboed_core.loop import Method
from gboed_core.losses import Loss, NegativeLogLikelihood, WeightedScoreMatching
from gboed_core.models import LinearRegression, Model
from gboed_core.numerics import log_likelihood
from gboed_core.paper.jobs import Config
from gboed_core.paper.presets import SimulationPreset
from gboed_core.paper.scenarios import REPLICATIONS, STEPS, World
from gboed_core.paper.simulate import PaperScores
from gboed_core.randomness import Random
from gboed_core.search import GridSearch, RandomDesign, Search
from gboed_core.study.simulation import Simulation

HELD_OUT_SEED = 58213
"""The seed at which the recommended method is reported. Choose no setting by a run at this seed."""

METHODS = (
    "Prior only",
    "Exact Bayes",
    "Calibrated IMQ",
    "Density power",
    "Recommended",
    "BEIG + Recommended",
    "Random + Recommended",
    "Oracle",
)
ABLATIONS = (
    "No outliers",
    "Fixed rate",
    "No side",
    "No hump",
    "No doubt",
    "No noise factor",
    "Gibbs EIG + Recommended",
    "Random + Recommended",
)
"""The recommended method, each with one part taken out or replaced."""
VARIANTS = ("paper", "truths from the prior", "upward outliers", "10% outliers", "tuning")


@dataclass(frozen=True)
class Trial(SimulationPreset):
    """One of `METHODS` or `ABLATIONS` in one scenario, under one of the `VARIANTS`.

    The variant "tuning" is for choosing settings. Its truths and noise are used for nothing that
    is reported.
    """

    problem: str
    scenario: str
    method: str
    variant: str = "paper"
    dim: int | None = None
    seed: int = 0
    numerics: str = "fast"

    def __post_init__(self) -> None:
        checks.one_of("method", self.method, *dict.fromkeys(METHODS + ABLATIONS))
        checks.one_of("variant", self.variant, *VARIANTS)
        object.__setattr__(self, "dim", self._published.dim)

    @property
    def _published(self) -> Config:
        return Config(self.problem, self.scenario, dim=self.dim, seed=self.seed)

    def random(self, replications: Sequence[int]) -> Random:
        """The noise of the published protocol's runs, so that the two can be paired."""
        rng = replace(self._published.random(replications), tabulated=False)
        return rng.child("tuning") if self.variant == "tuning" else rng

    def world(self, replication: int) -> World:
        world = self._published.world(replication)
        if self.variant in ("truths from the prior", "tuning"):
            prior, rng = world.model.prior, self.random([replication]).child("truth").select(0)
            theta = prior.sample(1, rng)[0].double()
            if self.variant == "tuning":  # Some truths within the prior, and some far outside it.
                far = 8.0 if self.problem == "regression" else 2.0
                theta = prior.mean + (theta - prior.mean) * (1.0, far, far, far)[replication % 4]
            world = replace(world, theta=tuple(theta.tolist()))
        if self.variant == "upward outliers":
            world = replace(world, shift=(-world.shift[1], -world.shift[0]))
        if self.variant == "10% outliers" and world.contamination:
            world = replace(world, contamination=0.1)
        if self.method == "Oracle":
            told = world.true_model
            if world.laplace and isinstance(told, LinearRegression):
                told = _LaplaceRegression(told.sigma)
            world = replace(world, model=told)
        return world

    def build(self, world: World) -> Method | None:
        """What is passed to the loop. All but the oracle see the assumed model and no more."""
        model, bayes = world.model, NegativeLogLikelihood()
        if self.method == "Prior only":
            return None
        if self.method == "Oracle" and world.contamination:
            loss = TrueOutliers(rate=world.contamination, shift=world.shift)
            return replace(_baseline(model, loss), design_loss=bayes)
        if self.method in ("Exact Bayes", "Oracle"):
            return _baseline(model, bayes)
        if self.method == "Calibrated IMQ":
            return _baseline(model, calibrated(model, WeightedScoreMatching()))
        if self.method == "Density power":
            return _baseline(model, calibrated(model, DensityPower()))
        method = recommended(model)
        sampler = method.inference
        assert isinstance(sampler, SMC)
        return {
            "Recommended": method,
            "No outliers": replace(method, loss=bayes),
            "Fixed rate": replace(method, loss=OutlierMixture(lean=OUTLIER_LOSS.lean)),
            "No side": replace(method, loss=replace(OUTLIER_LOSS, lean=0.0)),
            "No hump": replace(method, loss=replace(OUTLIER_LOSS, near=0.0)),
            "No doubt": replace(method, inference=replace(sampler, inflation_probability=0.0)),
            "No noise factor": replace(method, inference=replace(sampler, noise=False)),
            "Gibbs EIG + Recommended": replace(method, estimator=COARSE_QUADRATURE),
            "BEIG + Recommended": replace(method, estimator=COARSE_QUADRATURE, design_loss=bayes),
            "Random + Recommended": replace(method, search=RandomDesign()),
        }[self.method]

    def simulation(self) -> Simulation:
        """The run, in batches that fit the cache, with the coverage of its 90% intervals."""
        build: Any = self.build
        scores = PaperScores(coverage=True)
        return Simulation(self.world, build, self.random, STEPS[self.problem], scores, 10)

    def fields(self) -> dict[str, object]:
        """The exact protocol has one set of numerics, whatever the scale."""
        revision = 4 if self.is_recommended else 1
        return asdict(self) | {"numerics": "fast", "revision": revision, "protocol": "exact"}

    def reference(self) -> Trial:
        return replace(self, variant="paper", dim=None, seed=0, numerics="fast")

    @property
    def is_recommended(self) -> bool:
        """The recommended method or an ablation of it, which fits one replication at a time."""
        return "Recommended" in self.method or self.method in ABLATIONS

    @property
    def label(self) -> str:
        return f"exact-{self.problem}-{self.scenario}-{self.method}"

    @property
    def replications(self) -> int:
        """The paper's count, but fewer of our own method, whose fits are slow."""
        if not self.is_recommended:
            return REPLICATIONS[self.problem]
        if (self.method, self.variant) == ("Recommended", "paper"):
            return {"regression": 90, "pharmacokinetics": 100, "location": 20}[self.problem]
        return {"regression": 15, "pharmacokinetics": 25, "location": 10}[self.problem]

    @property
    def block_size(self) -> int:
        sizes = {"regression": 30, "pharmacokinetics": 25, "location": 10}
        return sizes[self.problem] if self.is_recommended else 50

    @property
    def cost(self) -> float:
        if self.method == "Prior only":
            return 0.02
        if self.is_recommended:
            return {"regression": 1.7, "pharmacokinetics": 0.6, "location": 9.0}[self.problem]
        return {"regression": 0.12, "pharmacokinetics": 0.11, "location": 0.6}[self.problem]


def _baseline(model: Model, loss: Loss) -> Method:
    """The loss's Gibbs posterior and its Gibbs EIG, with many replications in one fit."""
    search: Search = GridSearch(49)
    if model.space.dim > 1:
        screen = Quadrature(32, max_nodes=16)
        climbs = model.space.dim > 2
        search = GradientSearch(256, *((8, 20) if climbs else (12, 0)), screen)
    return Method(
        loss,
        Conjugate() if is_conjugate(model, loss) else SMC(check=False),
        gibbs_estimator(model),
        search,
    )


@dataclass(frozen=True, kw_only=True)
class TrueOutliers(Loss):
    """The log loss of what really happens: at this `rate`, y loses a uniform amount in `shift`."""

    rate: float
    shift: tuple[float, float]

    def __call__(self, outcome: Distribution, y: Tensor) -> Tensor:
        low, high = self.shift
        # Φ(b) − Φ(a) is even about the interval's middle, and accurate on its negative side.
        middle, half = -(y + (low + high) / 2 - outcome.mean).abs(), (high - low) / 2
        scale = -math.sqrt(2) * outcome.stddev
        mass = (torch.erfc((middle + half) / scale) - torch.erfc((middle - half) / scale)) / 2
        bad = (self.rate / (high - low) * mass).log()
        return -torch.logaddexp(math.log1p(-self.rate) + log_likelihood(outcome, y), bad)


@dataclass(frozen=True)
class _LaplaceRegression(LinearRegression):
    def outcome(self, theta: Tensor, designs: Tensor) -> Laplace:  # type: ignore[override]
        normal: Normal = super().outcome(theta, designs)
        return Laplace(normal.loc, normal.scale, validate_args=False)
