"""The paper's methods, as published or as written (docs/conventions.md), as jobs for the store."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import torch

from gboed_core import checks
from gboed_core.eig import NestedMonteCarlo
from gboed_core.gp_ucb import GPUCB
from gboed_core.inference import Conjugate, Inference
from gboed_core.loop import Method
from gboed_core.losses import Loss, NegativeLogLikelihood, ScoreMatching, WeightedScoreMatching
from gboed_core.paper.presets import SimulationPreset
from gboed_core.paper.scenarios import REPLICATIONS, STEPS, World, batched_model, world
from gboed_core.paper.simulate import PaperScores
from gboed_core.paper.surrogate_estimator import SurrogateEstimator
from gboed_core.paper.surrogate_search import SurrogateSearch, TabulatedGPUCB
from gboed_core.paper.update_rules import DrawPerObservation, UpdateRule
from gboed_core.randomness import Random
from gboed_core.schedules import ExponentialDecay
from gboed_core.search import GridSearch, RandomDesign, Search
from gboed_core.study.simulation import Simulation
from gboed_core.variational import Variational

PAPER_FIT = Variational(steps=10_000, draws=1, rate=0.005, final_rate=0.005)
LOCATION_SEARCH = GPUCB(15.0, 4.0, 12.0, rounds=9, coordinates=1)
SEARCHES: dict[str, Search] = {
    "regression": GridSearch(100),
    "pharmacokinetics": GPUCB(20.0, 10.0, 6.0, rounds=5),
    "location": LOCATION_SEARCH,
}
SURROGATES: dict[str, tuple[SurrogateEstimator, Search]] = {
    "regression": (SurrogateEstimator(), GridSearch(100)),
    # A candidate stands for ten of the paper's, so the process takes it for ten observations.
    "pharmacokinetics": (
        SurrogateEstimator(represents=10),
        TabulatedGPUCB(20.0, 10.0, 6.0, rounds=5, batch=50, noise_sd=0.2 / math.sqrt(10)),
    ),
    "location": (
        SurrogateEstimator(),
        SurrogateSearch(first=SurrogateSearch(2400, 400, ((48, 400), (512, 48)))),
    ),
}
PROTOCOLS = ("published", "as written")
DECAY_RANGES = {"regression": (9.0, 1.0), "pharmacokinetics": (0.8, 0.2), "location": (9.0, 1.0)}
"""The paper's q₁ and q₂: c decays from q₁ + q₂ towards q₂."""


