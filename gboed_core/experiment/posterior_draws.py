"""Draws from the posterior, of the parameters and of derived quantities, and their summary."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from gboed_core.beliefs import Belief
from gboed_core.experiment import quantities, summaries
from gboed_core.experiment.quantities import Quantities
from gboed_core.models import Model

if TYPE_CHECKING:
    from pandas import DataFrame


def table(model: Model, belief: Belief, derived: Quantities | None) -> DataFrame:
    """A row for each draw, and a column for each coordinate."""
    from pandas import DataFrame

    columns = summaries.flattened(_named(model, belief, derived))
    return DataFrame(columns, copy=True).rename_axis("draw")


def in_halves(model: Model, belief: Belief, derived: Quantities | None) -> dict[str, np.ndarray]:
    """Arrays (2, n / 2, ...), since ArviZ takes the first axis for chains."""
    named = _named(model, belief, derived).items()
    return {name: np.stack(np.split(x.numpy()[: len(x) // 2 * 2], 2)) for name, x in named}


def summary(model: Model, belief: Belief, derived: Quantities, level: float) -> DataFrame:
    """The columns of `Experiment.posterior`, and the median, since a ratio may have no mean."""
    summaries.check_level(level)
    found = quantities.evaluate(model, derived, belief.points(summaries.DRAWS))
    if not found:
        raise ValueError("give at least one function of the parameters")
    columns = summaries.flattened(found)
    draws = np.sort([*columns.values()])
    rows = summaries.of_sorted(draws, level, summaries.has_inflated_prior(belief))
    return summaries.indexed({"quantity": [*columns]}, rows).assign(median=np.median(draws, 1))


@torch.no_grad()
def _named(model: Model, belief: Belief, derived: Quantities | None) -> dict[str, Tensor]:
    theta = belief.points(summaries.DRAWS)
    parameters = model.parameters(theta)
    found = {} if derived is None else quantities.evaluate(model, derived, theta)
    taken = {*parameters, *summaries.flattened(parameters)}
    if clashes := sorted(taken & {*found, *summaries.flattened(found)}):
        raise ValueError(f"{clashes[0]!r} is a parameter: give the derived quantity another name")
    return parameters | found
