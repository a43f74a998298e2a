"""A saved experiment resumes exactly, or is refused and left as it was."""

import json
import os
import re
from dataclasses import dataclass, is_dataclass
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Gamma, Laplace, Normal

import gboed_core as gb
from gboed_core.experiment import saving
from gboed_core.models import Model

pytestmark = pytest.mark.filterwarnings("ignore::gboed_core.DiscountWarning")
SAMPLES = Path(__file__).parents[1] / "data" / "experiments_format_1"


@dataclass(frozen=True)
class Huber(gb.Loss):
    delta: float = 1.0

    def __call__(self, outcome, y):
        z = ((y - outcome.mean) / outcome.stddev).abs()
        return torch.where(z < self.delta, z * z / 2, self.delta * (z - self.delta / 2))


def decay(shape=2.0, noise=Normal, high=5, name="rate"):
    return gb.CustomModel(
        {name: Gamma(shape, 2.0)},
        lambda time, **rate: noise((-rate[name] * time).exp(), 0.125),
        gb.Box(0, high),
    )


@pytest.fixture
def path(tmp_path):
    experiment = gb.Experiment(gb.LinearRegression(), gb.NegativeLogLikelihood())
    experiment.tell([1.0, 2.0], [3.25, 4.0])
    experiment.save(tmp_path / "my run.json")
    return tmp_path / "my run.json"


def assert_same(first, second):
    assert first.history.equals(second.history)
    assert first.posterior.equals(second.posterior)
    assert np.array_equal(first.ask(), second.ask())


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(
    model=st.sampled_from(
        [
            gb.LinearRegression(0.7, np.array([1, -1]), torch.tensor(1.1), [0.1, 0.7]),
            gb.Pharmacokinetics(dose=30),
            gb.LocationFinding(dim=2, sources=1),
        ]
    ),
    loss=st.sampled_from(
        [None, gb.ScoreMatching(0.2), gb.WeightedScoreMatching(c=gb.ExponentialDecay())]
    ),
    seed=st.integers(0, 2**64),
    outcomes=st.lists(st.floats(-1, 3), max_size=2),
    listed=st.booleans(),
)
def test_resuming_is_the_same_as_going_on(tmp_path_factory, model, loss, seed, outcomes, listed):
    path = tmp_path_factory.getbasetemp() / "resumed.json"
    options = {"candidates": model.space.grid(4), "repeats": False} if listed else {}
    original = gb.Experiment(model, loss, seed, **options)
    for outcome in outcomes:
        original.tell(original.ask(), outcome)
    original.save(path)
    resumed, design = gb.Experiment.load(path), original.ask()
    assert_same(original, resumed)
    for experiment in (original, resumed):
        experiment.tell(design, 1.0)
    assert_same(original, resumed)


def test_a_design_on_the_boundary_is_told_back(path):
    experiment = gb.Experiment(gb.LinearRegression(bounds=(0.1, 0.7)))
    design = experiment.ask()
    experiment.save(path)
    resumed = gb.Experiment.load(path)
    resumed.tell(design, 1.0)
    assert resumed.history["design"].tolist() == [0.7]


def test_your_own_model_and_loss_are_given_again_and_checked(path):
    original = gb.Experiment(decay(), Huber())
    original.tell([1, 2], [0.4, 0.1])
    original.save(path)
    assert_same(original, gb.Experiment.load(path, model=decay(), loss=Huber()))
    for model, loss, message in [
        (None, Huber(), "your own CustomModel: give it again, as model="),
        (decay(), None, "your own Huber: give it again, as loss="),
        (decay(name="k"), Huber(), "another model.*parameters"),
        (decay(high=6), Huber(), "another model.*design space"),
        (decay(shape=2.01), Huber(), "another model.*prior"),
        (decay(noise=Laplace), Huber(), "another model.*likelihood"),
        (decay(), Huber(delta=2.0), "another loss"),
        (gb.LinearRegression(), Huber(), "your own CustomModel"),
        (decay(), gb.NegativeLogLikelihood(), "your own Huber"),
    ]:
        with pytest.raises(ValueError, match=message):
            gb.Experiment.load(path, model=model, loss=loss)


def test_your_own_schedule_is_checked(path):
    def loss(rate):
        return gb.WeightedScoreMatching(c=lambda step: 1 + rate ** (step - 1))

    original = gb.Experiment(gb.LinearRegression(), loss(0.5))
    original.save(path)
    assert_same(original, gb.Experiment.load(path, loss=loss(0.5)))
    with pytest.raises(ValueError, match="another loss"):
        gb.Experiment.load(path, loss=loss(0.6))


def test_a_built_in_model_that_is_given_must_match(path):
    assert len(gb.Experiment.load(path, model=gb.LinearRegression(sigma=1)).history) == 2
    with pytest.raises(ValueError, match=r"another model: LinearRegression\(sigma=1.0"):
        gb.Experiment.load(path, model=gb.LinearRegression(sigma=2))
    with pytest.raises(ValueError, match="another loss"):
        gb.Experiment.load(path, loss=Huber())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: text.replace("3.25", "32.5"), "checksum does not match"),
        (lambda text: re.sub(r'"version": \d', '"version": 5', text), "version 5.*upgrade gboed"),
        (lambda text: '{"cells": []}', "not a saved experiment"),
    ],
)
def test_a_bad_file_is_refused_and_left_alone(path, change, message):
    text = change(path.read_text())
    path.write_text(text)
    with pytest.raises(ValueError, match=f"my run.json: .*{message}"):
        gb.Experiment.load(path)
    assert path.read_text() == text


