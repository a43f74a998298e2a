"""`compare`: any methods in any scenarios, in bulk (docs/compare.md)."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import fields, is_dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from gboed_core import checks, loop
from gboed_core.beyond.smc.sampler import SMC
from gboed_core.eig import Estimator, NestedMonteCarlo, gibbs_eig
from gboed_core.inference import Conjugate, Data, Inference, is_conjugate
from gboed_core.losses import Loss
from gboed_core.models import Model
from gboed_core.numerics import draw
from gboed_core.randomness import Random
from gboed_core.search import Search
from gboed_core.study import behaviour, stored
from gboed_core.study.measures import METRICS, Measures, Run, coordinates
from gboed_core.study.methods import WITHOUT_POSTERIOR, DesignRule, InBatches, Method
from gboed_core.study.results import COLUMNS, Comparison
from gboed_core.study.scenario import Scenario
from gboed_core.study.simulation import Simulation


def compare(
    model: Model,
    methods: Mapping[Any, Loss | Method | loop.Method | str],
    scenarios: Mapping[Any, Any] | None = None,
    steps: int = 10,
    replications: int = 50,
    seed: int = 0,
    *,
    batch_size: int = 1,
    metrics: Mapping[str, Callable[[Run], float]] | None = None,
    inference: Inference | None = None,
    estimator: Estimator | None = None,
    search: Search | None = None,
    test_designs: object = None,
    contrastive_draws: int = 10_000,
    store: str | os.PathLike[str] | None = None,
    force: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Comparison:
    """Simulate each method in each scenario many times, with the same random numbers.

    Parameters
    ----------
    model : Model
        The model that every method assumes.
    methods : dict
        By name: a `Loss`, a `Method`, "default" for the default method of `Experiment`, or
        "prior only" to score the prior with no data.
    scenarios : dict, optional
        By name: a `Scenario`, a fault, a list of faults, a true model, or None for the assumed
        model. By default there is one, "well specified", whose truths come from the model's prior.
    steps, replications, seed : int
        The experiments in a run, the runs of each method in each scenario, and their seed.
    batch_size : int
        The observations between one fit and the next. Metrics are computed after each fit, and the
        last batch may be smaller. Above 1, the designs must be listed, random or given by a rule.
    metrics : dict, optional
        More metrics by name, each a function from a `~gboed_core.study.measures.Run` to a number.
    inference, estimator, search : optional
        The parts that the methods share, unless a `Method` names its own. The inference defaults
        to the exact Gibbs posterior. The default method keeps its own sampler and design criterion.
    test_designs : array_like, optional
        Where predictions are scored. By default each replication draws 100 from the design space.
    contrastive_draws : int
        The draws of θ behind sPCE and sNMC, two bounds on a run's information. 0 leaves them out.
    store : str or Path, optional
        The folder of stored runs, by default output/comparisons in the project or working folder.
    force : bool
        Recompute runs that are stored.
    workers : int, optional
        The number of processes, by default one a core.
    scheduler : str, optional
        A Dask scheduler's address, or "slurm".

    Returns
    -------
    Comparison
        The runs as tables, with their summaries, paired differences and learning curves.

    Raises
    ------
    TypeError
        If the model, a method, a scenario or a metric is not of a kind listed above.
    ValueError
        If a count is out of range, a method or scenario does not fit the model, or a metric gives
        no single number. The message names the entry.

    Warns
    -----
    UnreliableRunsWarning
        If some runs diverged, did not converge, or have no finite score.
    NotStoredWarning
        If some of your code cannot be checked for changes, so that its runs are not stored.
    EIGWarning
        If a method uses `NestedMonteCarlo`, and its estimates are unreliable under the prior.

    Examples
    --------
    >>> import tempfile
    >>> model = gb.LinearRegression()
    >>> methods = {
    ...     "Bayes": gb.NegativeLogLikelihood(),
    ...     "IMQ": gb.WeightedScoreMatching(omega=0.8),
    ... }
    >>> scenarios = {"clean": None, "outliers": gb.Outliers(0.3)}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     results = gb.compare(
    ...         model, methods, scenarios, steps=2, replications=3, store=folder
    ...     )
    >>> len(results.runs)
    12
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be a model, such as LinearRegression(), not {model!r}")
    steps, seed = checks.count("steps", steps), checks.count("seed", seed, least=0)
    replications = checks.count("replications", replications)
    batch_size = checks.count("batch_size", batch_size)
    fitted = (*range(batch_size, steps, batch_size), steps)
    measures = _measures(model, metrics, test_designs, contrastive_draws, fitted)
    shared = Method(inference=inference, estimator=estimator, search=search)
    resolved = _resolve(model, _named("methods", methods), steps, shared)
    in_batches = {name: _in_batches(name, method, fitted) for name, method in resolved.items()}
    scenarios = {"well specified": None} if scenarios is None else _named("scenarios", scenarios)

    simulations, settings = {}, {}
    random = partial(Random, f"{seed}/comparison")
    for scenario_name, given in scenarios.items():
        with _naming("scenario", scenario_name):
            scenario = _scenario(given)
            worlds = scenario.worlds(model, seed)
        scores = measures if worlds.generative else replace(measures, contrastive_draws=0)
        for name, method in resolved.items():
            pair = name, scenario_name
            simulations[pair] = Simulation(worlds, _Always(in_batches[name]), random, steps, scores)
            settings[pair] = _settings(model, method, scenario, steps, seed)
            settings[pair]["batch_size"] = batch_size

    # All are packed before any is tried out, which may change the state of a reader's code.
    jobs = {pair: stored.pack(simulation) for pair, simulation in simulations.items()}
    for pair, simulation in simulations.items():
        jobs[pair] = stored.identify(jobs[pair], partial(_probe, simulation, *pair))
    for method in resolved.values():
        _check_estimator(model, method)
    runs = stored.compute(jobs, replications, store, force, workers, scheduler)
    parameters = list(coordinates(model, model.prior.points(2)))
    return Comparison.of(runs, settings, [*METRICS, *measures.own], parameters, fitted)