@dataclass(frozen=True)
class Config(SimulationPreset):
    """One method in one scenario. `configure` builds it from the names in the paper's tables.

    `loss` is "prior" (no data), "nll", "sm" or "imq". For "imq", c decays at rate `b`, or is fixed
    at `c`, or with neither is the predictive sd. `q1` and `q2` replace those of the paper.

    `acquisition` is "gibbs", "unweighted" (the Gibbs EIG without importance weights), "beig" or
    "random". The `protocol` "as written" starts each fit from the original prior, and counts each
    observation once, with its own design.
    """

    problem: str
    scenario: str
    loss: str = "nll"
    omega: float = 1.0
    b: float | None = None
    c: float | None = None
    acquisition: str = "gibbs"
    dim: int | None = None
    seed: int = 0
    numerics: str = "fast"
    protocol: str = field(default="published", kw_only=True)
    q1: float | None = field(default=None, kw_only=True)
    q2: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        checks.one_of("loss", self.loss, "prior", "nll", "sm", "imq")
        checks.one_of("acquisition", self.acquisition, "gibbs", "unweighted", "beig", "random")
        checks.one_of("numerics", self.numerics, "fast", "literal")
        checks.one_of("protocol", self.protocol, *PROTOCOLS)
        if self.problem == "regression" or self.loss == "prior":  # The two protocols are one.
            object.__setattr__(self, "protocol", "published")
        # Equal configurations must have equal keys, however their numbers were typed.
        for name in ("omega", "b", "c", "q1", "q2"):
            if name == "omega" or getattr(self, name) is not None:
                checks.positive(name, getattr(self, name))
                object.__setattr__(self, name, float(getattr(self, name)))
        dim = self.world(0).model.space.dim
        object.__setattr__(self, "dim", dim if self.problem == "location" else None)
        if self.loss != "imq" and (self.b or self.c):
            raise ValueError(f"b and c belong to the loss 'imq', and not to {self.loss!r}")
        if self.b and self.c:
            raise ValueError("c either decays at rate b or is fixed: give one of b and c")
        if (self.q1 or self.q2) and not self.b:
            raise ValueError("q1 and q2 are the range of a decaying c, so they need its rate b")
        for name, usual in zip(("q1", "q2"), DECAY_RANGES[self.problem], strict=True):
            if getattr(self, name) == usual:
                object.__setattr__(self, name, None)

    def settings(self) -> dict[str, float | None]:
        """ω, c, b, q₁ and q₂ as the method uses them. One that it does not use is None."""
        q1, q2 = DECAY_RANGES[self.problem]
        return {
            "omega": None if self.loss == "prior" else self.omega,
            "c": self.c,
            "b": self.b,
            "q1": self.b and (self.q1 or q1),
            "q2": self.b and (self.q2 or q2),
        }

    def world(self, replication: int) -> World:
        return world(self.problem, self.scenario, replication, self.dim)

    def random(self, replications: Sequence[int]) -> Random:
        """The same for every method and scenario, so that differences can be paired."""
        name = f"{self.seed}/{self.problem}/{self.dim}"
        return Random(name, replications, torch.float32, tabulated=True)

    def method(self) -> Method | None:
        """What is passed to the sequential loop. "Prior only" runs no experiments."""
        if self.loss == "prior":
            return None
        estimator, search = self._search()
        return Method(
            loss=self._loss(),
            inference=self._inference(),
            estimator=replace(estimator, weighted=self.acquisition != "unweighted"),
            search=RandomDesign() if self.acquisition == "random" else search,
            design_loss=NegativeLogLikelihood() if self.acquisition == "beig" else None,
        )

    def _loss(self) -> Loss:
        if self.loss != "imq":
            return {"nll": NegativeLogLikelihood, "sm": ScoreMatching}[self.loss](self.omega)
        if self.b is not None:
            q1, q2 = DECAY_RANGES[self.problem]
            decay = ExponentialDecay(self.b, self.q1 or q1, self.q2 or q2)
            return WeightedScoreMatching(self.omega, decay)
        return WeightedScoreMatching(self.omega, self.c or "predictive")

    def _rule(self) -> UpdateRule:
        if self.problem == "regression" or self.protocol == "as written":
            return UpdateRule("original", "history")
        if self.problem == "pharmacokinetics":
            return UpdateRule("previous", "history")
        if self.loss == "nll" and self.omega == 1:
            return UpdateRule("previous", "history", paired=False)
        return UpdateRule("previous", "mean", first_design=True)

    def _inference(self) -> Inference:
        rule, published = self._rule(), self.protocol == "published"
        fit = DrawPerObservation if self.problem == "location" and published else Variational
        if self.numerics == "literal":
            return replace(fit(**vars(PAPER_FIT)), rule=rule)
        if self.problem == "regression":
            return Conjugate(diagonal=True, rule=rule)
        if self.problem == "pharmacokinetics":
            return fit(steps=300, drift=PAPER_FIT.rate, rule=rule)
        # The weighted loss moves the belief very little, so its fit is soon done.
        steps, rate = (30, 0.04) if self.loss == "imq" else (100, 0.1)
        return fit(steps if published else 2 * steps, rate=rate, drift=PAPER_FIT.rate, rule=rule)

    def _search(self) -> tuple[NestedMonteCarlo | SurrogateEstimator, Search]:
        """The paper's estimator and search, or surrogates that choose designs as they do."""
        if self.numerics == "literal":
            return NestedMonteCarlo(), SEARCHES[self.problem]
        return SURROGATES[self.problem]

    def simulation(self) -> Simulation:
        """The run, with learning curves in up to two dimensions."""
        scores = PaperScores(curves=self.dim is None or self.dim <= 2)
        steps = STEPS[self.problem]
        return Simulation(
            self.world, lambda world: self.method(), self.random, steps, scores, 100, batched_model
        )

    # What the store and the batch need to know.

    def fields(self) -> dict[str, object]:
        given = {name: value for name, value in asdict(self).items() if value is not None}
        return given | {"revision": 2}

    def reference(self) -> Config:
        numbers: dict[str, Any] = {
            "omega": 1.0 if self.omega == 1 else 0.5,
            "b": self.b and 0.04,
            "c": self.c and 2,
        }
        return replace(self, acquisition="gibbs", dim=None, seed=0, q1=None, q2=None, **numbers)

    @property
    def pool(self) -> Hashable:
        """Jobs of one pool can share the steps of a variational fit. None stands alone."""
        fit = self._inference()
        if type(self) is not Config or self.loss == "prior" or not isinstance(fit, Variational):
            return None
        return self.problem, self.dim, self.seed, self.loss, fit

    @property
    def label(self) -> str:
        parts = (self.problem, self.dim and f"d{self.dim}", self.scenario, self.loss)
        written = self.protocol == "as written" and "as_written"
        return "-".join(str(part) for part in (*parts, written) if part)

    @property
    def replications(self) -> int:
        return REPLICATIONS[self.problem]

    @property
    def block_size(self) -> int:
        """A literal fit costs a batch little more than it costs one; a literal search does not."""
        literal = {"regression": 90, "pharmacokinetics": 20, "location": 10}
        return literal[self.problem] if self.numerics == "literal" else 50

    @property
    def cost(self) -> float:
        """Rough CPU seconds a replication."""
        if self.loss == "prior" or (self.acquisition, self.numerics) == ("random", "fast"):
            return 0.06
        fast, literal = {
            "regression": (0.14, 1.0),
            "pharmacokinetics": (0.25, 9.0),
            "location": (0.3, 100.0),
        }[self.problem]
        return literal if self.numerics == "literal" else fast

    @property
    def overhead(self) -> float:
        """Rough CPU seconds a block: a variational fit takes about as long for one as for fifty."""
        return 0.0 if self.loss == "prior" or self.problem == "regression" else 1.5


