"""Your own experiment: ask for a design, measure, and tell the outcome (docs/experiments.md).

This is the loop of `gboed_core.loop` with a batch of one, and you in the place of the simulator.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from gboed_core import checks, loop
from gboed_core.beliefs import Belief
from gboed_core.beyond.recommended import recommended
from gboed_core.beyond.smc.fit import Fit
from gboed_core.beyond.smc.target import weights
from gboed_core.eig import Estimator
from gboed_core.experiment import diagnostics, plots, prediction, rounding, saving, summaries
from gboed_core.experiment.planning import DesignProblem, named_focus
from gboed_core.inference import Data
from gboed_core.io import labels
from gboed_core.io.observations import MAX_OBSERVATIONS
from gboed_core.losses import Loss
from gboed_core.models import Model
from gboed_core.numerics import draw, log_likelihood
from gboed_core.randomness import Random
from gboed_core.search import Search
from gboed_core.spaces import Candidates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame, Series


class Experiment:
    """A sequential experiment on `model`, under the recommended method unless a `loss` is given.

    Suggestions come from the model's design space, or from `candidates` if they are given. With
    `repeats=False` each candidate can be measured once. All randomness comes from `seed`.

    An `estimator`, such as `Quadrature()`, values the designs: by the Gibbs EIG of `loss`, or with
    no loss by the Bayesian EIG of an inlier, at the learnt noise. A `search`, such as
    `GridSearch()`, finds the best one. Neither changes the posterior.
    """

    def __init__(
        self,
        model: Model,
        loss: Loss | None = None,
        seed: int = 0,
        *,
        candidates: object = None,
        repeats: bool = True,
        estimator: Estimator | None = None,
        search: Search | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"model must be a model, such as LinearRegression(), not {model!r}")
        checks.one_of("repeats", repeats, True, False)
        for name, part, example in (
            ("estimator", estimator, "Quadrature()"),
            ("search", search, "GridSearch()"),
        ):
            if part is not None and (isinstance(part, type | Loss) or not callable(part)):
                raise TypeError(f"{name} must be an object such as {example}, not {part!r}")
        self._estimator, self._search = estimator, search
        self._model, self._loss, self._repeats = model, loss, bool(repeats)
        self._seed, self._method = checks.count("seed", seed, least=0), recommended(model, loss)
        self._rng = Random(self._seed, replications=[0])
        candidates = model.space if candidates is None else candidates
        self._candidates: Tensor | None = None
        self._design_names = model.space.names
        self._outcome_names: checks.Names = None
        if candidates is not model.space or isinstance(candidates, Candidates):
            labels.warn_of_range("candidates", candidates)
            self._candidates, self._design_names, _ = labels.convert(
                "candidates", labels.as_table(candidates), (model.space.dim,), self._design_names
            )
        elif not repeats:
            raise ValueError("repeats=False needs a list of designs: give candidates=")

        rng = Random("probe")
        outcome = model.outcome(model.prior.sample(5, rng), model.space.sample(3, rng))
        value = self.loss.tuned(outcome, 1).log_gibbs(outcome, draw(outcome, rng))
        if np.shape(value) != outcome.batch_shape:
            raise ValueError(
                f"the loss must be shaped like outcome.log_prob(y), {list(outcome.batch_shape)}, "
                f"not {list(np.shape(value))}: sum over the coordinates of y and nothing else"
            )
        self._shape, self._examples = outcome.event_shape, model.prior.points(64)
        self._state, self._weights = loop.State(model.prior), torch.zeros(0, dtype=torch.float64)

    @property
    def model(self) -> Model:
        return self._model

    @property
    def loss(self) -> Loss:
        """The loss in use: yours, or the recommended one."""
        return self._method.loss

    @property
    def belief(self) -> Belief:
        """The current belief about θ, as `gibbs_eig` takes it."""
        return self._state.belief.select(0)

    @property
    def design_names(self) -> checks.Names:
        """The names of a design's coordinates, in the order of `ask`, if a table gave any."""
        return self._design_names

    @torch.inference_mode(False)
    def ask(
        self,
        n: int | None = None,
        *,
        pending: object = None,
        focus: str | Sequence[str] | None = None,
    ) -> Any:
        """The next design, as a number or a vector; or an array of `n` to measure together.

        `pending` are designs that are being measured, whose outcomes are not yet known. `focus`
        names the parameters to design for, and the others are then nuisance parameters. Asking
        changes nothing.
        """
        size = 1 if n is None else checks.count("n", n)
        batch = self._design_problem(pending, focus).solve(size).squeeze(1).numpy()
        return batch if n is not None else batch[0] if batch.ndim > 1 else float(batch[0])

    @torch.inference_mode(False)
    def tell(self, designs: object, outcomes: object) -> None:
        """Add one observation or many, suggested or not. If any is refused, none is added.

        Named columns are matched by name. The first table fixes the names, if nothing else has.
        """
        dim, begun = self.model.space.dim, len(self._weights) > 0
        inputs = labels.convert("designs", designs, (dim,), self._design_names, begun)
        results = labels.convert("outcomes", outcomes, self._shape, self._outcome_names, begun)
        xi, y = inputs.values, results.values
        if len(xi) != len(y):
            raise ValueError(f"there are {len(xi)} designs but {len(y)} outcomes")
        if len(self._weights) + len(y) > MAX_OBSERVATIONS:
            raise ValueError(f"an experiment holds at most {MAX_OBSERVATIONS:,} observations")
        labels.refuse_misaligned(inputs, results)
        self._refuse_impossible(xi, y)
        if self._candidates is not None and not self._repeats:
            rounding.warn_of_near_misses(self._candidates, xi)
        new = Data(xi[None], y[None])
        self._adopt(loop.update(self.model, self._method, self._state, new, self._rng))
        self._design_names, self._outcome_names = inputs.names, results.names

    @torch.inference_mode(False)
    def remove(self, rows: object) -> DataFrame:
        """Take back one row of `history` or several, and return them. The last row is −1.

        The experiment becomes what it would be had the other rows been told at once, and they are
        numbered from 0 again. If any row is refused, none is removed.
        """
        gone = labels.positions("rows", rows, len(self._weights))
        removed, state = self.history.iloc[gone], loop.State(self.model.prior)
        kept = torch.ones(len(self._weights), dtype=torch.bool)
        kept[gone] = False
        if kept.any():
            rest = Data(*(x[kept][None] for x in self._observed()))
            state = loop.update(self.model, self._method, state, rest, self._rng)
        self._adopt(state)
        return removed

    def predict(self, designs: object, level: float = 0.9) -> DataFrame:
        """The mean, sd and central predictive interval of an inlier at each design.

        The index holds the designs, under their names if the model's `Box` has any. A vector
        outcome has one row for each of its coordinates.
        """
        dim, begun = self.model.space.dim, len(self._weights) > 0
        xi = labels.convert("designs", designs, (dim,), self._design_names, begun).values
        return prediction.table(self.model, self.belief, xi, level)

    @property
    def history(self) -> DataFrame:
        """Each observation in the order told, with its weight: from 1 (full) to 0 (ignored)."""
        return summaries.history(*self._observed(), self._weights)

    @property
    def posterior(self) -> DataFrame:
        """The mean, sd and central 90% interval of each parameter, in its own units."""
        return summaries.posterior(self.model, self.belief)

    @property
    def noise(self) -> Series:
        """The noise sd as a multiple of the stated one: its median and central 90% interval.

        It is 1 if the noise is not revised: under a loss of your choice, if a parameter sets it, or
        if the outcome is neither Gaussian nor log-normal.
        """
        return summaries.noise(self.belief)

    @property
    def converged(self) -> bool:
        """False if the sampler's independent runs disagreed: the posterior is then unreliable."""
        return diagnostics.converged(self.belief)

    def plot_fit(self, ax: Axes | None = None, color: str | None = None) -> Axes:
        """The prediction and the observations, with those of low weight drawn hollow."""
        space = self.model.space if self._candidates is None else Candidates(self._candidates)
        observed = self._observed()
        return plots.fit(self.model, self.belief, space, *observed, self._weights, ax, color)

    def plot_eig(
        self,
        ax: Axes | None = None,
        *,
        pending: object = None,
        focus: str | Sequence[str] | None = None,
    ) -> Axes:
        """The EIG of the next observation at each design, and the design that `ask` suggests."""
        problem = self._design_problem(pending, focus)
        value, title = problem.criterion()
        return plots.eig(value, problem.space(), problem.solve(1)[0], ax, title)

    def plot_posterior(self) -> list[Axes]:
        """Each parameter's posterior beside its prior."""
        return plots.posterior(self.model, self.belief)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the experiment as JSON. If that fails, an earlier file is left as it was."""
        settings = self.model, self._loss, self._seed, self._candidates, self._repeats
        names = self._design_names, self._outcome_names
        parts = self._estimator, self._search
        saving.save(path, saving.Saved(*settings, self._state, self._weights, *names, *parts))

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        model: Model | None = None,
        loss: Loss | None = None,
        estimator: Estimator | None = None,
        search: Search | None = None,
    ) -> Experiment:
        """Resume a saved experiment. Any of these four that is your own must be given again."""
        saved = saving.load(path, model, loss, estimator, search)
        experiment = cls(*saved[:3], candidates=saved.candidates, repeats=saved.repeats)
        experiment._estimator, experiment._search = saved.estimator, saved.search
        experiment._state, experiment._weights = saved.state, saved.weights
        experiment._design_names = saved.design_names or experiment._design_names
        experiment._outcome_names = saved.outcome_names
        return experiment

    def __repr__(self) -> str:
        n, aside = len(self._weights), int((self._weights < 0.5).sum())
        return (
            f"Experiment on {type(self.model).__name__} with {type(self.loss).__name__}: "
            f"{n} observation{'s' * (n != 1)}, {aside} discounted"
        )

    def _repr_html_(self) -> str:
        notes = [str(each) for each in self._warnings(self._state, self._weights)]
        return summaries.html(repr(self), " ".join(notes), self.posterior, self.history)

    def _observed(self) -> tuple[Tensor, Tensor]:
        if self._state.data is None:
            empty = self._weights.new_zeros
            return empty(0, self.model.space.dim), empty(0, *self._shape)
        return self._state.data.designs[0], self._state.data.outcomes[0]

    def _adopt(self, state: loop.State) -> None:
        """Warn first, so that a warning which is made an error leaves the experiment as it was."""
        belief, found = state.belief.select(0), self._weights[:0]
        if isinstance(belief, Fit):
            found = belief.weights
        elif state.data is not None:
            found = weights(self.model, self.loss, belief, state.data)
        for warning in self._warnings(state, found):
            warnings.warn(warning, stacklevel=4)
        self._state, self._weights = state, found

    def _warnings(self, state: loop.State, weights: Tensor) -> list[UserWarning]:
        return diagnostics.of(self.model, state, weights, recommended=self._loss is None)

    def _design_problem(self, pending: object, focus: str | Sequence[str] | None) -> DesignProblem:
        waiting = self._observed()[0][:0]
        if not labels.is_empty(pending):
            dim, begun = self.model.space.dim, len(self._weights) > 0
            waiting = labels.convert("pending", pending, (dim,), self._design_names, begun).values
        wanted = None if focus is None else named_focus(self.model, focus)
        settings = self._candidates, self._repeats, waiting, wanted, self._rng
        parts = self._estimator, self._search
        return DesignProblem(self.model, self._method, self._state, *settings, *parts)

    def _refuse_impossible(self, designs: Tensor, outcomes: Tensor) -> None:
        outcome = self.model.outcome(self._examples, designs)
        assert outcome.support is not None
        y = outcomes.unsqueeze(1)
        possible = outcome.support.check(y).any(-1)
        if possible.all():
            possible = (log_likelihood(outcome, y) > -torch.inf).any(-1)
        if not possible.all():
            row = int((~possible).nonzero()[0])
            raise ValueError(
                f"outcomes[{row}] is {outcomes[row].tolist()}, which the model's "
                f"{type(outcome).__name__} cannot give at the design {designs[row].tolist()}"
            )
