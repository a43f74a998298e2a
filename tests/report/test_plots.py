"""What the shared panels put on their axes, and that a wrongly drawn figure is noticed."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from scipy import stats
from scipy.spatial.distance import pdist

from gboed_core.paper.published import Printed, Row
from gboed_core.paper.scenarios import world
from gboed_core.report import drawn, plots, style

VALUES = {
    method: level + np.random.default_rng(0).normal(size=(20, 6)) * 0.1 - np.arange(6) / 5
    for method, level in {"BOED": 9.0, "Laplante": 3.0, "Exp-Decay": 3.01}.items()
}


def test_curves_are_means_with_one_standard_error():
    ax = Figure().subplots()
    plots.curves(ax, VALUES)
    for line, band, (method, values) in zip(ax.lines, ax.collections, VALUES.items(), strict=True):
        assert (line.get_label(), line.get_color()) == (method, style.colour(method))
        np.testing.assert_allclose(line.get_xydata(), np.c_[1:7, values.mean(0)])
        x, y = band.get_paths()[0].vertices.T
        np.testing.assert_allclose([np.ptp(y[x == t]) for t in range(1, 7)], 2 * stats.sem(values))


def test_new_methods_and_scenarios_get_colours_and_titles():
    arrays = {f"{metric}_curve": VALUES["BOED"] for metric in ("rmse", "mmd", "nll")}
    methods = ["mine", "yours", "Exp-Decay b=0.2", "Exp-Decay b=0.3"]
    figure = plots.scenario_grid({Row("mine", "stuck_sensor", m): arrays for m in methods})
    plt.close(figure)
    assert [ax.get_title() for ax in figure.axes] == ["Stuck sensor"] * 3
    colours = [to_rgb(line.get_color()) for line in figure.axes[0].lines[:4]]
    assert pdist(colours).min() > 0.3 and colours[0] == to_rgb(style.colour("mine"))


def test_final_values_stand_beside_the_papers():
    ax = Figure().subplots()
    plots.curves(ax, VALUES, bands=False)
    plots.final_values(ax, VALUES, {"Laplante": Printed("12.5", "0.25")})
    bars = [each[2][0].get_segments()[0][:, 1] for each in ax.containers]
    ours = [v[:, -1].mean() + stats.sem(v[:, -1]) * np.array([-1, 1]) for v in VALUES.values()]
    np.testing.assert_allclose(bars, [*ours[:2], [12.25, 12.75], ours[2]])
    assert [tick.get_text() for tick in ax.get_xticklabels()] == [*"123456", "final"]


def test_an_inset_omits_no_curve_that_enters_its_window():
    ax = Figure().subplots()
    plots.inset(ax, VALUES, last=2, lowest=1)
    (zoom,) = ax.child_axes
    assert [line.get_label() for line in zoom.lines] == list(VALUES)
    low, high = zoom.get_ylim()
    assert zoom.get_xlim() == (5, 6) and low < VALUES["Laplante"][:, -1].mean() < high < 3


def test_designs_and_sources_are_drawn_where_they_are():
    ax, truth = Figure().subplots(), world("location", "outliers")
    points = plots.design_map(ax, truth, np.array([[1.0, -2.0], [3.0, 0.5]]))
    assert points.get_offsets().tolist() == [[1, -2], [3, 0.5]]
    assert points.get_array().tolist() == [1, 2]
    assert ax.lines[0].get_xydata().tolist() == [[1.5, -1.3], [-1.8, 0.5]]


def test_designs_that_pile_up_count_as_clustered_despite_a_few_far_off():
    truth, runs = world("location", "outliers"), {"nll": np.ones(1), "diverged": np.zeros(1)}
    piled = np.array([[0, 0], [0, 0.01], [0.01, 0], [4, 4], [-4, 4]])[None]
    even = np.arange(5)[None, :, None] * [0.5, 0]
    gaps = [
        plots.design_summary(truth, runs | {"designs": d})["to neighbour"] for d in (piled, even)
    ]
    assert gaps == pytest.approx([0.01, 0.5])


def picture(y=(1.0, 2.0, 4.0), order=(1, 2, 3), band=0.1, heights=(1, 3), then=None, **line):
    figure, x, y = Figure(), np.arange(3.0), np.array(y)
    ax = figure.subplots()
    ax.plot(x, y, **{"label": "BOED", "color": "C0"} | line)
    ax.fill_between(x, 1 - band, 1 + band)
    ax.scatter(x, x, c=order)
    ax.bar([0, 1], heights)
    ax.set(**{"xlabel": "experiment"} | (then or {}))
    return drawn.describe(figure)


@pytest.mark.parametrize(
    "fault",
    [
        {"y": (-1, -2, -4)},
        {"y": (4, 2, 1)},
        {"y": (1, 2, 4.1)},
        {"order": (3, 2, 1)},
        {"band": 0.2},
        {"heights": (3, 1)},
        {"label": "GBOED"},
        {"color": "C1"},
        {"visible": False},
        {"then": {"xlabel": "hours"}},
        {"then": {"yscale": "log"}},
        {"then": {"ylim": (5, 0)}},
    ],
    ids=str,
)
def test_a_wrongly_drawn_figure_differs(fault):
    assert drawn.difference(picture(), picture(**fault))


def test_rounding_and_a_change_of_looks_do_not():
    assert not drawn.difference(picture(), picture(y=(1, 2, 4.0001), linewidth=3))