def test_a_changed_byte_never_gives_another_experiment(path):
    content, rng = path.read_bytes(), np.random.default_rng(0)
    for _ in range(300):
        changed = bytearray(content)
        changed[rng.integers(len(content))] = rng.choice(list(b'0123456789-.e[]"x\xff'))
        path.write_bytes(changed)
        try:
            gb.Experiment.load(path)
        except ValueError as error:
            assert "my run.json" in str(error)
        else:
            assert json.loads(changed) == json.loads(content)


def test_an_editors_layout_and_encoding_do_no_harm(path):
    original, record = gb.Experiment.load(path), json.loads(path.read_text())
    path.write_text(json.dumps(record, indent=4), encoding="utf-8-sig", newline="\r\n")
    assert_same(original, gb.Experiment.load(path))


def test_a_failed_save_keeps_the_old_file(path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left.*my run\.json"):
        gb.Experiment(gb.Pharmacokinetics()).save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_every_public_model_and_loss_can_be_rebuilt():
    classes = [x for x in map(vars(gb).get, gb.__all__) if isinstance(x, type) and is_dataclass(x)]
    kinds = {x for x in classes if issubclass(x, Model | gb.Loss)} - {gb.Loss}
    assert gb.LinearRegression in kinds
    assert kinds <= set(saving._BUILT_IN.values())


@pytest.mark.parametrize(
    ("name", "given", "outcomes", "suggested"),
    [
        ("recommended", {}, [6.1, 8.4, 39.0], lambda design: design in (2, 24)),
        ("conjugate", {}, [3.25, 4.0], lambda design: design == -4),
        ("own_model", {"model": decay(), "loss": Huber()}, [0.5, 0.25], lambda x: 0.5 < x < 3),
    ],
)
def test_files_of_format_1_open_whole_and_go_on(name, given, outcomes, suggested):
    record = json.loads((SAMPLES / f"{name}.json").read_text())
    experiment = gb.Experiment.load(SAMPLES / f"{name}.json", **given)
    assert experiment.history.outcome.tolist() == outcomes
    assert experiment.history.weight.tolist() == record["weights"]
    kept = record["belief"].get("particles") or [record["belief"]["mean"]]
    np.testing.assert_allclose(experiment.belief.points(1024).mean(0), np.mean(kept, 0))
    assert suggested(experiment.ask())
    experiment.tell(experiment.ask(), 1.0)
    assert len(experiment.history) == len(outcomes) + 1


def test_a_file_of_format_1_keeps_its_belief_and_then_learns_the_noise(tmp_path):
    kept = json.loads((SAMPLES / "recommended.json").read_text())["belief"]["particles"]
    gb.Experiment.load(SAMPLES / "recommended.json").save(tmp_path / "again.json")
    experiment = gb.Experiment.load(tmp_path / "again.json")
    assert experiment.belief.theta.tolist() == kept and (experiment.noise == 1).all()
    experiment.tell(12, 5.0)
    fresh = gb.Experiment(experiment.model, seed=5)
    fresh.tell(experiment.history.design, experiment.history.outcome)
    ends = ["lower", "upper"]
    np.testing.assert_allclose(experiment.posterior[ends], fresh.posterior[ends], rtol=0.15)
    assert experiment.noise.upper > 1


@pytest.mark.filterwarnings("ignore::gboed_core.NoiseWarning")
def test_a_fit_by_an_earlier_method_is_kept_and_then_made_afresh(tmp_path):
    old = gb.Experiment.load(SAMPLES.with_name("experiments_format_2") / "noisy.json")
    old.save(tmp_path / "again.json")
    again = gb.Experiment.load(tmp_path / "again.json")
    assert again.belief.outdated and again.posterior.equals(old.posterior)
    again.tell(1.0, again.predict(1.0)["mean"].to_numpy())
    again.save(tmp_path / "again.json")
    assert not gb.Experiment.load(tmp_path / "again.json").belief.outdated


def test_a_file_of_format_2_keeps_the_noise_that_was_learnt():
    """Its 24 readings of 0.5 + 0.75 x scatter three times as much as the model says."""
    path = SAMPLES.with_name("experiments_format_2") / "noisy.json"
    experiment, record = gb.Experiment.load(path), json.loads(path.read_text())
    assert experiment.belief.theta.tolist() == record["belief"]["particles"]
    assert experiment.belief.noise.tolist() == record["belief"]["noise"]
    assert experiment.noise.lower < 3 < experiment.noise.upper and experiment.converged
    with pytest.warns(gb.NoiseWarning):
        experiment.tell(experiment.ask(), 0.0)
    assert len(experiment.history) == 25
