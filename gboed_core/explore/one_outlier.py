"""One reading that can be moved, and what it does to the fit and to the next design."""

from collections.abc import Sequence
from functools import lru_cache

import ipywidgets as widgets
import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from gboed_core import loop
from gboed_core.beliefs import Belief
from gboed_core.beyond.calibration import observation_weights
from gboed_core.beyond.quadrature import Quadrature
from gboed_core.beyond.recommended import recommended
from gboed_core.explore.base import Explorer, Frame, mark, plot_fit, slider, trace
from gboed_core.explore.eig_curves import IMQ, METHODS, POWER, RECOMMENDED, REGRESSION
from gboed_core.inference import Data
from gboed_core.losses import Loss, NegativeLogLikelihood, WeightedScoreMatching
from gboed_core.models import LinearRegression, LocationFinding
from gboed_core.randomness import Random
from gboed_core.report import style

SOURCE = "A source on a line"
PROBLEMS: dict[str, tuple[LocationFinding | LinearRegression, list[float], list[float]]] = {
    SOURCE: (LocationFinding(dim=1, sources=1, saturation=0.1), [1.2], [-0.5, 0.4, 2.5, 1.0]),
    REGRESSION: (LinearRegression(), [0.5, 0.75], [-3.0, -1.5, 0.0, 1.5, 4.0]),
}
"""The model, the true θ and the designs. Readings are free of noise, and the last one moves."""

DESIGNS = torch.linspace(-4, 4, 41)[:, None]
ERRORS = torch.linspace(-12, 12, 49)
"""How far the reading can be moved, in noise sds."""
ONE = Random(0, [0], torch.float32)


def truth(problem: str, designs: Tensor) -> Tensor:
    model, theta, _ = PROBLEMS[problem]
    return model.outcome(torch.tensor([theta]), designs).mean[:, 0]


def last_reading(problem: str, errors: Tensor) -> Data:
    """The movable reading at each of R errors, as R histories of one observation."""
    model, _, designs = PROBLEMS[problem]
    design = torch.tensor([designs[-1:]])
    outcomes = truth(problem, design) + model.sigma * errors
    return Data(design.expand(len(errors), 1, 1), outcomes[:, None])


@lru_cache(maxsize=64)
def before(problem: str, loss: Loss | None) -> tuple[loop.Method, loop.State, np.ndarray]:
    """The method, its state after the fixed readings, and the weight that it gives to each error.

    The weight is a share of Bayes' rule's: r² for the IMQ kernel, and otherwise the share of pull.
    """
    model, _, at = PROBLEMS[problem]
    method, designs = recommended(model, loss), torch.tensor(at)[:, None]
    good = Data(designs[None, :-1], truth(problem, designs[:-1])[None])
    state = loop.update(model, method, loop.State(model.prior), good, ONE)
    belief, moved = state.belief.select(0), last_reading(problem, ERRORS)
    if isinstance(loss, WeightedScoreMatching) and isinstance(loss.c, float | int):
        centre = model.outcome(belief.points(1024), designs[-1:]).mean.mean()
        weights = 1 / (1 + ((moved.outcomes - centre) / loss.c) ** 2)
    else:
        weights = observation_weights(model, method.loss, belief, moved)
    return method, state, weights[:, 0].numpy()


@lru_cache(maxsize=256)
def after(problem: str, loss: Loss | None, error: float) -> tuple[Belief, np.ndarray]:
    """The belief once the movable reading is in, and its EIG at `DESIGNS`."""
    model, (method, state, _) = PROBLEMS[problem][0], before(problem, loss)
    state = loop.update(model, method, state, last_reading(problem, torch.tensor([error])), ONE)
    belief, estimator = state.belief.select(0), Quadrature(256, max_nodes=24)
    eig = estimator(model, method.loss, belief, DESIGNS, state.step, ONE.select(0))
    return belief, eig.value.numpy()


