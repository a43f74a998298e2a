"""What a model, a scenario and a loss compute at fixed inputs.

Code can read what no description shows, such as a file. Its results show that all the same.
"""

import random
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from gboed_core.losses import Loss
from gboed_core.numerics import draw
from gboed_core.randomness import GLOBAL_STATE, Random
from gboed_core.study.description import NotDescribableError, describe, digest
from gboed_core.study.world import World


def repeatable(compute: Callable[[], Sequence[Tensor | np.ndarray]]) -> str:
    """A digest of some values, which must come out the same twice.

    They are taken in single precision, which hides most of the rounding of another processor.
    """
    before = _global_generators()
    first, second = (describe([torch.as_tensor(x).float() for x in compute()]) for _ in range(2))
    if _global_generators() != before:
        raise NotDescribableError("some of the code draws from a global random generator")
    if first != second:
        raise NotDescribableError("some of the code gives another answer each time that it is run")
    return digest(first)


def _global_generators() -> object:
    with GLOBAL_STATE:
        return describe([random.getstate(), np.random.get_state(), torch.get_rng_state()])


@torch.no_grad()
def values(worlds: Sequence[World], losses: Sequence[Loss | None]) -> list[Tensor]:
    """Draws and densities of the assumed model, outcomes in each world, and each loss's values."""
    model, rng = worlds[0].model, Random("behaviour")
    theta, designs = model.prior.sample(7, rng), model.space.sample(8, rng)
    outcome = model.outcome(theta, designs)
    y = draw(outcome, rng)
    found = [theta, designs, y, outcome.log_prob(y)]
    for r, world in enumerate(worlds):
        recorded: list[Tensor] = []
        for step, design in enumerate(designs):
            recorded.append(world.observe(design, rng.child(r, step), tuple(recorded)))
        found += recorded
    for loss in filter(None, losses):
        # Robust losses differ most at outliers, which the faults and the other designs provide.
        found.append(loss.tuned(outcome, 1).log_gibbs(outcome, torch.stack(recorded).unsqueeze(1)))
        found += [loss.tuned(outcome, 1 + k).log_gibbs(outcome, y.roll(k, 0)) for k in (0, 1, 5)]
        if np.shape(found[-1]) != outcome.batch_shape:
            raise ValueError(
                f"the loss must be shaped like outcome.log_prob(y), {list(outcome.batch_shape)}, "
                f"not {list(np.shape(found[-1]))}: sum over the coordinates of y and nothing else"
            )
    return found
