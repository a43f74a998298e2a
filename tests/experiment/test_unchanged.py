"""A model whose function reads something that later changes."""

import gc
import warnings

import numpy as np
import pyro
import pytest
import torch
from matplotlib import pyplot
from scipy import stats
from torch.distributions import Normal

import gboed_core as gb
from gboed_core.experiment import unchanged
from gboed_core.experiment.unchanged import ModelChangedWarning


def curve(values):
    return gb.CurveModel(lambda x, a: a * x * values[0], {"a": stats.norm()}, gb.Box(0, 1), 0.1)


def custom(values):
    return gb.CustomModel({"a": Normal(0.0, 1)}, lambda x, a: Normal(a * x, values[0]), [0, 1])


def table(values):
    """The design is a row number, and only one row of many will change."""

    def function(row, a):
        return a * np.where(row == 137, values[0], 1)

    return gb.CurveModel(function, {"a": stats.norm()}, np.arange(300), 0.1)


def pyro_prior(values):
    def program(x):
        a = pyro.sample("a", pyro.distributions.Normal(float(values[0]), 1.0))
        pyro.sample("y", pyro.distributions.Poisson(torch.exp(a * x)))

    return gb.PyroModel(program, gb.Box(0, 1))


@pytest.mark.parametrize("make", [curve, custom, table, pyro_prior])
def test_an_edited_array_is_reported_until_it_is_put_back(make):
    values = np.ones(1)
    experiment = gb.Experiment(make(values))
    before = experiment.predict(1)
    values[0] = 1.02
    with pytest.warns(ModelChangedWarning, match="no longer gives the answers") as caught:
        experiment.predict(1)
    assert caught[0].filename == __file__
    values[0] = 1
    with warnings.catch_warnings(action="error"):
        assert experiment.predict(1).equals(before)


def test_every_use_of_an_experiment_from_a_loop_is_reported():
    experiments = []
    for dose in (1, 4):
        function = lambda x, a: dose * a * x  # noqa: B023, E731
        experiments.append(gb.Experiment(gb.CurveModel(function, {"a": stats.norm()}, [1, 2], 1)))
    first, last = experiments
    for use in (
        first.ask,
        first.draws,
        first.draws_for_arviz,
        first.expected_information,
        first.plot_eig,
        first.plot_fit,
        first.plot_posterior,
        lambda: first.derived("a"),
        lambda: first.posterior,
        lambda: gb.Experiment(first.model),
    ):
        with warnings.catch_warnings(action="error"), pytest.raises(ModelChangedWarning):
            use()
    with warnings.catch_warnings(action="error"):
        last.predict(1)
    pyplot.close("all")


def test_the_record_goes_with_its_model():
    key = id(gb.Experiment(curve([1])).model)
    gc.collect()
    assert key not in unchanged._first
