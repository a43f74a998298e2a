"""A subclass that overrides a method gets what it wrote, and none of its parent's shortcuts."""

import pytest
import torch
from torch.distributions import Normal

import gboed_core as gb
from gboed_core.inference import Conjugate, Data
from gboed_core.randomness import Random

X, Y = [-2, -1, 0, 1, 2, 3, 4], [-2.1, -0.8, 0.1, 1.1, 1.9, 3.0, 40.0]
PARENTS = [
    gb.NegativeLogLikelihood,
    gb.ScoreMatching,
    gb.WeightedScoreMatching,
    gb.DensityPower,
    gb.OutlierMixture,
    gb.UnknownOutliers,
]


def clipped(self, outcome, y):
    return (-outcome.log_prob(y)).clamp_max(4)


def fitted(loss, model=None):
    experiment = gb.Experiment(model or gb.LinearRegression(), loss)
    experiment.tell(X, Y)
    return experiment.posterior.loc["slope", "mean"], experiment.history["weight"].iloc[-1]


@pytest.mark.parametrize("parent", PARENTS)
def test_a_loss_of_ones_own_is_the_same_under_any_parent(parent):
    own, plain = (type("Mine", (base,), {"__call__": clipped})() for base in (parent, gb.Loss))
    assert fitted(own) == pytest.approx(fitted(plain), abs=0.06)
    assert fitted(own)[0] == pytest.approx(0.95, abs=0.1)
    for estimator in (None, gb.Quadrature(256)):
        values = (
            gb.gibbs_eig(gb.LinearRegression(), x, [4], estimator=estimator) for x in (own, plain)
        )
        assert float(next(values).value) == pytest.approx(float(next(values).value), abs=0.02)


@pytest.mark.parametrize("parent", PARENTS)
def test_a_subclass_can_build_on_its_parents_loss(parent):
    class Doubled(parent):
        def __call__(self, outcome, y):
            return 2 * super().__call__(outcome, y)

    outcome, y = Normal(torch.tensor([[0.0, 1.0]]), 1.0), torch.tensor([[3.0]])
    ours, theirs = (x.tuned(outcome, 1).log_gibbs(outcome, y) for x in (Doubled(), parent()))
    torch.testing.assert_close(ours, 2 * theirs)
    assert not (Doubled.quadratic or Doubled.finite_mass)


def test_a_mixin_counts_and_a_subclass_that_overrides_nothing_keeps_the_shortcut():
    mixin = type("Mixin", (), {"__call__": clipped})
    assert not type("Mine", (mixin, gb.ScoreMatching), {}).quadratic
    assert type("Renamed", (gb.ScoreMatching,), {}).quadratic


def test_a_loss_that_overrides_tuned_is_tuned_in_the_fit():
    class Annealed(gb.NegativeLogLikelihood):
        def tuned(self, predictive, step):
            return gb.NegativeLogLikelihood(1e-6)

    assert fitted(Annealed())[0] == pytest.approx(0, abs=0.15)


def test_a_line_with_another_mean_is_not_fitted_as_a_line():
    class Steep(gb.LinearRegression):
        def outcome(self, theta, designs):
            return super().outcome(theta, 10 * designs)

    assert fitted(gb.NegativeLogLikelihood(), Steep())[0] == pytest.approx(0.5, abs=0.05)
    data = Data(torch.tensor([[[1.0]]]), torch.tensor([[3.0]]))
    with pytest.raises(ValueError, match="Conjugate needs"):
        Conjugate()(Steep(), gb.ScoreMatching(), Steep().prior, data, Random(0, [0]))


def test_a_setting_of_a_subclass_is_kept_or_refused():
    class Capped(gb.Loss):
        def __init__(self, cap=1.0):
            super().__init__()
            self.cap = cap

        def __call__(self, outcome, y):
            return (-outcome.log_prob(y)).clamp_max(self.cap)

    assert gb.calibrated(gb.LinearRegression(), Capped(1e3)).omega == pytest.approx(1)
    with pytest.raises(TypeError, match="sets omega in its body"):
        type("Half", (gb.NegativeLogLikelihood,), {"omega": 0.5})()


def test_a_gaussian_with_another_density_is_scored_by_that_density():
    class Flattened(Normal):
        def log_prob(self, value):
            return super().log_prob(value).clamp_min(-4)

    class Line(gb.LinearRegression):
        def outcome(self, theta, designs):
            return Flattened(super().outcome(theta, designs).loc, 1.0)

    assert fitted(gb.NegativeLogLikelihood(), Line())[0] == pytest.approx(0.95, abs=0.1)
