"""One observation that can be moved, and what it does to the fit and to the next design.

Each fit takes the library up to a tenth of a second, so the page reads them all from a table.
"""

from collections.abc import Sequence
from dataclasses import asdict
from functools import lru_cache
from typing import Any

import ipywidgets as widgets
import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from gboed_core import loop
from gboed_core.beyond.estimators.information import Information
from gboed_core.beyond.estimators.quadrature import Quadrature
from gboed_core.beyond.losses.calibration import observation_weights
from gboed_core.beyond.recommended import recommended
from gboed_core.beyond.smc.fit import at_usual_noise
from gboed_core.explore import stored
from gboed_core.explore.base import Explorer, Frame, button, slider
from gboed_core.explore.eig_curves import IMQ, METHODS, POWER, RECOMMENDED, REGRESSION
from gboed_core.explore.presets import Presets
from gboed_core.explore.still import fit_of, hold, mark, plot_fit, trace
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
"""The model, the true θ and the designs. Observations are free of noise, and the last one moves."""

DESIGNS = torch.linspace(-4, 4, 41, dtype=torch.float64)[:, None]
ERRORS = torch.linspace(-12, 12, 49)
"""How far the last observation can be moved, in noise sds."""
WIDTHS = (0.25, 0.5, 1, 1.5, 2, 3, 5, 10, 100)
OMEGAS = (0.01, 0.05, 0.1, 0.2, 0.5, 0.8, 1)
SETTINGS = [*((IMQ, c) for c in WIDTHS), *((POWER, omega) for omega in OMEGAS), (RECOMMENDED, 1)]
OFF_CENTRE = (
    "The kernel is centred on this fit's own prediction, which misses the truth by {} noise sds. "
    "So narrow a kernel has distorted the fit to the inliers too."
)
ONE = Random(0, [0], torch.float64)
"""In single precision, rounding would send the particles other ways on another processor."""


def truth(problem: str, designs: Tensor) -> Tensor:
    model, theta, _ = PROBLEMS[problem]
    return model.outcome(torch.tensor([theta], dtype=designs.dtype), designs).mean[:, 0]


def last_reading(problem: str, errors: Tensor) -> Data:
    """The movable observation at each of R errors, as R histories of one observation."""
    model, _, designs = PROBLEMS[problem]
    design = torch.tensor([designs[-1:]])
    outcomes = truth(problem, design) + model.sigma * errors
    return Data(design.expand(len(errors), 1, 1), outcomes[:, None])


def centre(problem: str, state: loop.State) -> float:
    """The predictive mean γ at the last design, as an error from the truth in noise sds."""
    model, _, at = PROBLEMS[problem]
    design = torch.tensor([at[-1:]])
    mean = model.outcome(state.belief.select(0).points(1024), design).mean.mean()
    return float(mean - truth(problem, design)[0]) / model.sigma


@lru_cache(maxsize=64)
def before(problem: str, loss: Loss | None) -> tuple[loop.Method, loop.State, np.ndarray]:
    """The method, its state after the inliers, and the weight that it gives to each error.

    The weight is a share of Bayes' rule's: r² for the IMQ kernel, and otherwise the share of pull.
    """
    model, _, at = PROBLEMS[problem]
    method, designs = recommended(model, loss), torch.tensor(at)[:, None]
    good = Data(designs[None, :-1], truth(problem, designs[:-1])[None])
    state = loop.update(model, method, loop.State(model.prior), good, ONE)
    belief, moved = state.belief.select(0), last_reading(problem, ERRORS)
    if isinstance(loss, WeightedScoreMatching) and isinstance(loss.c, float | int):
        miss = model.sigma * (ERRORS[:, None] - centre(problem, state))
        weights = 1 / (1 + (miss / loss.c) ** 2)
    else:
        weights = observation_weights(model, method.loss, belief, moved)
    return method, state, weights[:, 0].numpy()


@lru_cache(maxsize=256)
def after(problem: str, loss: Loss | None, error: float) -> dict[str, Any]:
    """With the last observation in: the fit and EIG at `DESIGNS`, and θ's last median."""
    model, (method, state, _) = PROBLEMS[problem][0], before(problem, loss)
    state = loop.update(model, method, state, last_reading(problem, torch.tensor([error])), ONE)
    belief, estimator = state.belief.select(0), Quadrature(256, max_nodes=24)
    if loss is None:  # The recommended method has a criterion of its own.
        eig = Information(at_usual_noise(model, belief), belief)(DESIGNS)
    else:
        eig = estimator(model, loss, belief, DESIGNS, state.step, ONE.select(0)).value
    return {
        "fit": fit_of(model, belief, DESIGNS),
        "eig": eig.numpy(),
        "best": int(eig.argmax()),
        "median": float(belief.points(1024)[:, -1].median()),
    }


def loss_for(problem: str, name: str, setting: float) -> Loss | None:
    """The IMQ loss has ω = σ² / 2 and height 1, so that it becomes Bayes' rule as c grows."""
    if name == IMQ:
        return WeightedScoreMatching(PROBLEMS[problem][0].sigma ** 2 / 2, setting, amplitude=1.0)
    return NegativeLogLikelihood(setting) if name == POWER else None


def tabulate() -> dict[str, Any]:
    """For each "problem|loss|c or ω": the weight of each error, and what follows from each."""
    table, decimals = {}, {"fit": 3, "eig": 4, "best": 0, "median": 4}
    for problem in PROBLEMS:
        for name, setting in SETTINGS:
            loss = loss_for(problem, name, setting)
            rows = [after(problem, loss, error) for error in ERRORS.tolist()]
            table[f"{problem}|{name}|{setting:g}"] = {
                "centre": stored.short(centre(problem, before(problem, loss)[1])),
                "weights": stored.short(before(problem, loss)[2]),
                **{k: stored.short([row[k] for row in rows], n) for k, n in decimals.items()},
            }
    return table


