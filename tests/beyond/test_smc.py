"""Sequential Monte Carlo against closed forms, a dense grid and Pyro's NUTS."""

from dataclasses import replace

import numpy as np
import pyro
import pytest
import torch
from posteriors import BAYES, DATA, DRUG, LINE, SAMPLES, fit, moments, observed, on_grid
from torch.distributions import LogNormal, Normal, Poisson

import gboed_core as gb
from gboed_core.beyond.recommended import recommended
from gboed_core.beyond.smc.sampler import SMC
from gboed_core.beyond.smc.scale_mixture import ScaleMixturePrior
from gboed_core.beyond.smc.state import SMCState
from gboed_core.checks import NotFiniteError
from gboed_core.inference import Conjugate, Data
from gboed_core.randomness import Random

UNCHECKED = SMC(check=False)


@pytest.mark.parametrize("truth", [(0.5, -1.0), (10.0, -10.0)], ids=["near", "ten sds away"])
@pytest.mark.parametrize("loss", [BAYES, gb.ScoreMatching(0.2)])
def test_smc_against_the_closed_form(loss, truth):
    data = observed(LINE, truth, [-4, -3, 1, 2, 4, 4] * 2, copies=4)
    exact = fit(Conjugate(), LINE, loss, data).select(0)
    mean, covariance = moments(fit(UNCHECKED, LINE, loss, data).theta)
    assert (abs(mean - exact.mean.numpy()) < 0.1 * exact.sd.numpy()).all()
    np.testing.assert_allclose(np.diag(covariance) ** 0.5, exact.sd, rtol=0.06)


@pytest.mark.parametrize("loss", [BAYES, gb.OutlierMixture(), gb.DensityPower()])
@pytest.mark.parametrize("inflated", [False, True])
def test_smc_against_a_dense_grid(loss, inflated):
    model = gb.LocationFinding(dim=1, saturation=0.05)
    designs = [-2, -1.2, -0.5, 0.3, 1, 1.7, 2.5]
    data = observed(model, (1.5, -1.0), designs, copies=6 if inflated else 16)
    prior = ScaleMixturePrior(model.prior, 0.1) if inflated else model.prior
    theta, weights = on_grid(model, loss, data, prior, reach=12)
    sampler = SMC(inflation_probability=0.1) if inflated else UNCHECKED
    particles = fit(sampler, model, loss, data).theta.reshape(-1, 2)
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
    expected, found = moments(theta, weights)[0], moments(fit(UNCHECKED, LINE, loss, data).theta)[0]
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
    theirs, ours = (
        chain.get_samples()["theta"],
        fit(SMC(4096, check=False), DRUG, BAYES, SAMPLES).theta[0],
    )
    assert ((ours.mean(0) - theirs.mean(0)).abs() < 0.2 * theirs.std(0)).all()
    np.testing.assert_allclose(ours.std(0), theirs.std(0), rtol=0.15)


def test_smc_holds_both_labellings_of_the_sources():
    model, sources = gb.LocationFinding(), (1.5, -1.3, -1.8, 0.5)
    near = torch.tensor(sources).reshape(2, 1, 2) + 0.6 * Random(1).normal(2, 15, 2)
    theta = fit(
        UNCHECKED, model, BAYES, observed(model, sources, near.flatten(0, 1).tolist(), 6)
    ).theta
    for order in (sources, sources[2:] + sources[:2]):
        share = ((theta - torch.tensor(order)).norm(dim=-1) < 0.7).double().mean(1)
        assert (share > 0.25).all()


def test_a_state_keeps_each_particle_with_its_own_densities():
    points = Random(0, [0, 1]).normal(3, 5)
    state, index = SMCState(points, points.sum(1), points.prod(1)), Random(1, [0, 1]).integers(5, 5)
    mixed = state.take(index).where(torch.arange(5) < 3, state)
    assert torch.equal(mixed.points[1], points[1][:, [*index[1, :3], 3, 4]])
    expected = mixed.points.sum(1) + 0.3 * mixed.points.prod(1)
    torch.testing.assert_close(mixed.log_density(0.3), expected)
    torch.testing.assert_close(mixed.log_ratio(state, 0.3), expected - state.log_density(0.3))


def thermistor(outcome):
    """Near c = −x the curve overflows, as it does for about a fiftieth of this prior."""
    prior = {"a": LogNormal(-4.0, 2.0), "b": Normal(5000.0, 2000.0), "c": Normal(300.0, 150.0)}
    model = gb.CustomModel(prior, lambda x, a, b, c: outcome(a * (b / (x + c)).exp()), [50, 125])
    x = torch.linspace(50, 125, 16, dtype=torch.float64)[None]
    return model, Data(x[..., None], (0.0056 * (6181 / (x + 345)).exp()).round())


@pytest.mark.parametrize(
    "outcome",
    [lambda mean: Normal(mean, 300.0), lambda mean: Normal(mean, 0.05 * mean), Poisson],
    ids=["fixed noise", "proportional noise", "counts"],
)
def test_draws_at_which_the_model_overflows_have_no_weight(outcome, monkeypatch):
    model, data = thermistor(outcome)
    sample = type(model.prior).sample

    def with_overflow(prior, n, rng):
        theta = sample(prior, n, rng)
        theta[..., 1:2, 1:] = torch.tensor([5000, -49.0])
        return theta

    monkeypatch.setattr(type(model.prior), "sample", with_overflow)
    theta = model.prior.sample(2, Random(0))[None]
    assert data.log_gibbs(model, gb.UnknownOutliers(), theta)[0, 0, 1].isnan()
    for sampler in (recommended(model).inference, UNCHECKED):
        belief = fit(sampler, model, gb.UnknownOutliers(), data).select(0)
        curves = model.outcome(belief.theta, data.designs[0]).mean
        np.testing.assert_allclose(curves.median(1).values, data.outcomes[0], rtol=0.05)


@pytest.mark.parametrize("sampler", [UNCHECKED, SMC()])
def test_nan_that_is_no_overflow_is_an_error(sampler):
    class LogResidual(gb.Loss):
        def __call__(self, outcome, y):
            return (y - outcome.mean).log()

    class SquareRoot(gb.LinearRegression):
        def outcome(self, theta, designs):
            return super().outcome(theta.sqrt(), designs)

    with pytest.raises(NotFiniteError, match="the loss gave NaN"):
        fit(sampler, LINE, LogResidual(), DATA)
    with pytest.raises(NotFiniteError, match="the model gave NaN"):
        fit(sampler, SquareRoot(), BAYES, DATA)


def test_the_recommended_method_tells_a_wrong_prior_from_a_bad_observation():
    data = observed(LINE, (10.0, -7.0), [-4, -4, -2, 0, 2, 4, 4, 4])
    outcomes = data.outcomes[0] - 9 * (torch.arange(8) == 6)
    experiment = gb.Experiment(LINE)
    experiment.tell(data.designs[0], outcomes)
    np.testing.assert_allclose(experiment.posterior["mean"], [10, -7], atol=0.8)
    assert (experiment.history.weight < 0.5).tolist() == [k == 6 for k in range(8)]


def test_the_inflation_probability_answers_to_its_earlier_name():
    sampler = gb.CheckedSMC(doubt=0.2)
    assert sampler == SMC(inflation_probability=0.2) != SMC()
    assert replace(sampler, doubt=0.3).doubt == 0.3
    assert replace(sampler, particles=128).inflation_probability == 0.2
