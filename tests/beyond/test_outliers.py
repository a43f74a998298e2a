"""The prior over the rate of outliers, and which observations the default method sets aside."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as dist

import gboed_core as gb
from gboed_core.beyond.recommended import OUTLIER_LOSS

NORMAL, COUNT = (
    dist.Normal(torch.tensor(1.0).double(), 2.0),
    dist.Poisson(torch.tensor(3.0).double()),
)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_without_a_rate_prior_the_cases_are_the_released_ones():
    loss = gb.UnknownOutliers(rate=0.12)
    sided = [(0.5, 0, 0), (0.05, 0.06, 0), (0.225, 0.26, -1), (0.225, 0.26, 1)]
    np.testing.assert_allclose(loss.options(NORMAL), sided)
    plain = [(0.7, 0, 0), (0.2, 0.0075, 0), (0.08, 0.0375, 0), (0.02, 0.225, 0)]
    np.testing.assert_allclose(loss.options(COUNT), plain)


@pytest.mark.parametrize(
    ("outcome", "y"), [(NORMAL, np.sinh(np.linspace(-14, 14, 40001))), (COUNT, np.arange(2e4))]
)
def test_the_default_cases_are_densities_whose_average_is_the_loss(outcome, y):
    densities = OUTLIER_LOSS.each(outcome, torch.tensor(y)).exp().numpy()
    mass = densities.sum(1) if outcome is COUNT else np.trapezoid(densities, y)
    np.testing.assert_allclose(mass, 1, atol=3e-3)
    average = [case.probability for case in OUTLIER_LOSS.options(outcome)] @ densities
    np.testing.assert_allclose(OUTLIER_LOSS(outcome, torch.tensor(y)), -np.log(average))


@pytest.mark.parametrize(
    "given",
    [
        {"rate_prior": []},
        {"rate_prior": [(0.5, 0.1)]},
        {"rate_prior": (0.5, 0.1, True)},
        {"rate_prior": [(0.5, 0.1, -1)]},
        {"rate_prior": [(0.5, 10, True)]},
        {"rate_prior": [(0.7, 0.1, True), (0.3, 0.2, False)]},
        {"rate_prior": [(0.5, 0.1, True)], "rate": 0.3},
    ],
    ids=str,
)
def test_a_bad_rate_prior_is_refused(given):
    with pytest.raises(ValueError, match="rate_prior"):
        gb.UnknownOutliers(**given)


@pytest.mark.parametrize("loss", [OUTLIER_LOSS, gb.UnknownOutliers()], ids=["given", "released"])
def test_a_saved_experiment_keeps_its_cases(loss, tmp_path):
    gb.Experiment(gb.LinearRegression(), loss).save(tmp_path / "saved.json")
    assert gb.Experiment.load(tmp_path / "saved.json").loss == loss


def weights(errors):
    """Of 100 observations of a mean, whose noise sd is a parameter."""
    prior = {"mean": dist.Normal(0.0, 10.0), "sd": dist.LogNormal(0.0, 2.0)}
    experiment = gb.Experiment(
        gb.CustomModel(prior, lambda x, mean, sd: dist.Normal(mean, sd), [0])
    )
    experiment.tell(0 * errors, errors)
    return experiment.history.weight.to_numpy()


LEVELS = (np.arange(100) + 0.5) / 100


def test_one_gross_outlier_does_not_take_the_tails_with_it():
    clean = stats.norm.ppf(LEVELS)
    assert weights(clean).min() > 0.95
    found = weights(np.append(clean, 40))
    assert found[-1] < 0.01 and found[:-1].min() > 0.7


@pytest.mark.parametrize(
    "errors",
    [
        stats.gamma.ppf(LEVELS, 3),
        stats.lognorm.ppf(LEVELS, 0.5),
        stats.norm.ppf(LEVELS) * np.geomspace(1, 4, 100)[np.arange(100) * 37 % 100],
    ],
    ids=["gamma", "log-normal", "unequal"],
)
def test_skewed_or_unequal_noise_is_not_taken_for_many_outliers(errors):
    assert (weights(errors) < 0.5).mean() < 0.1
