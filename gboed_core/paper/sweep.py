"""The paper's problems over a grid of ω and c, with exact posteriors and truths from the prior.

A grid has thousands of cells, so each run is scored after its last step only, and the sampler, the
quadrature and the search are smaller than those of `compare`.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch

from gboed_core.batch.store import Runs
from gboed_core.beyond.design.gradient_search import GradientSearch
from gboed_core.beyond.estimators.quadrature import Quadrature
from gboed_core.beyond.smc.sampler import SMC
from gboed_core.inference import Conjugate
from gboed_core.loop import Method
from gboed_core.paper.jobs import Config
from gboed_core.paper.scenarios import STEPS, World
from gboed_core.randomness import Random
from gboed_core.search import GridSearch, RandomDesign
from gboed_core.study import behaviour, stored
from gboed_core.study.scoring import predictive_scores
from gboed_core.study.simulation import Simulation, Trajectory


@dataclass(frozen=True)
class Cell(Config):
    """A `Config` under the exact protocol, in which outliers strike at this `rate`.

    With `fine`, the sampler, the quadrature and the search are all larger, as a check on the rest.
    """

    rate: float = field(default=0.0, kw_only=True)
    fine: bool = field(default=False, kw_only=True)

    def world(self, replication: int) -> World:
        """Of the paper's three noise levels in regression, it always has σ = 1."""
        world = super().world(2 if self.problem == "regression" else replication)
        rng = Random(f"{self.seed}/sweep/{self.problem}").child("truth", replication)
        theta = tuple(world.model.prior.sample(1, rng)[0].tolist())
        return replace(world, theta=theta, contamination=self.rate)

    def random(self, replications: Sequence[int]) -> Random:
        return Random(f"{self.seed}/sweep/{self.problem}", replications, torch.float32)

    def method(self) -> Method | None:
        if (method := super().method()) is None:
            return None
        k = 4 if self.fine else 1
        search: Any = {
            "regression": GridSearch(16 * k + 1),
            "pharmacokinetics": GridSearch(32 * k + 1),
            "location": GradientSearch(128 * k, 8 * k, 0, Quadrature(32, max_nodes=16)),
        }[self.problem]
        return replace(
            method,
            inference=Conjugate() if self.problem == "regression" else SMC(256 * k, check=False),
            estimator=Quadrature(64 * k, max_nodes=32 * k),
            search=RandomDesign() if self.acquisition == "random" else search,
        )

    def simulation(self) -> Simulation:
        method, steps = partial(_whatever_the_world, self.method()), STEPS[self.problem]
        return Simulation(self.world, method, self.random, steps, _LastScores())


def _whatever_the_world(method: Method | None, world: object) -> Method | None:
    return method


@dataclass(frozen=True)
class _LastScores:
    test_designs: int = 25
    draws: int = 400

    @torch.no_grad()
    def __call__(self, world: Any, run: Trajectory, rng: Random) -> dict[str, Any]:
        rng, belief = rng.select(0), run.beliefs[-1]
        designs = world.model.space.sample(self.test_designs, rng.child("test"))
        return predictive_scores(world, belief, designs, self.draws, rng.child("score"), False)


class _InLargeBlocks(stored.Prepared):
    block_size = 40


def prepare(cell: Cell) -> stored.Prepared:
    """The cell as a job, identified by all its settings and by what its first world gives."""
    found = stored.prepare(cell.simulation(), lambda: behaviour.values([cell.world(0)], []))
    return _InLargeBlocks(**vars(found))


def run(cells: Iterable[Cell], replications: int) -> dict[Cell, Runs]:
    """The runs of each cell. They are kept with those of `compare`, and never committed."""
    jobs = {cell: prepare(cell) for cell in dict.fromkeys(cells)}
    return stored.compute(
        jobs, replications, folder=None, force=False, processes=None, scheduler=None
    )
