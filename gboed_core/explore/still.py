"""The still picture's marks, in matplotlib. js/plot.js draws the same ones in the browser."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon
from torch import Tensor

from gboed_core.beliefs import Belief
from gboed_core.models import Model
from gboed_core.report import style

PROJECTOR: dict[Any, Any] = style.RC | {
    "axes.titlesize": 18,
    "figure.constrained_layout.use": False,
    "font.size": 17,
}

MARKERS: dict[str, dict[str, Any]] = {
    ".": {"markersize": 9, "markeredgewidth": 0, "alpha": 0.5},
    "o": {"markersize": 9, "markeredgewidth": 0},
    "^": {"markersize": 12, "markeredgecolor": "w", "clip_on": False},
    "X": {"markersize": 16, "markeredgecolor": "w", "zorder": 3, "clip_on": False},
    "+": {"markersize": 24, "markeredgewidth": 3, "zorder": 4},
    "*": {"markersize": 25, "markeredgecolor": "k", "zorder": 5, "clip_on": False},
}


def blank() -> tuple[Figure, list[Axes]]:
    figure = Figure()
    return figure, list(figure.subplots(1, 3))


def arrange(figure: Figure, axes: Sequence[Axes]) -> None:
    """Show only these panels, side by side, under a legend of their labelled lines."""
    n = len(axes)
    width = {1: 10, 2: 13, 3: 15.36}[n]
    figure.set_size_inches(width, 5.12)
    margins = {"left": 1.1 / width, "right": 1 - 0.25 / width, "bottom": 0.14, "wspace": 0.29}
    grid = figure.add_gridspec(1, n, top=0.81 if n == 3 else 0.76, **margins)
    for ax in figure.axes:
        ax.set_visible(ax in axes)
    for k, ax in enumerate(axes):
        ax.set_subplotspec(grid[k])
    lines = {str(line.get_label()): line for ax in axes for line in ax.lines}
    labels = [label for label in lines if label and not label.startswith("_")]
    spacing = {"borderaxespad": 0, "columnspacing": 1.2, "handletextpad": 0.4}
    handles, columns = [lines[each] for each in labels], {1: 3, 2: 4, 3: 9}[n]
    figure.legend(handles, labels, loc="upper center", ncols=columns, **spacing)


def hold(ax: Axes, peak: float) -> float:
    """Raise the top of the axis to hold `peak`, by big steps so that it seldom moves."""
    top = ax.get_ylim()[1]
    while top < peak:
        top *= 1.6
    return ax.set_ylim(top=top)[1]


def trace(ax: Axes, x: Any, y: Any, color: str, **line: Any) -> None:
    """A curve, which leaves the limits as they are."""
    line.setdefault("linewidth", 3.5)
    ax.add_artist(Line2D(np.ravel(x), np.ravel(y), color=color, **line))


def mark(ax: Axes, x: Any, y: Any, marker: str, color: str = "k", **line: Any) -> None:
    """Points, in one of the `MARKERS`."""
    trace(ax, x, y, color, marker=marker, linestyle="", **MARKERS[marker] | line)


def fit_of(model: Model, belief: Belief, designs: Tensor) -> np.ndarray:
    """The 5%, 50% and 95% quantiles of the model's mean under a belief: (3, designs)."""
    means = model.outcome(belief.points(256), designs).mean.numpy()
    return np.quantile(means, [0.05, 0.5, 0.95], axis=1)


def plot_fit(ax: Axes, xi: np.ndarray, fit: np.ndarray, color: str, **line: Any) -> None:
    """The median, inside its central 90% band."""
    low, median, high = fit
    outline = np.column_stack([np.append(xi, xi[::-1]), np.append(low, high[::-1])])
    ax.add_artist(Polygon(outline, facecolor=color, alpha=0.2))
    trace(ax, xi, median, color, **line)