class _Always:
    """The same method in every world."""

    def __init__(self, method: loop.Method | None) -> None:
        self.method = method

    def __call__(self, world: object) -> loop.Method | None:
        return self.method


def _named(name: str, given: Any) -> Mapping[Hashable, Any]:
    if not isinstance(given, Mapping) or not given:
        raise TypeError(f"{name} must be a dict from names to {name}, with at least one entry")
    return given


@contextmanager
def _naming(kind: str, name: Hashable) -> Iterator[None]:
    """Say which entry an error is about."""
    try:
        yield
    except (ValueError, TypeError) as error:
        plain = TypeError if isinstance(error, TypeError) else ValueError
        raise plain(f"{kind} {name!r}: {error}") from error


def _measures(
    model: Model, metrics: Any, test_designs: object, draws: int, fitted: tuple[int, ...]
) -> Measures:
    own: dict[Any, Any] = dict(_named("metrics", metrics)) if metrics else {}
    for name, metric in own.items():
        if not isinstance(name, str) or not callable(metric):
            raise TypeError(f"a metric must be a function, named by text, and {name!r} is not")
        if name in (*METRICS, *COLUMNS) or name.rpartition("_")[0] in ("design", "outcome"):
            raise ValueError(f"the results already have a column {name!r}: rename that metric")
    space = model.space
    if test_designs is not None:
        test_designs = checks.rows("test_designs", test_designs, space.dim, space.names)
    return Measures(own, test_designs, checks.count("contrastive_draws", draws, 0), fitted)


def _resolve(
    model: Model, methods: Mapping[Hashable, Any], steps: int, shared: Method
) -> dict[Hashable, loop.Method | None]:
    given: dict[Hashable, Any] = {}
    for name, each in methods.items():
        with _naming("method", name):
            given[name] = _method(each)
    if (
        shared.inference is None
    ):  # One exact inference for all: the closed form only if all have it.
        losses = [m.loss for m in given.values() if isinstance(m, Method) and not m.inference]
        closed = all(is_conjugate(model, loss) for loss in losses if loss is not None)
        shared = replace(shared, inference=Conjugate() if closed else SMC())
    for name, each in given.items():
        with _naming("method", name):
            given[name] = each.resolve(model, steps, shared) if isinstance(each, Method) else each
    return given


