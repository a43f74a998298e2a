"""Sequential Monte Carlo against closed forms, a dense grid and Pyro's NUTS."""

from dataclasses import replace

import numpy as np
import pyro
import pytest
import torch
from posteriors import BAYES, DATA, DRUG, LINE, SAMPLES, fit, moments, observed, on_grid

import gboed_core as gb
from gboed_core.beyond.smc.checked import CheckedSMC
from gboed_core.beyond.smc.sampler import SMC
from gboed_core.beyond.smc.scale_mixture import ScaleMixturePrior
from gboed_core.inference import Conjugate, Data
from gboed_core.randomness import Random


@pytest.mark.parametrize("truth", [(0.5, -1.0), (10.0, -10.0)], ids=["near", "ten sds away"])
@pytest.mark.parametrize("loss", [BAYES, gb.ScoreMatching(0.2)])
def test_smc_against_the_closed_form(loss, truth):
    data = observed(LINE, truth, [-4, -3, 1, 2, 4, 4] * 2, copies=4)
    exact = fit(Conjugate(), LINE, loss, data).select(0)
    mean, covariance = moments(fit(SMC(), LINE, loss, data).theta)
    assert (abs(mean - exact.mean.numpy()) < 0.1 * exact.sd.numpy()).all()
    np.testing.assert_allclose(np.diag(covariance) ** 0.5, exact.sd, rtol=0.06)


@pytest.mark.parametrize("loss", [BAYES, gb.OutlierMixture(), gb.DensityPower()])
@pytest.mark.parametrize("inflation_probability", [0.0, 0.1])
def test_smc_against_a_dense_grid(loss, inflation_probability):
    model = gb.LocationFinding(dim=1, saturation=0.05)
    data = observed(model, (1.5, -1.0), [-2, -1.2, -0.5, 0.3, 1, 1.7, 2.5], copies=16)
    prior = (
        ScaleMixturePrior(model.prior, inflation_probability)
        if inflation_probability
        else model.prior
    )
    theta, weights = on_grid(model, loss, data, prior, reach=12)
    particles = fit(
        SMC(inflation_probability=inflation_probability), model, loss, data
    ).theta.reshape(-1, 2)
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
    theta = fit(
        SMC(inflation_probability=0.1, hedge=15), LINE, gb.OutlierMixture(lean=0.99), data
    ).theta
    assert ((theta[..., 0].median(1).values + 15).abs() < 1).sum() >= 17


def test_the_recommended_method_tells_a_wrong_prior_from_a_bad_observation():
    data = observed(LINE, (10.0, -7.0), [-4, -4, -2, 0, 2, 4, 4, 4])
    outcomes = data.outcomes[0] - 9 * (torch.arange(8) == 6)
    experiment = gb.Experiment(LINE)
    experiment.tell(data.designs[0], outcomes)
    np.testing.assert_allclose(experiment.posterior["mean"], [10, -7], atol=0.8)
    assert (experiment.history.weight < 0.5).tolist() == [k == 6 for k in range(8)]


@pytest.mark.parametrize("sampler", [SMC, CheckedSMC])
def test_the_inflation_probability_answers_to_its_earlier_name(sampler):
    assert sampler(doubt=0.2) == sampler(inflation_probability=0.2) != sampler()
    assert replace(sampler(doubt=0.2), doubt=0.3).doubt == 0.3
    assert replace(sampler(doubt=0.2), particles=128).inflation_probability == 0.2
