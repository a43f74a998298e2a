"""Each kind of inference against closed forms, a dense grid, and Pyro's SVI."""

import numpy as np
import pyro
import pytest
import torch
from posteriors import BAYES, DATA, DRUG, IMQ, LINE, ONE, SAMPLES, fit, moments, observed, on_grid

import gboed_core as gb
from gboed_core.bench.svi import PyroSVI
from gboed_core.beyond.smc.sampler import SMC
from gboed_core.inference import Conjugate, Data
from gboed_core.paper.update_rules import UpdateRule
from gboed_core.randomness import Random
from gboed_core.variational import Variational


@pytest.mark.parametrize("loss", [BAYES, gb.NegativeLogLikelihood(0.3), gb.ScoreMatching(), IMQ])
def test_the_conjugate_posterior_against_a_grid(loss):
    mean, covariance = moments(*on_grid(LINE, loss, DATA))
    exact, diagonal = (fit(Conjugate(d), LINE, loss, DATA).select(0) for d in (False, True))
    np.testing.assert_allclose(exact.mean, mean, atol=1e-6)
    np.testing.assert_allclose(exact.factor @ exact.factor.T, covariance, atol=1e-6)
    np.testing.assert_allclose(diagonal.sd**-2, np.diag(np.linalg.inv(covariance)), rtol=1e-5)


@pytest.mark.parametrize(
    ("rule", "counts"),
    [
        (UpdateRule("original", "history"), [1, 1, 1, 1]),
        (UpdateRule("previous", "newest"), [1, 1, 1, 1]),
        (UpdateRule("previous", "history"), [4, 3, 2, 1]),
        (UpdateRule("previous", "mean"), [25 / 12, 13 / 12, 7 / 12, 3 / 12]),
    ],
)
def test_how_often_each_rule_counts_an_observation(rule, counts):
    belief = LINE.prior
    for t in range(1, 5):
        so_far = Data(DATA.designs[:, :t], DATA.outcomes[:, :t])
        belief = Conjugate(rule=rule)(LINE, BAYES, belief, so_far, ONE)
    x = LINE.features(DATA.designs[0]).numpy()
    weighted = x.T * counts / 0.8**2
    expected = np.linalg.solve(np.eye(2) + weighted @ x, weighted @ DATA.outcomes[0].numpy())
    np.testing.assert_allclose(belief.mean[0], expected)


@pytest.mark.parametrize("loss", [BAYES, IMQ])
def test_the_variational_fit_reaches_the_best_diagonal_gaussian(loss):
    best, ours = fit(Conjugate(True), LINE, loss, DATA), fit(Variational(400), LINE, loss, DATA)
    np.testing.assert_allclose(ours.mean, best.mean, atol=0.01)
    np.testing.assert_allclose(ours.sd, best.sd, rtol=0.1)


def test_pyros_svi_agrees_and_its_store_is_untouched():
    loss, state = gb.NegativeLogLikelihood(0.3), torch.get_rng_state()
    with pyro.get_param_store().scope() as _:
        pyro.param("mean", torch.tensor(7.0))
        theirs = fit(PyroSVI(2500), DRUG, loss, SAMPLES)
        assert dict(pyro.get_param_store().items()) == {"mean": 7.0}
    assert torch.equal(state, torch.get_rng_state())
    ours = fit(Variational(300), DRUG, loss, SAMPLES)
    assert ((ours.mean - theirs.mean).abs() < 0.5 * ours.sd).all()
    np.testing.assert_allclose(ours.sd, theirs.sd, rtol=0.2)


def test_drift_scatters_as_one_draw_adam_does():
    many = observed(LINE, (0.5, -1.0), [-2.0, 2.0], copies=400)
    literal = fit(Variational(4000, 1, 0.005, 0.005), LINE, BAYES, many)
    imitated = fit(Variational(300, 256, drift=0.005), LINE, BAYES, many)
    np.testing.assert_allclose(imitated.mean.std(0), literal.mean.std(0), rtol=0.2)
    np.testing.assert_allclose(imitated.sd.log().std(0), literal.sd.log().std(0), rtol=0.2)


@pytest.mark.parametrize("inference", [Variational(50), SMC(256, check=False)])
def test_a_fit_depends_neither_on_its_batch_nor_on_earlier_fits(inference):
    def last(data, rows):
        return inference(DRUG, BAYES, DRUG.prior, data, Random(0, rows)).points(8)[-1]

    alone = last(SAMPLES, [5])
    fit(inference, LINE, IMQ, DATA)
    pair = Data(
        SAMPLES.designs.expand(2, -1, -1), torch.cat([2 * SAMPLES.outcomes, SAMPLES.outcomes])
    )
    np.testing.assert_allclose(last(pair, [1, 5]), alone, atol=1e-9)
