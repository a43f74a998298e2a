"""Experiments in threads, which share torch's generator, Pyro's handlers and warnings filters."""

import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import gboed_core as gb
from gboed_core.experiment.models.calls import quietly

BOX = gb.Box(0, 2)


def counts():
    prior = {"rate": dist.LogNormal(2.0, 0.5)}
    return gb.CustomModel(prior, lambda t, rate: dist.Poisson(rate * (1 + t)), BOX)


def program(t):
    rate = pyro.sample("rate", dist.Gamma(8.0, 1.0))
    pyro.sample("y", dist.Poisson(rate * (1 + t)))


def curve():
    return gb.CurveModel(lambda t, rate: rate * (1 + t), {"rate": stats.gamma(8)}, BOX, 3.0)


MODELS = [counts, lambda: gb.PyroModel(program, BOX), curve, lambda: gb.PyroModel(program, BOX)]


def study(seed):
    experiment = gb.Experiment(MODELS[seed](), seed=seed)
    experiment.tell([0, 1, 2], [7, 18, 23])
    return experiment.ask(), *experiment.predict([0.5, 1.5]).to_numpy().flat


def shared_state():
    try:
        dist.Normal(0.0, -1.0)
        validates = False
    except ValueError:
        validates = True
    settings = [*warnings.filters], warnings.showwarning, np.geterr()
    return validates, torch.get_rng_state().tolist(), pyro.poutine.runtime.am_i_wrapped(), settings


@pytest.fixture
def frequent_switches():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    yield
    sys.setswitchinterval(interval)


def test_each_thread_gets_the_results_that_it_gets_alone(frequent_switches):
    alone, before = [*map(study, range(len(MODELS)))], shared_state()
    with ThreadPoolExecutor(len(MODELS)) as pool:
        together = [*pool.map(study, range(len(MODELS)))]
    assert together == alone and shared_state() == before


@pytest.mark.parametrize("validation", [True, False])
def test_validation_is_left_as_it_was(validation):
    with pyro.validation_enabled(validation):
        gb.Experiment(counts()).predict(1)
        assert shared_state()[0] == validation


@pytest.mark.filterwarnings("error")
def test_a_call_of_a_function_hides_its_own_warnings_and_not_those_of_another_thread():
    inside, done = threading.Event(), threading.Event()

    def call():
        with quietly():
            warnings.warn("from the function", stacklevel=1)
            inside.set()
            done.wait(60)

    with pytest.warns(gb.NoiseWarning) as caught, ThreadPoolExecutor(1) as pool:
        pool.submit(call)
        inside.wait(60)
        warnings.warn(gb.NoiseWarning("from another experiment"), stacklevel=1)
        done.set()
    assert len(caught) == 1
