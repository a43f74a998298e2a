"""The one sequential loop: choose a design, observe, update the belief.

BOED, GBOED, their ablations and a user's own experiment differ only in the `Method` passed here.
Everything is batched over R replications; a single experiment is a batch of one. The random numbers
of a step depend on its number alone, so a loop can be resumed, and methods can be paired.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from gboed_core.beliefs import Belief
from gboed_core.eig import Estimator
from gboed_core.inference import Data, Inference
from gboed_core.losses import Loss
from gboed_core.models import Model
from gboed_core.randomness import Random
from gboed_core.search import Search, Utility


@dataclass(frozen=True)
class Method:
    """How to learn and how to design. `design_loss` scores designs, if `loss` is not to."""

    loss: Loss
    inference: Inference
    estimator: Estimator
    search: Search
    design_loss: Loss | None = None

    def select(self, row: int) -> Method:
        """The method of one replication. All share one, unless a subclass says otherwise."""
        return self


@dataclass(frozen=True, eq=False)
class State:
    """The belief of each replication, and the data behind it (None before the first)."""

    belief: Belief
    data: Data | None = None

    @property
    def step(self) -> int:
        """The number of the next experiment."""
        return 1 + len(self.data or ())


def choose(model: Model, method: Method, state: State, rng: Random) -> tuple[Tensor, Tensor]:
    """The next design of each replication (R, dim), and its estimated utility (R,)."""
    designs, values = [], []
    for r in range(rng.batch_shape[0]):
        own, stream = method.select(r), rng.select(r).child("design", state.step)
        utility = Utility(
            model.select(r),
            own.design_loss or own.loss,
            state.belief.select(r),
            own.estimator,
            state.step,
            stream.child("estimate"),
            state.data and state.data.select(r),
        )
        design, value = own.search(utility, stream)
        designs.append(design.double())
        values.append(value)
    return torch.stack(designs), torch.tensor(values, dtype=torch.float64)


def update(model: Model, method: Method, state: State, new: Data, rng: Random) -> State:
    """Add observations to the history, and refit the belief."""
    data = new
    if state.data is not None:
        data = Data(
            torch.cat([state.data.designs, new.designs], dim=1),
            torch.cat([state.data.outcomes, new.outcomes], dim=1),
        )
    stream = rng.child("update", len(data))
    return State(method.inference(model, method.loss, state.belief, data, stream), data)


def run(
    model: Model, method: Method, observe: Callable[[Tensor, int], Tensor], steps: int, rng: Random
) -> Iterator[tuple[State, Tensor]]:
    """Yield the state after each experiment, with the estimated utility of its design.

    `observe(designs, step)` returns the outcomes (R, ...) of designs (R, dim).
    """
    state = State(model.prior)
    for step in range(1, steps + 1):
        designs, values = choose(model, method, state, rng)
        new = Data(designs.unsqueeze(1), observe(designs, step).unsqueeze(1))
        state = update(model, method, state, new, rng)
        yield state, values
