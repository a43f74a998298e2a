"""Users' own models, against the built-in ones, closed forms and Pyro."""

import math
from contextlib import nullcontext

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.oed.eig import nmc_eig
from scipy import stats

import gboed_core as gb
from gboed_core.randomness import Random

BOX, SQUARE = gb.Box(0, 2), gb.Box([0, 0], [1, 1])
NORMAL = {"a": dist.Normal(0.0, 1.0)}
COVARIANCE = torch.tensor([[1.0, 0.5], [0.5, 2.0]])  # float32, as a user's constants are


def line(x):
    intercept = pyro.sample("intercept", dist.Normal(0.0, 1.0))
    slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
    return pyro.sample("y", dist.Normal(intercept + slope * x, 1.0))


def plated_line(x, y=None):
    with pyro.plate("coefficients", 2):
        beta = pyro.sample("beta", dist.Normal(0.0, 1.0))
    mean = pyro.deterministic("mean", beta[0] + beta[1] * x)
    with pyro.plate("data", len(x)):
        pyro.sample("response", dist.Normal(mean, 1.0), obs=y)


@pytest.mark.parametrize(
    "model",
    [
        gb.CustomModel(
            {"beta": dist.Normal(torch.zeros(2), 1.0)},
            lambda x, beta: dist.Normal(beta @ torch.stack([torch.ones_like(x), x]), 1.0),
            BOX,
        ),
        gb.PyroModel(line, BOX),
        gb.PyroModel(plated_line, BOX, "response", plated=True),
    ],
)
def test_a_line_is_the_built_in_model(model):
    reference, rng = gb.LinearRegression(), Random(0, replications=[0, 1])
    theta, designs = reference.prior.sample(5, rng), BOX.sample(3, rng)
    ours, theirs = model.outcome(theta, designs), reference.outcome(theta, designs)
    assert isinstance(ours, torch.distributions.Normal)  # so the fast paths apply
    torch.testing.assert_close((ours.loc, ours.scale), (theirs.loc, theirs.scale))
    torch.testing.assert_close(model.prior.log_prob(theta), reference.prior.log_prob(theta))


@pytest.mark.parametrize(
    ("prior", "truth"),
    [
        (dist.Gamma(3.0, 2.0), stats.gamma(3, scale=0.5)),
        (dist.Beta(2.0, 5.0), stats.beta(2, 5)),
        (dist.Uniform(-1.0, 3.0), stats.uniform(-1, 4)),
        (dist.HalfCauchy(1.0), stats.halfcauchy()),
    ],
)
def test_constrained_priors_keep_their_law(prior, truth):
    model = gb.CustomModel({"a": prior}, lambda x, a: dist.Normal(a * x, 1.0), BOX)
    draws = model.parameters(model.prior.sample(4000, Random(0)))["a"]
    assert stats.kstest(draws.numpy(), truth.cdf).statistic < 0.03
    grid = torch.linspace(-20, 20, 4001, dtype=torch.float64)[:, None]
    cdf = model.prior.log_prob(grid).exp().cumsum(0) * 0.01
    np.testing.assert_allclose(cdf, truth.cdf(model.parameters(grid + 0.005)["a"]), atol=1e-4)


def test_a_prior_may_depend_on_other_parameters():
    def program(x):
        top = pyro.sample("top", dist.Gamma(2.0, 1.0))
        share = pyro.sample("share", dist.Uniform(0.0, top))
        pyro.sample("y", dist.Normal(share * x, 1.0))

    # A uniform part of a Gamma(2, 1) is Exponential(1), and the joint density is exp(−top).
    model = gb.PyroModel(program, BOX)
    theta = model.prior.sample(4000, Random(0))
    top, share = model.parameters(theta).values()
    assert stats.kstest(share.numpy(), stats.expon.cdf).statistic < 0.03
    jacobian = share * (top - share)
    torch.testing.assert_close(model.prior.log_prob(theta), jacobian.log() - top)


