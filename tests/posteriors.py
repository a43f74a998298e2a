"""Small data sets, distributions and a posterior on a grid, for the tests of losses and fits."""

import numpy as np
import torch
from torch import distributions as dist

import gboed_core as gb
from gboed_core.inference import Data
from gboed_core.numerics import draw
from gboed_core.randomness import Random

LINE, BAYES, ONE = gb.LinearRegression(0.8), gb.NegativeLogLikelihood(), Random(0, [0])
IMQ = gb.WeightedScoreMatching(0.7, c=2.0, centre=1.0)


def observed(model, theta, designs, copies=1):
    designs = torch.tensor(designs, dtype=torch.float64).reshape(len(designs), -1)
    y = draw(model.outcome(torch.tensor([theta], dtype=torch.float64), designs), Random("y"))[:, 0]
    return Data(designs.expand(copies, -1, -1), y.expand(copies, -1))


def fit(inference, model, loss, data):
    return inference(model, loss, model.prior, data, Random(0, range(len(data.designs))))


def on_grid(model, loss, data, prior=None, reach=6):
    """The posterior of two parameters as weighted points."""
    axis = torch.linspace(-reach, reach, 401, dtype=torch.float64)
    theta = torch.cartesian_prod(axis, axis)
    log = (prior or model.prior).log_prob(theta) + data.log_gibbs(model, loss, theta[None])[0].sum(
        0
    )
    return theta, log.softmax(0)


def moments(theta, weights=None):
    theta = theta.reshape(-1, theta.shape[-1]).double().numpy()
    covariance = np.cov(theta.T, aweights=weights, ddof=0)
    return np.average(theta, 0, weights), covariance


DATA = observed(LINE, (0.5, -1.0), [0.5, 1.0, 2.0, 3.0])
DRUG = gb.Pharmacokinetics()
SAMPLES = observed(DRUG, np.log([1.5, 0.15, 15]).tolist(), [0.5, 2, 8, 20])


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


SCALARS = [
    dist.Normal(tensor(0.3), tensor(0.7)),
    dist.Normal(tensor(-1.0), tensor(1e-3)),
    dist.Normal(tensor(2.0), tensor(1e3)),
    dist.StudentT(tensor(4.0), tensor(0.5), tensor(2.0)),
    dist.Gamma(tensor(3.0), tensor(2.0)),
]
