"""What a comparison keeps of each step: its metrics, and a summary of the posterior."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gboed_core.beliefs import Belief
from gboed_core.beyond.smc.fit import Fit
from gboed_core.inference import Data
from gboed_core.models import Model
from gboed_core.numerics import log_likelihood
from gboed_core.randomness import Random
from gboed_core.study.methods import history
from gboed_core.study.scoring import predictive_scores
from gboed_core.study.simulation import Trajectory
from gboed_core.study.world import World

PREDICTIVE = ("rmse", "mmd", "nll", "coverage")
CONDITIONAL = ("parameter_error", "parameter_coverage", "spce", "snmc")
"""The metrics that some scenarios do not define."""
METRICS = (*PREDICTIVE, *CONDITIONAL)
SUMMARY = ("truth", "mean", "sd", "median", "lower", "upper")

DRAWS = 400
"""Predicted and true outcomes at each test design."""


class Run(NamedTuple):
    """What `compare` gives a metric of your own, after each step of each replication.

    Attributes
    ----------
    designs, outcomes : ndarray
        With a row for each step so far.
    posterior : dict of ndarray
        Draws of each parameter, by name and in its own units.
    truth : dict of ndarray
        The true value of each parameter.
    belief : Belief
        The posterior in the form that `~gboed_core.gibbs_eig` takes.
    world : object
        The assumed `model`, the `true_model`, its unconstrained `theta`, and the `faults`.

    Examples
    --------
    >>> import tempfile
    >>> metrics = {"slope sd": lambda run: run.posterior["slope"].std()}
    >>> model, methods = gb.LinearRegression(prior_sd=3), {"prior": "prior only"}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     results = gb.compare(
    ...         model, methods, replications=2, metrics=metrics, store=folder
    ...     )
    >>> results.runs["slope sd"].round(1).tolist()
    [3.0, 3.0]
    """

    designs: np.ndarray
    outcomes: np.ndarray
    posterior: dict[str, np.ndarray]
    truth: dict[str, np.ndarray]
    belief: Belief
    world: World


@dataclass(frozen=True, eq=False)
class Measures:
    """Predictions are scored at `test_designs`, or else at 100 that each replication draws.

    The bounds on the information use this many `contrastive_draws`, and are NaN with none. All are
    computed after the `fitted` steps alone.
    """

    own: Mapping[str, Callable[[Run], float]]
    test_designs: Tensor | None
    contrastive_draws: int
    fitted: tuple[int, ...]

    @torch.no_grad()
    def __call__(self, world: World, run: Trajectory, rng: Random) -> dict[str, Any]:
        rng, model = rng.select(0), world.model
        designs = self.test_designs
        designs = model.space.sample(100, rng.child("test")) if designs is None else designs
        true = coordinates(world.true_model, _true_theta(world))
        prior = coordinates(model, model.prior.points(1024))
        truth = np.array([true[name][0] if name in true else math.nan for name in prior])
        low, high = np.quantile([*prior.values()], [0.25, 0.75], axis=1)
        spread, known = (high - low) / 1.349, np.isfinite(truth) & (high > low)

        metrics: list[list[float]] = []
        summaries = []
        for step in self.fitted:
            belief = run.beliefs[step - 1]
            if not metrics or run.data is not None:  # Without data, every step is like the first.
                scores = predictive_scores(world, belief, designs, DRAWS, rng.child("score"))
                draws = np.array([*coordinates(model, belief.points(1024)).values()])
                median, lower, upper = np.quantile(draws, [0.5, 0.05, 0.95], axis=1)
                errors = (median - truth)[known] / spread[known]
                covered = ((lower <= truth) & (truth <= upper))[known]
                data = run.data and Data(run.data.designs[:, :step], run.data.outcomes[:, :step])
                own = self.own_metrics(world, belief, data)
            parameters = [_mean(errors**2) ** 0.5, _mean(covered)]
            metrics.append([*(scores[name] for name in PREDICTIVE), *parameters, *own])
            summaries.append(
                np.stack([truth, draws.mean(1), draws.std(1), median, lower, upper], 1)
            )

        bounds = information_bounds(world, run, self.contrastive_draws, rng.child("contrastive"))
        bounds = bounds[np.array(self.fitted) - 1]
        kept = {
            "metrics": np.insert(metrics, [METRICS.index("spce")] * 2, bounds, axis=1),
            "parameters": np.array(summaries),
            "converged": float(not isinstance(belief, Fit) or bool(belief.agreed)),
        }
        if run.data is not None and run.utilities is not None:
            kept["designs"] = run.data.designs[0].numpy()
            kept["outcomes"] = run.data.outcomes[0].double().numpy()
            kept["eig"] = run.utilities.numpy()
        return kept

    def own_metrics(self, world: World, belief: Belief, data: Data | None) -> list[float]:
        if not self.own:
            return []
        posterior = _named(world.model, belief.points(1024))
        truth = {name: x[0] for name, x in _named(world.true_model, _true_theta(world)).items()}
        values = []
        for name, metric in self.own.items():
            copies = ({k: np.copy(x)[()] for k, x in each.items()} for each in (posterior, truth))
            try:
                run = Run(
                    *history(data, world.model.space), next(copies), next(copies), belief, world
                )
                values.append(float(np.asarray(metric(run), dtype=float).item()))
            except Exception as error:
                if data is None and isinstance(error, IndexError | ValueError):
                    values.append(math.nan)  # It needs data, and "prior only" has none.
                    continue
                raise ValueError(f"the metric {name!r} gave no single number: {error!r}") from error
        return values


def information_bounds(world: World, run: Trajectory, draws: int, rng: Random) -> np.ndarray:
    """The terms of sPCE and sNMC after each step, (steps, 2) (Foster et al., 2021).

    Each is the log-likelihood of the history at the true θ, less the log of its mean over `draws`
    values of θ from the prior. For sPCE the true θ is one more of those. Over truths from the
    prior, their means bound the run's expected information, from below and from above.
    """
    if not draws or run.data is None:
        return np.full((len(run.beliefs), 2), 0.0 if draws else math.nan)
    designs, y = run.data.designs[0], run.data.outcomes[0].unsqueeze(1)

    def log_history(theta: Tensor) -> Tensor:
        terms = log_likelihood(world.outcome(theta, designs), y)
        return terms.nan_to_num(-math.inf, neginf=-math.inf).cumsum(0).logsumexp(1)

    true, prior = log_history(_true_theta(world)), world.true_model.prior
    sizes = [min(8192, draws - start) for start in range(0, draws, 8192)]
    others = torch.stack([log_history(prior.sample(n, rng)) for n in sizes]).logsumexp(0)
    lower = true - torch.logaddexp(true, others) + math.log(draws + 1)
    return torch.stack([lower, true - others + math.log(draws)], 1).numpy()


def coordinates(model: Model, theta: Tensor) -> dict[str, np.ndarray]:
    """Each coordinate of each parameter at θ (n, p). Those of a vector are name_1, name_2, …"""
    flat = {name: x.reshape(len(theta), -1).T for name, x in _named(model, theta).items()}
    return {
        name if len(rows) == 1 else f"{name}_{k + 1}": row
        for name, rows in flat.items()
        for k, row in enumerate(rows)
    }


def _named(model: Model, theta: Tensor) -> dict[str, np.ndarray]:
    return {k: x.double().numpy() for k, x in model.parameters(model.identified(theta)).items()}


def _true_theta(world: World) -> Tensor:
    return torch.tensor([world.theta], dtype=torch.float64)


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else math.nan
