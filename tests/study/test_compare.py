"""`compare` against closed forms, and on models, names and outcomes of every kind."""

import math
from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pytest
import torch
from scipy import stats
from torch import distributions as dist

import gboed_core as gb

BAYES, LINE = gb.NegativeLogLikelihood(), gb.LinearRegression()
DESIGNS = [-4.0, 4.0, 1.0]
FIXED = gb.Method(BAYES, DESIGNS)
QUICK = {"inference": gb.SMC(256, check=False), "search": gb.GridSearch(5)}


def test_bayes_rule_on_a_line_has_its_closed_forms(compare):
    options = {"replications": 200, "contrastive_draws": 3000, "test_designs": [2.0]}
    results = compare(LINE, {"fixed": FIXED, "none": "prior only"}, **options)
    found = results.summary().set_index(["method", "metric"])
    x = np.array([[1, xi] for xi in DESIGNS])
    covariance = np.linalg.inv(np.eye(2) + x.T @ x)
    variance, information = 1 + [1, 2] @ covariance @ [1, 2], -np.linalg.slogdet(covariance)[1] / 2
    expected = {
        ("fixed", "nll"): stats.norm(0, variance**0.5).entropy(),
        ("none", "nll"): stats.norm(0, 6**0.5).entropy(),
        ("fixed", "spce"): information,
        ("fixed", "snmc"): information,
        ("fixed", "coverage"): 0.9,
        ("fixed", "parameter_coverage"): 0.9,
        ("none", "spce"): 0,
    }
    for key, value in expected.items():
        assert found.loc[key, "mean"] == pytest.approx(value, abs=3.5 * found.loc[key, "se"]), key
    fixed = results.runs.query("method == 'fixed'")
    assert (fixed["parameter_error"] ** 2).mean() == pytest.approx(covariance.trace() / 2, rel=0.3)
    assert (fixed["spce"] <= math.log(3001)).all()

    y = results.steps.query("method == 'fixed' and replication == 7")["outcome"]
    last = results.parameters.query("method == 'fixed' and replication == 7 and step == 3")
    np.testing.assert_allclose(last["mean"], covariance @ x.T @ y.to_numpy(), atol=0.01)
    np.testing.assert_allclose(last["sd"], covariance.diagonal() ** 0.5, rtol=0.02)


def test_a_posterior_that_is_too_confident_is_seen(compare):
    methods = {"Bayes": FIXED, "ten times": gb.Method(gb.NegativeLogLikelihood(10), DESIGNS)}
    results = compare(LINE, methods, replications=30)
    (row,) = results.differences(metrics="parameter_coverage").itertuples()
    assert row.upper < -0.2
    pair = [each["parameter_coverage"] for _, each in results.runs.groupby("method")]
    reference = stats.ttest_rel(pair[1], pair[0]).confidence_interval()
    assert (row.lower, row.upper) == pytest.approx(tuple(reference))


def test_methods_and_scenarios_share_their_truths_and_noise(compare):
    methods = {"fixed": FIXED, "random": gb.Method(gb.ScoreMatching(), "random")}
    results = compare(LINE, methods, {"a": None, "b": gb.Outliers(0)})
    keys = ["method", "scenario", "replication", "step"]
    truths = results.parameters.pivot(index=keys, columns="parameter", values="truth")
    steps = results.steps.join(truths, on=keys)
    noise = (steps["outcome"] - steps["intercept"] - steps["slope"] * steps["design"]).to_numpy()
    assert np.ptp(noise.reshape(4, -1), axis=0).max() < 1e-9 < 0.3 < noise.std()
    assert steps["design"].nunique() > 10 and steps["slope"].nunique() == 4
    assert results.runs.groupby("scenario")["spce"].count().to_dict() == {"a": 8, "b": 0}


def test_each_design_rule(compare):
    methods = {
        "gibbs": gb.ScoreMatching(),
        "bayesian": gb.Method(gb.ScoreMatching(), "bayesian"),
        "rule": gb.Method(BAYES, lambda designs, outcomes: outcomes[-1] if len(designs) else 0.5),
    }
    steps = compare(LINE, methods, search=gb.GridSearch(9)).steps
    first = steps.query("step == 1").groupby("method")["eig"].mean()
    assert first["gibbs"] == pytest.approx(math.log(1 + 2 * 17) / 2, abs=0.03)
    assert first["bayesian"] == pytest.approx(math.log(1 + 17) / 2, abs=0.03)
    rule = steps.query("method == 'rule' and replication == 2")
    assert rule["design"].tolist() == [0.5, *rule["outcome"][:2]]


