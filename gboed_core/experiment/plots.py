"""An experiment's pictures: the fit, the EIG and the posterior."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from gboed_core._support import progress
from gboed_core.beliefs import Belief
from gboed_core.experiment import prediction, summaries
from gboed_core.models import Model
from gboed_core.spaces import Box, Space

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = ("#117733", "#0072B2", "#D55E00", "#CC79A7", "#E69F00", "#56B4E9", "#332288", "#882255")
_MARKERS = {0: ("o", "observed"), -1: ("v", "below this limit"), 1: ("^", "above this limit")}


def fit(
    model: Model,
    belief: Belief,
    space: Space,
    designs: Tensor,
    outcomes: Tensor,
    weights: Tensor,
    sides: Tensor,
    ax: Axes | None,
    color: str | None = None,
) -> Axes:
    """A curve over a design that is one number, and otherwise a prediction for each observation.

    `sides` is −1 or 1 for an outcome that is censored below or above its value, and otherwise 0.
    """
    if space.dim == 1:
        span = torch.cat([space.grid(2), designs])
        grid = torch.linspace(span.min(), span.max(), 200, dtype=torch.float64)[:, None]
        x, at, label = grid[:, 0].numpy(), designs[:, 0].numpy(), "design"
    elif len(designs):
        grid, label = designs, "observation"
        x = at = np.arange(len(designs))
    else:
        raise ValueError("with a design of several numbers, there is no fit to plot before a tell")
    predicted = prediction.table(model, belief, grid).to_numpy().reshape(len(grid), -1, 4)
    ax, inliers = ax or _subplots()[0], weights.numpy() >= 0.5
    named = summaries.columns("outcome", outcomes)
    for k, (name, y) in enumerate(named.items()):
        (mean, _, lower, upper), colour = predicted[:, k].T, color or _COLOURS[k % len(_COLOURS)]
        name = name if len(named) > 1 else "mean and 90% interval"
        if space.dim == 1:
            ax.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0)
        else:
            ax.vlines(x, lower, upper, color=colour, alpha=0.3, linewidth=5)
            ax.locator_params(axis="x", integer=True)
        ax.plot(x, mean, "-" if space.dim == 1 else "_", color=colour, label=name)
        edge = colour if len(named) > 1 else "black"
        for side, (marker, kind) in _MARKERS.items():
            for chosen, face, text in ((inliers, edge, kind), (~inliers, "none", "discounted")):
                if (rows := chosen & (sides.numpy() == side)).any():
                    ax.plot(
                        at[rows], y[rows], marker, ms=5, mec=edge, mfc=face, label="_" * k + text
                    )
    ax.set(xlabel=label, ylabel="outcome")
    ax.legend(frameon=False)
    return ax


@progress.task("Plotting the EIG")
def eig(
    utility: Callable[[Tensor], Tensor],
    space: Space,
    suggested: Tensor,
    ax: Axes | None,
    title: str = "Gibbs EIG",
) -> Axes:
    """Over the candidates, or along each coordinate of a box through the suggested design."""
    ax, label = ax or _subplots()[0], "design"
    if isinstance(space, Box):
        for k, name in enumerate(summaries.columns("design", suggested[None])):
            along = torch.cat([Box(space.low[k], space.high[k]).grid(97)[:, 0], suggested[k, None]])
            designs, colour = suggested.repeat(len(along), 1), _COLOURS[k % len(_COLOURS)]
            designs[:, k] = along.sort().values
            ax.plot(designs[:, k], utility(designs), color=colour, label=name * (space.dim > 1))
        x, value = suggested, utility(suggested[None]).expand(space.dim)
        label = label if space.dim == 1 else "one coordinate, with the others as suggested"
    else:
        values, at = utility(space.designs), space.designs[:, 0]
        if space.dim > 1:
            at, label = torch.arange(len(values)), "available candidate"
        ax.plot(at, values, "o", color=_COLOURS[0])
        chosen = (space.designs == suggested).all(1)
        x, value = at[chosen], values[chosen]
    ax.plot(x, value, "*", color="black", markersize=12, label="suggested")
    ax.set(xlabel=label, ylabel=f"{title} (nats)")
    ax.legend(frameon=False, ncols=1 + space.dim // 8)
    return ax


def posterior(model: Model, belief: Belief) -> list[Axes]:
    """Histograms over the posterior's range, widened to show how the prior lies beside it."""
    before, after = (summaries.parameters(model, each) for each in (model.prior, belief))
    axes = _subplots(len(after))
    for ax, (name, draws) in zip(axes, after.items(), strict=True):
        low, high = np.quantile(draws, [0.005, 0.995])
        reach = 2 * (high - low)
        ends = np.quantile(before[name], [0.01, 0.99]).clip(low - reach, high + reach)
        edges = np.histogram_bin_edges([low, high, *ends], 40)
        for label, x, colour in (
            ("prior", before[name], "grey"),
            ("posterior", draws, _COLOURS[0]),
        ):
            share = np.histogram(x, edges)[0] / len(x)
            ax.stairs(share, edges, fill=True, color=colour, alpha=0.5, label=label)
        ax.set_xlabel(name, parse_math=False)
        ax.set_yticks([])
    axes[0].legend(frameon=False)
    return axes


def _subplots(n: int | None = None) -> list[Any]:
    """One plot of the usual size, or n small ones."""
    from matplotlib import pyplot

    rows, across = math.ceil((n or 1) / 4), min(n or 1, 4)
    size = (2.4 * across, 2.1 * rows) if n else None
    figure = pyplot.figure(figsize=size, layout="constrained")
    return [figure.add_subplot(rows, across, k + 1) for k in range(n or 1)]