def default_omega(problem: str, scenario: str) -> float:
    """The paper's ω where a table states no other."""
    if problem == "pharmacokinetics":
        return 0.8 if scenario == "well_specified" else 0.1
    return 0.2 if problem == "location" else 1.0


def configure(
    problem: str,
    scenario: str,
    method: str,
    *,
    dim: int | None = None,
    omega: float | None = None,
    b: float = 0.04,
    c: float = 2.0,
    q1: float | None = None,
    q2: float | None = None,
) -> Config:
    """The configuration of a row of the paper's tables, such as "Random + Exp-Decay".

    A value in the name, as in "Exp-Decay b=0.08", "IMQ c=2" or "Power-Like omega=0.8", takes
    precedence over the arguments, and is refused if that method has no such setting. The arguments
    serve a whole table, so each row takes those that it has: `c` is for "IMQ", and `b`, `q1` and
    `q2` are for a decaying c. ω, q₁ and q₂ default to the paper's, and BOED always has ω = 1.
    """
    match = re.fullmatch(r"(?:(Random|BEIG) \+ )?(.+?)(?: (omega|b|c)=([\d.e+-]+))?", method)
    search, name, setting, value = match.groups() if match else (None, method, None, None)
    omega = default_omega(problem, scenario) if omega is None else omega
    values = {"omega": omega, "b": b, "c": c}
    if setting and value:
        values[setting] = float(value)
    base = Config(problem, scenario, dim=dim)
    gibbs = replace(base, omega=values["omega"], acquisition=(search or "gibbs").lower())
    laplante = replace(gibbs, loss="imq")
    decay = replace(laplante, b=values["b"], q1=q1, q2=q2)
    named = {
        "Prior only": replace(base, loss="prior"),
        "BOED": replace(gibbs, omega=1.0),
        "Power-Like": gibbs,
        "Unweighted-SM": replace(gibbs, loss="sm"),
        "Laplante": laplante,
        "GBOED": laplante,
        "IMQ": replace(laplante, c=values["c"]),
        "Exp-Decay": decay,
        "Importance Weight": decay,
        "No Importance Weight": replace(decay, acquisition="unweighted"),
    }
    checks.one_of("method", name, *named)
    if setting and named[name].settings()[setting] != values[setting]:
        raise ValueError(
            f"{name} has no setting {setting} to change. 'Power-Like omega=2' sets the "
            "likelihood's ω, 'IMQ c=0.5' fixes c, and 'Exp-Decay b=0.1' lets c decay at that rate"
        )
    return named[name]
