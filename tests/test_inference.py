"""Each kind of inference against closed forms, a dense grid, and Pyro's SVI and NUTS."""

from dataclasses import replace

import numpy as np
import pyro
import pytest
import torch

import gboed_core as gb
from gboed_core.beliefs import Widened
from gboed_core.inference import Conjugate, Data, UpdateRule
from gboed_core.numerics import draw
from gboed_core.randomness import Random
from gboed_core.smc import SMC
from gboed_core.svi import PyroSVI
from gboed_core.variational import Variational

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


@pytest.mark.parametrize("inference", [Variational(50), SMC(256)])
def test_a_fit_depends_neither_on_its_batch_nor_on_earlier_fits(inference):
    def last(data, rows):
        return inference(DRUG, BAYES, DRUG.prior, data, Random(0, rows)).points(8)[-1]

    alone = last(SAMPLES, [5])
    fit(inference, LINE, IMQ, DATA)
    pair = Data(
        SAMPLES.designs.expand(2, -1, -1), torch.cat([2 * SAMPLES.outcomes, SAMPLES.outcomes])
    )
    np.testing.assert_allclose(last(pair, [1, 5]), alone, atol=1e-9)


@pytest.mark.parametrize("truth", [(0.5, -1.0), (10.0, -10.0)], ids=["near", "ten sds away"])
@pytest.mark.parametrize("loss", [BAYES, gb.ScoreMatching(0.2)])
def test_smc_against_the_closed_form(loss, truth):
    data = observed(LINE, truth, [-4, -3, 1, 2, 4, 4] * 2, copies=4)
    exact = fit(Conjugate(), LINE, loss, data).select(0)
    mean, covariance = moments(fit(SMC(), LINE, loss, data).theta)
    assert (abs(mean - exact.mean.numpy()) < 0.1 * exact.sd.numpy()).all()
    np.testing.assert_allclose(np.diag(covariance) ** 0.5, exact.sd, rtol=0.06)


@pytest.mark.parametrize("loss", [BAYES, gb.OutlierMixture(), gb.DensityPower()])
@pytest.mark.parametrize("doubt", [0.0, 0.1])
def test_smc_against_a_dense_grid(loss, doubt):
    model = gb.LocationFinding(dim=1, saturation=0.05)
    data = observed(model, (1.5, -1.0), [-2, -1.2, -0.5, 0.3, 1, 1.7, 2.5], copies=16)
    prior = Widened(model.prior, doubt) if doubt else model.prior
    theta, weights = on_grid(model, loss, data, prior, reach=12)
    particles = fit(SMC(doubt=doubt), model, loss, data).theta.reshape(-1, 2)
    for corner in torch.tensor([[0.0, 9], [-1, 1.5], [1.5, -1], [1, 1], [2, -0.5]]):
        expected = float(weights[(theta < corner + 0.03).all(1)].sum())
        found = float((particles < corner + 0.03).all(1).double().mean())
        assert found == pytest.approx(expected, abs=0.04)


def test_smc_averages_over_a_losses_cases_across_a_long_history():
    loss, data = gb.OutlierMixture(lean=0.99), observed(LINE, (0.5, -1), [-2, 0, 1, 2] * 10, 4)
    data = Data(data.designs, data.outcomes + 3 * (torch.arange(40) % 3 == 0))
    theta, plain = on_grid(LINE, gb.OutlierMixture(), data, reach=3)
    cases = loss.cases(LINE.outcome(theta, data.designs[0]), data.outcomes[0, :, None])
    weights = (LINE.prior.log_prob(theta) + torch.stack(cases).sum(1).logsumexp(0)).softmax(0)
    expected, found = moments(theta, weights)[0], moments(fit(SMC(), LINE, loss, data).theta)[0]
    np.testing.assert_allclose(found, expected, atol=0.02)
    assert abs(moments(theta, plain)[0] - expected).max() > 0.1


def test_smc_against_nuts():
    def program():
        prior = pyro.distributions.Normal(DRUG.prior.mean, DRUG.prior.sd).to_event(1)
        outcome = DRUG.outcome(pyro.sample("theta", prior)[None], SAMPLES.designs[0])
        pyro.factor("y", outcome.log_prob(SAMPLES.outcomes.T).sum())

    with Random(0).seeding_torch():
        kernel = pyro.infer.NUTS(program, full_mass=True)
        chain = pyro.infer.MCMC(kernel, 600, warmup_steps=150, disable_progbar=True)
        chain.run()
    theirs, ours = chain.get_samples()["theta"], fit(SMC(4096), DRUG, BAYES, SAMPLES).theta[0]
    assert ((ours.mean(0) - theirs.mean(0)).abs() < 0.2 * theirs.std(0)).all()
    np.testing.assert_allclose(ours.std(0), theirs.std(0), rtol=0.15)


def test_smc_holds_both_labellings_of_the_sources():
    model, sources = gb.LocationFinding(), (1.5, -1.3, -1.8, 0.5)
    near = torch.tensor(sources).reshape(2, 1, 2) + 0.6 * Random(1).normal(2, 15, 2)
    theta = fit(SMC(), model, BAYES, observed(model, sources, near.flatten(0, 1).tolist(), 6)).theta
    for order in (sources, sources[2:] + sources[:2]):
        share = ((theta - torch.tensor(order)).norm(dim=-1) < 0.7).double().mean(1)
        assert (share > 0.25).all()


def test_the_hedge_is_a_mixture_of_two_gibbs_posteriors():
    """Under a power likelihood every observation has weight ω, so the share is known."""
    many, share = Data(DATA.designs.expand(8, -1, -1), DATA.outcomes.expand(8, -1)), 2 * 0.8**2 / 7
    losses = [replace(BAYES, omega=omega) for omega in (0.2, 0.2 * 4 / 19)]
    (theta, bold), (_, cautious) = (on_grid(LINE, loss, DATA) for loss in losses)
    mean, covariance = moments(theta, (1 - share) * bold + share * cautious)
    found = moments(fit(SMC(hedge=15), LINE, losses[0], many).theta)
    np.testing.assert_allclose(found[0], mean, atol=0.03)
    np.testing.assert_allclose(found[1], covariance, atol=0.025)
    assert abs(moments(theta, bold)[1] - covariance).max() > 0.05


def test_a_far_truth_is_found_though_half_of_the_data_fit_the_prior():
    data = observed(LINE, (-15.0, 4.5), [-4, 4] * 5, copies=20)
    theta = fit(SMC(doubt=0.1, hedge=15), LINE, gb.OutlierMixture(lean=0.99), data).theta
    assert ((theta[..., 0].median(1).values + 15).abs() < 1).sum() >= 17


def test_the_recommended_method_tells_a_wrong_prior_from_a_bad_observation():
    data = observed(LINE, (10.0, -7.0), [-4, -4, -2, 0, 2, 4, 4, 4])
    outcomes = data.outcomes[0] - 9 * (torch.arange(8) == 6)
    experiment = gb.Experiment(LINE)
    experiment.tell(data.designs[0], outcomes)
    np.testing.assert_allclose(experiment.posterior["mean"], [10, -7], atol=0.8)
    assert (experiment.history.weight < 0.5).tolist() == [k == 6 for k in range(8)]
