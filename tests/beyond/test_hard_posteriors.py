"""The sampler on thin ridges and separate modes, against grids and importance sampling."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from posteriors import BAYES, LINE, fit, observed
from scipy import special, stats
from scipy.optimize import least_squares
from torch.distributions import Normal
from toys import ROOT

import gboed_core as gb
from gboed_core.beyond.smc.history import History
from gboed_core.beyond.smc.kernels import DRIFT, MAX_CORRELATION, AdaptiveMoves
from gboed_core.beyond.smc.modes import Approximation, Modes
from gboed_core.beyond.smc.state import SMCState
from gboed_core.beyond.smc.target import Target
from gboed_core.inference import Data
from gboed_core.randomness import Random

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def public(name):
    return pd.read_csv(ROOT / f"tests/data/public/{name}.csv", comment="#").to_numpy(float).T.copy()


def distance(draws, values, weights):
    """Kolmogorov and Smirnov's, from a weighted sample or a grid."""
    values, places = np.unique(values, return_inverse=True)
    mass = np.bincount(places, weights)
    return stats.kstest(draws, lambda v: np.interp(v, values, mass.cumsum() - mass / 2)).statistic


@pytest.mark.parametrize("check", [True, False])
def test_one_case_of_the_outliers_holds_for_all_the_data_with_or_without_the_check(check):
    assert gb.CheckedSMC is gb.SMC
    data, loss = observed(LINE, (0.5, -1), [-2, 0, 1, 2] * 5, 2), gb.UnknownOutliers()
    data = Data(data.designs, data.outcomes + 2.5 * (torch.arange(20) % 3 == 0))
    axis = torch.linspace(-2.5, 2.5, 101, dtype=torch.float64)
    theta = torch.cartesian_prod(axis, axis)
    outcome, y = LINE.outcome(theta, data.designs[0]), data.outcomes[0, :, None]
    chances = torch.tensor([case.probability for case in loss.options(outcome)])[:, None]
    jointly = (loss.each(outcome, y).sum(1) + chances.log()).logsumexp(0)
    singly = loss.log_gibbs(outcome, y).sum(0)
    draws = fit(gb.SMC(check=check), LINE, loss, data).theta[..., 0].flatten()
    right, wrong = (
        distance(draws, theta[:, 0], (LINE.prior.log_prob(theta) + logs).softmax(0))
        for logs in (jointly, singly)
    )
    assert right < 0.07 and wrong > 0.1


def test_noise_is_not_learnt_without_the_check():
    with pytest.raises(ValueError, match="needs check=True"):
        gb.SMC(noise=True, check=False)


def test_the_telephone_calls_have_the_posterior_of_a_grid_at_every_seed():
    """The grid uses the sampler's own target, so it tests the sampling and not the model."""
    year, calls = public("phones")
    prior = {"a": stats.norm(0, 300), "b": stats.norm(0, 10)}
    model = gb.CurveModel(lambda x, a, b: a + b * x, prior, gb.Box(50, 73))
    experiments = [gb.Experiment(model, seed=seed) for seed in range(3)]
    for experiment in experiments:
        experiment.tell(year, calls)

    ranges = (6, 17, 28), (0.5, 3, 40), (-1.5, 2.3, 16), (-2.5, 3, 14)
    grid = torch.cartesian_prod(*(torch.linspace(*each, dtype=torch.float64) for each in ranges)).T
    grid[0] -= 57 * grid[1]  # The first axis was the level in 1957.
    belief = experiments[0].belief
    parts = belief.scale_mixture, belief.noise_prior, belief.data, 0, belief, Random(0)
    weights = Target(model, experiments[0].loss, *parts)(grid).log_density().softmax(0)
    for experiment in experiments:
        assert experiment.converged
        assert distance(experiment.belief.theta[:, 1], grid[1], weights) < 0.1
        # Robust regressions, such as MASS's rlm with method MM, give a slope of 1.1.
        assert experiment.belief.theta[:, 1].median() == pytest.approx(1.1, abs=0.1)