def test_a_replication_draws_the_same_in_any_batch():
    prior = gb.PyroModel(line, BOX).prior
    pair = prior.sample(3, Random(0, [4, 7]))
    assert torch.equal(pair[1], prior.sample(3, Random(0, [7]))[0])
    assert not torch.equal(pair[0], pair[1])


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda x, w: dist.MultivariateNormal(COVARIANCE @ w * x, scale_tril=COVARIANCE.tril()),
        lambda x, w: dist.StudentT(4.0, w * x[0], 0.5),
        lambda x, w: dist.Weibull(w.exp().sum(), 1 + x[1]),
        lambda x, w: dist.Categorical(logits=w * x),
        lambda x, w: dist.Binomial(10, logits=w @ x),
        lambda x, w: dist.LogNormal(w[:1], 0.5),
        lambda x, w: dist.Normal(w, x).to_event(1),
        lambda x, w: dist.TransformedDistribution(
            dist.Gamma(w[0].exp(), 1 + x[0]), dist.transforms.ExpTransform().inv
        ),
        lambda x, w: dist.MixtureSameFamily(dist.Categorical(x), dist.Normal(w, 1.0)),
    ],
)
def test_every_pair_is_the_likelihood_called_on_that_pair(likelihood):
    prior = {"w": dist.MultivariateNormal(torch.zeros(2), COVARIANCE)}
    model, rng = gb.CustomModel(prior, likelihood, SQUARE), Random(0)
    theta, designs = model.prior.sample(2, rng), SQUARE.sample(3, rng)
    outcome = model.outcome(theta, designs)
    with rng.seeding_torch():
        y = outcome.sample()
    assert outcome.batch_shape == (3, 2)
    for i, j in np.ndindex(3, 2):
        single = likelihood(designs[i].float(), theta[j].float()).log_prob(y[i, j].float()).sum()
        assert float(outcome.log_prob(y)[i, j]) == pytest.approx(float(single), abs=1e-4)


def test_the_eig_of_a_vector_outcome_has_its_closed_form():
    prior = {"w": dist.MultivariateNormal(torch.zeros(2), COVARIANCE)}
    model = gb.CustomModel(prior, lambda x, w: dist.Normal(w * x, 1.0), BOX)
    eig = gb.bayesian_eig(model, [1.0], n_outer=4000, n_inner=1000)
    exact = 0.5 * torch.logdet(torch.eye(2) + COVARIANCE)
    assert abs(eig.value - exact) < 3 * eig.stderr < 0.15
    shared = gb.bayesian_eig(
        model, [1.0, 1.0], estimator=gb.NestedMonteCarlo(4000, 500, share="all")
    )
    assert shared.value.tolist() == pytest.approx([float(shared.value[0])] * 2)
    assert abs(shared.value[0] - exact) < 3 * shared.stderr[0]


def test_the_eig_of_a_pyro_program_agrees_with_pyro():
    def program(design):
        with pyro.plate_stack("designs", design.shape):
            capacity = pyro.sample("capacity", dist.Gamma(12.0, 2.0))
            pyro.sample("y", dist.Bernoulli(logits=capacity - design))

    designs = torch.tensor([2.0, 6.0, 9.0])
    with Random(0).seeding_torch():
        theirs = nmc_eig(program, designs, ["y"], ["capacity"], N=10_000, M=200)
    model = gb.PyroModel(program, designs)
    ours = gb.bayesian_eig(model, designs, estimator=gb.Quadrature(8192)).value
    np.testing.assert_allclose(ours, theirs, atol=0.015)
    assert ours.max() - ours.min() > 0.1


def test_counts_reach_the_conjugate_posterior():
    model = gb.CustomModel(
        {"rate": dist.Gamma(2.0, 1.0)}, lambda time, rate: dist.Poisson(rate * time), [1, 2, 3]
    )
    experiment = gb.Experiment(model, gb.NegativeLogLikelihood())
    assert experiment.ask() == 3
    experiment.tell([1, 2, 3], [4, 5, 11])
    exact, row = stats.gamma(22, scale=1 / 7), experiment.posterior.loc["rate"]
    np.testing.assert_allclose(row, [exact.mean(), exact.std(), *exact.interval(0.9)], rtol=0.08)


