"""What a user asks about: parameters by name, or quantities derived from them by a function."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gboed_core._support import progress
from gboed_core.beliefs import Belief
from gboed_core.beyond.estimators.information import Focus
from gboed_core.experiment import summaries
from gboed_core.experiment.models.calls import described
from gboed_core.models import Model

Quantity = str | Callable[..., Any]
"""A parameter's name, or a function that takes some of the parameters by name."""
Quantities = Quantity | Sequence[Quantity] | Mapping[str, Quantity]


@torch.no_grad()
def evaluate(model: Model, quantities: Quantities, theta: Tensor) -> dict[str, Tensor]:
    """Each quantity by name, with its value (n, ...) at each θ of (n, p)."""
    parameters, found = _parameters(model, theta), {}
    for name, quantity in _named(quantities).items():
        if callable(quantity):
            found[name] = _derived(name, quantity, parameters)
        elif isinstance(quantity, str) and quantity in parameters:
            found[name] = parameters[quantity]
        else:
            raise ValueError(
                f"a quantity must be one of the parameters {sorted(parameters)} or a function of "
                f"them, not {quantity!r}"
            )
    return found


def named_focus(model: Model, focus: Quantities) -> Focus:
    """The quantities as one function from θ (..., p) to a vector (..., k)."""
    known, given = _parameters(model, model.prior.points(2)), _named(focus).values()
    if not given or not all(callable(x) or (isinstance(x, str) and x in known) for x in given):
        raise ValueError(
            f"focus must name some of the parameters {sorted(known)}, or be a function of them, "
            f"not {focus!r}"
        )

    def wanted(theta: Tensor) -> Tensor:
        values = evaluate(model, [*given], theta.flatten(0, -2)).values()
        return torch.cat([x.reshape(*theta.shape[:-1], -1) for x in values], -1)

    return wanted


def independent_part(focus: Focus, belief: Belief) -> Focus:
    """The focus without those coordinates that are functions of the ones before them.

    A rate and its half-life are one thing to learn, but the long differences of the design
    criterion would take them for two. So the rank is found here, from short central differences.
    """
    theta = belief.points(15).double()
    steps = 1e-4 * (theta - theta.median(0).values).abs().quantile(0.75, 0).diag()
    slopes = (focus(theta[:, None] + steps) - focus(theta[:, None] - steps)).nan_to_num(0, 0, 0)
    slopes = torch.nn.functional.normalize(slopes, dim=1, eps=1e-300)
    kept: list[int] = []
    for k in range(slopes.shape[2]):
        if torch.linalg.matrix_rank(slopes[..., [*kept, k]], atol=1e-5).median() > len(kept):
            kept.append(k)
    if not kept:
        raise ValueError(
            "the focus does not change with the parameters over most of the posterior, so no "
            "design is best for it. It must be smooth: in place of a yes or no, a rounded value or "
            "the best point of a grid, give the continuous quantity behind it"
        )
    return lambda theta: focus(theta)[..., kept]


def _named(quantities: Any) -> dict[str, Any]:
    """A function goes by its own name. Lambdas are "quantity", and repeats are numbered."""
    if isinstance(quantities, Mapping):
        return {str(name): quantity for name, quantity in quantities.items()}
    several = not isinstance(quantities, str) and hasattr(quantities, "__iter__")
    named: dict[str, Any] = {}
    for k, quantity in enumerate(quantities if several else [quantities], start=1):
        name = str(quantity if isinstance(quantity, str) else getattr(quantity, "__name__", ""))
        name = "quantity" if name in ("", "<lambda>") else name
        named[f"{name} {k}" if name in named else name] = quantity
    return named


def _parameters(model: Model, theta: Tensor) -> dict[str, Tensor]:
    """Each parameter whole, and by its rows in `Experiment.posterior`."""
    whole = {name: x.detach() for name, x in model.parameters(theta).items()}
    return {k: torch.from_numpy(x) for k, x in summaries.flattened(whole).items()} | whole


def _derived(name: str, function: Callable[..., Any], parameters: dict[str, Tensor]) -> Tensor:
    """The function is called on one draw at a time, so it may use `if`, `max` or a solver."""
    positional, keywords = _arguments(name, function, [*parameters])
    names = positional + keywords
    values = [parameters[k].numpy() for k in names]
    results: list[np.ndarray] = []
    with progress.task(f"Computing {name}"), np.errstate(all="ignore"):
        for row in range(len(values[0])):
            progress.report(f"{row}/{len(values[0])}")
            own = [x[row].copy() for x in values]
            by_name = dict(zip(keywords, own[len(positional) :], strict=True))
            try:
                results.append(_real(function(*own[: len(positional)], **by_name)))
                if results[row].shape != results[0].shape:
                    raise ValueError(f"its shape is {results[row].shape}, not {results[0].shape}")
            except Exception as error:
                where = described(names, values, row)
                raise ValueError(f"{name} fails with {where}: {error!r}") from error
    stacked = np.stack(results)
    if (undefined := np.isnan(stacked).reshape(len(stacked), -1).any(1)).any():
        raise ValueError(
            f"{name} is NaN at {undefined.sum()} of {len(stacked)} values of the parameters, such "
            f"as {described(names, values, int(undefined.argmax()))}. Make it return a number "
            "there, or bound the prior"
        )
    return torch.from_numpy(stacked)


def _arguments(name: str, function: Any, known: list[str]) -> tuple[list[str], list[str]]:
    """The parameters to pass by position, and those to pass by keyword."""
    try:
        listed = inspect.signature(function).parameters.values()
    except ValueError:  # A compiled function may have no signature.
        listed = inspect.Signature().parameters.values()
    named = [x for x in listed if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)]
    missing = [x.name for x in named if x.name not in known and x.default is x.empty]
    taken = [x for x in named if x.name in known]
    positional = [x.name for x in taken if x.kind is x.POSITIONAL_ONLY]
    takes_all = any(x.kind is x.VAR_KEYWORD for x in listed)
    keywords = [k for k in (known if takes_all else [x.name for x in taken]) if k not in positional]
    if missing or not positional + keywords:
        raise TypeError(
            f"the arguments of {name} must be named after some of the parameters {sorted(known)}, "
            f"but they are {[x.name for x in named]}"
        )
    return positional, keywords


def _real(result: Any) -> np.ndarray:
    array = np.asarray(result)
    if array.dtype.kind not in "biuf" or not array.size or np.ma.is_masked(result):
        raise TypeError(f"it returned {result!r:.60}, and not real numbers")
    return array.astype(float)
