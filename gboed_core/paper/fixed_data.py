"""Table 6's two experiments, both on the data that BOED collected in regression."""

import numpy as np
import torch

from gboed_core import loop
from gboed_core.batch.store import Runs
from gboed_core.inference import Conjugate, Data
from gboed_core.losses import NegativeLogLikelihood
from gboed_core.paper.jobs import Config
from gboed_core.paper.scenarios import batched_model
from gboed_core.paper.simulate import METRICS, score


def results(config: Config, runs: Runs, boed: Runs) -> Runs:
    """A row of Table 6, from a method's own `runs` and BOED's. The mean gap is made positive."""
    gap = beig_gap(config, runs, boed)
    return refit(config, boed) | {"beig_gap": gap * np.sign(gap.mean())}


def refit(config: Config, boed: Runs) -> Runs:
    """The metrics of `config`'s inference, fed BOED's observations one at a time."""
    rows = range(len(boed["designs"]))
    worlds, rng, method = [config.world(r) for r in rows], config.random(rows), config.method()
    model, data = batched_model(worlds), _data(boed)
    state = loop.State(model.prior)
    if method is not None:
        for new in map(Data, data.designs.split(1, dim=1), data.outcomes.split(1, dim=1)):
            state = loop.update(model, method, state, new, rng)
    stream = rng.child("score", len(data))
    each = [score(worlds[r], state.belief.select(r), stream.select(r)) for r in rows]
    return {name: np.array([one[name] for one in each]) for name in METRICS}


def beig_gap(config: Config, runs: Runs, boed: Runs) -> np.ndarray:
    """For each replication, the summed BEIG of the designs in `runs`, less that of BOED's.

    Both sums are taken under the posterior of BOED's data, where the BEIG of the linear model is
    ½ log(1 + s² / σ²) with s² the variance of its mean. The table shows the mean's absolute value.
    """
    rows = range(len(boed["designs"]))
    model, data = batched_model([config.world(r) for r in rows]), _data(boed)
    posterior = Conjugate(diagonal=True)(
        model, NegativeLogLikelihood(), model.prior, data, config.random(rows)
    )
    theta = posterior.points(4096)

    def total(designs: torch.Tensor) -> torch.Tensor:
        outcome = model.outcome(theta, designs)
        ratio = outcome.mean.var(-1, correction=0) / outcome.variance[..., 0]
        return 0.5 * ratio.log1p().sum(-1)

    return (total(_data(runs).designs) - total(data.designs)).numpy()


def _data(runs: Runs) -> Data:
    return Data(torch.tensor(runs["designs"]).double(), torch.tensor(runs["outcomes"]).double())
