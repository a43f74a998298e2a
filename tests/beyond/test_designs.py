"""Designs against optima that NumPy and SciPy find, from Fisher information or by quadrature."""

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import distributions as dist
from torch.distributions import LogNormal, Normal

import gboed_core as gb
from gboed_core.beyond.estimators.information import Information

BAYES = gb.NegativeLogLikelihood()
TIGHT = LogNormal(0.0, 0.1)


def efficiency(rows, designs, grid):
    """D-efficiency. `rows(x)` has a row g for each design, whose Fisher information is g gᵀ.

    The best design on the grid is found by Titterington's multiplicative algorithm.
    """
    g, ours = (np.stack(np.broadcast_arrays(*rows(np.array(x).T)), 1) for x in (grid, designs))
    weights, p = np.full(len(g), 1 / len(g)), g.shape[1]
    for _ in range(2000):
        best = g.T @ (weights[:, None] * g)
        weights *= (g @ np.linalg.inv(best) * g).sum(1) / p
    return abs(np.linalg.det(ours.T @ ours / len(ours)) / np.linalg.det(best)) ** (1 / p)


def mutual_information(means, sd):
    """Of equally likely means under Gaussian noise, by the trapezoid rule."""
    y = np.linspace(means.min() - 6 * sd, means.max() + 6 * sd, 1500)
    density = stats.norm.pdf(y[:, None], means, sd).mean(1)
    return np.trapezoid(special.entr(density), y) - stats.norm(0, sd).entropy()


@pytest.mark.parametrize("loss", [None, BAYES], ids=["default", "Bayes"])
@pytest.mark.parametrize(
    ("low", "high", "half", "noise"),
    [(0.001, 1000, 1, 0.01), (0, 1e6, 0.01, 0.01), (1e-12, 1e-3, 1e-9, 1e-5), (0, 1000, 1, 0.5)],
)
def test_saturation_over_many_decades(low, high, half, noise, loss):
    model = gb.CustomModel(
        {"V": TIGHT, "K": TIGHT},
        lambda x, V, K: Normal(V * x / (half * K + x), noise),
        gb.Box(low, high),
    )
    designs, grid = gb.Experiment(model, loss).ask(6) / half, np.geomspace(0.01, high / half, 300)
    assert efficiency(lambda x: (x / (1 + x), x / (1 + x) ** 2), designs, grid) > 0.95


@pytest.mark.parametrize("loss", [None, gb.OutlierMixture()], ids=["default", "Gibbs EIG"])
def test_one_design_has_nearly_the_best_eig(loss):
    model = gb.CustomModel(
        {"ed50": LogNormal(0.0, 0.5)}, lambda x, ed50: Normal(x / (ed50 + x), 0.05), gb.Box(0, 1000)
    )
    ed50, asked = stats.lognorm(0.5).ppf((np.arange(400) + 0.5) / 400), gb.Experiment(model, loss)
    found, *others = (mutual_information(x / (ed50 + x), 0.05) for x in (asked.ask(), 0.7, 1, 1.4))
    assert found > 0.99 * max(others) > 0.9


@pytest.mark.parametrize(
    ("centre", "width", "box"),
    [
        (51.0, 0.2, gb.Box(0, 100)),
        (-733.3, 0.3, gb.Box(-1000, 1000)),
        (2e-5, 2e-6, gb.Box(0, 1)),
        ([0.37, 0.81], 0.01, gb.Box([0, 0], [1, 1])),
    ],
)
def test_a_narrow_peak_is_found(centre, width, box):
    def bump(x, height):
        z = (x - torch.tensor(centre, dtype=torch.float64)) / width
        return Normal(height * torch.exp(-(z * z).sum() / 2), 0.1)

    experiment = gb.Experiment(gb.CustomModel({"height": Normal(1.0, 1.0)}, bump, box))
    for designs in (experiment.ask(), experiment.ask(2)):
        assert np.abs(designs - np.array(centre)).max() < 0.2 * width


def test_a_factorial_reaches_its_corners():
    def surface(x, b):
        return Normal(b[0] + b[1] * x[0] + b[2] * x[1] + b[3] * x[0] * x[1], 0.3)

    model = gb.CustomModel({"b": Normal(torch.zeros(4), 1.0)}, surface, gb.Box([-1, -1], [1, 1]))
    assert sorted(gb.Experiment(model).ask(4).tolist()) == [[-1, -1], [-1, 1], [1, -1], [1, 1]]


def test_a_screening_design_of_five_factors_is_nearly_orthogonal():
    model = gb.CustomModel(
        {"b": Normal(torch.zeros(6), 1.0)},
        lambda x, b: Normal(b[0] + b[1:] @ x, 0.3),
        gb.Box([-1] * 5, [1] * 5),
    )
    x = np.column_stack([np.ones(8), gb.Experiment(model).ask(8)])
    assert np.linalg.det(x.T @ x / 8) ** (1 / 6) > 0.92  # 1 for a Hadamard matrix


@pytest.mark.parametrize("loss", [None, BAYES, gb.OutlierMixture()], ids=repr)
@pytest.mark.parametrize(("sd", "noise"), [(100, 0.1), (1e6, 1e-3), (1, 1e-8), (0.01, 1)])
def test_a_line_gets_its_ends_whatever_the_prior_and_noise(sd, noise, loss):
    designs = gb.Experiment(gb.LinearRegression(noise, 0, sd, (-1, 1)), loss).ask(4)
    assert np.abs(designs).tolist() == [1] * 4
    assert designs.sum() == 0 or (isinstance(loss, gb.OutlierMixture) and sd < noise)


