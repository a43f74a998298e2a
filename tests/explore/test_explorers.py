"""The explorers in Python: their state, their stored tables, and what the teaching plan says."""

import itertools
import math
import random
import re
import sys
from unittest import mock

import nbformat
import numpy as np
import pandas as pd
import pytest
from screens import stops
from toys import ROOT

from gboed_core.explore import (
    EXPLORERS,
    EIGCurves,
    OmegaAndC,
    OneOutlier,
    StepThrough,
    base,
    eig_curves,
    embed,
    one_outlier,
    runs,
    stored,
)
from gboed_core.explore.presets import FORMER_NAMES

STALE = "the library has moved away from the sliders' table: run `gboed tabulate`"


@pytest.fixture(params=EXPLORERS)
def explorer(request):
    return EXPLORERS[request.param]()


def test_the_ends_of_the_sliders_give_finite_numbers(explorer):
    options = stops(explorer)
    for problem, loss, end in itertools.product(options["problem"], options["loss"], (0, -1)):
        values = {name: each[end] for name, each in options.items()}
        frame = explorer.set(**values | {"problem": problem, "loss": loss})
        if isinstance(explorer, StepThrough):
            frame = explorer.next(outlier=True)
        assert frame.numbers and all(map(math.isfinite, frame.numbers.values())), explorer.state


def test_a_curve_at_the_ceiling_of_its_quadrature_says_so():
    explorer = EIGCurves()
    frame = explorer.set(problem="Pharmacokinetics", loss="Score matching", omega=2, spread=2)
    assert frame.numbers["its Gibbs EIG"] == pytest.approx(6.24, abs=0.02)
    assert "cannot pass log 512 = 6.24" in " ".join(frame.notes)
    assert "cannot pass" not in " ".join(explorer.set(loss="Power likelihood", omega=1).notes)


def test_a_page_without_a_kernel_has_a_picture(explorer):
    assert explorer._repr_mimebundle_()["image/png"].startswith(b"\x89PNG")


def test_a_control_and_the_widget_move_each_other(explorer):
    first, second = stops(explorer)["problem"][:2]
    explorer.controls["problem"].value = second
    assert explorer.widget.state["problem"] == second
    explorer.widget.state = explorer.state | {"problem": first}
    assert explorer.controls["problem"].value == first


@pytest.mark.parametrize(
    ("kind", "values", "word"),
    [
        (EIGCurves, {"c": 5, "omega": 7}, "omega"),
        (EIGCurves, {"omga": 1}, "omga"),
        (EIGCurves, {"c": 5, "pins": "a,b"}, "pins"),
        (StepThrough, {"b": 1, "history": "02"}, "history"),
    ],
)
def test_a_bad_value_is_named_and_moves_nothing(kind, values, word):
    explorer = kind()
    with pytest.raises(Exception, match=word):
        explorer.set(**values)
    assert explorer.state == explorer.widget.state == explorer.defaults


