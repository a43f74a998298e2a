"""Notice a model whose answers change after it was made, as when it reads a loop's variable.

The model is evaluated at fixed inputs and compared with its first answers. Nothing is read from its
code, so a changed global, an edited array and an object's state are all seen alike.
"""

import warnings
import weakref
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from gboed_core._support import progress
from gboed_core.models import Model
from gboed_core.numerics import draw, log_likelihood
from gboed_core.randomness import Random
from gboed_core.spaces import Box


class ModelChangedWarning(UserWarning):
    """A model's function has changed its answers, since something that it reads has changed.

    Examples
    --------
    >>> import warnings
    >>> warnings.simplefilter("error", gb.ModelChangedWarning)
    """


class _Probe(NamedTuple):
    theta: Tensor
    designs: Tensor
    y: Tensor

    def answers(self, model: Model) -> Tensor:
        """The likelihood and the prior, as logs, so that units do not matter."""
        found = [log_likelihood(model.outcome(self.theta, self.designs), self.y).flatten()]
        with suppress(NotImplementedError):
            found.append(model.prior.log_prob(self.theta))
        return torch.cat(found)


_first: dict[int, tuple[_Probe, Tensor] | None] = {}
"""By the id of each living model. It is kept out of the model, whose fields make a run's key."""


def check(model: Model) -> None:
    """Warn if the model has changed since the first call of this function on it."""
    if id(model) not in _first:
        _first[id(model)] = _record(model)
        weakref.finalize(model, _first.pop, id(model), None)
    elif (first := _first[id(model)]) and not _same(model, *first):
        warnings.warn(
            "The model no longer gives the answers that it gave at first, so its fits, "
            "predictions and designs may be wrong. Its function reads something that has changed, "
            "such as a loop's variable, a global or an array. Fix that value when you make the "
            "model, as in `lambda t, k, dose=dose: ...`, and make a new model for a new value.",
            ModelChangedWarning,
            stacklevel=3,
        )


@torch.no_grad()
def _record(model: Model) -> tuple[_Probe, Tensor] | None:
    """None if the model fails at some design, which is reported when that design is used."""
    rng, space = Random("unchanged"), model.space
    if isinstance(space, Box):
        designs = space.sample(64, rng)
    else:
        designs = space.designs[:: 1 + len(space.designs) // 1024]
    # A subclass that is still being made may lack an attribute.
    with suppress(ValueError, RuntimeError, IndexError, AttributeError):
        theta = model.prior.points(64)[:3]
        probe = _Probe(theta, designs, draw(model.outcome(theta, designs), rng))
        return probe, probe.answers(model)
    return None


@torch.no_grad()
@progress.task("Checking the model")
def _same(model: Model, probe: _Probe, first: Tensor) -> bool:
    with suppress(ValueError, RuntimeError, IndexError):
        return torch.allclose(probe.answers(model), first, rtol=1e-4, atol=1e-4, equal_nan=True)
    return False