def test_all_methods_use_one_inference_unless_told_otherwise(compare):
    def inferences(**methods):
        settings = compare(LINE, methods, steps=1, replications=1).settings
        return [text.partition("(")[0] for text in settings["inference"]]

    assert inferences(a=BAYES, b=gb.ScoreMatching()) == ["Conjugate"] * 2
    assert inferences(a=BAYES, b=gb.DensityPower()) == ["SMC"] * 2
    own = gb.Method(gb.DensityPower(), inference=gb.SMC())
    assert inferences(a=BAYES, b=own, c="default") == ["Conjugate", "SMC", "SMC"]


def program(x):
    rate = pyro.sample("rate", pyro.distributions.LogNormal(1.0, 0.5))
    pyro.sample("y", pyro.distributions.Poisson(rate * x))


def binary():
    prior = {"b": dist.Normal(0.0, 2.0)}
    return gb.CustomModel(prior, lambda x, b: dist.Bernoulli(logits=x - b), gb.Box(-5, 5))


def vector():
    def likelihood(x, a):
        return dist.Independent(dist.Normal(a * x, 0.3), 1)

    return gb.CustomModel(
        {"a": dist.Normal(torch.zeros(2), 1.0)}, likelihood, gb.Box([0, 0], [1, 1])
    )


def curve():
    prior = {"k": stats.lognorm(0.5, scale=0.3)}
    return gb.CurveModel(lambda t, k: np.exp(-k * t), prior, gb.Box(0.1, 10), noise=0.03)


MODELS = {
    "binary": (binary, gb.FlippedOutcomes(0.5)),
    "count": (lambda: gb.PyroModel(program, gb.Box(1, 5)), gb.Outliers(0.5, side="up")),
    "vector": (vector, gb.Outliers(0.5, side="both")),
    "NumPy": (curve, gb.StuckSensor(0.5, value=1.0)),
}


@pytest.mark.parametrize("kind", MODELS)
def test_any_model_learns_from_clean_data_and_is_misled_by_a_fault(compare, kind):
    make, fault = MODELS[kind]
    methods = {"Bayes": gb.Method(BAYES, "random"), "none": "prior only"}
    options = {"steps": 8, "replications": 10, "inference": gb.SMC(256, check=False)}
    model, scenarios = make(), {"clean": None, "faulty": fault}
    nll = compare(model, methods, scenarios, **options).runs.groupby(["scenario", "method"])["nll"]
    assert nll.mean()["clean", "Bayes"] < min(
        nll.mean()["clean", "none"], nll.mean()["faulty", "Bayes"]
    )
    before = compare.computed
    gb.Experiment(model).ask()  # which fills the model's caches
    compare(model, methods, scenarios, **options), compare(make(), methods, scenarios, **options)
    assert compare.computed == before == 4


def test_a_binary_outcome_is_scored_exactly(compare):
    truth = gb.Scenario(truth={"b": 1.0})
    options = {"test_designs": [0.0], "replications": 20}
    runs = compare(binary(), {"none": "prior only"}, {"b = 1": truth}, **options).runs
    p = 1 / (1 + math.e)  # The prior predicts ½.
    assert runs["nll"].mean() == pytest.approx(math.log(2), abs=0.03)
    assert runs["mmd"].mean() == pytest.approx(2 * (0.5 - p) ** 2 * (1 - 1 / math.e), abs=0.015)


def test_names_may_be_anything_and_stay_text(compare):
    methods = {"_$\\bad$ <b>": BAYES, ("a", 1): FIXED, None: "prior only"}
    metrics = {"slope > 0": lambda run: (run.posterior["slope"] > 0).mean()}
    metrics["seen"] = lambda run: len(run.outcomes)
    results = compare(LINE, methods, {0.1: None, "$\\x$": None}, metrics=metrics, **QUICK)
    assert len(results.runs) == 3 * 2 * 4 and "<b>" not in results._repr_html_()
    assert results.curves("seen")["mean"].tolist()[:9] == [1, 2, 3, 1, 2, 3, 0, 0, 0]
    assert len(results.differences(None, "slope > 0")) == 4 and "slope > 0" in repr(results)
    figure = results.plot_curves("slope > 0")[0].figure
    figure.canvas.draw()
    assert [text.get_text() for text in figure.legends[0].get_texts()] == [*map(str, methods)]
    plt.close(figure)