def test_a_failing_run_raises_and_tells_the_page(monkeypatch):
    explorer = StepThrough()
    monkeypatch.setattr(runs, "answer", lambda state: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        explorer.widget.state = explorer.state | {"history": "11"}
    assert "ZeroDivisionError" in explorer.widget.answer["error"]


def test_the_curves_have_their_closed_forms_and_a_pin_stays():
    explorer = EIGCurves()
    first = explorer.set(loss=eig_curves.POWER, omega=1).numbers["its Gibbs EIG"]
    explorer.pin()
    numbers = explorer.set(omega=0.2).numbers
    expected = 0.5 * np.log1p([17, 0.2 * 17])
    np.testing.assert_allclose([first, numbers["its Gibbs EIG"]], expected, atol=0.01)
    assert (numbers["pinned peak"], numbers["best design"]) == (first, 4)
    assert "pinned peak" not in explorer.unpin().numbers


def test_both_methods_meet_the_same_noise_and_the_experiment_ends():
    explorer = StepThrough()
    for _ in range(13):
        frame = explorer.next()
    assert frame.numbers["experiments"] == 12 and explorer.controls["next"].disabled
    noise = [
        run.state.data.outcomes[0] - run.world.truth(run.state.data.designs[0]).mean[:, 0]
        for run in explorer.runs.values()
    ]
    np.testing.assert_allclose(*noise, atol=1e-5)


@pytest.mark.parametrize("problem", one_outlier.PROBLEMS)
def test_the_table_of_fits_is_the_librarys_at_every_setting(problem):
    table, rng = stored.read("one_outlier"), random.Random(0)
    for name, setting in one_outlier.SETTINGS:
        loss, k = one_outlier.loss_for(problem, name, setting), rng.randrange(49)
        row = table.get(f"{problem}|{name}|{setting:g}")
        assert row and len(row["eig"]) == len(one_outlier.ERRORS), STALE
        fresh = one_outlier.after(problem, loss, float(one_outlier.ERRORS[k]))
        for key, value in fresh.items():
            np.testing.assert_allclose(row[key][k], value, atol=1e-3, err_msg=STALE)
        _, state, weights = one_outlier.before(problem, loss)
        assert row["centre"] == pytest.approx(one_outlier.centre(problem, state), abs=1e-3), STALE
        np.testing.assert_allclose(row["weights"], weights, atol=1e-3, err_msg=STALE)


@pytest.mark.parametrize("problem", runs.PROBLEMS)
def test_the_table_of_runs_is_whole_and_is_the_librarys_for_every_method(problem):
    table, rng = stored.read("step_through"), random.Random(0)
    for name, b in runs.METHODS:
        histories = runs.histories(problem)
        for seed, history in itertools.product(runs.STORED_SEEDS, histories):
            assert f"{problem}|{name}|{b:g}|{seed}|{history}" in table, STALE
        history = rng.choice(histories[1:])[: None if b in (0, 0.5) else 4]
        for key, step in runs.steps_of(problem, name, b, rng.randrange(3), history).items():
            for part, value in step.items():
                np.testing.assert_allclose(table[key][part], value, atol=0.011, err_msg=STALE)


def test_the_plan_links_to_each_preset_and_each_explorer_has_one_name():
    plan = (ROOT / "docs/teaching.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| \d+–\d+ \| (.*?): (.*?)\|", plan, re.MULTILINE)
    linked = {(title, link) for title, links in rows for link in re.findall(r"\[.*?\)", links)}
    assert linked == {
        (each.title, f"[{name}](../notebooks/explore/{each.name}.ipynb#{name.replace(' ', '-')})")
        for each in EXPLORERS.values()
        for name in each.presets
    }
    for each in EXPLORERS.values():
        cells = nbformat.read(ROOT / f"notebooks/explore/{each.name}.ipynb", as_version=4).cells
        assert cells[0].source == f"## {each.title}"
        assert re.findall("^#### (.*)", cells[-1].source, re.MULTILINE) == list(each.presets)
        assert (ROOT / f"notebooks/lessons/{each.lesson[1]}.ipynb").is_file()


def test_a_preset_answers_to_its_former_name():
    for old, new in FORMER_NAMES.items():
        (kind,) = (each for each in EXPLORERS.values() if new in each.presets)
        assert kind.presets[old] == kind.presets[new]
    assert OneOutlier().preset("A sound reading") == OneOutlier("An inlier").frame


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"name": "curves"}, "explorer must be one of 'eig_curves'"),
        ({"preset": "An inlier"}, "preset must be one of .*A narrow kernel"),
        ({"controls": ["ω"]}, "each of controls must be one of .*omega"),
        ({"controls": "omega"}, "controls must be a list"),
        ({"panels": [3]}, "each of panels must be one of 0, 1, 2"),
        ({"panels": []}, "at least one"),
        ({"omega": 7}, "omega cannot take 7"),
    ],
)
def test_what_cannot_be_embedded_is_named(arguments, words):
    with pytest.raises(Exception, match=words):
        embed(**{"name": "eig_curves"} | arguments)


def test_an_output_carries_what_colab_needs_and_a_hint_for_a_dead_kernel(monkeypatch):
    """Colab's module is made up, from what anywidget reads of it."""
    colab = mock.Mock(_widgets=mock.Mock(_installed_url="manager.js"))
    monkeypatch.setitem(sys.modules, "google.colab.output", colab)
    monkeypatch.setattr(base, "display", shown := mock.Mock())
    explorer = OneOutlier()
    explorer._ipython_display_()
    widget, hint = shown.call_args_list
    view = "application/vnd.jupyter.widget-view+json"
    wanted = {"colab": {"custom_widget_manager": {"url": "manager.js"}}}
    assert widget.kwargs["metadata"][view] == explorer._repr_mimebundle_()[1][view] == wanted
    assert view in widget.args[0] and "live kernel" in hint.args[0]["text/plain"]


