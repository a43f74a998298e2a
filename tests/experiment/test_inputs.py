"""What a value carries beside its digits is honoured, or refused with the experiment unchanged."""

import datetime
import json
import warnings
from collections import deque
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import gboed_core as gb
from gboed_core.io import labels

BAYES = gb.NegativeLogLikelihood()
MINUTES = pd.to_timedelta([30, 60], unit="min")
FIRST = pd.DataFrame({"temp": [20.0, 30.0], "ph": [5.0, 7.0]})
SAMPLES = Path(__file__).parents[1] / "data" / "experiments_format_2"
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Quantity(np.ndarray):
    """An array with a unit, as astropy and unyt make them."""

    unit = "min"


def line(**options):
    return gb.Experiment(gb.LinearRegression(), BAYES, **options)


def plane(space=None):
    return gb.CustomModel(
        {"a": dist.Normal(0.0, 1.0)},
        lambda x, a: dist.Normal(a * x[0] + x[1], 1.0),
        space or gb.Box([20, 5], [40, 9]),
    )


@pytest.mark.parametrize(
    ("values", "message"),
    [
        *[
            (x, "dates or durations.*model's unit")
            for x in (MINUTES, MINUTES.to_numpy(), pd.Series(MINUTES), MINUTES.to_frame())
        ],
        (list(MINUTES.to_numpy()), "dates or durations"),
        (pd.Series(MINUTES, dtype="category"), "dates or durations"),
        ([1.0, datetime.timedelta(hours=1)], "dates or durations"),
        (pd.Series(pd.date_range("2024-05-01", periods=2, tz="UTC")), "dates or durations"),
        (np.ma.array([1.0, 2.0], mask=[0, 1]), r"\[1\] .*masked"),
        ([1.0, np.ma.masked], r"\[1\] .*masked"),
        ([np.ma.array([1]), np.ma.array([2], mask=True)], r"\[1\] .*masked"),
        (deque([np.ma.array([1]), np.ma.array([2], mask=True)]), r"\[1\] .*masked"),
        (pd.Series([1, None], dtype="Int64"), r"\[1\] is blank"),
        (np.array([1, 2j]), "complex"),
        (torch.tensor([1, 2j]), "complex"),
        (np.ones(2).view(Quantity), "the unit 'min'"),
        (FIRST, r"has the columns \['temp', 'ph'\]"),
    ],
)
def test_meaning_that_a_cast_would_drop_is_refused(values, message):
    experiment = line()
    for name, call in [
        ("designs", lambda: experiment.tell(values, [1, 2])),
        ("outcomes", lambda: experiment.tell([1, 2], values)),
        ("designs", lambda: experiment.predict(values)),
        ("candidates", lambda: line(candidates=values)),
        ("designs", lambda: gb.bayesian_eig(experiment.model, values)),
    ]:
        with pytest.raises(ValueError, match=f"{name}.*{message}"):
            call()
    assert experiment.history.empty and experiment.design_names is None


def test_settings_are_checked_in_the_same_way():
    for make in (
        lambda: gb.Box(0, np.timedelta64(2, "h")),
        lambda: gb.Candidates(MINUTES),
        lambda: gb.Pharmacokinetics(bounds=(0, MINUTES[1])),
    ):
        with pytest.raises(ValueError, match="durations"):
            make()
    with pytest.raises(ValueError, match="sigma must be a finite number"):
        gb.LinearRegression(sigma=np.timedelta64(1, "ns"))
    with pytest.raises(ValueError, match="put it in the order"):
        gb.Pharmacokinetics(prior_mean=pd.Series({"log_ke": -2, "log_ka": 0, "log_V": 3}))
    belief = gb.Gaussian(pd.Series({"a": 0, "b": 1}), pd.Series({"b": 3, "a": 2}))
    assert belief.sd.tolist() == [2, 3]


@pytest.mark.parametrize(
    "later",
    [
        pd.DataFrame({"ph": [6], "temp": [25]}),
        pd.DataFrame({"pH ": [6], "Temp": [25]}),
        pd.Series({"ph": 6, "temp": 25}),
        {"ph": 6, "temp": 25},
        [{"ph": 6, "temp": 25}],
        np.array([(6, 25)], dtype=[("ph", float), ("temp", float)]),
        next(pd.DataFrame({"ph": [6], "temp": [25]}).itertuples(index=False)),
        [25, 6],
    ],
)
def test_columns_are_matched_by_name_after_loading(later):
    """The sample is FIRST, told to `plane()` with the outcomes 5 and 7."""
    experiment = gb.Experiment.load(SAMPLES / "named.json", model=plane())
    assert experiment.design_names == ("temp", "ph")
    experiment.tell(later, 6.0)
    assert experiment.history.iloc[:, :2].to_numpy().tolist() == [[20, 5], [30, 7], [25, 6]]