def thurber(x, b):
    return (b[0] + x * (b[1] + x * (b[2] + x * b[3]))) / (1 + x * (b[4] + x * (b[5] + x * b[6])))


def lanczos3(x, b):
    return b[0] * np.exp(-b[1] * x) + b[2] * np.exp(-b[3] * x) + b[4] * np.exp(-b[5] * x)


def randomise_then_optimise(residuals, start, n=1500):
    """Draws from exp(−‖residuals‖² / 2) in the mode near `start`, and their log weights.

    Each solves Qᵀ residuals = z for a standard normal z, so its density is known exactly.
    """

    def jacobians(b):
        return np.stack([residuals(b + 1e-30j * e).imag * 1e30 for e in np.eye(len(start))], 2)

    mode = least_squares(lambda b: residuals(b[None])[0], start, lambda b: jacobians(b[None])[0]).x
    basis = np.linalg.qr(jacobians(mode[None])[0])[0]
    z, b = np.random.default_rng(0).normal(size=(n, len(start))), np.tile(mode, (n, 1))
    for k in range(1, 13):
        off = residuals(b) @ basis - z * min(1, k / 6)
        b -= np.linalg.solve(basis.T @ jacobians(b), off[..., None])[..., 0]
    logs = (z * z).sum(1) / 2 - (residuals(b) ** 2).sum(1) / 2
    logs -= np.linalg.slogdet(basis.T @ jacobians(b))[1]
    return b, np.where(abs(residuals(b) @ basis - z).max(1) < 0.01, logs, -np.inf)


@pytest.mark.parametrize(
    ("curve", "guess", "sd", "modes"),
    [
        (
            thurber,
            [1300, 1500, 500, 75, 1, 0.4, 0.05],
            13.7146,
            [[1288, 1491, 583, 75.4, 0.966, 0.398, 0.0497]],
        ),
        (
            lanczos3,
            [0.5, 0.7, 3.6, 4.2, 4, 6.3],
            2.9923e-5,
            [[0.087, 0.95, 0.84, 2.95, 1.58, 4.99], [0.087, 0.95, 1.58, 4.99, 0.84, 2.95]],
        ),
    ],
    ids=["seven parameters on a ridge", "two thin, curved ridges"],
)
def test_a_nist_curve_against_importance_sampling(curve, guess, sd, modes):
    """The prior is centred on NIST's second starting values, with half their size as its sd."""
    (x, y), guess = public(curve.__name__), np.array(guess)

    def residuals(b):
        return np.hstack([(curve(x, b.T[..., None]) - y) / sd, 2 * (b / guess - 1)])

    with np.errstate(all="ignore"):
        found = [randomise_then_optimise(residuals, np.array(mode, float)) for mode in modes]
    values, logs = map(np.concatenate, zip(*found, strict=True))
    weights = special.softmax(logs)
    assert weights @ weights < 1 / 500

    def likelihood(x, b):
        return Normal(curve(x, b) if curve is thurber else b[::2] @ (-b[1::2] * x).exp(), sd)

    prior = {"b": Normal(torch.tensor(guess), torch.tensor(guess / 2))}
    experiment = gb.Experiment(gb.CustomModel(prior, likelihood, gb.Box(-4, 4)), BAYES)
    experiment.tell(x, y)
    assert experiment.converged
    for draws, column in zip(experiment.belief.theta.T, values.T, strict=True):
        assert distance(draws, column, weights) < 0.12


class Density:
    """A target that is given by its log density."""

    def __init__(self, log_density):
        self.log_density = log_density

    def __call__(self, points):
        return SMCState.of(points, 0 * points[0], self.log_density(points))

    def follow(self, points):
        pass


def ridge(width, shift=0.0):
    """A normalised density along a parabola, and its draws, moved `shift` sds along the ridge."""

    def parabola(x):
        return x + 0.1 * x * x

    target = Density(
        lambda x: Normal(0.0, 1.0).log_prob(x[0]) + Normal(parabola(x[0]), width).log_prob(x[1])
    )
    z = Random(0).normal(2, 1024)
    return target, target(torch.stack([z[0] + shift, parabola(z[0] + shift) + width * z[1]]))