def _in_batches(
    name: Hashable, method: loop.Method | None, fitted: tuple[int, ...]
) -> loop.Method | None:
    """The method with a fit after these steps alone."""
    if method is None or len(fitted) == fitted[-1]:
        return method
    if not isinstance(method.search, WITHOUT_POSTERIOR):
        raise ValueError(
            f"method {name!r} chooses its designs from the posterior, so it would repeat one of "
            "them throughout a batch. Give it a list, a rule or 'random', or use batch_size=1"
        )
    return replace(method, inference=InBatches(method.inference, fitted))


def _method(given: object) -> Method | loop.Method | None:
    if isinstance(given, Method | loop.Method):
        return given
    if isinstance(given, Loss):
        return Method(given)
    if isinstance(given, str) and given.lower() in ("default", "prior only"):
        return Method() if given.lower() == "default" else None
    raise TypeError(
        "it must be a loss such as ScoreMatching(), a Method, 'default' or 'prior only', "
        f"not {given!r}"
    )


def _scenario(given: Any) -> Scenario:
    if isinstance(given, Scenario):
        return given
    if given is None or isinstance(given, Model):
        return Scenario(model=given)
    return Scenario(*given) if isinstance(given, list | tuple) else Scenario(given)


def _probe(job: Simulation, name: Hashable, scenario: Hashable) -> list[Any]:
    """What each piece of a reader's code gives at fixed inputs. Bad input fails here, by name."""
    with suppress(Exception):  # A copy keeps the reader's objects as they are, if it can be made.
        job = copy.deepcopy(job)
    world, rng = job.world(0), Random("probe")
    model, method = world.model, job.method(world)
    with _naming("scenario", scenario):
        found: list[Any] = behaviour.values([world], [])
    designs = model.space.sample(job.steps, rng)[None]
    outcomes = draw(model.outcome(model.prior.sample(1, rng), designs[0]), rng).transpose(0, 1)
    histories = [None, *(Data(designs[:, : t + 1], outcomes[:, : t + 1]) for t in range(job.steps))]
    assert isinstance(job.scores, Measures)
    with _naming("method", name):
        if method:
            found += behaviour.values([world], [method.loss, method.design_loss])
        if method and isinstance(method.search, DesignRule):
            found += [method.search.after(each, model.space) for each in histories[:-1]]
        own = job.scores.own_metrics(world, model.prior, histories[-1] if method else None)
    return [*found, torch.tensor(own)]


def _check_estimator(model: Model, method: loop.Method | None) -> None:
    """Nested Monte Carlo can be far off. `gibbs_eig` warns of that, here under the prior."""
    if method is None or isinstance(method.search, WITHOUT_POSTERIOR):
        return
    if isinstance(method.estimator, NestedMonteCarlo):
        designs = model.space.sample(8, Random("probe"))
        gibbs_eig(model, method.design_loss or method.loss, designs, estimator=method.estimator)


def _settings(
    model: Model, method: loop.Method | None, scenario: Scenario, steps: int, seed: int
) -> dict[str, object]:
    parts = {name: _shown(x) for name, x in vars(method).items() if x is not None} if method else {}
    omega = method.loss.omega if method else np.nan
    rest = {"model": _shown(model), "truth": repr(scenario), "steps": steps, "seed": seed}
    return {"omega": omega} | parts | rest


def _shown(x: object) -> str:
    """A dataclass's repr leaves out the attributes that a subclass has set for itself."""
    if not is_dataclass(x):
        return repr(x)
    known = {field.name for field in fields(x)}
    more = {k: v for k, v in vars(x).items() if k not in known and not hasattr(type(x), k)}
    return f"{x!r} with {more}" if more else repr(x)
