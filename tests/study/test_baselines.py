"""The robust baselines against grids, and comparisons in batches."""

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import distributions as dist

import gboed_core as gb
from gboed_core.study.baselines import StudentLikelihood, robust_baseline

BAYES, LINE = gb.NegativeLogLikelihood(), gb.LinearRegression()
DESIGNS = [-4.0, 4.0, 1.0, -2.0, 0.0, 3.0, 2.0]
GRID = np.linspace(-6, 6, 601)


def assert_posterior_is(results, log_density):
    """The one parameter's mean and sd, against a density on `GRID` and a nuisance's grid."""
    weights = special.softmax(log_density).sum(1)
    mean = weights @ GRID
    sd = (weights @ (GRID - mean) ** 2) ** 0.5
    (found,) = results.parameters.itertuples()
    assert found.mean == pytest.approx(mean, abs=0.2 * sd)
    assert found.sd == pytest.approx(sd, rel=0.15)


@pytest.mark.parametrize("df", [1, 4, 30])
def test_students_loss_is_scipys(df):
    y = torch.linspace(-50, 50, 21).double()
    found = StudentLikelihood(df=df)(dist.Normal(torch.tensor(1.0).double(), 2.0), y)
    np.testing.assert_allclose(found, -stats.t.logpdf(y, df, 1, 2))


def test_the_baseline_is_students_t_of_unknown_scale(compare):
    model = gb.CurveModel(lambda x, a: a * x, {"a": stats.norm()}, gb.Box(-4, 4), noise=0.5)
    methods = {"Student": robust_baseline(model, DESIGNS)}
    faults = [gb.ScaledNoise(4), gb.Outliers(0.3)]
    results = compare(model, methods, {"wide": faults}, steps=7, batch_size=7, replications=1)
    u, y = np.linspace(-5, 5, 101), results.steps.outcome.to_numpy()
    each = stats.t.logpdf(y, 4, GRID[:, None, None] * DESIGNS, 0.5 * np.exp(u)[:, None])
    assert_posterior_is(results, each.sum(-1) - GRID[:, None] ** 2 / 2 - u**2 / 2)


def test_the_binary_baseline_has_an_unknown_lapse_rate(compare):
    model = gb.CustomModel(
        {"a": dist.Normal(0.0, 1.0)}, lambda x, a: dist.Bernoulli(logits=3 * (x - a)), gb.Box(-4, 4)
    )
    x = np.linspace(-4, 4, 30)
    methods, flipped = {"lapse": robust_baseline(model, x)}, {"flipped": gb.FlippedOutcomes(0.15)}
    results = compare(model, methods, flipped, steps=30, batch_size=30, replications=1)
    rate = stats.beta.ppf((np.arange(8) + 0.5) / 8, 1, 10)[:, None]
    yes = rate + (1 - 2 * rate) * special.expit(3 * (x - GRID[:, None, None]))
    each = stats.bernoulli.logpmf(results.steps.outcome.to_numpy(), yes)
    assert_posterior_is(results, each.sum(-1) - GRID[:, None] ** 2 / 2)


def test_a_noise_parameter_is_the_scale_and_other_outcomes_are_refused():
    prior, space = {"a": dist.LogNormal(0.0, 1.0)}, gb.Box(1, 2)
    learnt = gb.CurveModel(lambda x, a: a * x, prior, space, noise=stats.lognorm(1))
    assert robust_baseline(learnt).inference.noise is False
    with pytest.raises(ValueError, match="not a Poisson"):
        robust_baseline(gb.CustomModel(prior, lambda x, a: dist.Poisson(a * x), space))


@pytest.mark.parametrize(
    "design",
    [DESIGNS, "random", lambda designs, y: np.tanh(y.sum())],
    ids=["list", "random", "rule"],
)
def test_batches_give_the_same_results_at_their_ends(compare, design):
    methods = {"Bayes": gb.Method(BAYES, design), "none": "prior only"}
    single, batched = (compare(LINE, methods, steps=7, batch_size=size) for size in (1, 3))
    ends = single.steps.step.isin([3, 6, 7])
    np.testing.assert_array_equal(batched.steps.outcome, single.steps.outcome)
    scores = [each.steps[each.metrics] for each in (batched, single)]
    np.testing.assert_allclose(scores[0][ends], scores[1][ends], rtol=1e-4, atol=1e-6)
    assert scores[0][~ends].isna().all(axis=None)
    kept = single.parameters.query("step in (3, 6, 7)")
    np.testing.assert_allclose(batched.parameters[["step", "sd"]], kept[["step", "sd"]], rtol=1e-4)
    assert batched.curves("nll").step.tolist() == [3, 6, 7] * 2
    assert batched.plot_curves()[0].lines[0].get_xdata().tolist() == [3, 6, 7]
    assert "after 7 steps" in repr(batched)


def test_a_batch_costs_one_fit(compare):
    def inference(model, loss, previous, data, rng):
        assert len(data) == 7
        return gb.SMC(64, check=False)(model, loss, previous, data, rng)

    methods = {"Bayes": gb.Method(BAYES, DESIGNS, inference=inference)}
    assert len(compare(LINE, methods, steps=7, batch_size=50).curves("nll")) == 1


def test_batches_refuse_designs_that_need_the_posterior(compare):
    with pytest.raises(ValueError, match="'Bayes' chooses its designs from the posterior"):
        compare(LINE, {"Bayes": BAYES}, batch_size=2)
    with pytest.raises(ValueError, match="batch_size"):
        compare(LINE, {"Bayes": BAYES}, batch_size=0)
