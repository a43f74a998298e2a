"""The explorers' callbacks, called directly: an error in one would not reach a browser test."""

import itertools
import math

import ipywidgets as widgets
import numpy as np
import pytest

from gboed_core.explore import EIGCurves, OneOutlier, StepThrough, eig_curves


@pytest.fixture(scope="module", params=[EIGCurves, OneOutlier, StepThrough])
def explorer(request):
    return request.param()


def sliders(explorer):
    return {k: c for k, c in explorer.controls.items() if isinstance(c, widgets.SelectionSlider)}


def stops(control):
    return [each[1] if isinstance(each, tuple) else each for each in control.options]


def test_every_corner_gives_finite_numbers_on_axes_that_hold_still(explorer):
    def limits():
        return [ax.axis() for _, axes, _ in explorer._stages.values() for ax in axes]

    before = limits()
    choices = {name: stops(explorer.controls[name]) for name in ("problem", "loss")}
    choices |= {name: [stops(c)[0], stops(c)[-1]] for name, c in sliders(explorer).items()}
    for values in itertools.product(*choices.values()):
        frame = explorer.set(**dict(zip(choices, values, strict=True)))
        if isinstance(explorer, StepThrough):
            frame = explorer.next(outlier=True)
        assert frame.numbers and all(map(math.isfinite, frame.numbers.values())), values
    assert limits() == before


def test_a_drag_reports_once_and_a_page_without_a_kernel_has_a_picture(explorer):
    assert not any(slider.continuous_update for slider in sliders(explorer).values())
    assert explorer._repr_mimebundle_()["image/png"].startswith(b"\x89PNG")


def test_a_failing_callback_raises_and_says_so_on_the_page(explorer, monkeypatch):
    monkeypatch.setattr(explorer, "draw", lambda axes: 1 / 0)
    problem = explorer.controls["problem"]
    with pytest.raises(ZeroDivisionError):
        problem.value = next(each for each in problem.options if each != problem.value)
    assert "out of date: ZeroDivisionError" in explorer.readout.value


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