def test_the_kernel_is_drawn_around_its_centre_and_a_poor_centre_is_explained():
    explorer = OneOutlier("The kernel's width")
    for c, near in ((explorer["c"], True), (0.25, False)):
        notes = " ".join(explorer.set(c=c).notes)
        *_, kernel, _, centre = (line.get_xydata() for line in explorer.figure().axes[1].lines)
        assert abs(kernel[kernel[:, 1].argmax(), 0] - centre[0, 0]) <= 0.25
        assert (abs(centre[0, 0]) < 0.5) == near == ("misses the truth" not in notes)


def test_what_the_plan_says_of_the_curves():
    explorer = EIGCurves()
    bayes = explorer.preset("Bayes' rule").numbers
    assert explorer.set(shift=2).numbers == pytest.approx(bayes)
    assert explorer.set(spread=2).numbers["its Gibbs EIG"] > bayes["its Gibbs EIG"] + 0.5
    hour = explorer.preset("Blood sampling times").numbers["best design"]
    assert abs(explorer.set(shift=2).numbers["best design"] - hour) > 3
    assert explorer.preset("Two likely sources").numbers["best design"] == pytest.approx(2, abs=0.3)
    for preset in ("A low learning rate", "A narrow kernel"):
        numbers = explorer.preset(preset).numbers
        assert numbers["its Gibbs EIG"] < 0.6 * numbers["pinned peak"]
        assert numbers["lowest ESS (%)"] < 10


def test_what_the_plan_says_of_one_outlier():
    explorer = OneOutlier()
    assert explorer.preset("An inlier").numbers["Bayes source"] == pytest.approx(1.2, abs=0.2)
    spoiled = explorer.set(error=-10).numbers
    assert spoiled["Bayes source"] < 0 and spoiled["Bayes next ξ"] < 0
    assert spoiled["Gibbs source"] == pytest.approx(1.2, abs=0.2)
    assert abs(explorer.preset("A tempered likelihood").numbers["Gibbs source"] - 1.2) > 1
    assert explorer.preset("The kernel's width").numbers["weight"] < 0.1
    wide = explorer.set(c=100).numbers
    assert wide["Gibbs source"] == pytest.approx(wide["Bayes source"], abs=0.2)


@pytest.mark.parametrize("seed", runs.STORED_SEEDS)
def test_what_the_plan_says_of_the_steps(seed):
    explorer = StepThrough()

    def errors(preset, **changes):
        values = explorer.defaults | explorer.presets[preset] | changes | {"seed": seed}
        numbers = explorer.set(**values).numbers
        return np.array([numbers["BOED error"], numbers["GBOED error"]])

    bayes, narrow = errors("Four inliers", history="00001") - errors("Four inliers")
    _, wide = errors("The paper's decay rate", history="00001") - errors("The paper's decay rate")
    assert narrow < 0.25 * bayes < wide < bayes and bayes > 1
    bayes, narrow = errors("Prior-data conflict")
    assert narrow > 5 * bayes
    assert errors("Prior-data conflict", b=0.04)[1] < 1.2 * bayes
    assert errors("Outlier or wrong prior?")[1] < errors("Prior-data conflict", history="0000")[0]


def test_what_the_plan_says_of_omega_and_c():
    explorer = OmegaAndC()

    def seen(**values):
        """GBOED's NLL less that of no data and of BOED, and the peak of its EIG."""
        ours, boed, prior, _ = explorer.set(**values).numbers.values()
        return ours - prior, ours - boed, explorer.figure().axes[0].lines[1].get_ydata().max()

    explorer.preset("A moderate learning rate")
    middle, low, high = seen(), seen(omega=0.1), seen(omega=1.4)
    assert abs(low[0]) < 0.05 and high[0] > 0.2 and max(middle[:2]) < -0.5
    assert low[2] < middle[2] < high[2]
    explorer.preset("The paper's pharmacokinetic setting")
    assert abs(seen()[0]) < 0.05 and max(seen(omega=0.3)[:2]) < -0.3


def test_the_scores_are_the_maps_and_a_setting_that_was_not_run_says_so():
    rows = pd.read_csv(ROOT / "results/omega_and_c.csv").query("omega == 0.5 and c == 1")
    row = rows.set_index(["problem", "scenario"]).loc["location", "30% outliers"]
    explorer = OmegaAndC()
    exact = explorer.set(problem=eig_curves.LOCATION, rule="random", omega=0.5, c=1, rate=30)
    scores = row[["random_nll", "boed_nll", "prior_nll", "control_nll"]]
    assert list(exact.numbers.values()) == list(scores) and len(exact.notes) == 1
    near = explorer.set(omega=0.6, c=10, rate=50)
    assert near.numbers == exact.numbers
    assert near.notes[1].endswith("ω = 0.5, c = 1, 30% outliers.")
