"""The panels that several of the paper's figures share."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure

from gboed_core.batch.store import Runs
from gboed_core.paper import published
from gboed_core.paper.jobs import Config
from gboed_core.paper.published import Printed, Row
from gboed_core.paper.scenarios import World
from gboed_core.paper.simulate import METRICS
from gboed_core.report import style
from gboed_core.report.tables import METRIC_NAMES, SCENARIO_NAMES, mean_and_se

OURS, THEIRS = "our final mean ± 1 SE", "the paper's"


def curves(
    ax: Axes, values: Mapping[str, np.ndarray], log: bool = False, bands: bool = True
) -> None:
    """For each method, the mean of its (replications, steps) array, with one standard error.

    Where `bands` would run together, leave them out and add `final_values`.
    A method with a diverged replication has no mean. The panel then says so in its place.
    """
    lost, looks = [], style.lines(values)
    for method, array in values.items():
        mean, se = mean_and_se(array)
        steps = np.arange(1, len(mean) + 1)
        ax.plot(steps, mean, **looks[method])
        if bands:
            ax.fill_between(
                steps, mean - se, mean + se, color=looks[method]["color"], alpha=0.2, lw=0
            )
        if diverged := (~np.isfinite(array)).any(1).sum():
            lost.append(f"{style.label(method)}: {diverged} of {len(array)} diverged")
    if lost:
        ax.text(0.02, 0.98, "\n".join(lost), transform=ax.transAxes, va="top", size=7)
    ax.xaxis.set_major_locator(_step_locator())
    if log:
        ax.set_yscale("log")
        plain_log_ticks(ax.yaxis)


def _step_locator() -> ticker.MaxNLocator:
    return ticker.MaxNLocator(6, integer=True, steps=[1, 2, 5, 10])


def final_values(ax: Axes, values: Mapping[str, np.ndarray], paper: Mapping[str, Printed]) -> None:
    """After `curves`, a strip with each last mean and its standard error, beside the paper's."""
    steps = next(iter(values.values())).shape[1]
    start, end = steps + 0.05 * (steps - 1), steps + 0.7 * (steps - 1)
    slot = (end - start) / (len(values) + 0.4)
    ax.axvspan(start, end, color="0.96", zorder=0)
    for place, (method, look) in enumerate(style.lines(values).items()):
        mark: dict[str, Any] = {"color": look["color"], "elinewidth": 0.9, "markersize": 3.4}
        x = start + (place + 0.7) * slot
        ax.errorbar(x - 0.18 * slot, *mean_and_se(values[method][:, -1]), fmt="o", **mark)
        if method in paper:
            mean, se = map(float, paper[method])
            ax.errorbar(x + 0.18 * slot, mean, se, fmt="D", mfc="w", mew=0.8, **mark)
    ticks = [int(t) for t in _step_locator().tick_values(1, steps) if 1 <= t <= steps]
    ax.set_xticks([*ticks, (start + end) / 2], [*map(str, ticks), "final"])
    ax.set_xlim(1 - 0.04 * steps, end)
    key: dict[str, Any] = {"color": "0.3", "markersize": 4}
    ax.plot([], [], "o", label=OURS, **key)
    if paper:
        ax.plot([], [], "D", mfc="w", label=THEIRS, **key)


def learning_panel(
    ax: Axes,
    runs: Mapping[Row, Runs],
    metric: str,
    jobs: Mapping[Row, Config] | None = None,
    log: bool = False,
) -> None:
    """The curves of one scenario's methods, and their final values. `jobs` adds the paper's."""
    values = {row.method: each[f"{metric}_curve"] for row, each in runs.items()}
    theirs = {row.method: published.printed(jobs[row]) for row in runs} if jobs else {}
    curves(ax, values, log, bands=False)
    final_values(ax, values, {method: p[metric] for method, p in theirs.items() if metric in p})
    ax.set_ylabel(METRIC_NAMES[metric])


def plain_log_ticks(axis: Axis) -> None:
    """Label a logarithmic axis with plain numbers, however short or long its range."""
    low, high = axis.get_view_interval()
    subs = (1, 3) if high > 30 * low else (1, 2, 5) if high > 8 * low else (1, 1.5, 2, 3, 4, 6)
    axis.set_major_locator(ticker.LogLocator(subs=subs))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def scenario_grid(
    runs: Mapping[Row, Runs], log: bool = False, jobs: Mapping[Row, Config] | None = None
) -> Figure:
    """A `learning_panel` for each scenario, down the page, and each metric, across it."""
    scenarios = list(dict.fromkeys(row.scenario for row in runs))
    size = (10, 0.8 + 2.5 * len(scenarios))
    figure, axes = plt.subplots(len(scenarios), 3, figsize=size, sharex=True, squeeze=False)
    for panels, scenario in zip(axes, scenarios, strict=True):
        part = {row: each for row, each in runs.items() if row.scenario == scenario}
        for ax, metric in zip(panels, METRICS, strict=True):
            learning_panel(ax, part, metric, jobs, log)
            ax.set_title(SCENARIO_NAMES[scenario].capitalize())
    for ax in axes[-1]:
        ax.set_xlabel("experiment")
    legend(figure, columns=6)
    return figure


