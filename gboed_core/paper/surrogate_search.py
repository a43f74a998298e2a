"""Searches that choose designs as the paper's GP-UCB does, for a small part of its cost."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal

from gboed_core.eig import EIG
from gboed_core.gp_ucb import GPUCB
from gboed_core.paper.surrogate_estimator import ExtremeDraw, SurrogateEstimator
from gboed_core.randomness import Random
from gboed_core.search import Utility, best
from gboed_core.spaces import Box


@dataclass(frozen=True)
class TabulatedGPUCB(GPUCB):
    """GP-UCB on a line. Its L-BFGS reads the slope from a table, in place of autograd."""

    def _climb(
        self, predict: Callable[[Tensor], tuple[Tensor, Tensor]], box: Box, rng: Random
    ) -> Tensor:
        grid = np.linspace(0, 1, 129)
        mean, sd = predict(torch.lerp(box.low, box.high, torch.from_numpy(grid)[:, None]))
        slope = np.gradient((mean + self.exploration * sd).numpy(), grid, edge_order=2)

        def gradient(free: np.ndarray) -> np.ndarray:
            share = (1 + np.tanh(free / 2)) / 2
            return -np.interp(share, grid, slope) * share * (1 - share)

        free = lbfgs(gradient, rng.uniform(self.batch).logit().numpy())
        return torch.lerp(box.low, box.high, torch.from_numpy(free).sigmoid()[:, None])


def lbfgs(gradient: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """The steps of `torch.optim.LBFGS(max_eval=20)`, whose overhead would exceed the search."""
    g = gradient(x)
    step, scale = -g * min(1, 1 / max(np.abs(g).sum(), 1e-30)), 1.0
    history: list[tuple[np.ndarray, np.ndarray, float]] = []
    for _ in range(18):
        x, before = x + step, g
        g = gradient(x)
        if np.abs(g).max() <= 1e-7:
            return x
        change = g - before
        if (curvature := change @ step) > 1e-10:
            history.append((step, change, curvature))
            scale = curvature / (change @ change)
        step, shares = -g, []
        for s, y, c in reversed(history):
            shares.append(s @ step / c)
            step -= shares[-1] * y
        step *= scale
        for s, y, c in history:
            step += (shares.pop() - y @ step / c) * s
    return x + step


@dataclass(frozen=True)
class SurrogateSearch:
    """Location finding's search, where GP-UCB moves the first coordinate alone.

    Of its 5,000 candidates, about `inside` are as good as uniform. The rest lie on the two faces of
    the box, where one wins only by an extreme draw, and `on_faces` candidates represent them all.
    Every candidate gets its most extreme draw. Each (draws, keep) of `screens` keeps those with the
    best forecast from that many values of θ. The last few get their estimates, with that same draw.

    The first design can decide a whole run, so it has its own search, `first`, and a finer grid.
    """

    inside: int = 1600
    on_faces: int = 400
    screens: tuple[tuple[int, int], ...] = ((24, 32),)
    first: SurrogateSearch | None = None

    def __call__(self, utility: Utility, rng: Random) -> tuple[Tensor, float]:
        model, belief, estimator = utility.model, utility.belief, utility.estimator
        box, n = model.space, self.inside + self.on_faces
        assert isinstance(estimator, SurrogateEstimator) and isinstance(box, Box)
        if self.first and utility.step == 1:
            finer = replace(estimator, pairs=8 * estimator.pairs)
            return self.first(replace(utility, estimator=finer), rng)
        designs, (gap, sign, jitter) = box.sample(n, rng), rng.uniform(3, n)
        count, faces = -gap.log(), slice(self.inside, None)
        designs[faces, 0] = torch.where(designs[faces, 0] < 0, box.low[0], box.high[0])
        count[faces] *= self.on_faces / (5000 - self.inside)
        # A forecast lacks the inner draws' noise. Without some, it would keep too narrow a set.
        jitter, extreme_draw = 0.75 + jitter / 2, None

        for draws, keep in self.screens:
            theta = belief.sample(draws, rng)
            outcome = model.outcome(theta, designs)
            assert isinstance(outcome, Normal)
            if extreme_draw is None:
                drawn = rng.integers(draws, n)
                top = outcome.loc.gather(1, drawn[:, None])[:, 0]
                extreme_draw = ExtremeDraw(theta[drawn], count, sign - 0.5)
            forecast = estimator.forecast(extreme_draw, outcome, top, utility.loss, utility.step)
            kept = (forecast * jitter).topk(keep, sorted=False).indices
            designs, top, jitter = designs[kept], top[kept], jitter[kept]
            extreme_draw = ExtremeDraw(*(field[kept] for field in extreme_draw))
        eig = estimator.given(
            extreme_draw, model, utility.loss, belief, designs, utility.step, utility.rng
        )
        return best(designs, EIG.join([eig]).value)