@pytest.mark.parametrize(
    ("outcome", "weight", "box"),
    [
        (lambda eta: dist.Bernoulli(logits=eta), lambda x: stats.logistic.pdf(x), (-6, 6)),
        (lambda eta: dist.Binomial(20, logits=eta), lambda x: stats.logistic.pdf(x), (-60, 60)),
        (lambda eta: dist.Poisson(50 * eta.exp()), np.exp, (-10, 0)),
        (lambda eta: dist.Gamma(2.0, 2 * (-eta).exp()), np.ones_like, (-1, 2)),
        (lambda eta: LogNormal(eta, 0.3), np.ones_like, (-1, 2)),
    ],
    ids=["Bernoulli", "binomial", "Poisson", "gamma", "log-normal"],
)
def test_discrete_and_skewed_outcomes(outcome, weight, box):
    prior = {"a": Normal(0.0, 0.1), "b": Normal(1.0, 0.1)}
    model = gb.CustomModel(prior, lambda x, a, b: outcome(a + b * x), gb.Box(*box))
    designs, grid = gb.Experiment(model).ask(12), np.linspace(*np.clip(box, -10, 6), 301)
    assert efficiency(lambda x: (weight(x) ** 0.5, x * weight(x) ** 0.5), designs, grid) > 0.93


@pytest.mark.parametrize("loss", [None, BAYES, gb.OutlierMixture()], ids=repr)
def test_a_design_with_no_noise_is_passed_over(loss):
    def growth(time, top, rate):
        mean = top * (1 - torch.exp(-rate * time))
        return Normal(mean, 0.1 * mean)

    model = gb.CustomModel({"top": TIGHT, "rate": TIGHT}, growth, gb.Box(0, 24))
    experiment = gb.Experiment(model, loss)
    assert experiment.ask() > 0 and (experiment.ask(3) > 0).all()
    assert gb.Experiment(model, loss, candidates=[0, 5]).ask(2).tolist() == [5, 5]
    with pytest.raises(ValueError, match=r"noise of zero .* such as 0\.0"):
        gb.Experiment(model, loss, candidates=[0]).ask()
    with pytest.raises(ValueError, match=r"at the design \[0\.0\]"):
        experiment.tell([1, 0], [0.6, 0])


@pytest.mark.parametrize("loss", [None, gb.ScoreMatching(0.1)], ids=repr)
def test_inference_mode_changes_nothing(loss):
    def run():
        experiment = gb.Experiment(gb.LocationFinding(6), loss)
        experiment.tell(first := experiment.ask(), -0.5)
        return first.tolist(), experiment.ask().tolist()

    with torch.inference_mode():
        inside = run()
    assert inside == run()
    if loss is None:
        along = np.linspace(0, 3, 7)[:, None] * np.eye(6)[0]  # The prior looks the same all round.
        designs, exact = np.vstack([inside[0], along]), gb.Quadrature(8192)
        eig = gb.bayesian_eig(gb.LocationFinding(6), designs, estimator=exact).value
        assert eig[0] > 0.9 * eig[1:].max()


@pytest.mark.parametrize("sd", [0.1, 1, 30, 1e5])
def test_the_criterion_follows_the_linear_models_closed_form(sd):
    model, x = gb.LinearRegression(1.0, 0, sd), np.array([0.0, 1, 4])
    found = Information(model, model.prior)(torch.tensor(x)[:, None])
    exact = np.log1p(sd**2 * (1 + x**2)) / 2
    assert (abs(found.numpy() - exact) < np.minimum(1 / 3, 0.15 * exact)).all()  # as documented


def test_separate_modes_are_told_apart():
    """Outcomes at 0 fix a², and only those towards 1 tell the sign of a."""
    model = gb.CustomModel(
        {"a": Normal(0.0, 1.0)},
        lambda x, a: Normal((1 - x) * a * a + 0.2 * x * a.sign(), 0.05),
        gb.Box(0, 1),
    )
    experiment = gb.Experiment(model)
    experiment.tell([0] * 6, [1.02, 0.97, 1.05, 1.0, 0.94, 1.01])
    assert experiment.ask() > 0.4


@pytest.mark.parametrize(
    ("shape", "slope", "width"),
    [
        (lambda z: 1 / (1 + z * z), lambda z: 2 * z / (1 + z * z) ** 2, 0.2),
        (lambda z: np.e ** (-z * z / 2), lambda z: z * np.exp(-z * z / 2), 0.02),
    ],
    ids=["Lorentzian", "Gaussian"],
)
def test_a_peak_that_falls_between_the_designs_of_the_grid(shape, slope, width):
    model = gb.CustomModel(
        {"height": TIGHT, "shift": Normal(1332.4, width / 10), "w": TIGHT},
        lambda x, height, shift, w: Normal(height * shape((x - shift) / (w * width)), 0.01),
        gb.Box(100, 4000),
    )
    z, grid = (gb.Experiment(model).ask(6) - 1332.4) / width, np.linspace(-4, 4, 401)
    assert efficiency(lambda z: (shape(z), slope(z), z * slope(z)), z, grid) > 0.9
