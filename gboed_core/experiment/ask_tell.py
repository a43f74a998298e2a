"""Your own experiment: ask for a design, measure, and tell the outcome (docs/experiments.md).

This is the loop of `gboed_core.loop` with a batch of one, and you in the place of the simulator.
"""

from __future__ import annotations

import os
import warnings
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
from gboed_core.experiment import annotations as annotated
from gboed_core.experiment import (
    diagnostics,
    expected_information,
    learnt_noise,
    plots,
    posterior_draws,
    prediction,
    rounding,
    saving,
    summaries,
    unchanged,
)
from gboed_core.experiment.planning import DesignProblem
from gboed_core.experiment.quantities import Quantities, named_focus
from gboed_core.inference import Data
from gboed_core.io import labels
from gboed_core.io.observations import MAX_OBSERVATIONS
from gboed_core.losses import Loss
from gboed_core.models import Model
from gboed_core.numerics import draw, is_normal, log_likelihood
from gboed_core.randomness import Random
from gboed_core.search import Search
from gboed_core.spaces import Candidates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame, Series


class Experiment:
    """A sequential experiment: `ask` for a design, measure it, and `tell` the outcome.

    Parameters
    ----------
    model : Model
        The prior, the likelihood and the design space.
    loss : Loss, optional
        Use this loss's Gibbs posterior in place of the recommended method.
        `NegativeLogLikelihood()` gives Bayes' rule.
    seed : int
        The seed of all the experiment's random numbers.
    candidates : array_like or table, optional
        The designs that may be suggested, in place of the model's design space.
    repeats : bool
        If False, each candidate is suggested only until it has been measured.
    estimator : Estimator, optional
        What values the designs, such as `Quadrature()`. It estimates the Gibbs EIG of `loss`, or
        with no loss the Bayesian EIG of an inlier. It does not change the posterior.
    search : Search, optional
        What finds the best design, such as `GridSearch()`. It does not change the posterior.

    Raises
    ------
    TypeError
        If the model, loss, estimator or search is not an object of that kind.
    ValueError
        If the candidates do not fit the design space, if `repeats=False` has no candidates, or if
        the loss cannot score the model's outcome.

    Examples
    --------
    >>> experiment = gb.Experiment(gb.LinearRegression(bounds=(0, 4)))
    >>> design = experiment.ask()
    >>> experiment.tell(design, 2.7)
    >>> design, len(experiment.history)
    (4.0, 1)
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

        unchanged.check(model)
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
        self._annotations = annotated.blank(0)

    @property
    def model(self) -> Model:
        """The model that was given."""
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
        focus: Quantities | None = None,
    ) -> Any:
        """Suggest the next design, or a batch of designs. Asking changes nothing.

        Parameters
        ----------
        n : int, optional
            The number of designs to measure together.
        pending : array_like or table, optional
            Designs that are being measured, whose outcomes are not yet known.
        focus : str, callable, list or dict, optional
            What to learn about: a parameter's name, a smooth function of the parameters as
            `derived` takes it, or several of these. Everything else is then a nuisance.

        Returns
        -------
        float or numpy.ndarray
            One design, as a number or a vector. With `n`, an array with a design in each row.

        Raises
        ------
        ValueError
            If too few candidates are unused, or if the focus is unknown, is constant, or is
            combined with an `estimator`.

        Examples
        --------
        >>> experiment = gb.Experiment(gb.LinearRegression(), candidates=[-4, 0, 4])
        >>> sorted(experiment.ask(2).tolist())
        [-4.0, 4.0]
        >>> experiment.ask(focus=lambda intercept, slope: intercept - 4 * slope)
        -4.0
        """
        unchanged.check(self.model)
        size = 1 if n is None else checks.count("n", n)
        designs = self._design_problem(pending, focus).solve(size)
        if self._annotations[:, 1].any():
            limits = self._observed()[1], self._annotations[:, 1]
            annotated.warn_of_censoring(self.model, self.belief, designs, *limits)
        batch = designs.squeeze(1).numpy()
        return batch if n is not None else batch[0] if batch.ndim > 1 else float(batch[0])

    @torch.inference_mode(False)
    def tell(
        self,
        designs: object,
        outcomes: object,
        below: object = None,
        above: object = None,
        *,
        sd: object = None,
    ) -> None:
        """Add one observation or many, suggested or not, and update the posterior.

        If any observation is refused, none is added.

        Parameters
        ----------
        designs, outcomes : array_like or table
            One row for each observation. Named columns are matched by name. The first table fixes
            the names, if nothing else has.
        below, above : bool or array_like of bool, optional
            Which observations are censored. Such an outcome is a limit, and the value itself is
            known only to lie below it, or above it.
        sd : float or array_like, optional
            The noise sd of each observation, in place of the model's.

        Raises
        ------
        ValueError
            If a value is missing, infinite or impossible under the model, if the arguments do not
            match in length or in their indexes, or if the model or the loss cannot use `below`,
            `above` or `sd`.
        TypeError
            If `below` or `above` holds anything but True and False.

        Warns
        -----
        ConvergenceWarning, DiscountWarning, InfluenceWarning, NoiseWarning, PosteriorWarning
            If a check of the fit fails.

        Examples
        --------
        >>> experiment = gb.Experiment(gb.LinearRegression())
        >>> experiment.tell([-2, 0, 2], [-1.0, 0.4, 1.9], below=[True, False, False])
        >>> experiment.history["censored"].tolist()
        ['below', '', '']
        """
        unchanged.check(self.model)
        dim, begun = self.model.space.dim, len(self._weights) > 0
        inputs = labels.convert("designs", designs, (dim,), self._design_names, begun)
        results = labels.convert("outcomes", outcomes, self._shape, self._outcome_names, begun)
        xi, y = inputs.values, results.values
        if len(xi) != len(y):
            raise ValueError(f"there are {len(xi)} designs but {len(y)} outcomes")
        if len(self._weights) + len(y) > MAX_OBSERVATIONS:
            raise ValueError(f"an experiment holds at most {MAX_OBSERVATIONS:,} observations")
        labels.refuse_misaligned(inputs, results)
        notes = annotated.told(results, below, above, sd)
        annotated.refuse_unsupported(self.model, self.loss, notes)
        new = Data(xi[None], y[None])
        self._refuse_impossible(*annotated.applied(self.model, new, notes))
        if self._candidates is not None and not self._repeats:
            rounding.warn_of_near_misses(self._candidates, xi)
        self._update(self._state, new, torch.cat([self._annotations, notes]))
        self._design_names, self._outcome_names = inputs.names, results.names

    @torch.inference_mode(False)
    def remove(self, rows: object) -> DataFrame:
        """Take back observations, and refit as if the others had been told at once.

        The remaining rows are numbered from 0 again. If any row is refused, none is removed.

        Parameters
        ----------
        rows : int or list of int
            Row numbers of `history`. The last row is −1.

        Returns
        -------
        pandas.DataFrame
            The rows that were removed.

        Raises
        ------
        ValueError
            If a number is not that of a row.

        Examples
        --------
        >>> experiment = gb.Experiment(gb.LinearRegression(), gb.NegativeLogLikelihood())
        >>> experiment.tell([1, 2], [0.9, 21.0])
        >>> experiment.remove(-1)["outcome"].tolist()
        [21.0]
        """
        unchanged.check(self.model)
        gone = labels.positions("rows", rows, len(self._weights))
        removed, kept = self.history.iloc[gone], torch.ones(len(self._weights), dtype=torch.bool)
        kept[gone] = False
        rest = Data(*(x[kept][None] for x in self._observed()))
        self._update(loop.State(self.model.prior), rest, self._annotations[kept])
        return removed

    def predict(self, designs: object, level: float = 0.9) -> DataFrame:
        """Summarise the posterior predictive distribution of an inlier at each design.

        Parameters
        ----------
        designs : array_like or table
            A design in each row. Named columns are matched by name.
        level : float
            The probability of the central interval.

        Returns
        -------
        pandas.DataFrame
            The `mean`, the `sd`, and the interval's `lower` and `upper` ends. All include the
            noise. The index holds the designs, under their names if the model's `Box` has any. A
            vector outcome has a row for each of its coordinates.

        Raises
        ------
        ValueError
            If a design is missing or has the wrong shape, or `level` is not between 0 and 1.

        Examples
        --------
        >>> gb.Experiment(gb.LinearRegression()).predict([0, 2])["sd"].round(1).tolist()
        [1.4, 2.4]
        """
        unchanged.check(self.model)
        return prediction.table(self.model, self.belief, self._as_designs(designs), level)

    def expected_information(
        self, designs: object = None, *, focus: Quantities | None = None
    ) -> Any:
        """Estimate how much one more observation would teach, to help decide when to stop.

        This is the Bayesian EIG of an inlier under the current posterior, whatever the loss. An
        EIG of g nats shrinks the sd of one Gaussian quantity by a factor of exp(−g), so 0.01 means
        about 1%.

        Parameters
        ----------
        designs : array_like or table, optional
            The designs to value, each alone. By default, the one that `ask` suggests.
        focus : str, callable, list or dict, optional
            Count only the information about these parameters or functions of them, as in `ask`.

        Returns
        -------
        float or numpy.ndarray
            The EIG in nats: one number, or with `designs` an array with a value for each.

        Raises
        ------
        ValueError
            If the designs or the focus are refused, as by `predict` and `ask`.

        Warns
        -----
        EIGWarning
            If the EIG is too large to estimate from the posterior's draws: above about 4 nats.

        Examples
        --------
        >>> experiment = gb.Experiment(gb.LinearRegression())
        >>> round(experiment.expected_information(), 1)
        1.4
        >>> experiment.expected_information([0, 1], focus="slope").round(2).tolist()
        [0.0, 0.2]
        """
        unchanged.check(self.model)
        wanted = None if focus is None else named_focus(self.model, focus)
        best = designs is None
        xi = self._design_problem(None, focus).solve(1) if best else self._as_designs(designs)
        values = expected_information.at(self.model, self.belief, xi, wanted).numpy()
        return float(values[0]) if best else values

    def derived(self, quantities: Quantities, level: float = 0.9) -> DataFrame:
        """Summarise the posterior of functions of the parameters, such as a half-life.

        Parameters
        ----------
        quantities : callable, list or dict
            A function, a list of them, or a dict from names to functions. Its arguments are named
            after the parameters that it needs. It is called on one draw at a time, with NumPy
            values, and returns a number or an array. A parameter's name stands for itself.
        level : float
            The probability of the central interval.

        Returns
        -------
        pandas.DataFrame
            A row for each number returned, with its `mean`, its `sd`, the interval's `lower` and
            `upper` ends, and its `median`.

        Raises
        ------
        TypeError
            If a function has an argument that is neither a parameter nor has a default.
        ValueError
            If a function fails or gives NaN at some draw. The message gives that draw.

        Examples
        --------
        >>> experiment = gb.Experiment(gb.Pharmacokinetics())
        >>> table = experiment.derived({"half-life": lambda k_e: 0.693 / k_e})
        >>> table.loc["half-life", ["lower", "median", "upper"]].round().tolist()
        [5.0, 7.0, 10.0]
        """
        unchanged.check(self.model)
        return posterior_draws.summary(self.model, self.belief, quantities, level)

    def draws(self, derived: Quantities | None = None) -> DataFrame:
        """Return equally weighted draws from the posterior, in the parameters' own units.

        They are the draws that `posterior` summarises: the sampler's particles, of which some may
        be copies, or 4,096 points of a posterior that is known exactly.

        Parameters
        ----------
        derived : callable, list or dict, optional
            Functions of the parameters to add as columns, as the method `derived` takes them.

        Returns
        -------
        pandas.DataFrame
            A row for each draw, and a column for each row of `posterior`.

        Raises
        ------
        TypeError, ValueError
            As the method `derived` does, or if a derived quantity has a parameter's name.

        Examples
        --------
        >>> experiment = gb.Experiment(gb.LinearRegression())
        >>> list(experiment.draws({"root": lambda intercept, slope: -intercept / slope}))
        ['intercept', 'slope', 'root']
        """
        unchanged.check(self.model)
        return posterior_draws.table(self.model, self.belief, derived)

    def draws_for_arviz(self, derived: Quantities | None = None) -> dict[str, np.ndarray]:
        """Return the same draws as `draws`, in the form that ArviZ reads.

        The two "chains" are the two halves of the draws. They are not Markov chains, so trace
        plots and effective sample sizes mean nothing, and an R-hat near 1 does not show that the
        sampler converged. Use `converged` for that.

        Parameters
        ----------
        derived : callable, list or dict, optional
            Functions of the parameters to add, as the method `derived` takes them.

        Returns
        -------
        dict of numpy.ndarray
            For each parameter, an array of shape (chain, draw, ...).

        Raises
        ------
        TypeError, ValueError
            As `draws` does.

        Examples
        --------
        >>> gb.Experiment(gb.LinearRegression()).draws_for_arviz()["slope"].shape
        (2, 2048)
        """
        unchanged.check(self.model)
        return posterior_draws.in_halves(self.model, self.belief, derived)

    @property
    def history(self) -> DataFrame:
        """Each observation in the order told, with its weight: from 1 (full) to 0 (ignored)."""
        table = summaries.history(*self._observed(), self._weights)
        return table.assign(**annotated.columns(self._annotations))

    @property
    def posterior(self) -> DataFrame:
        """The mean, sd and central 90% interval of each parameter, in its own units."""
        unchanged.check(self.model)
        return summaries.posterior(self.model, self.belief)

    @property
    def noise(self) -> Series:
        """The noise sd as a multiple of the stated one: its median and central 90% interval.

        It is 1 if the noise is not revised: under a loss of your choice, if a parameter sets it, or
        if the outcome is neither Gaussian nor log-normal.
        """
        return summaries.noise(self.belief)

    def noise_at(self, designs: object) -> DataFrame:
        """The noise sd at each design, in the outcome's units, with all that is learnt of it.

        Parameters
        ----------
        designs : array_like or table
            The designs, as `predict` takes them.

        Returns
        -------
        pandas.DataFrame
            A row for each design, with the sd's posterior `median`, and the `lower` and `upper`
            ends of its central 90% interval.

        Raises
        ------
        ValueError
            If the outcome is not a scalar with a known sd.

        Examples
        --------
        >>> gb.Experiment(gb.LinearRegression(sigma=2)).noise_at([0, 1])["median"].tolist()
        [2.0, 2.0]
        """
        unchanged.check(self.model)
        return learnt_noise.at(self.model, self.belief, self._as_designs(designs))

    @property
    def converged(self) -> bool:
        """False if the sampler's independent runs disagreed: the posterior is then unreliable."""
        return diagnostics.converged(self.belief)

    def plot_fit(self, ax: Axes | None = None, color: str | None = None) -> Axes:
        """Plot the prediction and the observations. Those of low weight are drawn hollow.

        A design that is one number gives a curve. Otherwise each observation gets an interval.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.
        color : str, optional
            The colour of the prediction.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn in.

        Raises
        ------
        ValueError
            If a design has several coordinates and there are no observations yet.

        Examples
        --------
        >>> gb.Experiment(gb.LinearRegression()).plot_fit().get_ylabel()
        'outcome'
        """
        unchanged.check(self.model)
        space = self.model.space if self._candidates is None else Candidates(self._candidates)
        observed = *self._observed(), self._weights, self._annotations[:, 1]
        return plots.fit(self.model, self.belief, space, *observed, ax, color)

    def plot_eig(
        self,
        ax: Axes | None = None,
        *,
        pending: object = None,
        focus: Quantities | None = None,
    ) -> Axes:
        """Plot the approximate EIG that `ask` maximises, and mark the design that it suggests.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.
        pending, focus : optional
            As in `ask`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn in. A design with several coordinates gets a curve along each.

        Raises
        ------
        ValueError
            As `ask` does.

        Examples
        --------
        >>> gb.Experiment(gb.LinearRegression()).plot_eig(focus="slope").get_ylabel()
        'EIG (nats)'
        """
        unchanged.check(self.model)
        problem = self._design_problem(pending, focus)
        value, title = problem.criterion()
        return plots.eig(value, problem.space(), problem.solve(1)[0], ax, title)

    def plot_posterior(self) -> list[Axes]:
        """Plot each parameter's posterior beside its prior, in a new figure.

        Returns
        -------
        list of matplotlib.axes.Axes
            One for each row of `posterior`.

        Examples
        --------
        >>> [ax.get_xlabel() for ax in gb.Experiment(gb.LinearRegression()).plot_posterior()]
        ['intercept', 'slope']
        """
        unchanged.check(self.model)
        return plots.posterior(self.model, self.belief)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the experiment as JSON. If that fails, an earlier file is left as it was.

        Parameters
        ----------
        path : str or path
            The file to write.

        Raises
        ------
        OSError
            If the file cannot be written.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     gb.Experiment(gb.LinearRegression()).save(pathlib.Path(folder, "study.json"))
        """
        unchanged.check(self.model)
        settings = self.model, self._loss, self._seed, self._candidates, self._repeats
        names = self._design_names, self._outcome_names
        parts = self._estimator, self._search
        fit = self._state, self._weights, self._annotations
        saving.save(path, saving.Saved(*settings, *fit, *names, *parts))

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
        """Resume a saved experiment.

        Parameters
        ----------
        path : str or path
            A file that `save` wrote, in this release or an earlier one.
        model, loss, estimator, search : optional
            The file holds no code, so any of these that is your own must be given again.

        Returns
        -------
        Experiment
            The experiment as it was saved, with its history and posterior.

        Raises
        ------
        ValueError
            If the file is damaged or comes from a later release, or if a part of your own is
            missing or differs from the one that was saved.
        OSError
            If the file cannot be opened.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "study.json")
        ...     gb.Experiment(gb.LinearRegression(sigma=2)).save(path)
        ...     gb.Experiment.load(path).model.sigma
        2
        """
        saved = saving.load(path, model, loss, estimator, search)
        experiment = cls(*saved[:3], candidates=saved.candidates, repeats=saved.repeats)
        experiment._estimator, experiment._search = saved.estimator, saved.search
        experiment._state, experiment._weights = saved.state, saved.weights
        experiment._annotations = saved.annotations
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
        found = self._warnings(self._state, self._weights, self._annotations)
        remarks = diagnostics.remarks(self.model, self.belief, found) if len(self._weights) else ""
        return summaries.html(repr(self), remarks, self.posterior, self.history)

    def _as_designs(self, designs: object) -> Tensor:
        dim, begun = self.model.space.dim, len(self._weights) > 0
        return labels.convert("designs", designs, (dim,), self._design_names, begun).values

    def _observed(self) -> tuple[Tensor, Tensor]:
        if self._state.data is None:
            empty = self._weights.new_zeros
            return empty(0, self.model.space.dim), empty(0, *self._shape)
        return self._state.data.designs[0], self._state.data.outcomes[0]

    def _update(self, state: loop.State, new: Data, notes: Tensor) -> None:
        """Add `new` to `state`. The `notes` are the annotations of the whole history.

        It warns first, so that a warning which is made an error leaves the experiment as it was.
        """
        found = self._weights[:0]
        if len(new):
            method = annotated.method(self._method, notes)
            state = loop.update(self.model, method, state, new, self._rng)
        if isinstance(belief := state.belief.select(0), Fit):
            found = belief.weights
        elif state.data is not None:
            found = weights(self.model, self.loss, belief, state.data)
        for warning in self._warnings(state, found, notes):
            warnings.warn(warning, stacklevel=4)
        self._state, self._weights, self._annotations = state, found, notes

    def _warnings(self, state: loop.State, weights: Tensor, notes: Tensor) -> list[UserWarning]:
        if state.data is None:
            return []
        model, data = annotated.applied(self.model, state.data, notes)
        return diagnostics.of(model, state.belief.select(0), data, weights, self._loss is None)

    def _design_problem(self, pending: object, focus: Quantities | None) -> DesignProblem:
        waiting = self._observed()[0][:0]
        if not labels.is_empty(pending):
            dim, begun = self.model.space.dim, len(self._weights) > 0
            waiting = labels.convert("pending", pending, (dim,), self._design_names, begun).values
        wanted = None if focus is None else named_focus(self.model, focus)
        settings = self._candidates, self._repeats, waiting, wanted, self._rng
        parts = self._estimator, self._search
        method = annotated.method(self._method, self._annotations)
        return DesignProblem(self.model, method, self._state, *settings, *parts)

    def _refuse_impossible(self, model: Model, data: Data) -> None:
        outcome = model.outcome(self._examples, data.designs[0])
        designs, outcomes = data.designs[0, :, : model.space.dim], data.outcomes[0]
        assert outcome.support is not None
        y = outcomes.unsqueeze(1)
        possible = outcome.support.check(y).any(-1)
        if possible.all():
            possible = (log_likelihood(outcome, y) > -torch.inf).any(-1)
        if not possible.all():
            row = int((~possible).nonzero()[0])
            noiseless = is_normal(outcome) and not outcome.scale[row].any()
            raise ValueError(
                f"outcomes[{row}] is {outcomes[row].tolist()}, which the model's "
                f"{type(outcome).__name__} cannot give at the design {designs[row].tolist()}"
                + ", since it has no noise there: give the noise an additive part"
                * noiseless
            )
