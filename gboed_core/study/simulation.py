"""The one job: a method, run many times in a scenario, and scored.

The paper's tables, its ablations and a reader's `compare` differ only in the values given here.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gboed_core import loop
from gboed_core.batch.store import Runs
from gboed_core.beliefs import Belief
from gboed_core.checks import NotFiniteError
from gboed_core.inference import Data
from gboed_core.losses import NegativeLogLikelihood
from gboed_core.models import Model
from gboed_core.randomness import Random
from gboed_core.search import RandomDesign, Search, Utility
from gboed_core.study.pooling import pooled
from gboed_core.study.world import World


class Trajectory(NamedTuple):
    """One replication: its belief after each step, and each step's design, outcome and utility.

    A method that runs no experiments keeps its prior, and has no `data` and no `utilities`.
    """

    beliefs: list[Belief]
    data: Data | None = None
    utilities: Tensor | None = None


Scores = Callable[[World, Trajectory, Random], dict[str, Any]]
"""The numbers or arrays to keep of one replication. Its random stream is a batch of one."""


@dataclass(frozen=True)
class Simulation:
    """`steps` experiments in the `world` of each replication, by the `method` built for it.

    `random` gives the streams of some replications. At most `batch_size` are fitted together. They
    must assume one model, unless `shared_model` can make one that serves them all.
    """

    world: Callable[[int], World]
    method: Callable[[World], loop.Method | None]
    random: Callable[[Sequence[int]], Random]
    steps: int
    scores: Scores
    batch_size: int = 100
    shared_model: Callable[[Sequence[World]], Model] | None = None

    def simulate(self, replications: Sequence[int]) -> Runs:
        """The `scores` with a row for each replication, and two more arrays.

        `seconds` is the CPU time for design and inference, shared equally within a batch. A
        replication has `diverged` if its numbers stopped being finite, and its scores are then NaN.
        """
        return simulate_together([(self, replications)])[0]


class _Row(NamedTuple):
    simulation: Simulation
    replication: int
    world: World


def simulate_together(parts: Sequence[tuple[Simulation, Sequence[int]]]) -> list[Runs]:
    """The results of several simulations, whose replications are fitted in common batches.

    They must agree in their inference, random streams and steps, and have losses that `pooled`
    can join. Each gets the results that it would get alone, up to rounding.
    """
    first = parts[0][0]
    rows = [_Row(job, r, job.world(r)) for job, replications in parts for r in replications]
    models: list[Model] = []  # A model need not be hashable.
    groups: dict[int, list[int]] = {}
    for i, row in enumerate(rows):
        models.append(row.world.model)
        groups.setdefault(0 if first.shared_model else models.index(models[-1]), []).append(i)
    results: dict[int, dict[str, Any]] = {}
    for group in groups.values():
        for start in range(0, len(group), first.batch_size):
            batch = group[start : start + first.batch_size]
            results.update(zip(batch, _counting_divergence([rows[i] for i in batch]), strict=True))
    ordered = (results[i] for i in range(len(rows)))
    split = [[next(ordered) for _ in replications] for _, replications in parts]
    return [{name: np.stack([row[name] for row in part]) for name in part[0]} for part in split]


def _counting_divergence(rows: list[_Row]) -> list[dict[str, Any]]:
    """If a replication's numbers stop being finite, halve the batch until that one stands alone."""
    try:
        return [each | {"diverged": False} for each in _score(rows)]
    except NotFiniteError:
        if len(rows) > 1:
            half = len(rows) // 2
            return _counting_divergence(rows[:half]) + _counting_divergence(rows[half:])
    # A method that learns nothing shows which arrays the diverged replication lacks.
    job, world = rows[0].simulation, rows[0].world
    method = job.method(world)
    idle = method and loop.Method(NegativeLogLikelihood(), _keep, method.estimator, RandomDesign())
    (shapes,) = _score([rows[0]._replace(simulation=replace(job, method=lambda world: idle))])
    return [{name: np.asarray(x) * np.nan for name, x in shapes.items()} | {"diverged": True}]


def _keep(model: Model, loss: object, previous: Belief, data: Data, rng: Random) -> Belief:
    return previous


def _score(rows: list[_Row]) -> list[dict[str, Any]]:
    first, worlds = rows[0].simulation, [row.world for row in rows]
    model = first.shared_model(worlds) if first.shared_model else worlds[0].model
    methods, clocks = {}, {}
    for job, _, world in rows:
        if id(job) not in methods and (method := job.method(world)):
            clocks[id(job)] = _Timed(method.search)
            methods[id(job)] = replace(method, search=clocks[id(job)])
    jobs = [id(row.simulation) for row in rows]
    trajectories = [Trajectory([model.prior] * first.steps)] * len(rows)
    seconds = [0.0] * len(rows)
    if methods:
        rng, start = first.random([row.replication for row in rows]), time.thread_time()
        trajectories = run(model, pooled([methods[job] for job in jobs]), worlds, first.steps, rng)
        fitting = time.thread_time() - start - sum(clock.seconds for clock in clocks.values())
        seconds = [fitting / len(rows) + clocks[job].seconds / jobs.count(job) for job in jobs]
    return [
        job.scores(world, trajectory, job.random([replication])) | {"seconds": np.float32(spent)}
        for (job, replication, world), trajectory, spent in zip(
            rows, trajectories, seconds, strict=True
        )
    ]


def run(
    model: Model, method: loop.Method, worlds: Sequence[World], steps: int, rng: Random
) -> list[Trajectory]:
    """The sequential loop, with each replication's outcomes drawn from its world."""
    recorded: list[list[Tensor]] = [[] for _ in worlds]

    def observe(designs: Tensor, step: int) -> Tensor:
        noise = rng.child("observe", step)
        for r, (world, earlier) in enumerate(zip(worlds, recorded, strict=True)):
            earlier.append(world.observe(designs[r], noise.select(r), tuple(earlier)))
        return torch.stack([each[-1] for each in recorded])

    states, utilities = zip(*loop.run(model, method, observe, steps, rng), strict=True)
    data, values = states[-1].data, torch.stack(utilities, dim=1)
    return [
        Trajectory([state.belief.select(r) for state in states], data.select(r), values[r])
        for r in range(len(worlds))
    ]


@dataclass(eq=False)
class _Timed:
    search: Search
    seconds: float = 0.0

    def __call__(self, utility: Utility, rng: Random) -> tuple[Tensor, float]:
        start = time.thread_time()
        found = self.search(utility, rng)
        self.seconds += time.thread_time() - start
        return found
