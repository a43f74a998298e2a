"""The step-through's experiments. A history has a 0 for each inlier and a 1 for each outlier.

Histories are too many to store. The page has some in a table, and asks Python for the others.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import torch

from gboed_core import checks, loop
from gboed_core.beyond.recommended import recommended
from gboed_core.beyond.smc.sampler import SMC
from gboed_core.explore.eig_curves import LOCATION, RECOMMENDED, REGRESSION
from gboed_core.explore.still import fit_of
from gboed_core.explore.stored import short
from gboed_core.inference import Data
from gboed_core.losses import Loss, NegativeLogLikelihood, WeightedScoreMatching
from gboed_core.models import LinearRegression, LocationFinding
from gboed_core.paper.scenarios import LINES, SOURCES, World
from gboed_core.randomness import Random
from gboed_core.schedules import ExponentialDecay

FAR = "Regression, poor prior"
PROBLEMS: dict[str, tuple[LinearRegression | LocationFinding, tuple[float, ...], int]] = {
    REGRESSION: (LinearRegression(), (0.5, 0.75), 12),
    FAR: (LinearRegression(), LINES[2][0], 12),
    LOCATION: (LocationFinding(), SOURCES[0][:2] + SOURCES[1][:2], 20),
}
"""The model, the true θ and the number of experiments."""

BOED, DECAY, PREDICTIVE = "BOED", "IMQ, decaying c", "IMQ, predictive c"
RATES, SEEDS = (0.04, 0.1, 0.2, 0.3, 0.5, 1), range(10)
METHODS = [(BOED, 0), (PREDICTIVE, 0), (RECOMMENDED, 0), *((DECAY, b) for b in RATES)]
OUTLIER = 9
"""An injected outlier is this many noise sds too low."""

STORED_SEEDS = range(3)
STORED = {
    REGRESSION: (["0" * k + "1" + "0" * (11 - k) for k in range(12)], "a single one at any step"),
    FAR: (["1" + "0" * 11, "00001" + "0" * 7], "a single one at step 1 or 5"),
    LOCATION: (["0001" * 5], "one at every fourth step"),
}
"""The histories in the table beside the one with no outlier, and the same in words."""


class Run:
    """One method's experiment so far: its state, its error at each step, and its next design."""

    def __init__(
        self, world: World, method: loop.Method, rng: Random, state: loop.State, errors: list[float]
    ) -> None:
        self.world, self.method, self.rng, self.state = world, method, rng, state
        self.design = loop.choose(world.model, method, state, rng)[0][0]
        test = world.model.space.grid(12)
        predicted = world.model.outcome(state.belief.select(0).points(128), test).mean.mean(1)
        gap = predicted - world.truth(test).mean[:, 0]
        self.errors = [*errors, float(gap.square().mean().sqrt())]

    def following(self, shift: float) -> "Run":
        """One experiment on, with `shift` added to its outcome. Its noise depends on its number."""
        noise = self.rng.child("observe", self.state.step).select(0)
        outcome = self.world.observe(self.design, noise) + shift
        new = Data(self.design[None, None], outcome.reshape(1, 1))
        state = loop.update(self.world.model, self.method, self.state, new, self.rng)
        return Run(self.world, self.method, self.rng, state, self.errors)

    def seen(self) -> torch.Tensor:
        """Each observation's design and outcome, or its design's two coordinates: (t, 2)."""
        if (data := self.state.data) is None:
            return torch.empty(0, 2)
        return torch.cat([data.designs[0], data.outcomes.T], dim=1)[:, :2]

    def belief(self) -> Any:
        """The fit's quantiles (3, 17), or the x and y of some likely sources (2, n)."""
        model, belief = self.world.model, self.state.belief.select(0)
        if model.space.dim == 2:
            return belief.points(96).reshape(-1, 2).T.numpy()
        return fit_of(model, belief, model.space.grid(17))


