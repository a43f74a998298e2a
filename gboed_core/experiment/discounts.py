"""Checks of the observations that a fit has set aside. Each returns what to say, or nothing."""

import math

import torch
from torch import Tensor

from gboed_core.experiment.residuals import Residuals, listed

USUAL_RATE = 0.05
"""The share of outliers that is taken to need no explanation."""


def most(discounted: Tensor) -> str:
    n, k = len(discounted), int(discounted.sum())
    if n < 3 or 2 * k < n:
        return ""
    return (
        f"{k} of {n} observations have a weight below one half, so the posterior ignores much of "
        "the data. Check their units, the prior, the noise and the loss's omega."
    )


def many(discounted: Tensor) -> str:
    """If the `USUAL_RATE` would give as many with a probability below 0.05."""
    from scipy.special import bdtrc

    n, k = len(discounted), int(discounted.sum())
    if k < 3 or bdtrc(k - 1, n, USUAL_RATE) >= 0.05:
        return ""
    return (
        f"{k} of {n} observations were set aside as outliers, which is more than a few bad "
        f"readings would explain (rows {listed(discounted.nonzero()[:, 0])}). If they are real, "
        "the curve or the noise is wrong, or the data come from several groups: see plot_fit(). "
        "If the scatter is skewed, model the log of the outcome."
    )


def side_by_side(designs: Tensor, discounted: Tensor) -> str:
    if not (rows := _clustered(designs, discounted)):
        return ""
    return (
        f"Rows {listed(rows)} were set aside as outliers, but lie side by side, as outliers seldom "
        "do. They may be real, and show something that the fit misses: see plot_fit(). Check the "
        "model, and that the prior and its bounds allow them."
    )


def trend(residuals: Residuals) -> str:
    """If a rank-sum test puts them towards one end of the mean or of the design."""
    discounted = residuals.weights < 0.5
    n, k = len(discounted), int(discounted.sum())
    if not 3 <= k < n:
        return ""
    sd = math.sqrt(k * (n - k) / (n * (n - 1)))
    found = {
        name: float(x[discounted].sum() / (sd * x.norm().clamp_min(1e-9)))
        for name, x in residuals.covariates.items()
    }
    name = max(found, key=lambda each: abs(found[each]))
    if not abs(found[name]) > 2.4 + math.log(len(found)) / 4:
        return ""
    return (
        f"Rows {listed(residuals.rows[discounted])} were set aside as outliers, but lie mostly "
        f"where {name} is {'high' if found[name] > 0 else 'low'}, as outliers seldom do. They may "
        "be real: the noise may be larger there, or the curve may not fit. See plot_fit()."
    )


def _clustered(designs: Tensor, discounted: Tensor) -> list[int]:
    """The largest cluster of `discounted` rows, if its p-value is below 0.005.

    Distances are between ranks, so that neither units nor a log scale matter.
    """
    n, k = len(discounted), int(discounted.sum())
    if k < 3:
        return []
    ranks = designs.argsort(dim=0, stable=True).argsort(0).double()
    nearest = torch.cdist(ranks[discounted][:: 1 + k // 256], ranks).argsort(dim=1, stable=True)
    run, centre = discounted[nearest].cumprod(1).sum(1).max(0)
    probability = k * math.prod((k - j) / (n - j) for j in range(1, run))
    return sorted(nearest[centre, :run].tolist()) if run >= 3 and probability < 0.005 else []
