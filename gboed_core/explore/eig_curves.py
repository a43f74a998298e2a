"""The Gibbs EIG of every design, as the loss, its settings and the prior change.

There are too many settings to tabulate, so js/eig_curves.js repeats these sums in the page.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import lru_cache
from typing import Any, ClassVar, cast

import ipywidgets as widgets
import matplotlib as mpl
import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from gboed_core.beyond.estimators.quadrature import Quadrature
from gboed_core.beyond.recommended import recommended
from gboed_core.eig import EIG, BoundedEIG, Estimator, NestedMonteCarlo
from gboed_core.explore.base import Explorer, Frame, State, button, slider
from gboed_core.explore.presets import Presets
from gboed_core.explore.still import fit_of, hold, mark, plot_fit, trace
from gboed_core.explore.stored import short
from gboed_core.explore.twin_random import TwinRandom
from gboed_core.losses import (
    PREDICTIVE_DRAWS,
    Loss,
    NegativeLogLikelihood,
    ScoreMatching,
    WeightedScoreMatching,
)
from gboed_core.models import LinearRegression, LocationFinding, Model, Pharmacokinetics
from gboed_core.paper.scenarios import Problem
from gboed_core.randomness import Random
from gboed_core.report import style

REGRESSION, DRUG, LOCATION = "Linear regression", "Pharmacokinetics", "Location finding"
POWER, SCORE, IMQ, RECOMMENDED = "Power likelihood", "Score matching", "IMQ weight", "Recommended"
METHODS = {POWER: "Power-Like", SCORE: "Unweighted-SM", IMQ: "GBOED", RECOMMENDED: "Recommended"}
"""The name under which `style` keeps each loss's colour."""

OMEGAS = tuple(k / 100 for k in (*range(1, 10), *range(10, 100, 2), *range(100, 201, 5)))
WIDTHS = tuple(
    k / 100
    for k in (
        *range(50, 100, 5),
        *range(100, 300, 10),
        *range(300, 1000, 50),
        *range(1000, 2000, 200),
        *range(2000, 10_001, 1000),
    )
)
PROBLEMS: dict[str, tuple[Problem, list[int]]] = {
    REGRESSION: (LinearRegression(), [1, 1]),
    DRUG: (Pharmacokinetics(), [0, 1, 0]),
    LOCATION: (LocationFinding(), [1, 0, -1, 0]),
}
TOP = {REGRESSION: 2.5, DRUG: 2.5, LOCATION: 2.0}
CURVE, MAP = Quadrature(512, max_nodes=48), Quadrature(384, max_nodes=20)
PAPER = NestedMonteCarlo(bounds=True)
PINNED = ("problem", "loss", "omega", "c", "shift", "spread")
"""A pin is these values, joined by commas. The state's `pins` joins pins by semicolons."""

NOTES = {
    "above": "The Gibbs EIG exceeds the Bayesian EIG where the loss counts one observation as {} "
    "observations. That is overconfidence, not extra information.",
    "above, uneven": "The Gibbs EIG exceeds the Bayesian EIG where the loss gives too much weight "
    "to an observation with little noise. That is overconfidence, not extra information.",
    "rough": f"A few of the {CURVE.n_points} values of θ dominate under this loss, so the curve is "
    f"rough and cannot pass log {CURVE.n_points} = {math.log(CURVE.n_points):.2f}.",
    "flat": "This loss almost ignores the data, so no design is informative.",
    "collapsed": "A few draws carry most of the importance weight, so the dots are unreliable.",
    "apart": f"Where a dot is far above its lower bound, {PAPER.n_inner} inner draws are too few.",
    "cut": "Under this loss the integral over y diverges. The curve and the dots truncate it "
    "differently, so they disagree.",
}


@lru_cache(maxsize=256)
def model_for(problem: str, shift: float, spread: float) -> Model:
    """The paper's model, with its prior moved by `shift` sds and stretched `spread` times.

    The shift moves the line's intercept and slope, or the drug's elimination rate, or the two
    sources in opposite directions along the first axis.
    """
    model, direction = PROBLEMS[problem]

    mean = model.prior.mean + shift * model.prior.sd * torch.tensor(direction)
    return replace(model, prior_mean=mean.tolist(), prior_sd=(spread * model.prior.sd).tolist())


