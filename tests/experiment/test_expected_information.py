"""The information in one more observation, against closed forms and quadrature on a grid."""

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch.distributions import Bernoulli, Normal, Poisson, StudentT

import gboed_core as gb
from gboed_core.beliefs import Particles
from gboed_core.beyond.smc.fit import at_usual_noise
from gboed_core.experiment import expected_information
from gboed_core.experiment.quantities import named_focus

STANDARD = gb.Gaussian([0.0, 0.0], 1.0)


def model_of(likelihood):
    return gb.CustomModel({"a": Normal(0.0, 1.0), "b": Normal(0.0, 1.0)}, likelihood, [0, 1])


def estimate(model, focus=None, belief=STANDARD):
    focus = focus and named_focus(model, focus)
    return float(expected_information.at(model, belief, torch.ones(1, 1).double(), focus))


@pytest.mark.parametrize("n", [2, 3000])
def test_a_line_from_a_large_eig_to_a_tiny_one(n):
    x, new = np.linspace(-1, 3, n), np.array([[1, -4.0], [1, 0], [1, 4]])
    experiment = gb.Experiment(gb.LinearRegression(), gb.NegativeLogLikelihood())
    experiment.tell(x, 1 + x)
    covariance = np.linalg.inv(np.eye(2) + np.stack([x**0, x]) @ np.stack([x**0, x]).T)
    variance = 1 + np.diag(new @ covariance @ new.T)
    overall = np.log(variance) / 2
    np.testing.assert_allclose(experiment.expected_information(new[:, 1]), overall, rtol=0.02)
    assert experiment.expected_information() == pytest.approx(overall.max(), rel=0.02)

    c = np.array([1, -2.0])
    about = -np.log1p(-((new @ covariance @ c) ** 2) / variance / (c @ covariance @ c)) / 2
    for scale in (np.positive, np.exp):

        def focus(intercept, slope, scale=scale):
            return scale(intercept - 2 * slope)

        found = experiment.expected_information(new[:, 1], focus=focus)
        assert (abs(found - about) < 0.02 * overall).all()
    both = experiment.expected_information(new[:, 1], focus=["intercept", "slope"])
    np.testing.assert_allclose(both, overall, rtol=0.02)


@pytest.mark.parametrize(
    ("likelihood", "y"),
    [
        (lambda x, a, b: Bernoulli(logits=a + b / 2), [0, 1]),
        (lambda x, a, b: Bernoulli(logits=-7 + a / 4 + b / 4), [0, 1]),
        (lambda x, a, b: Poisson(torch.exp(1 + a / 10 + b / 20)), range(25)),
        (lambda x, a, b: Normal(b / 10, torch.exp(a / 10)), np.linspace(-8, 8, 161)),
        (lambda x, a, b: Normal(a * a + b, 3.0), np.linspace(-20, 40, 161)),
        (lambda x, a, b: Normal(a * b, 3.0), np.linspace(-30, 30, 161)),
        (lambda x, a, b: StudentT(4.0, a / 5 + b / 5, 1.0), np.linspace(-30, 30, 301)),
    ],
    ids=["binary", "rare", "count", "noise", "square", "product", "heavy tails"],
)
def test_against_quadrature(likelihood, y):
    grid, y = torch.linspace(-5, 5, 51).double(), torch.tensor(y).double()
    prior = special.softmax(-(grid.numpy() ** 2) / 2)
    table = likelihood(1, grid[:, None], grid).log_prob(y[:, None, None]).softmax(0).numpy()
    given_a = table @ prior
    total = stats.entropy(given_a @ prior)
    overall = total - prior @ stats.entropy(table) @ prior
    about_a = total - stats.entropy(given_a) @ prior
    assert estimate(model_of(likelihood)) == pytest.approx(overall, rel=0.04)
    assert estimate(model_of(likelihood), "a") == pytest.approx(about_a, abs=0.04 * overall)


def test_a_vector_outcome():
    model = model_of(lambda x, a, b: Normal(torch.stack([a, 2 * b]), 10.0))
    assert estimate(model) == pytest.approx(np.log(1.01 * 1.04) / 2, rel=0.1)
    assert estimate(model, "a") == pytest.approx(np.log(1.01) / 2, rel=0.1)


def test_independent_particles_give_nearly_none_about_an_irrelevant_focus():
    model = model_of(lambda x, a, b: Normal(a, 10.0))
    belief = Particles(torch.from_numpy(np.random.default_rng(0).normal(size=(1024, 2))))
    assert estimate(model, "a", belief) == pytest.approx(np.log(1.01) / 2, rel=0.15)
    assert estimate(model, "b", belief) < 0.03 * np.log(1.01) / 2


def test_it_uses_the_learnt_noise():
    x = np.linspace(-4, 4, 40)
    experiment = gb.Experiment(gb.LinearRegression())
    with pytest.warns(gb.NoiseWarning):
        experiment.tell(x, x + 3 * np.random.default_rng(0).normal(size=40))
    model, draws = at_usual_noise(experiment.model, experiment.belief), experiment.draws()
    sd = float(model.outcome(torch.zeros(1, 2), torch.zeros(1, 1)).stddev)
    exact = np.log1p((draws.intercept + 4 * draws.slope).var() / sd**2) / 2
    assert sd > 2 and experiment.expected_information(4) == pytest.approx([exact], rel=0.05)


def test_a_value_too_large_to_estimate_draws_a_warning_and_bad_input_an_error():
    experiment = gb.Experiment(gb.LinearRegression(sigma=1e-4))
    with pytest.warns(gb.EIGWarning, match="probably too low") as caught:
        assert experiment.expected_information([4]) > 5
    assert caught[0].filename == __file__
    with pytest.raises(ValueError, match="same value at every draw"):
        experiment.expected_information([4], focus=lambda slope: 1)
    with pytest.raises(ValueError, match=r"designs\[0\] is blank"):
        experiment.expected_information([np.nan])