def test_the_first_table_fixes_the_names(tmp_path):
    experiment = gb.Experiment(plane(), BAYES)
    experiment.tell(FIRST, [5, 7])
    assert experiment.predict(FIRST[["ph", "temp"]]).equals(experiment.predict(FIRST.to_numpy()))
    with pytest.raises(ValueError, match=r"columns \['temp', 'salt'\], but \['temp', 'ph'\]"):
        experiment.tell({"temp": 25, "salt": 6}, 6)
    for sideways in (FIRST.T, [FIRST.temp, FIRST.ph]):
        with pytest.raises(ValueError, match="as its rows: make them its columns"):
            experiment.tell(sideways, [5, 7])
    experiment.tell(experiment.history[["design_2", "design_1"]], experiment.history.outcome)
    assert experiment.history.design_1.tolist() == [20, 30, 20, 30]
    experiment.save(tmp_path / "saved.json")
    assert json.loads((tmp_path / "saved.json").read_text())["design_names"] == ["temp", "ph"]
    swapped = plane(gb.Box({"ph": 20, "temp": 5}, [40, 9]))
    with pytest.raises(ValueError, match="coordinates were"):
        gb.Experiment.load(tmp_path / "saved.json", model=swapped)


def test_a_design_space_gives_the_names():
    box = gb.Box({"temp": 20, "ph": 5}, {"ph": 9, "temp": 40})
    assert box.high.tolist() == [40, 9]
    for model in (plane(box), plane(gb.Candidates(FIRST))):
        experiment = gb.Experiment(model, BAYES, candidates=FIRST[["ph", "temp"]])
        assert experiment.ask().tolist() == [30, 7]
        designs, exact = ({"ph": 5, "temp": 20}, [20, 5]), gb.Quadrature()
        by_name, by_place = (gb.bayesian_eig(model, x, estimator=exact) for x in designs)
        assert by_name.value == by_place.value


def test_predictions_are_indexed_by_the_names_of_a_box():
    experiment = gb.Experiment(plane(gb.Box({"temp": 20, "ph": 5}, [40, 9])))
    predicted = experiment.predict(FIRST[["ph", "temp"]])
    assert predicted.index.to_frame().to_dict("list") == {"temp": [20, 30], "ph": [5, 7]}
    assert experiment.predict(predicted.index).equals(predicted)
    clashing = gb.Experiment(plane(gb.Box({"mean": 20, "ph": 5}, [40, 9])))
    assert clashing.predict([20, 5]).index.names == ["design_1", "design_2"]


def test_columns_told_the_other_way_round_give_a_warning():
    data, experiment = pd.DataFrame({"x": [1.0, 2.0], "y": [1.5, 2.5]}, ["a", "b"]), line()
    experiment.tell(data.x, data.y)
    experiment.tell(data.loc["a", ["x"]], data.y["a"])
    experiment.tell(experiment.history.design, experiment.history.outcome)
    with pytest.warns(UserWarning, match="is the column") as caught:
        experiment.tell(data.y, data.x)
    assert [str(each.message).split(":")[0] for each in caught] == [
        "designs is the column 'y', but was 'x' before",
        "outcomes is the column 'x', but was 'y' before",
    ]


def test_a_told_value_is_converted_once():
    class Counted:
        casts = 0

        def __array__(self, dtype=None, copy=None):
            self.casts += 1
            return np.array([1.0, 2.0])

    designs, outcomes = Counted(), Counted()
    line().tell(designs, {"y": outcomes})
    assert designs.casts == outcomes.casts == 1


def test_outcomes_that_are_matrices():
    matrices = np.arange(8.0).reshape(2, 2, 2)
    for given in (matrices, matrices.reshape(2, 4), pd.DataFrame(matrices.reshape(4, 2))):
        told = labels.convert("outcomes", given, (2, 2), None)
        assert told.values.tolist() == matrices.tolist() and told.row_index is None
    with pytest.raises(ValueError, match=r"outcomes must have shape \(n, 4\), not \(2, 3\)"):
        labels.convert("outcomes", np.ones((2, 3)), (2, 2), None)


def test_indexes_that_disagree_are_refused():
    data, experiment = pd.DataFrame({"x": [3.0, 1.0, 2.0], "y": [30.0, 10.0, 20.0]}), line()
    with pytest.raises(ValueError, match="different indexes"):
        experiment.tell(data.x.sort_values(), data.y)
    with pytest.raises(ValueError, match="holds the designs in another order"):
        experiment.tell([1, 2, 3], data.set_index("x").y)
    experiment.tell(data.x[1:], data.y[1:])
    assert experiment.history.outcome.tolist() == [10, 20]


