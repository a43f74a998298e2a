"""Times and memory, ours beside the plain version's, each with a measure of accuracy.

Every measurement runs in a fresh process with one thread, set up as the batch's workers are, and
counts CPU time. `share` is the part of the plain version's work that is really done: its time is
scaled up from that, so only at 1 is its accuracy a fair comparison.
"""

import statistics
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import loky
import torch
from torch import Tensor

import gboed_core as gb
from gboed_core import loop, metrics
from gboed_core.batch import workers
from gboed_core.batch.store import Job
from gboed_core.bench import plain
from gboed_core.bench.svi import PyroSVI
from gboed_core.bench.waits import peak_megabytes
from gboed_core.gp_ucb import GPUCB
from gboed_core.inference import Conjugate, Data
from gboed_core.numerics import draw
from gboed_core.paper.jobs import Config, configure
from gboed_core.paper.scenarios import STEPS, batched_model, world
from gboed_core.randomness import Random
from gboed_core.search import GridSearch, RandomDesign
from gboed_core.variational import Variational

Result = dict[str, float]


def fresh(measurement: Callable[..., Result], *arguments: object) -> Result:
    """Run one of the functions below in a process of its own."""
    quiet = {"PYTHONWARNINGS": "ignore::UserWarning"}  # Accuracy is measured beside each time.
    with loky.ProcessPoolExecutor(1, env=workers.ONE_THREAD | workers.KEEP_MEMORY | quiet) as pool:
        return pool.submit(measurement, *arguments).result()


def eig(loss: gb.Loss | None) -> Result:
    """100 regression designs with N = 10,000 and M = 100. With no `loss`, by Pyro's `nmc_eig`.

    `megabytes` is the rise in the process's peak memory. `gap` is the largest distance from the
    direct double sum on the same draws.
    """
    model = gb.LinearRegression()
    designs, estimator = model.space.grid(100), None if loss else plain.PyroNMC()
    estimate = partial(gb.gibbs_eig, model, loss or gb.NegativeLogLikelihood())
    estimate(designs[:1], estimator=gb.NestedMonteCarlo(100, 10) if loss else plain.PyroNMC(10, 10))
    before = peak_megabytes()
    seconds, ours = _timed(lambda: estimate(designs, estimator=estimator), 9 if loss else 3)
    result = {"seconds": seconds, "megabytes": peak_megabytes() - before}
    if loss:
        direct = estimate(designs, estimator=gb.NestedMonteCarlo(interpolate=False))
        result["gap"] = float((ours.value - direct.value).abs().max())
    return result


def fit(problem: str, share: float = 1.0) -> Result:
    """The last fit of GBOED under outliers: 100 replications as at scale full, and one by Pyro.

    The objective is the negative generalised ELBO of that one, so lower is better. Ours is taken
    without the drift that scale full adds on purpose.
    """
    config = configure(problem, "outliers", "Exp-Decay")
    method, rng = config.method(), config.random(range(100))
    assert method is not None and isinstance(method.inference, Conjugate | Variational)
    ours, loss, worlds = method.inference, method.loss, [config.world(0)] * 100
    ours = replace(ours, drift=0.0) if isinstance(ours, Variational) else ours
    model, blind = batched_model(worlds), replace(method, search=RandomDesign())

    def observe(designs: torch.Tensor, step: int) -> torch.Tensor:
        noise = rng.child("observe", step)
        return torch.stack([worlds[0].observe(xi, noise.select(r)) for r, xi in enumerate(designs)])

    *_, (state, _) = loop.run(model, blind, observe, STEPS[problem], rng)
    previous, data = state.belief, state.data
    assert data is not None
    seconds, fitted = _timed(lambda: ours(model, loss, previous, data, rng), 3)

    first, one = Data(data.designs[:1], data.outcomes[:1]), config.random([0])
    start, svi = previous.select(0), PyroSVI(round(10_000 * share), rule=ours.rule)
    replace(svi, steps=1)(model, loss, start, first, one)
    pyro_seconds, pyro_fitted = _timed(lambda: svi(model, loss, start, first, one))
    prior, terms, weight = ours.rule.terms(model, start, first)
    tuned = terms.tune(model, loss, start, len(first), one)

    def objective(q: gb.Gaussian) -> float:
        theta = q.points(2**16)
        gain = weight * terms.log_gibbs(model, tuned, theta[None]).sum(1)[0]
        return float((q.log_prob(theta) - prior.log_prob(theta) - gain).mean())

    return {
        "seconds": seconds / 100,
        "plain_seconds": pyro_seconds / share,
        "objective": objective(fitted.select(0)),
        "plain_objective": objective(pyro_fitted.select(0)),
    }