class OneOutlier(Explorer):
    """Bayes' rule beside a robust loss, on the same readings."""

    def __init__(self) -> None:
        super().__init__(
            problem=widgets.Dropdown(description="problem", options=list(PROBLEMS)),
            loss=widgets.Dropdown(description="loss", options=[IMQ, POWER, RECOMMENDED]),
            c=slider("c", (0.25, 0.5, 1, 1.5, 2, 3, 5, 10, 100), 1),
            omega=slider("ω", (0.01, 0.05, 0.1, 0.2, 0.5, 0.8, 1), 0.2),
            error=slider("error of the reading, in noise sds", ERRORS.tolist(), -10),
        )
        self.controls["error"].layout.width = "100%"

    def loss(self) -> Loss | None:
        """The IMQ loss has ω = σ² / 2 and height 1, so that it becomes Bayes' rule as c grows."""
        if self["loss"] == IMQ:
            omega = PROBLEMS[self["problem"]][0].sigma ** 2 / 2
            return WeightedScoreMatching(omega, self["c"], amplitude=1.0)
        return NegativeLogLikelihood(self["omega"]) if self["loss"] == POWER else None

    def stage(self, problem: str, axes: Sequence[Axes]) -> None:
        fit, weight, design = axes
        limits = (-4.5, 8.5) if problem == SOURCE else (-9.5, 16.5)
        across = {"xlabel": "design ξ", "xlim": (-4.25, 4.25), "xticks": range(-4, 5, 2)}
        fit.set(title="The fit", ylabel="outcome y", ylim=limits, **across)
        weight.set(title="The reading's weight", xlabel="its error, in noise sds", xlim=(-13, 13))
        weight.set(ylabel="share of Bayes' rule's", ylim=(-0.04, 1.08))
        design.set(title="The next design", ylabel="EIG (nats)", ylim=(0, 1), **across)

    def draw(self, axes: Sequence[Axes]) -> Frame:
        fit, weight, design = axes
        problem, name, error = self["problem"], self["loss"], self["error"]
        self.controls["c"].disabled, self.controls["omega"].disabled = name != IMQ, name != POWER
        (model, _, at), xi = PROBLEMS[problem], DESIGNS[:, 0].numpy()
        numbers, notes = {}, []
        for who, label, loss, colour in (
            ("Bayes", "Bayes' rule", NegativeLogLikelihood(), style.colour("BOED")),
            ("Gibbs", f"Gibbs: {name}", self.loss(), style.colour(METHODS[name])),
        ):
            width = 6 if who == "Bayes" else 3.5
            (belief, eig), weights = after(problem, loss, error), before(problem, loss)[2]
            share = float(np.interp(error, ERRORS.numpy(), weights))
            plot_fit(fit, model, belief, DESIGNS, colour, linewidth=width, label=label)
            trace(weight, ERRORS.numpy(), weights, colour, linewidth=width)
            mark(weight, error, share, "X")
            trace(design, xi, eig, colour, linewidth=width)
            peak = xi[eig.argmax()], min(eig.max(), design.get_ylim()[1])
            mark(design, *peak, "*", colour)
            what = "source" if problem == SOURCE else "slope"
            numbers[f"{who} {what}"] = float(belief.points(1024)[:, -1].median())
            numbers[f"{who} next ξ"] = float(peak[0])
            if eig.max() > peak[1]:
                notes.append(f"The {who} EIG runs off the top of the axis.")

        readings = truth(problem, torch.tensor(at)[:, None]).numpy()
        trace(
            fit, xi, truth(problem, DESIGNS).numpy(), "k", linestyle=":", linewidth=2, label="truth"
        )
        mark(fit, at[:-1], readings[:-1], "o", label="good readings")
        moved = readings[-1] + model.sigma * error
        mark(fit, at[-1], moved, "X", label="the reading that moves")
        notes.insert(0, f"The true {what} is {PROBLEMS[problem][1][-1]:g}.")
        if problem == REGRESSION:
            notes.append("In a linear model, no reading can move the Bayesian design.")
        return Frame({"weight": share} | numbers, notes)
