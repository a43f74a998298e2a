"""The forms that a `CurveModel`'s noise can take (docs/noise.md)."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, LogNormal, constraints

from gboed_core import checks
from gboed_core.experiment.models.marginals import Marginals, checked

NAMES = {"additive": "noise", "proportional": "proportional_noise"}
"""The parameter that each part of the noise becomes, if it is learnt."""
FORMS = {"additive": ["additive"], "proportional": ["proportional"], "combined": [*NAMES]}
FLOOR = 1e-7
"""A learnt part is at least this share of its prior's median, even if the data fit exactly."""


class Parts:
    """The sd is √(additive² + (proportional · mean)²).

    Each part that is present is a number, a prior, or None for a vague prior.
    """

    def __init__(self, given: Mapping[str, object]) -> None:
        if not given or not given.keys() <= NAMES.keys():
            raise ValueError(f"the parts of the noise are {list(NAMES)}, not {list(given)}")
        given = {k: x for k, x in given.items() if len(given) == 1 or not _is_zero(x)} or given
        self.floors: dict[str, float] = {}
        self.parts = {NAMES[k]: _checked_part(k, given[k]) for k in NAMES if k in given}
        self.learnt = [name for name, part in self.parts.items() if not isinstance(part, float)]

    def priors(self, vague_additive: Callable[[], Distribution]) -> dict[str, Any]:
        vague = {"noise": vague_additive, "proportional_noise": _vague_proportional}
        found: dict[str, Any] = {name: self.parts[name] or vague[name]() for name in self.learnt}
        for name, prior in found.items():
            draws = Marginals({name: prior})
            values = draws.values(draws.points(1024))[name]
            self.floors[name] = min(FLOOR * float(values.median()), float(values.min()))
        return found

    def sd(self, learnt: Mapping[str, Tensor], designs: Tensor, mean: Tensor) -> Tensor:
        """Shapes: each learnt part (..., n), designs (..., m, dim) and the mean (..., m, n)."""
        parts = {k: mean.new_tensor(x) for k, x in self.parts.items() if k not in self.learnt}
        parts |= {k: learnt[k].unsqueeze(-2).clamp_min(self.floors[k]) for k in self.learnt}
        if "proportional_noise" not in parts:
            return parts["noise"]
        variance = (parts["proportional_noise"] * mean) ** 2 + parts.get("noise", 0.0) ** 2
        return variance.sqrt()


class Function:
    """The sd is `function(design, mean)`, of two NumPy arrays that broadcast against each other."""

    learnt: tuple[str, ...] = ()

    def __init__(self, function: Callable[..., object]) -> None:
        self.function = function

    def priors(self, vague_additive: Callable[[], Distribution]) -> dict[str, Any]:
        return {}

    def sd(self, learnt: Mapping[str, Tensor], designs: Tensor, mean: Tensor) -> Tensor:
        design = designs.detach().double().unsqueeze(-2).squeeze(-1).numpy().copy()
        with np.errstate(all="ignore"):
            found = self.function(design, mean.double().numpy().copy())
        sd = torch.tensor(np.broadcast_to(np.asarray(found, float), mean.shape), dtype=mean.dtype)
        return sd.where(sd >= 0, torch.nan)

    def check(self, designs: Tensor, mean: Tensor) -> None:
        """Refuse a function that fails at these means (m, n), or mixes their entries."""
        usage = (
            "The noise function is called as noise(design, mean) on NumPy arrays, and must work on "
            "each entry by itself. Use np.where in place of `if`, and take coordinate k of a "
            "design as design[..., k]"
        )
        try:
            together = self.sd({}, designs, mean)
            places = [(k, k % mean.shape[1]) for k in range(len(designs))]
            alone = [self.sd({}, designs[i, None], mean[i, j, None, None]) for i, j in places]
        except Exception as error:
            raise ValueError(f"the noise function failed with {error!r}. {usage}") from error
        for (i, j), sd in zip(places, alone, strict=True):
            if not torch.allclose(sd, together[i, j], rtol=1e-6, atol=0, equal_nan=True):
                raise ValueError(f"the noise at one design changes with the others. {usage}")
        wrong = mean.isfinite() & ~together.isfinite()
        if wrong.any(0).double().mean() > 0.1:  # Fewer values of θ are just ruled out.
            i, j = wrong.nonzero()[0]
            raise ValueError(
                f"the noise function gives no finite sd of zero or more at the design "
                f"{designs[i].tolist()} and the mean {mean[i, j]:.4g}, which the prior allows. "
                "If the mean can be negative, use abs(mean)"
            )
        if not (together > 0).any():
            raise ValueError("the noise function is zero at every design")


def of(noise: Any) -> Parts | Function:
    """The noise that a `CurveModel`'s argument describes."""
    if isinstance(noise, str):
        checks.one_of("noise", noise, *FORMS)
        return Parts(dict.fromkeys(FORMS[noise]))
    if isinstance(noise, Mapping):
        return Parts(noise)
    if callable(noise) and not hasattr(noise, "support"):
        return Function(noise)
    return Parts({"additive": noise})


def _is_zero(part: object) -> bool:
    return isinstance(part, int | float) and part == 0


def _checked_part(name: str, part: Any) -> float | Distribution | None:
    if part is None:
        return None
    if hasattr(part, "support"):
        prior = checked("noise", part)
        positive = (constraints.positive, constraints.nonnegative)
        low = 0.0 if prior.support in positive else getattr(prior.support, "lower_bound", -1.0)
        if prior.batch_shape or prior.event_shape or not low >= 0:
            raise ValueError("the prior of the noise must be for one number that is above zero")
        return prior
    if np.ndim(part):
        raise TypeError(
            "noise must be one sd for all designs, and not a list. If each observation has its own "
            "sd, give a typical one here, and each with tell(designs, outcomes, sd=...)"
        )
    sd = part.item() if hasattr(part, "item") else part
    checks.positive("noise" if name == "additive" else "the proportional noise", sd)
    return float(sd)


def _vague_proportional() -> LogNormal:
    """A median of 10% of the mean. Nine tenths of it lie between 1.4% and 72%."""
    return LogNormal(*torch.tensor([math.log(0.1), 1.2], dtype=torch.float64))


def vague_additive(curves: np.ndarray, peaks: np.ndarray) -> LogNormal:
    """A prior for the noise, in the outcome's own unit: far below the spread of the curves.

    Beside a narrow peak most values are all but zero, over many decades. So the spread is at least
    the most common size of a difference, and the typical height at each design of `peaks`.
    The median is a whole power of ten, so that a saved experiment does not hang on the draws.
    """
    middle = np.median(curves)
    deviations, spreads = abs(curves - middle), [*np.nanmedian(abs(peaks - middle), 0)]
    pairs = abs(curves - np.roll(curves, (1, curves.shape[1] // 3), (0, 1)))
    sizes = np.sort(np.log10(pairs[pairs > 0]))
    alike = np.searchsorted(sizes, sizes + 1) - np.arange(len(sizes))
    if alike.max(initial=0) >= 8:
        spreads += (
            10 ** sizes[alike.argmax() + alike.max() // 2],
            np.quantile(deviations[deviations > 0], 0.75),
        )
    elif max(spreads, default=0) <= deviations.max():
        raise ValueError(
            "the function is constant at nearly every design, so it gives the noise no scale: "
            "give noise= a number or a prior"
        )
    power = round(math.log10(max(spreads) / 20))
    return LogNormal(*torch.tensor([power * math.log(10), 2.0], dtype=torch.float64))
