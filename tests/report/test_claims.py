"""Minimum effects, the control of equal precision, and what is concluded from them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, stats
from torch.distributions import Normal

from gboed_core import metrics
from gboed_core.paper.jobs import PROTOCOLS, configure
from gboed_core.paper.study import Study
from gboed_core.report import claims, comparisons, controls, discrimination, exploration
from gboed_core.report.comparisons import Comparison, Side
from gboed_core.report.forest import forest

NOISE = stats.norm.ppf((np.arange(100) + 0.5) / 100)
MINIMUM = claims.minimum_effects()


def test_the_minimum_effects_are_what_a_small_shift_costs():
    def nll(shift):
        return metrics.nll(Normal(torch.full((1, 1), shift), 1), Normal(torch.zeros(1, 1), 1))

    def mmd(shift):
        draws = torch.tensor(stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000))[None]
        return metrics.mmd(draws + shift, draws)

    assert MINIMUM["nll"] == pytest.approx(nll(0.2) - nll(0.0), rel=1e-3)
    assert MINIMUM["mmd"] == pytest.approx(mmd(0.2) - mmd(0.0), rel=0.03)


@pytest.mark.parametrize(
    ("gap", "sd", "without", "verdict"),
    [
        (-2e-5, 1e-5, "supported", "negligible"),
        (-0.021, 0.05, "supported", "too close to call"),
        (-0.05, 0.05, "supported", "supported"),
        (0.05, 0.05, "not supported", "not supported"),
        (0.0, 1.0, "too close to call", "too close to call"),
        (np.nan, 1.0, "diverged", "diverged"),
    ],
)
def test_a_verdict_needs_the_whole_interval_beyond_the_minimum(gap, sd, without, verdict):
    first, second = gap + sd * NOISE, 0 * NOISE
    assert claims.paired(first, second).verdict == without
    assert claims.paired(first, second, minimum=0.02).verdict == verdict


@pytest.mark.parametrize("minimum", [-0.1, np.nan])
def test_a_minimum_must_be_a_size(minimum):
    with pytest.raises(ValueError, match="minimum"):
        claims.paired(NOISE, NOISE, minimum=minimum)


@pytest.mark.parametrize(
    ("counts", "word"),
    [((0, 1, 0, 3), "no effect"), ((1, 0, 0, 3), "mixed"), ((0, 3, 0, 1), "unclear")],
)
def test_negligible_differences_support_nothing(counts, word):
    assert claims.overall(np.repeat([*claims.VERDICTS[:3], claims.NEGLIGIBLE], counts)) == word


def test_the_control_has_the_weighted_loss_s_curvature():
    """Laplante's weight is 1 / (1 + z²) at z predictive sds, and the linear model's z is normal."""
    weight = integrate.quad(lambda z: stats.norm.pdf(z) / (1 + z * z), -np.inf, np.inf)[0]
    job = configure("regression", "outliers", "Laplante", omega=0.5)
    control = controls.equal_precision(job)
    assert control == configure("regression", "outliers", "Unweighted-SM", omega=control.omega)
    assert control.omega == pytest.approx(0.5**3 * weight, rel=0.02)
    assert controls.relative_curvature(control) == pytest.approx(2 * control.omega / 1.2**2)


def test_the_control_ignores_the_scenario_and_the_seed():
    job = configure("location", "outliers", "Laplante")
    other = replace(job, scenario="wrong_noise", seed=3, protocol="as written")
    assert controls.equal_precision(other).omega == controls.equal_precision(job).omega
    with pytest.raises(ValueError, match="only the weighted loss"):
        controls.equal_precision(configure("location", "outliers", "BOED"))


@pytest.mark.parametrize(
    ("method", "boed", "prior", "control", "power", "answer"),
    [
        (1, 2, 3, 2, 2.0, "resists and learns"),
        (1, 2, 3, 1, 2.0, "is merely more confident"),
        (1, 2, 3, 0.5, 0.1, "is merely more cautious"),
        (1, 2, 1, 2, 0.1, "resists, but learns nothing"),
        (1, 2, 1, 1, 0.1, "learns nothing"),
        (2, 3, 1, 3, 0.1, "resists, but is worse than no data"),
        (2, 3, 1, None, 0.1, "is worse than no data"),
        (1, 1, 3, 2, 2.0, "gains nothing on BOED"),
        (1, 2, 3, None, 2.0, "unclear"),
        (np.nan, 2, 3, 2, 2.0, "unclear"),
    ],
)
def test_each_diagnosis_and_none_from_noise(method, boed, prior, control, power, answer):
    def diagnose(sd):
        runs = [
            level and dict.fromkeys(MINIMUM, level + sd * np.roll(NOISE, 20 * k))
            for k, level in enumerate([method, boed, prior, control])
        ]
        return controls.diagnose(*runs, power, MINIMUM)

    assert diagnose(sd=0.001) == answer
    assert diagnose(sd=100) == "unclear"


def test_exploration_of_a_range():
    designs = np.array([[-4.0, 4.0], [0.0, 0.0], [-2.0, 2.0]])[..., None]
    found = exploration.measures(configure("regression", "outliers", "BOED"), {"designs": designs})
    assert found["fill"] == pytest.approx([1 / 4, 1 / 4, 1 / 8], abs=0.002)
    assert found["spacing"] == pytest.approx([1, 0, 1 / 2], abs=1e-9)
    assert found["offset"] == pytest.approx([1 / 2, 0, 1 / 4], abs=1e-9)
    with pytest.raises(ValueError, match="keep no designs"):
        exploration.measures(configure("location", "outliers", "BOED", dim=4), {})


def test_comparisons_are_evaluated_and_drawn_under_their_own_protocols():
    boed, prior = (configure("pharmacokinetics", "outliers", m) for m in ("BOED", "Prior only"))
    one, none = Side("BOED", {boed: 1}), Side("prior", {prior: 1})
    planned = [
        Comparison("worse", "a", one, none, ["nll"]),
        Comparison("same", "a", one, Side("sum", {boed: 1, prior: 0}), protocols=["published"]),
    ]
    studies = {protocol: Study(protocol=protocol) for protocol in PROTOCOLS}
    tests = comparisons.evaluate(planned, studies, MINIMUM)
    means = [study.run([boed])[boed]["nll"].mean() for study in studies.values()]
    assert tests["first_mean"][:2].tolist() == pytest.approx(means) and means[0] != means[1]
    table = comparisons.verdicts(tests, ["claim"])
    assert table.values.tolist() == [["fails", "fails"], ["no effect", "not run"]]

    figure = forest(tests.assign(group=tests["claim"], row="a", panel=""), {})
    *drawn, _rules = figure.axes[0].collections
    intervals = [segment[:, 0] for lines in drawn for segment in lines.get_segments()]
    wanted = tests.loc[tests["metric"] == "nll", ["low", "high"]].values
    assert sorted(map(tuple, intervals)) == sorted(map(tuple, wanted))


def test_a_verdict_on_several_rows_stands_beside_a_bracket_round_them():
    tests = pd.DataFrame({"row": list("abc"), "group": "claim", "panel": "", "metric": "nll"})
    tests = tests.assign(protocol="published", verdict="supported", minimum=0.02)
    tests = tests.assign(low=-2.0, difference=-1.5, high=-1.0)
    (ax,) = forest(tests, {("claim", "a"): "holds", ("claim", "b", "c"): "mixed"}).axes
    heights = {text.get_text(): text.get_position()[1] for text in ax.texts}
    assert heights == pytest.approx({"holds": 1, "mixed": 2.5})
    (bracket,) = (line.get_ydata() for line in ax.lines if not line.get_clip_on())
    assert 1.5 < min(bracket) < 2 and 3 < max(bracket) < 3.5


def test_orderings_and_swaps():
    cells = pd.DataFrame(
        {"method": list("abc"), "mean": [1.0, 1.1, 1.05], "se": 0.1}
        | {"paper_mean": ["1.00", "1.10", "2.00"], "paper_se": "0.10"}
        | {"table": 5, "problem": "regression", "dim": None, "scenario": "x", "metric": "nll"}
    )
    ordered = discrimination.orderings(pd.concat([cells, cells[:1].assign(metric="mmd")]))
    found = ordered[["method", "method_other", "alike"]].values.tolist()
    assert found == [["a", "c", True], ["b", "c", False]]
    passes = discrimination.swaps(cells).groupby("method")["passes"].sum()
    assert passes.to_dict() == {"a": 2, "b": 2, "c": 0}