@pytest.mark.parametrize("loss", [gb.ScoreMatching(), gb.WeightedScoreMatching()])
def test_score_matching_refuses_a_discrete_outcome_and_names_a_loss_that_works(loss):
    model = gb.CustomModel(NORMAL, lambda x, a: dist.Bernoulli(logits=a * x), BOX)
    with pytest.raises(ValueError, match="discrete: use DensityPower"):
        gb.Experiment(model, loss)
    assert gb.Experiment(model, gb.DensityPower()).ask() == 2


@pytest.mark.parametrize(
    ("prior", "likelihood", "message"),
    [
        (NORMAL, lambda x, a: a * x, "must return a torch distribution"),
        (NORMAL, lambda x, a: dist.Normal(math.exp(a), 1.0), "torch.exp for math.exp"),
        (NORMAL, lambda x, a: dist.Normal(a if x > 1 else -a, 1.0), "torch.where for `if`"),
        (NORMAL, lambda x, a: dist.Normal(x, -a.abs()), "parameter scale"),
        (NORMAL, lambda x, b: dist.Normal(b, 1.0), "unexpected keyword argument 'a'"),
        ({"a": dist.Poisson(1.0)}, lambda x, a: dist.Normal(a, 1.0), "'a' has a discrete prior"),
        ({"a": 1.0}, lambda x, a: dist.Normal(a, 1.0), "prior of 'a' must be a torch distribution"),
        ({}, lambda x: dist.Normal(x, 1.0), "no parameters"),
        (dist.Normal(0.0, 1.0), lambda x, a: dist.Normal(a, 1.0), "prior must be a dict"),
    ],
)
def test_a_faulty_model_is_refused_when_it_is_made(prior, likelihood, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gb.CustomModel(prior, likelihood, BOX)
    with pytest.raises(ValueError, match="parameter scale"):  # Torch still validates.
        dist.Normal(0.0, -1.0)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda x: pyro.param("p", torch.tensor(1.0)), "'p' is a pyro.param"),
        (lambda x: pyro.factor("f", x), "'f' is observed"),
        (lambda x: pyro.sample("z", dist.Normal(x, 1.0)), "'z' is NaN or depends on the design"),
        (pyro.poutine.scale(lambda x: pyro.sample("s", NORMAL["a"]), 2.0), "masked or scaled"),
    ],
)
def test_what_a_program_cannot_mean_is_refused(extra, message):
    before = set(pyro.get_param_store())
    with pytest.raises(ValueError, match=message):
        gb.PyroModel(lambda x: (extra(x), line(x)), BOX)
    assert set(pyro.get_param_store()) == before


@pytest.mark.parametrize("mask", [False, torch.tensor(False), True])
def test_a_mask_is_refused_unless_it_does_nothing(mask):
    """This reads a private attribute of Pyro's, and is why Pyro's version is bounded."""
    with nullcontext() if mask is True else pytest.raises(ValueError, match="masked"):
        gb.CustomModel(NORMAL, lambda x, a: dist.Normal(a * x, 1.0).mask(mask), BOX)


def test_a_misnamed_outcome_lists_the_sites():
    with pytest.raises(ValueError, match=r"named 'conc'.*'slope', 'y'"):
        gb.PyroModel(line, BOX, outcome="conc")


def test_a_pyro_program_that_branches_on_a_parameter_is_told_what_to_use():
    def program(x):
        a = pyro.sample("a", pyro.distributions.Normal(0.0, 1.0))
        pyro.sample("y", pyro.distributions.Normal(a * x if a > 0 else -x, 1.0))

    with pytest.raises(ValueError, match="where for `if`"):
        gb.PyroModel(program, gb.Box(0, 1))
