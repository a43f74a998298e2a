"""Run a method in a batch of simulated worlds, and score it."""

import time
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from gboed_core import loop, metrics
from gboed_core.batch.store import Runs
from gboed_core.beliefs import Belief
from gboed_core.beyond.smc.fit import with_noise
from gboed_core.checks import NotFiniteError
from gboed_core.models import LinearRegression
from gboed_core.numerics import draw
from gboed_core.paper.scenarios import World, batched_model
from gboed_core.randomness import Random

METRICS = ("rmse", "mmd", "nll")


def score(
    world: World,
    belief: Belief,
    rng: Random,
    n_designs: int = 500,
    coverage: bool = False,
    draws: int = 1000,
) -> dict[str, float]:
    """The paper's metrics: 1,000 draws at each test design, and 100 draws of θ for the NLL.

    Regression is tested on its grid of 100 designs, the others on `n_designs` uniform ones.
    """
    space, on_grid = world.model.space, isinstance(world.model, LinearRegression)
    designs = space.grid(100).to(rng.dtype) if on_grid else space.sample(n_designs, rng)
    model, belief = with_noise(world.model, belief)
    theta, blocks = belief.sample(draws, rng), designs.split(100)
    scores: dict[str, float] = {}
    for block in blocks:
        predicted, actual = draw(model.outcome(theta, block), rng), world.clean(block, draws, rng)
        if not predicted.abs().max().isfinite():
            raise NotFiniteError("the predictions are not finite")
        values = {
            "rmse": metrics.rmse(predicted, actual),
            "mmd": metrics.mmd(predicted, actual),
            "nll": metrics.nll(model.outcome(theta[:100], block), world.truth(block)),
        }
        if coverage:
            values["coverage"] = metrics.coverage(predicted, actual)
        for name, value in values.items():
            scores[name] = scores.get(name, 0.0) + value * len(block) / len(designs)
    return scores


def simulate(
    worlds: Sequence[World],
    method: loop.Method | None,
    steps: int,
    rng: Random,
    curves: bool = False,
    coverage: bool = False,
) -> tuple[Runs, loop.State]:
    """Run `steps` experiments in each world. With no method, the prior is scored as it is.

    The arrays returned, beside the last state:

    - `rmse`, `mmd`, `nll` and, if asked, `coverage` (R,): after the last experiment.
    - `seconds` (R,): the batch's CPU time for design and inference, shared out equally.
    - With `curves`: `rmse_curve`, `mmd_curve`, `nll_curve` and `eig` (R, steps), `designs`
      (R, steps, dim) and `outcomes` (R, steps). Steps before the last are scored on 50 designs
      (regression: its grid), with 250 draws at each.
    """
    model, rows = batched_model(worlds), range(len(worlds))

    def observe(designs: Tensor, step: int) -> Tensor:
        noise = rng.child("observe", step)
        return torch.stack([worlds[r].observe(designs[r], noise.select(r)) for r in rows])

    def scored(belief: Belief, step: int) -> Runs:
        stream, last = rng.child("score", step), step == steps
        effort = (500, coverage, 1000) if last else (50, False, 250)
        each = [score(worlds[r], belief.select(r), stream.select(r), *effort) for r in rows]
        return {name: np.array([one[name] for one in each]) for name in each[0]}

    state, seconds, history, eig = loop.State(model.prior), 0.0, [], []
    experiments = None if method is None else loop.run(model, method, observe, steps, rng)
    for step in range(1, steps + 1):
        if experiments is not None:
            start = time.thread_time()
            state, values = next(experiments)
            seconds += time.thread_time() - start
            eig.append(values)
        if curves or step == steps:
            history.append(scored(state.belief, step))

    runs = history[-1] | {"seconds": np.full(len(worlds), seconds / len(worlds))}
    if curves:
        runs |= {f"{name}_curve": np.stack([h[name] for h in history], 1) for name in METRICS}
    if curves and state.data is not None:
        runs["designs"], runs["outcomes"] = state.data.designs.numpy(), state.data.outcomes.numpy()
        runs["eig"] = torch.stack(eig, dim=1).numpy()
    return {name: values.astype(np.float32) for name, values in runs.items()}, state


def counting_divergence(
    batch: Callable[[Sequence[int]], Runs], replications: Sequence[int], blank: Callable[[], Runs]
) -> Runs:
    """Run `batch`, and add the array `diverged`.

    If a replication's numbers stop being finite, the batch is halved until that one stands alone.
    It is then recorded as a row of NaN, shaped like the one row of `blank()`.
    """
    try:
        return batch(replications) | {"diverged": np.zeros(len(replications), dtype=bool)}
    except NotFiniteError:
        if len(replications) == 1:
            row = {name: np.full_like(values, np.nan) for name, values in blank().items()}
            return row | {"diverged": np.ones(1, dtype=bool)}
    half = len(replications) // 2
    parts = [
        counting_divergence(batch, part, blank)
        for part in (replications[:half], replications[half:])
    ]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