def loss_for(name: str, omega: float, c: float) -> tuple[Loss, str]:
    """A loss, and its settings in words."""
    if name == RECOMMENDED:
        return recommended(PROBLEMS[REGRESSION][0]).loss, name
    if name == IMQ:
        return WeightedScoreMatching(omega, c), f"{name}, ω = {omega:g}, c = {c:g}"
    kind = NegativeLogLikelihood if name == POWER else ScoreMatching
    return kind(omega), f"{name}, ω = {omega:g}"


def line_of(problem: str, n: int) -> Tensor:
    """n designs across the range. In location finding they lie along the first axis."""
    if problem == DRUG:  # The curve is steep in the first hour.
        return 24 * torch.linspace(0, 1, n, dtype=torch.float64)[:, None] ** 2
    xi = torch.linspace(-4, 4, n, dtype=torch.float64)[:, None]
    return torch.cat([xi, 0 * xi], dim=1) if problem == LOCATION else xi


def each(estimator: Estimator, model: Model, loss: Loss, designs: Tensor) -> list[EIG]:
    """One design at a time, as in the page, so that each has nodes and draws of its own."""
    rng = cast(Random, TwinRandom())
    return [estimator(model, loss, model.prior, xi, 1, rng) for xi in designs.split(1)]


def estimate(estimator: Estimator, model: Model, loss: Loss, designs: Tensor) -> EIG:
    return EIG.join(each(estimator, model, loss, designs))


@lru_cache(maxsize=1024)
def curve(problem: str, shift: float, spread: float, loss: Loss) -> np.ndarray:
    """The quadrature at 41 designs. Only half need computing where the prior is symmetric."""
    model, designs = model_for(problem, shift, spread), line_of(problem, 41)
    if problem == DRUG:
        return estimate(CURVE, model, loss, designs).value.numpy()
    return np.pad(estimate(CURVE, model, loss, designs[20:]).value.numpy(), (20, 0), "reflect")


def heat_map(model: Model, loss: Loss) -> np.ndarray:
    """The quadrature on a 17 × 17 grid, from one quadrant: rows are ξ₂, and columns ξ₁."""
    half = torch.linspace(0, 4, 9)
    quadrant = estimate(MAP, model, loss, torch.cartesian_prod(half, half)).value.reshape(9, 9)
    return np.pad(quadrant.T.numpy(), (8, 0), "reflect")


