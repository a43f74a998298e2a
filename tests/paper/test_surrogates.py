"""The surrogates of scale full, against the paper's own estimator, search and fit."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import optimize, stats

import gboed_core as gb
from gboed_core.inference import Conjugate, Data
from gboed_core.paper.choices import Choice
from gboed_core.paper.jobs import configure
from gboed_core.paper.study import Study
from gboed_core.paper.surrogate_estimator import SurrogateEstimator
from gboed_core.paper.surrogate_search import lbfgs
from gboed_core.paper.update_rules import UpdateRule
from gboed_core.randomness import Random
from gboed_core.variational import Variational


def test_tabulated_draws_are_normal_in_the_middle_and_in_the_tails():
    draws = Random(0, tabulated=True).normal(2_000_000).numpy()
    assert stats.kstest(draws[:100_000], "norm").pvalue > 0.01
    far = np.abs(draws[np.abs(draws) > 3.5])
    assert stats.binomtest(len(far), len(draws), 2 * stats.norm.sf(3.5)).pvalue > 0.01
    assert stats.kstest(far, stats.truncnorm(3.5, np.inf).cdf).pvalue > 0.01


def test_our_lbfgs_takes_torchs_steps():
    start = np.linspace(-1, 1.5, 7)
    x = torch.tensor(start, requires_grad=True)
    optimiser = torch.optim.LBFGS([x], max_eval=20)

    def objective():
        x.grad = torch.from_numpy(optimize.rosen_der(x.detach().numpy()))
        return optimize.rosen(x.detach().numpy())

    optimiser.step(objective)
    np.testing.assert_allclose(lbfgs(optimize.rosen_der, start), x.detach(), rtol=1e-6)


@pytest.mark.parametrize(
    ("problem", "method", "design"),
    [
        ("regression", "Power-Like omega=0.2", [4.0]),
        ("pharmacokinetics", "Power-Like omega=0.4", [17.0]),
        ("pharmacokinetics", "Unweighted-SM", [13.0]),
        ("location", "Laplante", [0.5, 0.0]),
        ("location", "Exp-Decay", [1.0, 1.0]),
    ],
)
def test_abridged_estimates_are_distributed_as_whole_ones(problem, method, design):
    """Unweighted estimates, which lack the heavy tail, show that the test can tell."""
    job = configure(problem, "well_specified", method)
    model, loss = job.world(0).model, job.method().loss

    def estimates(estimator):
        rng, xi = job.random([0]).select(0).child(repr(estimator)), torch.tensor([design] * 5)
        each = (estimator(model, loss, model.prior, xi, 1, rng.child(k)) for k in range(50))
        return torch.cat([eig.value for eig in each])

    whole = estimates(gb.NestedMonteCarlo())
    assert stats.ks_2samp(whole, estimates(SurrogateEstimator())).statistic < 0.17
    assert stats.ks_2samp(whole, estimates(SurrogateEstimator(weighted=False))).statistic > 0.25


def test_the_stand_in_chooses_as_the_literal_search_and_a_quiet_one_does_not():
    def places(search):
        return Choice("regression", "Power-Like omega=0.2", search).simulate(range(40))["place"]

    literal = places("literal")
    assert stats.ks_2samp(literal, places("stand-in")).pvalue > 0.01
    assert stats.ks_2samp(literal, places("quiet")).pvalue < 0.01


def test_the_gibbs_rule_of_location_finding_sees_one_design_and_the_mean_outcome():
    """On a line the posterior is known: one observation of the mean, at the first design."""
    model, loss = gb.LinearRegression(), gb.NegativeLogLikelihood()
    data = Data(torch.tensor([[[2.0], [-3.0], [0.5]]]), torch.tensor([[1.0, 4.0, -2.0]]))
    rule = UpdateRule("previous", "mean", first_design=True)
    fit = Variational(400, rule=rule)(model, loss, model.prior, data, Random(0, [0]))
    x = np.array([1.0, 2.0])
    np.testing.assert_allclose(
        fit.mean[0], np.linalg.solve(np.eye(2) + np.outer(x, x), x), atol=0.01
    )
    np.testing.assert_allclose(fit.sd[0], (1 + x * x) ** -0.5, rtol=0.05)


def test_the_short_location_fit_scatters_as_the_literal_one():
    job, n, t = configure("location", "well_specified", "Unweighted-SM"), 100, 4
    model = job.world(0).model
    data = Data(torch.full((n, t, 2), 3.0), torch.full((n, t), -1.5))

    def fit(numerics):
        method = replace(job, numerics=numerics).method()
        steps = min(method.inference.steps, 3000)  # The literal fit has settled by then.
        inference = replace(method.inference, steps=steps)
        return inference(model, method.loss, model.prior, data, job.random(range(n)))

    short, literal = fit("fast"), fit("literal")
    np.testing.assert_allclose(short.mean.mean(0), literal.mean.mean(0), atol=0.03)
    np.testing.assert_allclose(short.sd.mean(0), literal.sd.mean(0), atol=0.03)
    np.testing.assert_allclose(short.mean.std(0).mean(), literal.mean.std(0).mean(), rtol=0.3)


def test_as_written_counts_each_observation_once_and_changes_nothing_else():
    study = Study(protocol="as_written")
    for problem in ("regression", "pharmacokinetics", "location"):
        job = configure(problem, "outliers", "Laplante")
        before, after = job.method(), study.actual(job).method()
        assert after.inference.rule == UpdateRule("original", "history", True, False)
        assert replace(after, inference=before.inference) == before
        assert (study.actual(job).key() == job.key()) == isinstance(after.inference, Conjugate)
    assert "as written" in study.label
    with pytest.raises(ValueError, match="protocol must be one of"):
        Study(protocol="exact")