@pytest.mark.parametrize("told", [20 / 3, 6.667, 6.666, 6.67, 6.7, np.float32(20 / 3)])
def test_a_rounded_candidate_counts_as_used(told):
    experiment = line(candidates=[0, 1, 20 / 3], repeats=False)
    experiment.tell(told, 1.0)
    assert sorted(experiment.ask(2)) == [0, 1]


def test_a_design_that_may_be_a_candidate_gives_a_warning():
    experiment = line(candidates=[0, 1, 20 / 3], repeats=False)
    experiment.tell(5, 1.0)
    with pytest.warns(UserWarning, match="No candidate counts as used"):
        experiment.tell(7, 1.0)
    assert len(experiment.ask(3)) == 3


def scaled(prior, designs=(0, 1, 2)):
    return gb.CustomModel({"a": prior}, lambda x, a: dist.Normal(a * x, 1.0), designs)


def test_a_pair_reads_as_a_range():
    with pytest.warns(UserWarning, match=r"gb\.Box") as caught:
        scaled(dist.Normal(0.0, 1.0), (0, 10))
        line(candidates=(0, 10))
    assert [each.filename for each in caught] == [__file__] * 2
    assert scaled(dist.Normal(0.0, 1.0), [0, 10]).space.designs.tolist() == [[0], [10]]


def test_a_parameter_with_the_name_of_the_design():
    with pytest.raises(TypeError, match="'x' names both a parameter and"):
        gb.CustomModel({"x": dist.Normal(0.0, 1.0)}, lambda x: dist.Normal(x, 1.0), gb.Box(0, 1))


def test_there_is_no_drug_before_the_dose():
    assert gb.Experiment(gb.Pharmacokinetics()).predict([-0.5, 0])["mean"].tolist() == [0, 0]


def test_a_prior_that_float32_has_rounded():
    def program(x):
        pyro.sample("y", dist.Normal(pyro.sample("a", dist.Normal(10_000_000.4, 0.1)), 1.0))

    for make in (
        lambda: scaled(dist.Normal(10_000_000.4, 0.1)),
        lambda: gb.PyroModel(program, [1]),
    ):
        with pytest.warns(UserWarning, match="'a' is too narrow for float32"):
            make()
    exact = scaled(dist.Normal(torch.tensor(10_000_000.4, dtype=torch.float64), 0.1))
    assert gb.Experiment(exact, BAYES).posterior["mean"].a == pytest.approx(10_000_000.4, abs=0.01)


def test_a_delta_site_is_a_formula():
    def fit(record):
        def program(x):
            k = record(pyro.sample("log_k", dist.Normal(0.0, 1.0)).exp())
            pyro.sample("y", dist.Normal(k * x, 0.1))

        experiment = gb.Experiment(gb.PyroModel(program, gb.Box(0, 2)), BAYES)
        experiment.tell([1, 2], [2, 4])
        return experiment.posterior

    delta = fit(lambda k: pyro.sample("k", dist.Delta(k)))
    assert delta.equals(fit(lambda k: pyro.deterministic("k", k)))
    assert delta["mean"].log_k == pytest.approx(np.log(2), abs=0.01)


def normal(name, mean=0.0, **options):
    return pyro.sample(name, dist.Normal(mean, 1.0), **options)


def per_observation(x):
    with pyro.plate("data", len(x)):
        normal("y", normal("effect") + x)


@pytest.mark.parametrize(
    ("program", "plated", "message"),
    [
        (lambda x: normal("y", normal("a") + normal("a") * x), False, "'a' is used twice"),
        (lambda x: normal("y", normal("y", normal("a"))), False, "'y' is used twice"),
        (lambda x: normal("b", normal("y", normal("a"))), False, "'b' depends on the outcome"),
        (lambda x: (normal("y", normal("a")), pyro.factor("f", x)), False, "'f' is observed"),
        (lambda x: pyro.sample("y", dist.Delta(normal("a"))), False, "needs noise"),
        (lambda x: normal("y", normal("a") + np.random.rand()), False, "another answer each time"),
        (per_observation, True, "'effect' has a value for each observation"),
        (lambda x: normal("y", normal("a") * (x - x.mean())), True, "depends on the other designs"),
    ],
)
def test_programs_that_cannot_be_represented(program, plated, message):
    with warnings.catch_warnings(), pytest.raises(ValueError, match=message):
        warnings.simplefilter("ignore")
        gb.PyroModel(program, gb.Box(0, 2), plated=plated)