@lru_cache(maxsize=512)
def run(problem: str, name: str, b: float, seed: int, history: str) -> Run:
    """`b` is 0 unless the loss decays."""
    model, theta, _ = PROBLEMS[problem]
    if history:
        shift = -OUTLIER * model.sigma * int(history[-1])
        return run(problem, name, b, seed, history[:-1]).following(shift)
    loss: Loss | None = NegativeLogLikelihood() if name == BOED else None
    if name in (DECAY, PREDICTIVE):
        # At ω = σ² / 2 and height 1, a wide kernel gives Bayes' rule: only the weight differs.
        loss = WeightedScoreMatching(model.sigma**2 / 2, amplitude=1.0)
        loss = replace(loss, c=ExponentialDecay(b)) if name == DECAY else loss
    method = recommended(model, loss)
    if isinstance(method.inference, SMC):  # Less work, so that a click answers at once.
        method = replace(method, inference=replace(method.inference, particles=384, attempts=1))
    rng = Random(seed, [0], torch.float64)  # so that another processor takes the same steps
    return Run(World(model, model, theta), method, rng, loop.State(model.prior), [])


def pair(state: Mapping[str, Any]) -> dict[str, tuple[str, str, float, int, str]]:
    """The arguments of `run` for BOED and for GBOED, from a state that may come from anyone."""
    problem, name, b, seed, history = map(state.get, ("problem", "loss", "b", "seed", "history"))
    checks.one_of("problem", problem, *PROBLEMS)
    checks.one_of("loss", name, DECAY, PREDICTIVE, RECOMMENDED)
    checks.one_of("b", b, *RATES)
    checks.one_of("seed", seed, *SEEDS)
    problem, steps = str(problem), PROBLEMS[str(problem)][2]
    if not (isinstance(history, str) and re.fullmatch(f"[01]{{0,{steps}}}", history)):
        raise ValueError(f"history must be at most {steps} of 0 and 1, not {history!r}")
    return {
        "BOED": (problem, BOED, 0, int(state["seed"]), history),
        "GBOED": (problem, str(name), state["b"] * (name == DECAY), int(state["seed"]), history),
    }


def key(problem: str, name: str, b: float, seed: int, history: str) -> str:
    return f"{problem}|{name}|{b:g}|{seed}|{history}"


def keys(state: Mapping[str, Any]) -> list[str]:
    """Of both methods' latest steps."""
    return [key(*arguments) for arguments in pair(state).values()]


@lru_cache(maxsize=4096)
def summary(problem: str, name: str, b: float, seed: int, history: str) -> dict[str, Any]:
    """What the page needs of one step.

    Every click asks for all the steps so far, so this cache holds whole runs, for a class of 100.
    That of `run` then need hold only each student's latest step.
    """
    step = run(problem, name, b, seed, history)
    return {
        "belief": short(step.belief(), 2 if problem == LOCATION else 3),
        "design": short(step.design, 3),
        "error": short(step.errors[-1]),
        "seen": short(step.seen()[-1:].flatten(), 3),
    }


def steps_of(problem: str, name: str, b: float, seed: int, history: str) -> dict[str, Any]:
    """The summary of each step up to `history`, under its `key`."""
    steps = ((problem, name, b, seed, history[:done]) for done in range(len(history) + 1))
    return {key(*step): summary(*step) for step in steps}


def answer(state: Mapping[str, Any]) -> dict[str, Any]:
    """Both methods' steps, for a page in this state."""
    first, second = (steps_of(*arguments) for arguments in pair(state).values())
    return first | second


def histories(problem: str) -> list[str]:
    """Those in the table."""
    return ["0" * PROBLEMS[problem][2], *STORED[problem][0]]


def tabulate() -> dict[str, Any]:
    table: dict[str, Any] = {}
    for problem in PROBLEMS:
        for seed in STORED_SEEDS:
            for name, b in METHODS:
                for history in histories(problem):
                    table |= steps_of(problem, name, b, seed, history)
    return table