class OneOutlier(Explorer):
    """Bayes' rule beside a robust loss, on the same observations."""

    name = "one_outlier"
    title = "One outlier"
    lesson = "Lesson 3: score matching", "03_score_matching"
    presets = Presets(
        {
            "An inlier": {"error": 0},
            "A tempered likelihood": {"loss": POWER, "omega": 0.05},
            "The kernel's width": {"c": 1.5},
        }
    )

    def make_controls(self) -> dict[str, widgets.DOMWidget]:
        return {
            "problem": widgets.Dropdown(description="problem", options=list(PROBLEMS)),
            "loss": widgets.Dropdown(description="loss", options=[IMQ, POWER, RECOMMENDED]),
            "error": slider("error of the last observation, in sds", ERRORS.tolist(), -10),
            "c": slider("c", WIDTHS, 1),
            "omega": slider("ω", OMEGAS, 0.2),
            "reset": button("Reset", self.reset),
        }

    def loss(self) -> Loss | None:
        """The chosen loss. None is the recommended method's."""
        return loss_for(
            self["problem"], self["loss"], self["c" if self["loss"] == IMQ else "omega"]
        )

    def reaches(self, key: str) -> bool:
        problem, loss, setting = key.split("|")
        bayes = (loss, setting) == (POWER, "1")
        return self._can_be("problem", problem) and (bayes or self._can_be("loss", loss))

    def idle(self) -> dict[str, bool]:
        return {"c": self["loss"] != IMQ, "omega": self["loss"] != POWER}

    def panels(self, problem: str) -> list[dict[str, Any]]:
        limits = (-4.5, 8.5) if problem == SOURCE else (-9.5, 16.5)
        across = {"xlabel": "design ξ", "xlim": (-4.25, 4.25), "xticks": [-4, -2, 0, 2, 4]}
        errors = {"xlabel": "error, in noise sds", "xlim": (-13, 13), "xticks": [-10, 0, 10]}
        share = {"ylabel": "weight (Bayes = 1)", "ylim": (-0.04, 1.08)}
        return [
            {"title": "The fit", "ylabel": "outcome y", "ylim": limits, **across},
            {"title": "The weight", **share, **errors},
            {"title": "The next design", "ylabel": "EIG (nats)", "ylim": (0, 1), **across},
        ]

    def data(self) -> dict[str, Any]:
        def problem(name: str) -> dict[str, Any]:
            model, _, at = PROBLEMS[name]
            what, notes = self._words(name)
            return {"sigma": model.sigma, "at": at, "what": what, "notes": notes} | {
                "readings": truth(name, torch.tensor(at)[:, None]).tolist(),
                "truth": stored.short(truth(name, DESIGNS)),
            }

        return {
            "problems": {name: problem(name) for name in PROBLEMS},
            "designs": stored.short(DESIGNS[:, 0]),
            "errors": ERRORS.tolist(),
            "off_centre": OFF_CENTRE,
            "mixture": asdict(recommended(PROBLEMS[SOURCE][0]).loss),
            "colours": {k: style.colour(v) for k, v in (METHODS | {"Bayes": "BOED"}).items()},
            "table": stored.read(self.name),
        }

    def draw(self, axes: Sequence[Axes]) -> Frame:
        fit, weight, design = axes
        problem, name, error = self["problem"], self["loss"], self["error"]
        (model, _, at), xi = PROBLEMS[problem], DESIGNS[:, 0].numpy()
        numbers, (what, notes) = {}, self._words(problem)
        for who, label, loss, colour in (
            ("Bayes", "Bayes' rule", NegativeLogLikelihood(), style.colour("BOED")),
            ("Gibbs", f"Gibbs: {name}", self.loss(), style.colour(METHODS[name])),
        ):
            width = 6 if who == "Bayes" else 3.5
            result, weights = after(problem, loss, error), before(problem, loss)[2]
            share, eig = float(np.interp(error, ERRORS.numpy(), weights)), result["eig"]
            plot_fit(fit, xi, result["fit"], colour, linewidth=width, label=label)
            trace(weight, ERRORS.numpy(), weights, colour, linewidth=width)
            mark(weight, error, share, "X")
            trace(design, xi, eig, colour, linewidth=width)
            mark(design, xi[result["best"]], eig.max(), "*", colour)
            hold(design, eig.max())
            numbers[f"{who} {what}"] = result["median"]
            numbers[f"{who} next ξ"] = float(xi[result["best"]])

        if name == IMQ:
            gamma = centre(problem, before(problem, self.loss())[1])
            trace(weight, [gamma] * 2, [0, 1], "0.4", linestyle="--", linewidth=2, label="centre γ")
            notes += [OFF_CENTRE.format(f"{abs(gamma):.1f}")] * (abs(gamma) > 0.85)
        readings = truth(problem, torch.tensor(at)[:, None]).numpy()
        trace(
            fit, xi, truth(problem, DESIGNS).numpy(), "k", linestyle=":", linewidth=2, label="truth"
        )
        mark(fit, at[:-1], readings[:-1], "o", label="inliers")
        moved = readings[-1] + model.sigma * error
        mark(fit, at[-1], moved, "X", label="the last observation")
        return Frame({"weight": share} | numbers, notes)

    @staticmethod
    def _words(problem: str) -> tuple[str, list[str]]:
        """The name of θ's last coordinate, and the problem's notes."""
        what = "source" if problem == SOURCE else "slope"
        notes = [f"The true {what} is {PROBLEMS[problem][1][-1]:g}."]
        if problem == REGRESSION:
            notes.append("In a linear model, no outcome can change BOED's next design.")
        return what, notes
