"""Design search: from a utility to the next design and its estimated value."""

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from gboed_core.beliefs import Belief
from gboed_core.eig import Estimator
from gboed_core.inference import Data
from gboed_core.losses import Loss
from gboed_core.models import Model
from gboed_core.randomness import Random
from gboed_core.spaces import Box


@dataclass(frozen=True)
class Utility:
    """The estimated EIG as a function of the design, for one replication at one step.

    `data` is that replication's history, for a search that is a rule of it.
    """

    model: Model
    loss: Loss
    belief: Belief
    estimator: Estimator
    step: int
    rng: Random
    data: Data | None = None

    def __call__(self, designs: Tensor) -> Tensor:
        """(D, dim) → (D,). A noisy estimator gives new noise at each call."""
        eig = self.estimator(self.model, self.loss, self.belief, designs, self.step, self.rng)
        return eig.value


class Search(Protocol):
    """Returns a design (dim,) from the model's space, and its estimated utility."""

    def __call__(self, utility: Utility, rng: Random) -> tuple[Tensor, float]: ...


def best(designs: Tensor, values: Tensor) -> tuple[Tensor, float]:
    """The design with the highest estimate, and that estimate."""
    index = int(values.argmax())
    return designs[index], float(values[index])


@dataclass(frozen=True)
class RandomDesign:
    """One uniform design, with no estimate: the paper's "Random"."""

    def __call__(self, utility: Utility, rng: Random) -> tuple[Tensor, float]:
        return utility.model.space.sample(1, rng)[0], math.nan


@dataclass(frozen=True)
class GridSearch:
    """A design search that takes the best point of a grid, or the best of all the candidates.

    Parameters
    ----------
    n : int
        The number of evenly spaced values of each coordinate of a `Box`.

    Raises
    ------
    ValueError
        At the time of the search, if the grid would have over ten million points.

    Examples
    --------
    >>> model, loss = gb.LinearRegression(bounds=(0, 4)), gb.ScoreMatching()
    >>> float(gb.Experiment(model, loss, search=gb.GridSearch(5)).ask())
    4.0
    """

    n: int = 100

    def __call__(self, utility: Utility, rng: Random) -> tuple[Tensor, float]:
        designs = utility.model.space.grid(self.n)
        return best(designs, utility(designs))


@dataclass(frozen=True)
class RandomSearch:
    """A design search that takes the best of n random candidates.

    Parameters
    ----------
    n : int
        The number of candidates.
    screens : tuple of (int, int)
        Each pair (draws, keep) thins the candidates before any EIG is estimated. It keeps those
        where the model's mean varies most over that many draws of θ. With fixed noise the EIG rises
        with that variance, which is far cheaper to compute, so n can be in the thousands.
    ends : bool
        Make the candidates in a box densest near its ends, where GP-UCB puts most of its own. A few
        dozen then find a narrow peak there, such as the one just after a drug's dose.

    Examples
    --------
    >>> model, loss = gb.LinearRegression(bounds=(0, 4)), gb.ScoreMatching()
    >>> search = gb.RandomSearch(500, screens=((64, 10),))
    >>> float(gb.Experiment(model, loss, search=search).ask()) > 3.5
    True
    """

    n: int = 500
    screens: tuple[tuple[int, int], ...] = ()
    ends: bool = False

    def __call__(self, utility: Utility, rng: Random) -> tuple[Tensor, float]:
        space = utility.model.space
        designs = space.sample(self.n, rng)
        if self.ends and isinstance(space, Box):
            angle = math.pi / 2 * (designs - space.low) / (space.high - space.low)
            designs = space.low + (space.high - space.low) * angle.sin().square()
        for draws, keep in self.screens:
            means = utility.model.outcome(utility.belief.sample(draws, rng), designs).mean
            spread = (means - means.mean(1, keepdim=True)).square().flatten(1).sum(1)
            designs = designs[torch.topk(spread, min(keep, len(designs))).indices]
        return best(designs, utility(designs))
