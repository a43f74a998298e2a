"""The paper's way of scoring a run (its Appendix F)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gboed_core.beliefs import Belief
from gboed_core.models import LinearRegression
from gboed_core.randomness import Random
from gboed_core.study.scoring import predictive_scores
from gboed_core.study.simulation import Trajectory
from gboed_core.study.world import World

METRICS = ("rmse", "mmd", "nll")


def score(
    world: World,
    belief: Belief,
    rng: Random,
    n_designs: int = 500,
    coverage: bool = False,
    draws: int = 1000,
) -> dict[str, float]:
    """Regression is tested on its grid of 100 designs, the others on `n_designs` uniform ones."""
    space, on_grid = world.model.space, isinstance(world.model, LinearRegression)
    designs = space.grid(100).to(rng.dtype) if on_grid else space.sample(n_designs, rng)
    return predictive_scores(world, belief, designs, draws, rng, coverage)


@dataclass(frozen=True)
class PaperScores:
    """`rmse`, `mmd`, `nll` and, if asked, `coverage`, after the last experiment.

    With `curves`, also `rmse_curve`, `mmd_curve`, `nll_curve` and `eig` (steps,), `designs`
    (steps, dim) and `outcomes` (steps,). Steps before the last are scored on 50 designs
    (regression: its grid), with 250 draws at each.
    """

    curves: bool = False
    coverage: bool = False

    def __call__(self, world: World, run: Trajectory, rng: Random) -> dict[str, Any]:
        def after(step: int, *effort: Any) -> dict[str, float]:
            return score(world, run.beliefs[step - 1], rng.child("score", step).select(0), *effort)

        steps = len(run.beliefs)
        last = after(steps, 500, self.coverage, 1000)
        scores: dict[str, Any] = dict(last)
        if self.curves:
            history = [*(after(step, 50, False, 250) for step in range(1, steps)), last]
            scores |= {f"{name}_curve": [each[name] for each in history] for name in METRICS}
        if self.curves and run.data is not None and run.utilities is not None:
            scores["designs"] = run.data.designs[0].numpy()
            scores["outcomes"] = run.data.outcomes[0].numpy()
            scores["eig"] = run.utilities.numpy()
        return {name: np.asarray(values, dtype=np.float32) for name, values in scores.items()}