def scores(share: float = 1.0) -> Result:
    """RMSE, MMD and NLL at 100 designs, with 1,000 draws a side. `gap` is the largest, relative."""
    truth, rng = world("location", "well_specified"), Random(0, dtype=torch.float32)
    model = truth.model
    designs, theta = model.space.sample(round(100 * share), rng), model.prior.sample(1000, rng)
    y = draw(model.outcome(theta, designs), rng), truth.clean(designs, 1000, rng)
    outcome, actual = model.outcome(theta[:100], designs), truth.truth(designs)
    seconds, ours = _timed(
        lambda: (metrics.rmse(*y), metrics.mmd(*y), metrics.nll(outcome, actual)), 9
    )
    slow, theirs = _timed(lambda: (plain.rmse(*y), plain.mmd(*y), plain.nll(outcome, y[1])))
    gap = max(abs(a / b - 1) for a, b in zip(ours, theirs, strict=True))
    return {"seconds": seconds / share, "plain_seconds": slow / share, "gap": gap}


def replication(problem: str, share: float = 1.0) -> Result:
    """BOED, scoring included, in a batch of 50 as at scale full.

    The plain time is that of *one* step, search and fit without scoring, times the number of steps.
    Each `eig` is the quadrature's value at the design that was chosen first.
    """
    config = Config(problem, "well_specified")
    seconds, runs = _timed(lambda: config.simulate(range(max(2, round(50 * share)))))
    paper, truth = replace(config, numerics="literal").method(), config.world(0)
    assert paper is not None and isinstance(paper.inference, Variational)
    search: Any = GridSearch(max(2, round(100 * share)))
    if isinstance(paper.search, GPUCB):
        search = replace(paper.search, batch=max(1, round(paper.search.batch * share)))
    svi = PyroSVI(round(10_000 * share), rule=paper.inference.rule)
    method, rng = loop.Method(paper.loss, svi, plain.PyroNMC(), search), config.random([0])

    def observe(designs: Tensor, step: int) -> Tensor:
        return truth.observe(designs[0], rng.child("observe", step).select(0))[None]

    slow, (state, _) = _timed(lambda: next(loop.run(truth.model, method, observe, 1, rng)))
    worth = partial(gb.bayesian_eig, truth.model, estimator=gb.Quadrature())
    return {
        "seconds": seconds / len(runs["nll"]),
        "plain_seconds": slow / share * STEPS[problem],
        "eig": float(worth(runs["designs"][:, 0]).value.mean()),
        "plain_eig": float(worth(state.data.designs[0]).value),
    }


def worker(job: Job, replications: int) -> Result:
    """The peak memory of a process that computes one block."""
    job.simulate(range(replications))
    return {"megabytes": peak_megabytes()}


def experiment(problem: str, dim: int | None = None) -> Result:
    """`ask` and then `tell`, under the recommended method, through a whole study with outliers."""
    truth, times = world(problem, "outliers", dim=dim), []
    run = gb.Experiment(truth.model)
    for step in range(STEPS[problem]):
        start = time.process_time()
        design = torch.tensor(run.ask(), dtype=torch.float64).reshape(-1)
        run.tell(design, truth.observe(design, Random(step)))
        times.append(time.process_time() - start)
    return {"worst_seconds": max(times)}


def _timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median CPU time, and the result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return statistics.median(times), result
