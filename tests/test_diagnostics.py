"""The bounds on the paper's estimator, and the warnings of `gibbs_eig`."""

import copy
import math
import pickle
import warnings

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as dist

import gboed_core as gb
from gboed_core import diagnostics
from gboed_core.bench.eig_problems import LinearGaussian, StudentScore
from gboed_core.randomness import Random

LINE, GRID, BAYES = gb.LinearRegression(), np.linspace(-4, 4, 41), gb.NegativeLogLikelihood()


@pytest.fixture(autouse=True)
def a_fresh_process(monkeypatch):
    monkeypatch.setattr(diagnostics, "_KNOWN_INFINITE", set())


def said(*arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        gb.gibbs_eig(*arguments, **options)
    return [str(each.message) for each in caught]


def glm(family):
    prior = {"a": dist.Normal(1.0, 0.5)}
    return gb.CustomModel(prior, lambda x, a: family(a * x), gb.Box(0, 1))


@pytest.mark.filterwarnings("ignore::gboed_core.EIGWarning")
@pytest.mark.parametrize(
    ("sd", "loss", "exact", "lower"),
    [
        (1, gb.NegativeLogLikelihood(0.8), 1.34, 1.31),
        (1, gb.ScoreMatching(), 1.78, 1.73),
        (30, BAYES, 4.82, 4.07),
    ],
)
def test_the_bounds_hold_the_closed_form_on_average(sd, loss, exact, lower):
    eig = gb.gibbs_eig(gb.LinearRegression(prior_sd=sd), loss, [4.0] * 60, n_outer=4000)
    assert eig.lower.mean() < exact < eig.upper.mean()
    assert float(eig.lower.mean()) == pytest.approx(lower, abs=0.03)
    assert torch.equal(eig.upper, eig.value) and eig.lower.max() < math.log(101)


@pytest.mark.filterwarnings("ignore::gboed_core.EIGWarning")
@pytest.mark.parametrize("model", [gb.LinearRegression(1e-6), LinearGaussian(8, 8, 1000)])
def test_the_lower_bound_reaches_its_ceiling_and_no_further(model):
    eig = gb.bayesian_eig(model, [4.0], 2000, 20)
    assert float(eig.lower) == pytest.approx(math.log(21), abs=0.01)


def test_the_bounds_of_a_barely_informative_design_are_not_lost_to_rounding():
    eig = gb.bayesian_eig(gb.LocationFinding(16), [[4.0] * 16], 100_000)
    assert abs(eig.upper - eig.lower) < 2e-5


def test_the_result_is_still_three_tensors_and_the_bounds_change_none_of_them():
    eig = gb.gibbs_eig(LINE, gb.ScoreMatching(0.6), [1.0, 2.0])
    value, stderr, ess = eig
    assert value.dtype == stderr.dtype == ess.dtype == eig.lower.dtype == torch.float64
    for twin in (copy.deepcopy(eig), pickle.loads(pickle.dumps(eig))):
        assert torch.equal(twin.lower, eig.lower) and torch.equal(twin.value, value)
    arguments = LINE, gb.ScoreMatching(), LINE.prior, torch.tensor([[1.0], [3.0]]), 1
    plain, bounded = (gb.NestedMonteCarlo(bounds=b)(*arguments, Random(0)) for b in (False, True))
    assert all(map(torch.equal, plain, bounded)) and not hasattr(plain, "lower")


@pytest.mark.parametrize("k", [0.3, 0.7, 1.2])
def test_the_shape_of_a_pareto_sample(k):
    weights = torch.tensor(stats.pareto(1 / k).rvs((40, 10_000), random_state=0))
    assert float(diagnostics.pareto_k(weights).mean()) == pytest.approx(k, rel=0.06)


@pytest.mark.parametrize(
    ("model", "loss", "designs"),
    [
        (LINE, BAYES, GRID),
        (LINE, gb.NegativeLogLikelihood(0.7), GRID),
        (LINE, gb.ScoreMatching(0.7), GRID),
        (LINE, StudentScore(df=30), [4.0]),
        (gb.Pharmacokinetics(), BAYES, np.linspace(0, 24, 25)),
        (gb.LocationFinding(), gb.NegativeLogLikelihood(0.8), [[0, 0], [1, 1], [4, 4]]),
        (LinearGaussian(2, 2, 0.5), gb.ScoreMatching(0.5), [1.0]),
        (glm(lambda m: dist.Poisson(m.exp())), gb.NegativeLogLikelihood(0.8), [0.0, 1.0]),
        (glm(lambda m: dist.Bernoulli(logits=m)), gb.DensityPower(), [1.0]),
        (glm(lambda m: dist.Categorical(logits=torch.stack([m, -m]))), gb.DensityPower(), [1.0]),
        (glm(lambda m: dist.Dirichlet(m.exp().expand(3))), gb.NegativeLogLikelihood(0.9), [1.0]),
        (glm(lambda m: dist.Cauchy(m, 1.0)), BAYES, [1.0]),
    ],
)
def test_ordinary_problems_are_quiet(model, loss, designs):
    assert said(model, loss, designs) == []


@pytest.mark.parametrize(
    "model",
    [gb.LinearRegression(prior_sd=10), gb.LinearRegression(0.03), LinearGaussian(8, 8)],
)
def test_an_informative_design_is_warned_of(model):
    with pytest.warns(gb.EIGWarning, match=r"designs\[1\] the bounds.*VariationalEIG"):
        gb.bayesian_eig(model, [0.0, 4.0])


@pytest.mark.parametrize(
    "loss", [StudentScore(), StudentScore(df=3), gb.NegativeLogLikelihood(0.2)]
)
def test_heavy_tails_are_warned_of_whatever_the_draws(loss):
    for seed in range(8):
        (message,) = said(LINE, loss, [4.0], seed=seed)
        assert "heavy-tailed" in message and "WideProposal" in message


@pytest.mark.parametrize(
    ("model", "loss"),
    [
        (LINE, gb.WeightedScoreMatching(0.2)),
        (LINE, gb.DensityPower()),
        (LINE, gb.OutlierMixture(0.5)),
        (LinearGaussian(2, 3, 0.3), StudentScore(0.4)),
        (glm(lambda m: dist.StudentT(4.0, m, 1.0)), gb.ScoreMatching()),
        (glm(lambda m: dist.Poisson(m.exp())), gb.DensityPower()),
    ],
)
def test_infinite_mass_is_said_once(model, loss):
    (message,) = (m for seed in range(3) for m in said(model, loss, [1.0], 1000, seed=seed))
    assert "infinite mass" in message


def test_the_missed_mass_of_a_cauchy_score():
    """The model is 100 times too thin beyond 3.9 sds."""
    outcome = LINE.outcome(LINE.prior.points(64), torch.zeros(1, 1))
    found = diagnostics.missed_mass(StudentScore(), outcome, 1)
    assert found == pytest.approx(2 * stats.cauchy.sf(3.9), abs=0.01)


def test_quadrature_warns_of_its_ceiling_and_its_window():
    rule = {"estimator": gb.Quadrature()}
    assert "too low" in said(gb.LinearRegression(prior_sd=100), BAYES, [4.0], **rule)[0]
    assert "WideProposal" in said(LINE, StudentScore(), [4.0], **rule)[0]
    for loss in (gb.NegativeLogLikelihood(0.05), gb.OutlierMixture(), gb.WeightedScoreMatching()):
        assert said(LINE, loss, GRID, **rule) == []


def test_a_subclass_of_the_estimator_is_called():
    class Doubled(gb.NestedMonteCarlo):
        def __init__(self):
            super().__init__(n_inner=100)

        def __call__(self, *arguments):
            eig = super().__call__(*arguments)
            return eig._replace(value=2 * eig.value)

    doubled = gb.bayesian_eig(LINE, [1.0], estimator=Doubled())
    assert torch.equal(doubled.value, 2 * gb.bayesian_eig(LINE, [1.0]).value)


def test_an_experiments_belief_carries_the_noise_that_it_has_learnt():
    x = np.linspace(-4, 4, 40)
    experiment = gb.Experiment(LINE)
    with pytest.warns(gb.NoiseWarning):
        experiment.tell(x, 0.5 * x + 4 * np.random.default_rng(0).normal(size=40))
    belief = experiment.belief
    spread = float((belief.theta @ torch.tensor([1.0, 4.0]).to(belief.theta)).var())
    for estimator in (None, gb.Quadrature()):
        eig = gb.bayesian_eig(LINE, [4.0], belief=belief, estimator=estimator)
        assert float(eig.value) == pytest.approx(math.log1p(spread / 3.3**2) / 2, abs=0.02)
    assert math.log1p(spread) / 2 > 0.25  # at the stated noise


def test_an_adaptive_loss_says_that_it_needs_a_mean():
    def family(mean):
        return dist.TransformedDistribution(dist.Normal(mean, 1.0), dist.SigmoidTransform())

    with pytest.raises(NotImplementedError, match="no mean and variance of a Transformed"):
        gb.gibbs_eig(glm(family), gb.WeightedScoreMatching(), [1.0])