def select(runs: Mapping[Row, Runs], scenario: str, array: str) -> dict[str, np.ndarray]:
    """One array of each method in a scenario."""
    return {row.method: each[array] for row, each in runs.items() if row.scenario == scenario}


def inset(
    ax: Axes,
    values: Mapping[str, np.ndarray],
    last: int,
    headroom: float = 0.8,
    lowest: int | None = None,
) -> None:
    """Zoom in on the `last` steps, in room made above the curves of `ax`.

    The window fits the `lowest` curves at the last step, or all. Any other that enters it is drawn.
    """
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + headroom * (high - low))
    share = headroom / (1 + headroom)
    zoom = ax.inset_axes((0.42, 1.06 - share, 0.56, share - 0.08))
    curves(zoom, values)
    mean, se = np.array([mean_and_se(array[:, -last:]) for array in values.values()]).swapaxes(0, 1)
    ends = np.array([mean - np.nan_to_num(se), mean + np.nan_to_num(se)])
    ends = ends[:, np.argsort(mean[:, -1])[:lowest]]
    if np.isfinite(ends).any():
        steps = next(iter(values.values())).shape[1]
        zoom.set(xlim=(steps - last + 1, steps), ylim=(np.nanmin(ends), np.nanmax(ends)))
        ax.indicate_inset_zoom(zoom, edgecolor="0.4", linewidth=0.6)
    zoom.tick_params(labelsize=7)
    zoom.spines[:].set_visible(True)


def legend(figure: Figure, columns: int = 4) -> None:
    """One legend above the panels, with each label once."""
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    labels = sorted(entries, key=lambda label: label in (OURS, THEIRS))
    handles = [entries[label] for label in labels]
    figure.legend(handles, labels, loc="outside upper center", ncols=columns)


def at_steps(values: Mapping[str, np.ndarray], steps: Sequence[int]) -> pd.DataFrame:
    """The means that `curves` draws, at a few steps, counted from 1."""
    means = {style.label(method): mean_and_se(array)[0] for method, array in values.items()}
    return pd.DataFrame({f"step {t}": {k: v[t - 1] for k, v in means.items()} for t in steps})


def eig_curve(ax: Axes, designs: np.ndarray, values: Any, best: int, **line: Any) -> np.ndarray:
    """Draw an EIG curve with crosses on its `best` highest designs, and return those, in order."""
    values = np.asarray(values)
    top = np.sort(np.argsort(values)[len(values) - best :])
    (drawn,) = ax.plot(designs, values, linewidth=1.1, **line)
    ax.plot(designs[top], values[top], "x", color=drawn.get_color(), markersize=6)
    return designs[top]


def best_run(runs: Runs) -> int:
    """The replication with the lowest final NLL."""
    if np.isnan(runs["nll"]).all():
        raise ValueError("every replication diverged, so there is no best one to draw")
    return int(np.nanargmin(runs["nll"]))


def design_map(ax: Axes, world: World, designs: np.ndarray) -> PathCollection:
    """Designs (steps, 2) shaded by their order, over the true sources and their signal."""
    grid = world.model.space.grid(81)
    signal = world.truth(grid).mean.reshape(81, 81)
    x, y = torch.unbind(grid.reshape(81, 81, 2), -1)
    ax.contour(x, y, signal, levels=[-1.5, -1, -0.5, 0, 1], colors="0.85", linestyles="-", zorder=0)
    (across, up), order = designs.T, np.arange(1, len(designs) + 1)
    points = ax.scatter(across, up, c=order, cmap="cividis", s=22, edgecolors="k", linewidths=0.3)
    ax.plot(*np.reshape(world.theta, (-1, 2)).T, "x", color="#CC3311", ms=9, mew=2, label="source")
    ax.set(xlim=(-4.2, 4.2), ylim=(-4.2, 4.2), aspect="equal")
    ax.set(xticks=range(-4, 5, 2), yticks=range(-4, 5, 2))
    return points


def design_summary(world: World, runs: Runs) -> dict[str, float]:
    """Where designs lie, as means over all replications, and the NLL of the best one.

    `to source` is a design's distance to the nearer source. `to neighbour` is the distance to the
    nearest other design of its run, as a median, which is small when most designs pile up, even if
    a few lie far off. `radius` is the root mean square distance from the run's own centre.
    """
    designs = runs["designs"].astype(np.float64)[:, :, None]
    to_source = np.linalg.norm(designs - np.reshape(world.theta, (-1, 2)), axis=-1).min(-1)
    to_others = np.sort(np.linalg.norm(designs - designs.swapaxes(1, 2), axis=-1), axis=-1)
    return {
        "best NLL": float(runs["nll"][best_run(runs)]),
        "mean NLL": mean_and_se(runs["nll"])[0],
        "to source": to_source.mean(),
        "to neighbour": np.median(to_others[..., 1], axis=1).mean(),
        "radius": np.sqrt(designs.var(1).sum(-1)).mean(),
        "diverged": runs["diverged"].sum(),
    }