class EIGCurves(Explorer):
    """The quadrature curve, beside the Bayesian EIG and the paper's estimator."""

    name = "eig_curves"
    title = "EIG curves"
    lesson = "Lesson 4: the Gibbs EIG", "04_gibbs_eig"
    presets = Presets(
        {
            "Bayes' rule": {"loss": POWER},
            "Blood sampling times": {"problem": DRUG, "loss": POWER},
            "Two likely sources": {"problem": LOCATION, "loss": POWER, "shift": 2, "spread": 0.5},
            "A low learning rate": {
                "loss": POWER,
                "omega": 0.1,
                "pins": f"{REGRESSION},{POWER},1,2,0,1",
            },
            "A narrow kernel": {"c": 1, "pins": f"{REGRESSION},{IMQ},1,100,0,1"},
        }
    )
    memory: ClassVar[State] = {"pins": ""}

    def make_controls(self) -> dict[str, widgets.DOMWidget]:
        return {
            "problem": widgets.Dropdown(description="problem", options=list(PROBLEMS)),
            "loss": widgets.Dropdown(description="loss", options=list(METHODS), value=IMQ),
            "overlay": widgets.Checkbox(True, description="the paper's estimator"),
            "omega": slider("ω", OMEGAS, 1),
            "c": slider("c", WIDTHS, 2),
            "shift": slider("prior shift", [k / 10 for k in range(-20, 21)], 0),
            "spread": slider("prior sd ×", [k / 20 for k in range(5, 41)], 1),
            "pin": button("Pin this curve", self.pin),
            "unpin": button("Unpin", self.unpin),
            "reset": button("Reset", self.reset),
        }

    def loss(self) -> tuple[Loss, str]:
        """The chosen loss, and its settings in words."""
        return loss_for(self["loss"], self["omega"], self["c"])

    @property
    def pins(self) -> dict[str, tuple[np.ndarray, str]]:
        """Each problem's pinned curve, and its settings in words."""
        pins = {}
        for problem, name, *numbers in (pin.split(",") for pin in self["pins"].split(";") if pin):
            omega, c, shift, spread = map(float, numbers)
            loss, words = loss_for(name, omega, c)
            words += f", prior shift {shift:g} and sd × {spread:g}"
            pins[problem] = curve(problem, shift, spread, loss), words
        return pins

    def check(self, values: State) -> None:
        pin = rf"({'|'.join(PROBLEMS)}),({'|'.join(METHODS)})(,-?\d+(\.\d+)?){{4}}"
        if not re.fullmatch(f"({pin}(;|$))*", str(values.get("pins", ""))):
            raise ValueError(f"pins must be as `pin` makes them, not {values['pins']!r}")

    def pin(self) -> Frame:
        """Keep the present curve in view. Each problem holds one."""
        return self.set(pins=";".join([*self._others(), ",".join(str(self[k]) for k in PINNED)]))

    def unpin(self) -> Frame:
        return self.set(pins=";".join(self._others()))

    def _others(self) -> list[str]:
        return [p for p in self["pins"].split(";") if p and not p.startswith(self["problem"])]

    def idle(self) -> dict[str, bool]:
        return {"omega": self["loss"] == RECOMMENDED, "c": self["loss"] != IMQ}

    def panels(self, problem: str) -> list[dict[str, Any]]:
        label = {REGRESSION: "design ξ", DRUG: "design ξ (hours)", LOCATION: "design ξ₁"}[problem]
        ticks = range(0, 25, 6) if problem == DRUG else range(-4, 5, 2)
        xlim = ticks[0] - ticks.step / 8, ticks[-1] + ticks.step / 8
        limits = (0, 35) if problem == DRUG else (-15, 15)
        left: dict[str, Any]
        left = {"title": "What the prior expects", "ylabel": "mean outcome", "ylim": limits}
        title = "Information gain"
        if problem == LOCATION:
            left = {"title": "Gibbs EIG", "ylabel": "design ξ₂", "ylim": xlim, "aspect": 1}
            title += ", along ξ₂ = 0"
        middle = {"title": title, "ylabel": "EIG (nats)", "ylim": (0, TOP[problem])}
        right = {"title": "Effective sample size", "ylabel": "% of 10,000 draws", "ylim": (-3, 105)}
        across = {"xlabel": label, "xticks": list(ticks), "xlim": xlim}
        return [{**panel, **across} for panel in (left, middle, right)]

    def data(self) -> dict[str, Any]:
        def problem(name: str) -> dict[str, Any]:
            model, direction = PROBLEMS[name]
            prior, sizes = model.prior, (256, MAP.n_points, CURVE.n_points)
            return {
                "model": asdict(model),
                "mean": prior.mean.tolist(),
                "sd": prior.sd.tolist(),
                "direction": direction,
                "white": {
                    n: short(((prior.points(n) - prior.mean) / prior.sd).T, 6) for n in sizes
                },
                "line": line_of(name, 41)[:, 0].tolist(),
                "dots": line_of(name, 13)[:, 0].tolist(),
            }

        return {
            "problems": {name: problem(name) for name in PROBLEMS},
            "curve": asdict(CURVE),
            "map": asdict(MAP),
            "paper": asdict(PAPER) | {"n_predictive": PREDICTIVE_DRAWS},
            "mixture": asdict(loss_for(RECOMMENDED, 1, 1)[0]),
            "colours": {k: style.colour(v) for k, v in (METHODS | {"Bayes": "BOED"}).items()},
            "palette": [mpl.colors.to_hex(mpl.colormaps["viridis"](k / 63)) for k in range(64)],
            "notes": NOTES,
        }

    def draw(self, axes: Sequence[Axes]) -> Frame:
        left, middle, right = axes
        problem, name, (loss, _) = self["problem"], self["loss"], self.loss()
        prior = problem, self["shift"], self["spread"]
        model, colour = model_for(*prior), style.colour(METHODS[name])
        bayes, gibbs = curve(*prior, NegativeLogLikelihood()), curve(*prior, loss)
        xi, notes = line_of(problem, 41)[:, 0].numpy(), []
        best = np.flatnonzero(gibbs > gibbs.max() - 1e-9)[-1]  # Of two equals, the positive one.

        trace(middle, xi, bayes, style.colour("BOED"), linewidth=6, label="Bayesian EIG")
        trace(middle, xi, gibbs, colour, label=f"Gibbs EIG: {name}")
        mark(middle, xi[best], gibbs[best], "*", "w", label="best design")
        numbers = {
            "best design": float(xi[best]),
            "its Gibbs EIG": float(gibbs[best]),
            "highest Bayesian EIG": float(bayes.max()),
        }
        if problem == LOCATION:
            values = heat_map(model, loss)
            numbers["highest on the map"] = float(values.max())
        else:
            plot_fit(left, xi, fit_of(model, model.prior, line_of(problem, 41)), "0.4")
        if pin := self.pins.get(problem):
            trace(middle, xi, pin[0], "0.3", linestyle="--", linewidth=2.5, label="pinned")
            numbers["pinned peak"] = float(pin[0].max())
            notes.append(f"Pinned: {pin[1]}.")
        top = hold(middle, max(value for key, value in numbers.items() if key != "best design"))
        if problem == LOCATION:
            self._plot_map(left, values, top)

        if (gibbs - bayes).max() > 0.02 and name != RECOMMENDED:
            notes.append(self._why_above())
        if gibbs.max() > math.log(CURVE.n_points) - 2:
            notes.append(NOTES["rough"])
        if gibbs.max() < 0.02:
            notes.append(NOTES["flat"])
        if not self["overlay"]:
            return Frame(numbers, notes)

        designs = line_of(problem, 13)
        parts = cast(list[BoundedEIG], each(PAPER, model, loss, designs))
        noisy, lower = EIG.join(parts), torch.cat([part.lower for part in parts]).numpy()
        at, dots, ess = designs[:, 0].numpy(), noisy.value.numpy(), noisy.ess.numpy()
        over = dots > top
        mark(middle, at[lower <= top], lower[lower <= top], "o", "#999", label="lower bound")
        mark(middle, at[~over], dots[~over], "o", label="the paper's estimator")
        if over.any():
            mark(middle, at[over], [top] * over.sum(), "^", label="higher still")
        trace(right, at, 100 * ess / PAPER.n_outer, "k", linewidth=1.5)
        mark(right, at, 100 * ess / PAPER.n_outer, "o")
        numbers["lowest ESS (%)"] = round(100 * float(ess.min()) / PAPER.n_outer)
        if (dots - lower).max() > 0.5:
            notes.append(NOTES["apart"])
        if ess.min() < PAPER.n_outer / 10:
            notes.append(NOTES["collapsed"])
        elif name == IMQ and np.abs(dots - np.interp(at, xi, gibbs)).max() > 0.25:
            notes.append(NOTES["cut"])
        return Frame(numbers, notes)

    def _why_above(self) -> str:
        """Compare the curvature of ω ℓ in the mean with that of −log p, at the kernel's centre."""
        model, name, omega = PROBLEMS[self["problem"]][0], self["loss"], self["omega"]
        if name == POWER:
            return NOTES["above"].format(f"ω = {omega:g}")
        if isinstance(model, Pharmacokinetics):
            return NOTES["above, uneven"]
        words, power = ("up to 2ω³/σ²", 3) if name == IMQ else ("2ω/σ²", 1)
        return NOTES["above"].format(f"{words} = {2 * omega**power / model.sigma**2:.2f}")

    @staticmethod
    def _plot_map(ax: Axes, values: np.ndarray, top: float) -> None:
        image = ax.imshow(
            values, extent=(-4.25, 4.25, -4.25, 4.25), origin="lower", vmin=0, vmax=top
        )
        ax.set_anchor("W")
        ax.figure.colorbar(image, ax.inset_axes((1.03, 0, 0.04, 1)))
        rows, columns = np.nonzero(values > values.max() - 1e-9)
        if len(rows) <= 4:  # A level map has no best design.
            mark(ax, columns / 2 - 4, rows / 2 - 4, "*", "w")
        trace(ax, [-4, 4], [0, 0], "w", linewidth=1, linestyle=":")
