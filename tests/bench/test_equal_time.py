"""Pyro's estimators, as the benchmark sets them up, estimate the right thing."""

import itertools
import math
import time

import pytest
import torch

import gboed_core as gb
from gboed_core.bench import equal_time, pyro_eig
from gboed_core.bench.eig_problems import LinearGaussian, Logistic, TwoGroups

ADAM = {"rate": 0.1, "training": 0.9}
SETTINGS = {
    "VariationalEIG": {"n_outer": 4096},
    "nmc_eig": {"inner": 100},
    "marginal_eig": ADAM,
    "posterior_eig": ADAM,
    "vnmc_eig": ADAM | {"inner": 16},
}


@pytest.fixture
def clock(monkeypatch):
    """Each look at it takes one second, so the work done does not depend on the machine."""
    monkeypatch.setattr(time, "process_time", itertools.count().__next__)
    monkeypatch.setattr(pyro_eig, "ELEMENTS", 2**18)


@pytest.mark.usefixtures("clock")
@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.parametrize("model", [LinearGaussian(2, 3, 0.7), gb.Pharmacokinetics(), Logistic()])
def test_each_estimator_comes_near_the_exact_value(model, name):
    seconds = 100 if "rate" in SETTINGS[name] else 5
    run = equal_time.error(name, SETTINGS[name], model, (0.5, 1), seconds, seed=0)
    assert run["rmse"] < 0.15 * equal_time.exact(model, (0.5, 1)).min()


@pytest.mark.usefixtures("clock")
def test_estimates_are_averaged_until_another_would_pass_the_deadline():
    counter = itertools.count(1)
    assert pyro_eig.averaged(lambda: torch.tensor(next(counter)), deadline=5) == 3


def test_the_two_groups_have_their_closed_form():
    exact = TwoGroups(2, 10, (10, 2.5)).exact(gb.NegativeLogLikelihood(), [3])
    assert float(exact) == pytest.approx(math.log((1 + 3 * 100) * (1 + 7 * 6.25)) / 2)
