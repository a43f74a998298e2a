"""What a user's prior must be for the library to represent it rightly."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, biject_to

from gboed_core.experiment.models.vectorise import Precision
from gboed_core.randomness import GLOBAL_STATE


def _layers(distribution: Any) -> list[Any]:
    """A distribution, and each that it wraps by `to_event`, `expand`, `mask` or a transform."""
    inner = getattr(distribution, "base_dist", None)
    return [distribution, *(_layers(inner) if isinstance(inner, Distribution) else [])]


def is_masked(distribution: Distribution) -> bool:
    """Whether Pyro's `mask` takes any of its density away. Pyro has no public way to ask."""
    return any(getattr(layer, "_mask", True) is not True for layer in _layers(distribution))


def is_delta(distribution: Any) -> bool:
    return type(_layers(distribution)[-1]).__name__ == "Delta"


def fixed_value(distribution: Any) -> Tensor | None:
    """The one value of Pyro's `Delta`, which is a constant or a formula and not a parameter."""
    return distribution.rsample() if is_delta(distribution) else None


def checked_draw(name: str, prior: Distribution) -> Tensor:
    """One value from a prior, if that is a proper density which the real line maps onto."""
    if not isinstance(prior, Distribution) or prior.support is None:
        raise TypeError(
            f"the prior of {name!r} must be a torch distribution, not {prior!r}. "
            "gb.CurveModel takes those of scipy.stats too"
        )
    if prior.support.is_discrete:
        raise ValueError(f"{name!r} has a discrete prior, and parameters must be continuous")
    if is_masked(prior):
        raise ValueError(f"the prior of {name!r} is masked, which is not supported")
    try:
        biject_to(prior.support)
        return prior.sample()
    except NotImplementedError:
        raise ValueError(
            f"the prior of {name!r} is not supported: {type(prior).__name__} cannot be drawn from, "
            "or its support is no image of the real line"
        ) from None


class Rounding(Precision):
    """Runs a model in float64, and notes the priors that float32 had already rounded too far."""

    def __init__(self) -> None:
        super().__init__(torch.float64)
        self.messages: list[str] = []
        self._singles: list[Tensor] = []

    def _cast(self, x: Any) -> Any:
        if isinstance(x, Tensor) and x.dtype == torch.float32:
            self._singles.append(x.detach().double().flatten())
        return super()._cast(x)

    def check(self, name: str, prior: Distribution) -> None:
        """Rounding matters when it can move the prior by a tenth of its spread."""
        with GLOBAL_STATE, torch.random.fork_rng(devices=[]):
            draws = _layers(prior)[-1].sample(torch.Size([64])).reshape(64, -1)
        centres, spreads = draws.mean(0), draws.std(0)
        for centre in centres[centres.abs() * 2**-24 > spreads / 10].tolist():
            if any(((x - centre).abs() < 1e-4 * abs(centre)).any() for x in self._singles):
                self.messages.append(
                    f"the prior of {name!r} is too narrow for float32, in which torch keeps plain "
                    f"numbers: at that precision its centre, near {centre:.7g}, may be off by "
                    f"{abs(centre) * 2**-24:.1g}. Give it as torch.tensor(value, "
                    "dtype=torch.float64), or measure the parameter from an offset"
                )
                return
