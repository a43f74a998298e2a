"""The estimators against closed forms, quadrature, Pyro and each other."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

import gboed_core as gb
from gboed_core.bench.plain import PyroNMC

pytestmark = pytest.mark.filterwarnings("ignore::gboed_core.EIGWarning")
LINE, XI = gb.LinearRegression(), np.array([-4.0, -1.0, 0.0, 2.5])
MODELS = [(LINE, XI), (gb.Pharmacokinetics(), [0.1, 2, 18]), (gb.LocationFinding(), [[0, 1]])]
LOSSES = [
    gb.NegativeLogLikelihood(),
    gb.NegativeLogLikelihood(0.3),
    gb.ScoreMatching(0.4),
    gb.WeightedScoreMatching(1.0, c=2.0),
    gb.WeightedScoreMatching(0.2),
    gb.DensityPower(),
    gb.OutlierMixture(),
]


def closed_form(loss, sigma):
    rate = loss.omega * (2 / sigma**2 if isinstance(loss, gb.ScoreMatching) else 1)
    return 0.5 * np.log1p(rate * (1 + XI**2) / sigma**2)


@pytest.mark.parametrize("sigma", [0.8, 1.0, 3.0])
@pytest.mark.parametrize("omega", [0.1, 0.5, 1.0])
@pytest.mark.parametrize("kind", [gb.NegativeLogLikelihood, gb.ScoreMatching])
def test_quadrature_gives_the_closed_forms(kind, omega, sigma):
    eig = gb.gibbs_eig(gb.LinearRegression(sigma), kind(omega), XI, estimator=gb.Quadrature(4096))
    np.testing.assert_allclose(eig.value, closed_form(kind(omega), sigma), atol=3e-3)


@pytest.mark.parametrize("loss", [LOSSES[0], gb.NegativeLogLikelihood(0.7), gb.ScoreMatching()])
def test_monte_carlo_gives_the_closed_forms(loss):
    eig = gb.gibbs_eig(LINE, loss, XI, n_outer=50_000, n_inner=20_000)
    assert eig.stderr.max() < 0.012
    assert (abs(eig.value.numpy() - closed_form(loss, 1.0)) < 4 * eig.stderr.numpy()).all()


def test_the_unweighted_variant_has_its_closed_form():
    """With y from the model and the power likelihood, the two Gaussian expectations are known."""
    omega, s2 = 0.3, 1 + XI**2
    expected = 0.5 * (np.log1p(omega * s2) + omega * (1 + s2) / (1 + omega * s2) - omega)
    estimator = gb.NestedMonteCarlo(50_000, 20_000, weighted=False)
    eig = gb.gibbs_eig(LINE, gb.NegativeLogLikelihood(omega), XI, estimator=estimator)
    np.testing.assert_allclose(eig.value, expected, atol=0.02)
    np.testing.assert_allclose(eig.ess, 50_000, rtol=1e-3)


def test_the_imq_loss_against_a_plain_double_integral():
    """The EIG of the pseudo-joint on a grid of (mean, y), over the window that is documented."""
    loss, estimator = gb.WeightedScoreMatching(1.0, c=2.0, centre=0.0), gb.Quadrature(4096)
    means = LINE.outcome(LINE.prior.points(4096), torch.tensor([[4.0]])).mean
    mu = np.linspace(-20, 20, 1001)[:, None]
    y = np.linspace(float(means.min()) - 4, float(means.max()) + 4, 1000)
    r2 = 1 / (1 + y**2 / 4)
    ell = r2 * (mu - y) ** 2 + 2 * (np.gradient(r2, y) * (mu - y) - r2)
    prior = np.exp(-(mu**2) / 34) / np.exp(-(mu**2) / 34).sum()
    joint = prior * np.exp(-ell)
    expected = (joint * (-ell - np.log(joint.sum(0)))).sum() / joint.sum()
    found = gb.gibbs_eig(LINE, loss, [4.0], estimator=estimator).value
    assert float(found) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(("model", "designs"), MODELS)
def test_pyro_agrees_at_the_same_sample_sizes(model, designs):
    repeated = np.repeat(np.array(designs, dtype=float)[-1:], 60, axis=0)
    ours = gb.bayesian_eig(model, repeated, 1000, 100).value
    theirs = gb.bayesian_eig(model, repeated, estimator=PyroNMC(1000, 100)).value
    se = math.sqrt((ours.var() + theirs.var()) / 60)
    assert abs(ours.mean() - theirs.mean()) < 3.5 * se < 0.15 * theirs.mean()


@pytest.mark.parametrize("loss", LOSSES, ids=repr)
@pytest.mark.parametrize(("model", "designs"), MODELS)
def test_interpolation_equals_the_double_sum(model, designs, loss):
    fast = gb.gibbs_eig(model, loss, designs)
    direct = gb.gibbs_eig(model, loss, designs, estimator=gb.NestedMonteCarlo(interpolate=False))
    np.testing.assert_allclose(fast.value, direct.value, atol=1e-3, rtol=0)
    np.testing.assert_allclose(fast.stderr, direct.stderr, rtol=0.1, atol=1e-4)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.floats(-4, 4), st.sampled_from(LOSSES), st.integers(0, 99))
def test_interpolation_holds_from_tiny_noise_to_huge(log_sigma, loss, seed):
    model, direct = gb.LinearRegression(10**log_sigma), gb.NestedMonteCarlo(3000, interpolate=False)
    expected = gb.gibbs_eig(model, loss, XI, seed=seed, estimator=direct).value
    found = gb.gibbs_eig(model, loss, XI, 3000, seed=seed).value
    np.testing.assert_allclose(found, expected, atol=1e-3, rtol=1e-9)


def test_the_standard_error_is_the_spread_over_seeds():
    eig = gb.gibbs_eig(LINE, gb.ScoreMatching(), [1.0] * 300, n_outer=2000, n_inner=1000)
    assert float(eig.value.std() / eig.stderr.mean()) == pytest.approx(1, abs=0.15)


def test_the_papers_limits():
    def eig(loss):
        return gb.gibbs_eig(LINE, loss, XI).value

    bayes = gb.bayesian_eig(LINE, XI)
    np.testing.assert_allclose(bayes.ess, 10_000, rtol=1e-4)
    np.testing.assert_allclose(eig(gb.NegativeLogLikelihood(1 - 1e-7)), bayes.value, atol=1e-3)
    np.testing.assert_allclose(eig(gb.ScoreMatching(0.5)), bayes.value, atol=1e-3)
    wide = eig(gb.WeightedScoreMatching(c=1e8))
    np.testing.assert_allclose(wide, eig(gb.ScoreMatching()), atol=1e-3)
    for kind in (gb.NegativeLogLikelihood, gb.ScoreMatching, gb.WeightedScoreMatching):
        assert eig(kind(1e-7)).abs().max() < 1e-4


def test_common_random_numbers_give_a_smooth_curve():
    def roughness(share):
        estimator = gb.NestedMonteCarlo(2000, share=share)
        eig = gb.bayesian_eig(LINE, np.linspace(1, 2, 101), estimator=estimator)
        return eig.value.diff(n=2).abs().max()

    assert roughness("all") < 1e-3 < 0.03 < roughness("nothing")


@pytest.mark.parametrize("loss", [LOSSES[0], LOSSES[4]])
def test_barely_informative_designs_keep_their_order(loss):
    corners = [[4.0] * 16, [3.0] * 16, [2.0] * 16]
    model = gb.LocationFinding(16)
    smooth = gb.gibbs_eig(model, loss, corners, estimator=gb.Quadrature()).value
    assert 0 < smooth[0] < smooth[1] < smooth[2] < 0.01
    noisy = gb.gibbs_eig(model, loss, corners).value
    assert len(noisy.unique()) == 3 and 0 < noisy.abs().min() < noisy.abs().max() < 0.02


def test_a_collapse_of_the_weights_is_warned_of(recwarn):
    gb.bayesian_eig(LINE, XI)
    assert not recwarn.list
    with pytest.warns(gb.LowESSWarning, match="Quadrature"):
        gb.gibbs_eig(LINE, gb.NegativeLogLikelihood(0.01), np.linspace(-4, 4, 50))


@pytest.mark.parametrize("form", [list, torch.tensor, pd.Series, lambda xi: xi[:, None]])
def test_designs_in_any_form(form):
    assert torch.equal(gb.bayesian_eig(LINE, form(XI)).value, gb.bayesian_eig(LINE, XI).value)


@dataclass(frozen=True)
class Broken(gb.Loss):
    def __call__(self, outcome, y):
        return (y - outcome.mean + 3).log()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gb.gibbs_eig(LINE, Broken(), XI), "loss gave NaN"),
        (lambda: gb.gibbs_eig(LINE, Broken(), XI, estimator=gb.Quadrature()), "loss gave NaN"),
        (lambda: gb.ScoreMatching(omega=0), "omega"),
        (lambda: gb.NegativeLogLikelihood(omega=math.nan), "omega"),
        (lambda: gb.WeightedScoreMatching(c=-1), "c must"),
        (lambda: gb.bayesian_eig(LINE, []), "designs is empty"),
        (lambda: gb.bayesian_eig(LINE, [1, math.inf]), r"designs\[1\]"),
        (lambda: gb.bayesian_eig(gb.LocationFinding(), [[1, 2, 3]]), "designs must have shape"),
        (lambda: gb.bayesian_eig(LINE, XI, n_outer=0), "n_outer"),
        (lambda: gb.bayesian_eig(LINE, XI, belief=gb.Gaussian([0, 0, 0], 1)), "belief"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()


class Work(TorchDispatchMode):
    """Counts the elements that torch computes, and notes its largest array."""

    total = largest = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not function.is_view:
            self.total += result.numel()
            self.largest = max(self.largest, result.numel())
        return result


@pytest.mark.parametrize("interpolate", [True, False])
@pytest.mark.parametrize(("designs", "n_outer"), [(300, 10_000), (30, 100_000)])
def test_ten_times_the_size_is_ten_times_the_work_in_bounded_memory(designs, n_outer, interpolate):
    def work(designs, n_outer):
        estimator = gb.NestedMonteCarlo(n_outer, 30, interpolate=interpolate)
        with Work() as counted:
            gb.gibbs_eig(LINE, LOSSES[3], np.linspace(-4, 4, designs), estimator=estimator)
        return counted

    usual, large = work(30, 10_000), work(designs, n_outer)  # 30 designs fill a block
    assert 5 < large.total / usual.total < 12
    assert large.largest < 2 * usual.largest
