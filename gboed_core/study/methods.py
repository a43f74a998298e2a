"""A reader's statement of a method, with the parts that it leaves open filled in."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gboed_core import checks, loop
from gboed_core.beliefs import Belief
from gboed_core.beyond.recommended import gibbs_estimator, recommended
from gboed_core.eig import Estimator
from gboed_core.inference import Data, Inference
from gboed_core.losses import Loss, NegativeLogLikelihood
from gboed_core.models import Model
from gboed_core.randomness import Random
from gboed_core.search import RandomDesign, Search, Utility
from gboed_core.spaces import Space


@dataclass(frozen=True, eq=False)
class Method:
    """How one method in `compare` learns, and how it chooses its designs.

    Parameters
    ----------
    loss : Loss, optional
        The loss of the Gibbs posterior. None stands for the default method of `Experiment`, which
        has its own loss, prior, sampler and design criterion.
    design : str, array_like or callable, optional
        "gibbs" maximises the loss's own Gibbs EIG, "bayesian" maximises the Bayesian EIG, and
        "random" is uniform. A list gives a design for each step. A function `rule(designs,
        outcomes)` gets NumPy arrays of the history so far, and returns the next design. The
        default is "gibbs", or with no loss the default method's own criterion.
    inference, estimator, search : optional
        They replace those that the methods of a comparison share.

    Raises
    ------
    TypeError
        If `loss` is not a `Loss`, or another part is not an object such as `Quadrature()`.
    ValueError
        If `design` is an unknown word, or an estimator or a search is given where the designs are
        not chosen by their EIG.

    Examples
    --------
    >>> def each_end_in_turn(designs, outcomes):
    ...     return 4 * (-1) ** len(designs)
    >>> loss = gb.WeightedScoreMatching(omega=0.8)
    >>> methods = {
    ...     "GBOED": gb.Method(loss),
    ...     "random designs": gb.Method(loss, "random"),
    ...     "a rule": gb.Method(loss, each_end_in_turn),
    ... }
    """

    loss: Loss | None = None
    design: Any = None
    _: KW_ONLY
    inference: Inference | None = None
    estimator: Estimator | None = None
    search: Search | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.loss, Loss | None):
            raise TypeError(f"loss must be a Loss, such as ScoreMatching(), not {self.loss!r}")
        if isinstance(self.design, str):
            checks.one_of("design", self.design, "gibbs", "bayesian", "random")
        for name in ("inference", "estimator", "search"):
            refuse_uncallable(name, getattr(self, name))
        if not self._by_information and (self.estimator or self.search):
            raise ValueError("these designs need no estimator and no search: leave both out")

    @property
    def _by_information(self) -> bool:
        return self.design is None or (isinstance(self.design, str) and self.design != "random")

    def resolve(self, model: Model, steps: int, shared: Method) -> loop.Method:
        """Every part that the loop needs. What this method leaves open comes from `shared`."""
        usual = recommended(model, self.loss)
        if self.loss is not None or self.design is not None:
            estimator = shared.estimator or gibbs_estimator(model)
            usual = replace(usual, estimator=estimator, design_loss=None)
        if self.loss is not None and shared.inference:
            usual = replace(usual, inference=shared.inference)
        bayesian = isinstance(self.design, str) and self.design == "bayesian"
        # The default method's criterion approximates the Bayesian EIG, so an estimator gives that.
        bayesian |= self.loss is None and self.design is None and self.estimator is not None
        return loop.Method(
            usual.loss,
            self.inference or usual.inference,
            self.estimator or usual.estimator,
            self._rule(model.space, steps) or self.search or shared.search or usual.search,
            NegativeLogLikelihood() if bayesian else usual.design_loss,
        )

    def _rule(self, space: Space, steps: int) -> Search | None:
        if self._by_information:
            return None
        if isinstance(self.design, str):
            return RandomDesign()
        if callable(self.design):
            return DesignRule(self.design)
        designs = checks.rows("design", self.design, space.dim, space.names)
        if len(designs) < steps:
            raise ValueError(f"the list has {len(designs)} designs, but there are {steps} steps")
        return FixedDesigns(designs)


def refuse_uncallable(name: str, part: object) -> None:
    if part is not None and (isinstance(part, type) or not callable(part)):
        example = {"inference": "SMC()", "estimator": "Quadrature()", "search": "GridSearch()"}
        raise TypeError(f"{name} must be an object such as {example[name]}, not {part!r}")


@dataclass(frozen=True, eq=False)
class FixedDesigns:
    """The designs (steps, dim), in their order."""

    designs: Tensor

    def __call__(self, utility: Utility, rng: Random) -> tuple[Tensor, float]:
        return self.designs[utility.step - 1], math.nan


@dataclass(frozen=True)
class DesignRule:
    """The next design is `rule(designs, outcomes)`, from arrays with a row for each step so far."""

    rule: Callable[[np.ndarray, np.ndarray], object]

    def __call__(self, utility: Utility, rng: Random) -> tuple[Tensor, float]:
        return self.after(utility.data, utility.model.space), math.nan

    def after(self, data: Data | None, space: Space) -> Tensor:
        found = self.rule(*history(data, space))
        designs = checks.rows("the rule's design", found, space.dim, space.names)
        if len(designs) != 1:
            raise ValueError(f"a design rule must return one design, not {found!r}")
        return designs[0]


WITHOUT_POSTERIOR = RandomDesign, FixedDesigns, DesignRule
"""The ways to choose a design that need no belief."""


@dataclass(frozen=True)
class InBatches:
    """`inference` after the `fitted` steps. Between them the belief stays as it is."""

    inference: Inference
    fitted: tuple[int, ...]

    def __call__(
        self, model: Model, loss: Loss, previous: Belief, data: Data, rng: Random
    ) -> Belief:
        if len(data) not in self.fitted:
            return previous
        return self.inference(model, loss, previous, data, rng)


def history(data: Data | None, space: Space) -> tuple[np.ndarray, np.ndarray]:
    """Copies of one replication's designs, (t,) or (t, dim), and of its outcomes."""
    if data is None:
        data = Data(torch.zeros(1, 0, space.dim), torch.zeros(1, 0))
    designs, outcomes = data.designs[0].squeeze(1), data.outcomes[0]
    return designs.double().numpy().copy(), outcomes.double().numpy().copy()
