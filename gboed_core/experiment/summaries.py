"""An experiment's tables: its posterior and history, and its look in a notebook."""

from __future__ import annotations

import math
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from gboed_core.beliefs import Belief
from gboed_core.beyond.smc.fit import Fit, noise_factors
from gboed_core.models import Model

if TYPE_CHECKING:
    from pandas import DataFrame, Series

SUMMARY = ("mean", "sd", "lower", "upper")
DRAWS = 4096
"""The most draws of θ that a summary uses."""


@torch.no_grad()
def parameters(model: Model, belief: Belief) -> dict[str, np.ndarray]:
    """Draws of each coordinate of each parameter, by name."""
    return flattened(model.parameters(belief.points(DRAWS)))


def posterior(model: Model, belief: Belief) -> DataFrame:
    draws = parameters(model, belief)
    summary = of_sorted(np.sort([*draws.values()]), 0.9, has_inflated_prior(belief))
    return indexed({"parameter": [*draws]}, summary)


def noise(belief: Belief) -> Series:
    levels = {"median": 0.5, "lower": 0.05, "upper": 0.95}
    factors = np.quantile(noise_factors(belief).numpy(), [*levels.values()])
    return _frame({"noise factor": dict(zip(levels, factors, strict=True))})["noise factor"]


def history(designs: Tensor, outcomes: Tensor, weights: Tensor) -> DataFrame:
    return _frame(
        columns("design", designs) | columns("outcome", outcomes) | columns("weight", weights)
    )


def html(title: str, warning: str, posterior: DataFrame, history: DataFrame) -> str:
    """Two tables side by side. Names are escaped, and the classes keep MathJax off any $ sign."""
    history = history.round({"weight": 4})
    tables = {"Posterior, with 90% intervals": posterior.rename_axis(None), "History": history}
    boxes = "".join(
        f"<div>{name}{table.to_html(max_rows=12, border=0, float_format='{:.4g}'.format)}</div>"
        for name, table in tables.items()
        if len(table)
    )
    note = f"<p>⚠ {escape(warning)}</p>" if warning else ""
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(title)}</b></p>{note}'
        f'<div style="display: flex; flex-wrap: wrap; gap: 1em 3em">{boxes}</div></div>'
    )


def columns(name: str, values: Tensor) -> dict[str, np.ndarray]:
    """(n, ...) as one column called `name`, or as several called name_1, name_2, …"""
    flat = values.unsqueeze(-1).flatten(1).T.numpy()
    return {name if len(flat) == 1 else f"{name}_{k + 1}": x for k, x in enumerate(flat)}


def flattened(named: dict[str, Tensor]) -> dict[str, np.ndarray]:
    """The `columns` of each of several arrays."""
    return {k: x for name, values in named.items() for k, x in columns(name, values).items()}


def has_inflated_prior(belief: Belief) -> bool:
    return isinstance(belief, Fit) and belief.scale_mixture is not None


def check_level(level: float) -> None:
    if isinstance(level, str | None) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level!r}")


def of_sorted(
    draws: np.ndarray, level: float, heavy_tailed: bool, exact: np.ndarray | None = None
) -> np.ndarray:
    """The `SUMMARY` of each sorted row of draws. `exact` holds any means and sds that are known.

    Until data rule it out, a fiftieth of an inflated prior is ten times as wide. On a log scale,
    one such draw would outweigh all the others in a mean. So the mean and sd of a `heavy_tailed`
    row are winsorised, at ten times its 95% interval's reach from the median. A mostly constant
    row is not, and nor is one that reaches infinity.
    """
    moments = np.full((len(draws), 2), np.nan) if exact is None else exact.astype(float)
    low, middle, high = (_quantile(draws, p) for p in (0.025, 0.5, 0.975))
    with np.errstate(invalid="ignore", over="ignore"):
        reach = 10 * np.maximum(middle - low, high - middle)
        furthest = np.maximum(middle - draws[:, 0], draws[:, -1] - middle)
        cut = heavy_tailed & (reach > 0) & (reach < furthest) & np.isfinite(furthest)
        moments[cut] = np.nan
        rows = np.isnan(moments).any(1)
        ends = (np.where(cut, middle + k * reach, k * np.inf)[rows, None] for k in (-1, 1))
        kept = draws[rows].clip(*ends)
        by_draws = np.stack([kept.mean(1), kept.std(1)], 1)
    moments[rows] = np.where(np.isnan(moments[rows]), by_draws, moments[rows])
    return np.column_stack([moments, *(_quantile(draws, (1 + k * level) / 2) for k in (-1, 1))])


def _quantile(draws: np.ndarray, p: float) -> np.ndarray:
    """Of each sorted row, by the inverse of its empirical CDF. Any NaN, sorted last, gives NaN."""
    return np.where(np.isnan(draws[:, -1]), np.nan, draws[:, math.ceil(p * draws.shape[1]) - 1])


def indexed(index: dict[str, Any], summary: np.ndarray) -> DataFrame:
    values = dict(zip(SUMMARY, summary.T, strict=True))
    return _frame(index | values).set_index([*index])


def _frame(named: dict[str, Any]) -> DataFrame:
    from pandas import DataFrame

    return DataFrame(named, copy=True)
