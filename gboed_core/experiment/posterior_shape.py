"""Checks for a posterior that its mean and sd do not describe. Each returns what to say, if so."""

import math
from collections.abc import Collection

import torch
from torch import Tensor

from gboed_core.beliefs import Belief, Particles
from gboed_core.experiment import summaries
from gboed_core.models import Model

WINDOW = 0.03
"""The share of the draws over which a density is estimated."""
DIP = 8.0
"""How many times lower the density must be between two modes than at both."""


@torch.no_grad()
def piled(model: Model, belief: Belief) -> str:
    """Is the posterior pressed against a bound of the prior?

    A bound lies at an infinite θ, so a posterior near one has a long tail towards it. Say that the
    prior's density there is a power α − 1 of the distance d from the bound. If the likelihood peaks
    at the bound, d has a mean of about 1.3 √α times its sd. Beyond it, that falls towards √α.
    """
    if not isinstance(belief, Particles):
        return ""
    theta = belief.points(1024).double()
    skew = ((theta - theta.mean(0)) / theta.std(0)).pow(3).mean(0)
    for j in ((skew.abs() > 0.4) & (theta.std(0) > 0.3)).nonzero()[:, 0].tolist():
        side = float(skew[j].sign())
        inner, outer = (side * theta[:, j]).quantile(theta.new_tensor([0.1, 0.9])).tolist()
        probes = theta.median(0).values.repeat(5, 1)
        probes[:, j] = side * theta.new_tensor([inner, outer, outer + 10, outer + 30, outer + 40])
        values = _named(model, probes)
        changed = [name for name, x in values.items() if x[0] != x[1]]
        if len(changed) != 1:
            continue
        name, x = changed[0], values[changed[0]]
        bound, log_distance = float(x[-1]), (x[:3] - x[-1]).abs().log()
        if not abs(x[-2] - bound) < 1e-6 * abs(x[0] - bound) < math.inf:
            continue
        near, far = (model.prior.log_prob(probes[:3]).diff() / log_distance.diff()).tolist()
        distance, before = ((_named(model, t)[name] - bound).abs() for t in (theta, _prior(model)))
        pressed = far > 0 and distance.mean() < 1.18 * math.sqrt(far) * distance.std()
        if pressed and abs(near - far) < 0.3 * far and distance.median() < before.median() / 6:
            bound = 0.0 if abs(bound) < 1e-9 * abs(x[0]) else bound
            return (
                f"The posterior of {name} is piled against its prior's bound of {bound:.6g}. The "
                "data favour a value beyond it, so the other parameters and the intervals may be "
                "wrong too. Widen the prior, unless no value beyond that bound is possible."
            )
    return ""


@torch.no_grad()
def modes(model: Model, belief: Belief, ignored: Collection[str] = ()) -> str:
    """Has a parameter that is not `ignored` two modes of 5% or more, with a deep dip between?"""
    if not isinstance(belief, Particles):
        return ""
    theta = model.identified(belief.points(1024).double())
    ordered, k = theta.sort(0).values, round(WINDOW * len(theta))
    widths = ordered[k:] - ordered[:-k]
    peaks = widths.cummin(0).values.maximum(widths.flip(0).cummin(0).values.flip(0))
    dips = (widths / peaks).nan_to_num(0.0, 0.0)[(edge := round(0.05 * len(theta))) : -edge]
    depths, places = dips.max(0)
    for j in (depths > DIP).nonzero()[:, 0].tolist():
        cut = ordered[edge + places[j] : edge + places[j] + k + 1 : k, j].mean()
        small, large = sorted((theta[theta[:, j] < cut], theta[theta[:, j] >= cut]), key=len)
        moved = large.clone()
        moved[:, j] += small[:, j].median() - large[:, j].median()
        for name, first, second in changes(model, large, moved):
            if name in ignored:
                continue
            share = len(small) / len(theta)
            return (
                f"The posterior has separate modes: {name} is about {first:.3g} with probability "
                f"{1 - share:.2f}, and about {second:.3g} with probability {share:.2f}. Its mean "
                "may lie between them, where the fit is poor. See plot_posterior(), and measure "
                "where the fits differ or rule one out in the prior."
            )
    return ""


def changes(model: Model, before: Tensor, after: Tensor) -> list[tuple[str, float, float]]:
    """The parameters whose medians differ most between two sets of draws, with those medians.

    Differences are in sds. The largest is first, followed by up to two that are over half of it.
    """
    old, new = _named(model, before), _named(model, after)
    moved = {k: float((new[k].median() - x.median()).abs() / x.std()) for k, x in old.items()}
    names = sorted((k for k in moved if math.isfinite(moved[k])), key=lambda k: -moved[k])
    large = [k for k in names[:3] if moved[k] >= moved[names[0]] / 2]
    return [(k, float(old[k].median()), float(new[k].median())) for k in large]


def _prior(model: Model) -> Tensor:
    return model.prior.points(256).double()


def _named(model: Model, theta: Tensor) -> dict[str, Tensor]:
    named = model.parameters(theta).items()
    return {k: torch.tensor(x) for name, y in named for k, x in summaries.columns(name, y).items()}