def test_the_approximation_to_a_curved_ridge_is_a_close_and_normalised_density():
    target, state = ridge(1e-3)
    approximation = Approximation(state, Random(1))
    draws = approximation.sample(8000, Random(2))
    ratios = (target(draws).log_density() - approximation.log_prob(draws)).exp()
    assert float(ratios.mean()) == pytest.approx(1, abs=0.05)
    assert approximation.log_mass == pytest.approx(0, abs=0.4)


def test_groups_that_stall_alike_agree_but_have_not_settled():
    """On a wavy ridge that is too thin to move along, both start two sds from the mean."""
    target = Density(lambda x: -(x[0] ** 2) / 2 - ((x[1] - (40 * x[0]).sin()) / 1e-6) ** 2 / 2)
    z = Random(0).normal(2, 1024)
    stalled = target(torch.stack([z[0] + 2, (40 * (z[0] + 2)).sin() + 1e-6 * z[1]]))
    moves = AdaptiveMoves(target, target.follow)
    moves(stalled, torch.ones(1), Random(1))
    assert moves.agreed
    assert moves.settle(stalled, Random(2), sweeps=4).points[0].mean() > 1.5
    assert not moves.agreed


def test_particles_that_can_move_settle_within_what_the_test_of_drift_resolves():
    """They start at a distance of 0.68. A drift is (1 − correlation) times the distance left."""
    target, shifted = ridge(1e-3, shift=2.0)
    moves = AdaptiveMoves(target, target.follow)
    state = moves.settle(shifted, Random(1))
    assert moves.agreed
    assert stats.kstest(state.points[0], "norm").statistic < DRIFT / (1 - MAX_CORRELATION)


@pytest.mark.parametrize("share", [0.1, 0.9])
def test_a_narrow_mode_that_is_offered_gets_its_mass(share):
    broad, narrow = Normal(0.0, 1.0), Normal(6.0, 1e-3)
    target = Density(
        lambda x: torch.logaddexp(
            broad.log_prob(x).sum(0) + math.log(1 - share),
            narrow.log_prob(x).sum(0) + math.log(share),
        )
    )
    modes = Modes(target(Random(0).normal(3, 1024)), target, Random(1))
    modes.offer(Random(2).normal(3, 1024))
    assert len(modes.parts) == 1
    modes.offer(6 + 1e-3 * Random(3).normal(3, 1024))
    moves = AdaptiveMoves(target, target.follow)
    state = moves.settle(modes.merge(moves), Random(4))
    assert moves.agreed
    assert float((state.points[0] > 5).double().mean()) == pytest.approx(share, abs=0.04)


@pytest.mark.parametrize("outliers", [0, 4])
def test_a_large_linear_model_is_tempered_from_the_prior_only_if_it_has_outliers(
    outliers, monkeypatch
):
    from_prior, calls = History._from_prior, []
    monkeypatch.setattr(History, "_from_prior", lambda *a: calls.append(a) or from_prior(*a))
    rng = np.random.default_rng(0)
    x, good = rng.uniform(-1, 1, (48, 8)), np.arange(48) >= outliers
    y = x @ rng.normal(size=8) + 0.1 * rng.normal(size=48) + 3 * ~good
    prior, box = {"b": Normal(torch.zeros(8), 1.0)}, gb.Box([-1] * 8, [1] * 8)
    experiment = gb.Experiment(gb.CustomModel(prior, lambda x, b: Normal(b @ x, 0.1), box))
    experiment.tell(x, y)
    covariance = np.linalg.inv(x[good].T @ x[good] / 0.1**2 + np.eye(8))
    error = experiment.posterior["mean"] - covariance @ x[good].T @ y[good] / 0.1**2
    assert (abs(error) < 0.6 * np.diag(covariance) ** 0.5).all()
    assert experiment.converged and bool(calls) == bool(outliers)
