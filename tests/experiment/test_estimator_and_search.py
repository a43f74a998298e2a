"""An experiment's own estimator and search are used by every way of asking, and are saved."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import gboed_core as gb
from gboed_core.beyond.design.gradient_search import GradientSearch
from gboed_core.beyond.design.pattern_search import PatternSearch
from gboed_core.beyond.estimators.adaptive import VariationalEIG, WideProposal
from gboed_core.diagnostics import EIGWarning
from gboed_core.eig import EIG
from gboed_core.gp_ucb import GPUCB
from gboed_core.search import RandomDesign

SAMPLES = Path(__file__).parents[1] / "data" / "experiments_format_3"
BAYES, LINE = gb.NegativeLogLikelihood(), gb.LinearRegression(bounds=(-1, 3))


def near_one(model, loss, belief, designs, step, rng):
    """No true EIG of a line peaks inside its range, and this one is too large to be kept."""
    value = 9 - (designs[:, 0] - 1).square()
    return EIG(value, 0 * value, 1 + 0 * value)


def worst(utility, rng):
    designs = utility.model.space.grid(9)
    values = utility(designs)
    return designs[values.argmin()], float(values.min())


def plotted(experiment, **options):
    ax = experiment.plot_eig(Figure().subplots(), **options)
    return *ax.lines[0].get_data(), ax.lines[-1].get_xdata()[0]


def exact(x, told=(), omega=1.0):
    """½ log(1 + ω φᵀΣφ) for the line, with unit noise and prior."""
    old, new = (np.stack([np.ones(len(each)), each], 1) for each in (told, x))
    covariance = np.linalg.inv(np.eye(2) + omega * old.T @ old)
    return np.log1p(omega * (new @ covariance * new).sum(1)) / 2


@pytest.mark.parametrize("loss", [None, BAYES, gb.ScoreMatching()], ids=repr)
def test_the_estimator_decides_every_suggestion(loss):
    experiment = gb.Experiment(LINE, loss, estimator=near_one)
    assert experiment.ask(2, pending=[3]) == pytest.approx([1, 1], abs=0.05)
    x, values, star = plotted(experiment)
    assert values == pytest.approx(9 - (x - 1) ** 2) and star == experiment.ask()
    listed = {"candidates": [-1, 0.5, 1.1, 1.8, 3], "repeats": False}
    experiment = gb.Experiment(LINE, loss, estimator=near_one, **listed)
    experiment.tell(1.1, 0.0)
    assert experiment.ask(2, pending=[0.5]).tolist() == [1.8, -1]
    with pytest.raises(ValueError, match="only 4 of the candidates"):
        experiment.ask(5)
    for method in (experiment.ask, experiment.plot_eig):
        with pytest.raises(ValueError, match="focus cannot be used with estimator="):
            method(focus=experiment.posterior.index[0])


@pytest.mark.parametrize("loss", [None, BAYES, gb.ScoreMatching(0.1)], ids=repr)
@pytest.mark.parametrize("prior_sd", [1, 30])
def test_the_search_decides_every_suggestion(loss, prior_sd):
    model = gb.LinearRegression(prior_sd=prior_sd, bounds=(-4, 12))
    experiment = gb.Experiment(model, loss, search=worst)
    assert experiment.ask() == plotted(experiment)[2] == 0
    assert experiment.ask(focus=experiment.posterior.index[1]) == 0  # says nothing of the slope
    listed = gb.Experiment(model, loss, search=worst, candidates=[9, 0, 0.1, 3], repeats=False)
    assert listed.ask(2, pending=[0]).tolist() == [0.1, 3]


@pytest.mark.parametrize(("loss", "omega"), [(BAYES, 1), (gb.ScoreMatching(0.15), 0.3)])
def test_values_and_batches_are_those_of_the_closed_form(loss, omega):
    experiment = gb.Experiment(LINE, loss, estimator=gb.Quadrature(), search=gb.GridSearch(5))
    experiment.tell(2.0, 1.0)
    x, values, _ = plotted(experiment, pending=[3])
    assert values == pytest.approx(exact(x, [2, 3], omega), abs=0.01)
    told, grid = [2.0], np.linspace(-1, 3, 5)
    for _ in range(3):
        told.append(grid[exact(grid, told, omega).argmax()])
    assert experiment.ask(3).tolist() == told[1:] and len(set(told[1:])) == 2


@pytest.mark.filterwarnings("ignore::gboed_core.NoiseWarning")
@pytest.mark.parametrize("search", [None, gb.GridSearch(5), PatternSearch()], ids=repr)
def test_the_default_method_gives_the_bayesian_eig_at_the_learnt_noise(search):
    seen = []

    def spy(model, loss, belief, designs, step, rng):
        seen.append((loss, float(model.outcome(belief.points(2), designs).stddev.mean())))
        return gb.Quadrature()(model, loss, belief, designs, step, rng)

    experiment = gb.Experiment(LINE, estimator=spy, search=search)
    experiment.tell(np.linspace(-1, 1, 30), 4 * np.random.default_rng(0).normal(size=30))
    sd, covariance = experiment.noise["median"], experiment.belief.theta.T.cov().numpy()
    x, values, _ = plotted(experiment)
    variance = covariance[0, 0] + 2 * x * covariance[0, 1] + x**2 * covariance[1, 1]
    assert sd > 2 and values == pytest.approx(np.log1p(variance / sd**2) / 2, rel=0.1)
    experiment.ask(pending=[3])
    assert all(each == (BAYES, pytest.approx(sd, rel=0.01)) for each in seen)


def test_gradient_ascent_works_where_it_can_and_says_why_not_elsewhere():
    search, smooth = GradientSearch(8, 2, 10), gb.Quadrature(256)
    assert gb.Experiment(LINE, estimator=smooth, search=search).ask() == 3
    with pytest.raises(ValueError, match="use Quadrature"):
        gb.Experiment(LINE, search=search).ask()
    with pytest.raises(ValueError, match="needs a Box"):
        gb.Experiment(LINE, estimator=smooth, search=search, candidates=[0, 1]).ask()


def test_random_designs_differ_within_a_batch_and_asking_changes_nothing():
    experiment = gb.Experiment(LINE, search=RandomDesign())
    batch = experiment.ask(3).tolist()
    assert len(set(batch)) == 3 and experiment.ask(pending=batch[:2]) == batch[2]


def test_ask_passes_on_the_estimators_warning():
    vague = gb.LinearRegression(prior_sd=30)
    with pytest.warns(EIGWarning):
        gb.Experiment(vague, estimator=gb.NestedMonteCarlo(2000), search=gb.GridSearch(2)).ask()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": gb.Quadrature}, "estimator must be an object"),
        ({"search": "grid"}, "search must be an object"),
        ({"search": lambda utility, rng: 1.0}, "a design and its value"),
        ({"search": lambda utility, rng: (3.1, 0)}, "not among the designs"),
        ({"search": lambda utility, rng: (0.5, 0), "candidates": [0, 1]}, "not among the designs"),
        ({"search": lambda utility, rng: (torch.ones(2), 0)}, "one design"),
    ],
)
def test_a_bad_estimator_or_search_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gb.Experiment(LINE, **options).ask()


@pytest.mark.parametrize(
    ("estimator", "search"),
    [
        (gb.NestedMonteCarlo(500, 20, share="all"), gb.RandomSearch(9, ((8, 4),), ends=True)),
        (WideProposal(), GradientSearch(screen=gb.Quadrature(32))),
        (VariationalEIG(), GPUCB(1.0, 1.0, 2.0, rounds=1)),
        (None, PatternSearch(8)),
        (gb.Quadrature(), None),
    ],
)
def test_built_in_ones_are_saved(tmp_path, estimator, search):
    gb.Experiment(LINE, estimator=estimator, search=search).save(tmp_path / "a.json")
    resumed = gb.Experiment.load(tmp_path / "a.json")
    assert (resumed._estimator, resumed._search) == (estimator, search)
    with pytest.raises(ValueError, match="saved with another search"):
        gb.Experiment.load(tmp_path / "a.json", search=gb.GridSearch())


def test_your_own_are_given_again_and_without_either_the_format_is_2(tmp_path):
    path, boxed = tmp_path / "a.json", PatternSearch(space=gb.Box(2, 3))
    gb.Experiment(LINE, estimator=near_one, search=boxed).save(path)
    assert gb.Experiment.load(path, estimator=near_one, search=boxed).ask() == 2
    for estimator in (None, worst, gb.Quadrature()):
        with pytest.raises(ValueError, match="your own near_one: give it again, as estimator="):
            gb.Experiment.load(path, estimator=estimator, search=boxed)
    with pytest.raises(ValueError, match="give it again, as search="):
        gb.Experiment.load(path, estimator=near_one)
    gb.Experiment(LINE).save(path)
    record = json.loads(path.read_text())
    assert record["version"] == 2 and not {"estimator", "search"} & record.keys()
    with pytest.raises(ValueError, match="saved with another estimator"):
        gb.Experiment.load(path, estimator=near_one)


def test_a_file_of_format_3_opens_whole_and_goes_on():
    experiment = gb.Experiment.load(SAMPLES / "own_search.json", search=worst)
    assert experiment.history.outcome.tolist() == [3.25, 4.0]
    x, values, star = plotted(experiment)
    assert experiment._estimator == gb.Quadrature(512)
    assert values == pytest.approx(exact(x, [1, 2]), abs=0.01) and star == 1
