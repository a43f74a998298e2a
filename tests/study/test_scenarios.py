"""Each fault gives the distribution that it states, by SciPy's account."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as dist

import gboed_core as gb
from gboed_core.paper.scenarios import World
from gboed_core.paper.simulate import score
from gboed_core.randomness import Random

LINE = gb.LinearRegression(sigma=2.0)
AT = torch.tensor([3.0], dtype=torch.float64)


def world(*faults, model=LINE, truth={"intercept": 4, "slope": 2}):  # noqa: B006
    return gb.Scenario(*faults, truth=truth).worlds(model, 0)(0)


def observed(world, n=600):
    recorded = []
    for k in range(n):
        recorded.append(world.observe(AT, Random(k), recorded))
    return torch.stack(recorded).numpy()


@pytest.mark.parametrize(
    ("faults", "expected"),
    [
        ([gb.ScaledNoise(3)], stats.norm(10, 6)),
        ([gb.ProportionalNoise(0.5)], stats.norm(10, math.hypot(2, 5))),
        ([gb.StudentNoise(1.5)], stats.t(1.5, 10, 2)),
        ([gb.WrongMean(lambda x, mean: mean + x**2)], stats.norm(19, 2)),
        ([gb.StudentNoise(2), gb.ScaledNoise(2)], stats.t(2, 10, 4)),
    ],
)
def test_a_changed_distribution_gives_both_the_data_and_the_test_outcomes(faults, expected):
    clean = world(*faults).clean(AT[None], 5000, Random(0))[0].numpy()
    assert stats.kstest(clean, expected.cdf).pvalue > 1e-3
    assert stats.kstest(clean, stats.norm(10, 2).cdf).pvalue < 1e-9
    assert stats.kstest(observed(world(*faults)), expected.cdf).pvalue > 1e-3


@pytest.mark.parametrize(("side", "up"), [("down", 0), ("up", 1), ("both", 0.5)])
def test_outliers_have_their_rate_size_and_side(side, up):
    shift = (observed(world(gb.Outliers(0.3, (3, 5), side))) - observed(world())) / 2
    struck = shift[shift != 0]
    assert stats.binomtest(len(struck), 600, 0.3).pvalue > 1e-3
    assert stats.kstest(abs(struck), stats.uniform(3, 2).cdf).pvalue > 1e-3
    assert (struck > 0).mean() == pytest.approx(up, abs=0.12 * (side == "both"))
    fewer = observed(world(gb.Outliers(0.1, (3, 5), side))) != observed(world())
    assert fewer.any() and (shift[fewer] != 0).all()


def custom(likelihood):
    return gb.CustomModel({"a": dist.Normal(0.0, 1.0)}, likelihood, gb.Box(1, 5))


def test_outliers_stay_among_the_possible_outcomes():
    def pair(likelihood, side):
        given = {"model": custom(likelihood), "truth": {"a": 0}}
        return (observed(world(gb.Outliers(rate, (4, 4), side), **given), 20) for rate in (1, 0))

    spoiled, clean = pair(lambda x, a: dist.LogNormal(a, 0.5), "down")
    np.testing.assert_allclose(spoiled, clean * math.exp(-2))
    assert set(next(pair(lambda x, a: dist.Binomial(6, logits=a), "up"))) <= {5, 6}
    assert set(next(pair(lambda x, a: dist.Poisson(a.exp()), "down"))) <= {0, 1}


def test_stuck_and_flipped_outcomes_and_a_function():
    assert (np.diff(observed(world(gb.StuckSensor(0.4)))) == 0).mean() == pytest.approx(
        0.4, abs=0.07
    )
    assert observed(world(lambda y, design, rng: min(y, design))).max() == 3
    certain = custom(lambda x, a: dist.Categorical(logits=torch.stack([a + 50, a, a])))
    counts = np.bincount(
        observed(world(gb.FlippedOutcomes(0.5), model=certain, truth={"a": 0}), 200)
    )
    assert stats.chisquare(counts, [100, 50, 50]).pvalue > 1e-3


def test_a_truth_is_given_in_the_parameters_own_units():
    truth = {"k_a": 1.5, "k_e": 1e-9, "volume": 4000}
    found = world(model=gb.Pharmacokinetics(), truth=truth).theta
    np.testing.assert_allclose(found, np.log([*truth.values()]), rtol=1e-6)
    prior = {"a": stats.uniform(0, 1e-8), "b": stats.norm(5e6, 1e6)}
    curve = gb.CurveModel(lambda t, a, b: a * t * 1e14 + b, prior, gb.Box(0, 5), noise=1.0)
    mean = world(model=curve, truth={"a": 7e-9, "b": 0}).truth(AT[None]).mean
    assert float(mean) == pytest.approx(2.1e6)
    with pytest.raises(ValueError, match="outside the values that the prior allows"):
        world(model=curve, truth={"a": 2e-8, "b": 0})


def test_a_world_of_the_papers_has_the_noise_of_its_true_model():
    class Heavy(gb.LinearRegression):
        def outcome(self, theta, designs):
            return dist.StudentT(4.0, super().outcome(theta, designs).loc, 1.0)

    heavy = World(gb.LinearRegression(), Heavy(), (0.0, 0.0))
    assert stats.kstest(heavy.clean(AT[None], 20_000, Random(0))[0], stats.t(4).cdf).pvalue > 1e-3
    nll = score(heavy, gb.Gaussian([0, 0], 1e-6), Random(0))["nll"]
    assert nll == pytest.approx(math.log(2 * math.pi) / 2 + stats.t(4).var() / 2, rel=0.05)
