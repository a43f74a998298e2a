"""An experiment's tables: its predictions, posterior and history, and its look in a notebook."""

from __future__ import annotations

from contextlib import suppress
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from gboed_core._support import progress
from gboed_core.beliefs import Belief
from gboed_core.beyond.smc.fit import Fit, noise_factors, with_noise
from gboed_core.models import Model
from gboed_core.numerics import draw, predictive_moments
from gboed_core.randomness import Random
from gboed_core.spaces import Box

if TYPE_CHECKING:
    from pandas import DataFrame, Series

SUMMARY = ("mean", "sd", "lower", "upper")


@torch.no_grad()
@progress.task("Predicting")
def predictions(model: Model, belief: Belief, designs: Tensor, level: float = 0.9) -> DataFrame:
    """Moments are exact given the belief's points where torch knows them. The rest is by draws."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level!r}")
    heavy_tailed, (model, belief) = _has_inflated_prior(belief), with_noise(model, belief)
    theta, rows = belief.points(1024).repeat(8, 1), []
    for block in designs.split(16):
        outcome = model.outcome(theta, block)
        draws = draw(outcome, Random("predict"), common=True).double()
        flat = draws.movedim(1, -1).reshape(-1, len(theta)).numpy()
        kept = _winsorised(flat) if heavy_tailed else flat
        summary = _summary(flat, level, kept)
        with suppress(NotImplementedError):
            mean, variance = predictive_moments(outcome)
            exact = torch.stack([mean.flatten(), variance.flatten().sqrt()], 1).numpy()
            by_draws = np.isnan(exact) | (kept != flat).any(1, keepdims=True)
            summary[:, :2] = np.where(by_draws, summary[:, :2], exact)
        rows.append(summary)
    size = outcome.event_shape.numel()
    index = columns("design", designs.repeat_interleave(size, dim=0))
    names = model.space.names if isinstance(model.space, Box) else None
    if names and len({*names} - {"outcome", *SUMMARY}) == len(names):
        index = dict(zip(names, index.values(), strict=True))
    if outcome.event_shape:
        index["outcome"] = np.tile(np.arange(1, size + 1), len(designs))
    return _indexed(index, np.concatenate(rows))


@torch.no_grad()
def parameters(model: Model, belief: Belief) -> dict[str, np.ndarray]:
    """Draws of each coordinate of each parameter, by name."""
    named = model.parameters(belief.points(4096))
    return {k: x for name, values in named.items() for k, x in columns(name, values).items()}


def posterior(model: Model, belief: Belief) -> DataFrame:
    draws = parameters(model, belief)
    flat = np.stack([*draws.values()])
    summary = _summary(flat, 0.9, _winsorised(flat) if _has_inflated_prior(belief) else flat)
    return _indexed({"parameter": [*draws]}, summary)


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


def _has_inflated_prior(belief: Belief) -> bool:
    return isinstance(belief, Fit) and belief.scale_mixture is not None


def _winsorised(draws: np.ndarray) -> np.ndarray:
    """Each row, cut off at ten times its 95% interval's reach from the median.

    Until data rule it out, a fiftieth of an inflated prior is ten times as wide. On a log scale,
    one such draw would outweigh all the others in a mean. A mostly constant row is not cut.
    """
    low, middle, high = np.nanquantile(draws, [0.025, 0.5, 0.975], axis=1, keepdims=True)
    reach = np.maximum(middle - low, high - middle)
    reach = np.where(reach > 0, 10 * reach, np.inf)
    return draws.clip(middle - reach, middle + reach)


def _summary(draws: np.ndarray, level: float, kept: np.ndarray) -> np.ndarray:
    """The mean and sd of those `kept`, and the interval of the `draws`."""
    ends = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=1, method="inverted_cdf")
    return np.stack([kept.mean(1), kept.std(1), *ends], axis=1)


def _indexed(index: dict[str, Any], summary: np.ndarray) -> DataFrame:
    values = dict(zip(SUMMARY, summary.T, strict=True))
    return _frame(index | values).set_index([*index])


def _frame(named: dict[str, Any]) -> DataFrame:
    from pandas import DataFrame

    return DataFrame(named, copy=True)