def test_sources_that_swap_places_are_no_error(compare):
    def error(first, second):
        truth = {"found": gb.Scenario(truth={"source_1": first, "source_2": second})}
        runs = compare(gb.LocationFinding(), {"none": "prior only"}, truth, replications=1).runs
        return runs["parameter_error"].item()

    assert error([1, 0], [-1, 2]) == pytest.approx(error([-1, 2], [1, 0]))


@dataclass(frozen=True)
class Fragile(gb.Loss):
    def __call__(self, outcome, y):
        return (-outcome.log_prob(y)).where(y < 500, math.nan)


def test_a_run_that_diverges_is_counted_and_spoils_its_mean(compare):
    truths = [{"intercept": value, "slope": 0} for value in (0, 0, 1000, 0)]
    methods, far = {"mine": gb.Method(Fragile(), DESIGNS)}, {"far": gb.Scenario(truth=truths)}
    with pytest.warns(gb.UnreliableRunsWarning, match="1 of 4 runs of 'mine' in 'far' diverged"):
        results = compare(LINE, methods, far, inference=gb.SMC(64, check=False))
    assert results.runs["diverged"].tolist() == results.runs["nll"].isna().tolist() == [0, 0, 1, 0]
    assert results.summary("nll")[["mean", "diverged"]].fillna(-1).to_numpy().tolist() == [[-1, 1]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": {}}, "at least one"),
        ({"methods": {"a": gb.ScoreMatching}}, "method 'a': it must be a loss"),
        ({"methods": {"a": gb.Method(BAYES, [1, 2])}}, "2 designs, but there are 3 steps"),
        ({"methods": {"a": gb.Method(BAYES, lambda x, y: [1, 2])}}, "must return one design"),
        ({"scenarios": {"s": "outliers"}}, "scenario 's': a fault must be"),
        ({"scenarios": {"s": gb.FlippedOutcomes()}}, "Normal outcome cannot be flipped"),
        ({"scenarios": {"s": gb.LocationFinding()}}, "2 coordinate"),
        ({"scenarios": {"s": gb.Scenario(truth={"slope": 1})}}, r"\['intercept', 'slope'\]"),
        ({"scenarios": {"s": lambda y, design, rng: math.nan}}, "not finite"),
        ({"metrics": {"nll": len}}, "already have a column 'nll'"),
        ({"metrics": {"m": lambda run: run.designs}}, "metric 'm' gave no single number"),
        ({"inference": "SMC"}, "inference must be an object"),
        ({"steps": 0}, "steps must be at least 1"),
        ({"scheduler": "far away"}, "scheduler must be"),
    ],
)
def test_bad_input_is_refused_by_name_before_any_work(compare, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        compare(LINE, **{"methods": {"a": BAYES}} | options)
    assert compare.computed == 0


def test_an_outcome_that_the_model_cannot_give_is_refused(compare):
    with pytest.raises(
        ValueError, match=r"outcome 0\.5, which the assumed model's Bernoulli cannot"
    ):
        compare(binary(), {"a": BAYES}, {"s": gb.StuckSensor(1, value=0.5)})


def test_an_unreliable_estimator_and_mismatched_designs_are_named(compare):
    def plane(box):
        prior = {"a": dist.Normal(0.0, 30.0)}
        return gb.CustomModel(prior, lambda x, a: dist.Laplace(a * x[0], 1.0), box)

    model = plane(gb.Box({"t": 1, "p": 0}, {"t": 4, "p": 1}))
    with pytest.warns(UserWarning, match="bounds on the EIG"):
        compare(
            model,
            {"a": BAYES},
            steps=1,
            replications=1,
            search=gb.GridSearch(2),
            inference=gb.SMC(64, check=False),
        )
    with pytest.raises(ValueError, match="same names, in the same order"):
        compare(model, {"a": BAYES}, {"s": plane(gb.Box({"p": 0, "t": 1}, {"p": 1, "t": 4}))})


def test_the_error_of_a_sampled_nll_is_in_its_interval(compare):
    model = gb.LinearRegression(prior_sd=1e-6)
    options = {"test_designs": [1], "replications": 30, "steps": 1}
    results = compare(model, {"none": "prior only"}, {"t": gb.StudentNoise(6)}, **options)
    (row,) = results.summary("nll", level=0.999).itertuples()
    assert (
        row.lower < math.log(2 * math.pi) / 2 + stats.t(6).var() / 2 < row.upper < row.lower + 0.3
    )
