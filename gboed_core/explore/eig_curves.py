"""The Gibbs EIG of every design, as the loss, its settings and the prior change."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import ipywidgets as widgets
import matplotlib as mpl
import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from gboed_core.beyond.quadrature import Quadrature
from gboed_core.beyond.recommended import recommended
from gboed_core.eig import EIG, Estimator, NestedMonteCarlo
from gboed_core.explore.base import Explorer, Frame, button, mark, plot_fit, slider, trace
from gboed_core.losses import Loss, NegativeLogLikelihood, ScoreMatching, WeightedScoreMatching
from gboed_core.models import LinearRegression, LocationFinding, Model, Pharmacokinetics
from gboed_core.paper.scenarios import Problem
from gboed_core.randomness import Random
from gboed_core.report import style

REGRESSION, DRUG, LOCATION = "Linear regression", "Pharmacokinetics", "Location finding"
POWER, SCORE, IMQ, RECOMMENDED = "Power likelihood", "Score matching", "IMQ weight", "Recommended"
METHODS = {POWER: "Power-Like", SCORE: "Unweighted-SM", IMQ: "GBOED", RECOMMENDED: "Recommended"}
"""The name under which `style` keeps each loss's colour."""

OMEGAS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1, 1.25, 1.5, 2)
WIDTHS = (0.5, 0.7, 1, 1.5, 2, 3, 5, 10, 100)
PROBLEMS: dict[str, tuple[Problem, list[int]]] = {
    REGRESSION: (LinearRegression(), [1, 1]),
    DRUG: (Pharmacokinetics(), [0, 1, 0]),
    LOCATION: (LocationFinding(), [1, 0, -1, 0]),
}
TOP = {REGRESSION: 2.5, DRUG: 2.5, LOCATION: 2.0}
CURVE, MAP = Quadrature(512, max_nodes=48), Quadrature(384, max_nodes=20)
PAPER = NestedMonteCarlo()


@lru_cache(maxsize=256)
def model_for(problem: str, shift: float, spread: float) -> Model:
    """The paper's model, with its prior moved by `shift` sds and stretched `spread` times.

    The shift moves the line's intercept and slope, or the drug's elimination rate, or the two
    sources in opposite directions along the first axis.
    """
    model, direction = PROBLEMS[problem]

    mean = model.prior.mean + shift * model.prior.sd * torch.tensor(direction)
    return replace(model, prior_mean=mean.tolist(), prior_sd=(spread * model.prior.sd).tolist())


def line_of(problem: str, n: int) -> Tensor:
    """n designs across the range. In location finding they lie along the first axis."""
    if problem == DRUG:  # The curve is steep in the first hour.
        return 24 * torch.linspace(0, 1, n)[:, None] ** 2
    xi = torch.linspace(-4, 4, n)[:, None]
    return torch.cat([xi, 0 * xi], dim=1) if problem == LOCATION else xi


def estimate(estimator: Estimator, model: Model, loss: Loss, designs: Tensor) -> EIG:
    return estimator(model, loss, model.prior, designs, 1, Random(0, dtype=torch.float32))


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

    def __init__(self) -> None:
        self.pins: dict[str, tuple[np.ndarray, str]] = {}
        super().__init__(
            problem=widgets.Dropdown(description="problem", options=list(PROBLEMS)),
            loss=widgets.Dropdown(description="loss", options=list(METHODS), value=IMQ),
            overlay=widgets.Checkbox(True, description="the paper's estimator", indent=False),
            pin=button("Pin this curve", self.pin),
            unpin=button("Unpin", self.unpin),
            omega=slider("ω", OMEGAS, 1),
            c=slider("c", WIDTHS, 2),
            shift=slider("prior shift", [k / 2 for k in range(-4, 5)], 0),
            spread=slider("prior sd ×", (0.25, 0.5, 0.75, 1, 1.5, 2), 1),
        )

    def loss(self) -> tuple[Loss, str]:
        """The chosen loss, and its settings in words."""
        name, omega, c = self["loss"], self["omega"], self["c"]
        if name == RECOMMENDED:
            return recommended(model_for(self["problem"], 0, 1)).loss, name
        if name == IMQ:
            return WeightedScoreMatching(omega, c), f"{name}, ω = {omega:g}, c = {c:g}"
        kind = NegativeLogLikelihood if name == POWER else ScoreMatching
        return kind(omega), f"{name}, ω = {omega:g}"

    def pin(self) -> Frame:
        """Keep the present curve in view. Each problem holds one."""
        (loss, words), shift, spread = self.loss(), self["shift"], self["spread"]
        words += f", prior shift {shift:g} and sd × {spread:g}"
        self.pins[self["problem"]] = curve(self["problem"], shift, spread, loss), words
        return self.refresh()

    def unpin(self) -> Frame:
        self.pins.pop(self["problem"], None)
        return self.refresh()

    def stage(self, problem: str, axes: Sequence[Axes]) -> None:
        left, middle, right = axes
        label = {REGRESSION: "design ξ", DRUG: "design ξ (hours)", LOCATION: "design ξ₁"}[problem]
        for ax in axes:
            ticks = range(0, 25, 6) if problem == DRUG else range(-4, 5, 2)
            margin = ticks.step / 8
            ax.set(xlabel=label, xticks=ticks, xlim=(ticks[0] - margin, ticks[-1] + margin))
        title = "Information gain" + (", along ξ₂ = 0" if problem == LOCATION else "")
        middle.set(title=title, ylabel="EIG (nats)", ylim=(0, TOP[problem]))
        right.set(title="Effective sample size", ylabel="% of 10,000 draws", ylim=(-3, 105))
        if problem == LOCATION:
            left.set(title="Gibbs EIG", ylabel="design ξ₂", xlim=(-4, 4), ylim=(-4, 4), aspect=1)
            left.set_anchor("W")
            scale = mpl.cm.ScalarMappable(mpl.colors.Normalize(0, TOP[problem]), "viridis")
            left.figure.colorbar(scale, left.inset_axes((1.03, 0, 0.04, 1)), ticks=[0, 1, 2])
        else:
            limits = (0, 35) if problem == DRUG else (-15, 15)
            left.set(title="What the prior expects", ylabel="mean outcome", ylim=limits)

    def draw(self, axes: Sequence[Axes]) -> Frame:
        left, middle, right = axes
        problem, name, (loss, _) = self["problem"], self["loss"], self.loss()
        self.controls["omega"].disabled = name == RECOMMENDED
        self.controls["c"].disabled = name != IMQ
        prior = problem, self["shift"], self["spread"]
        model, colour = model_for(*prior), style.colour(METHODS[name])
        bayes, gibbs = curve(*prior, NegativeLogLikelihood()), curve(*prior, loss)
        xi, notes = line_of(problem, 41)[:, 0].numpy(), []
        best = len(xi) - 1 - gibbs[::-1].argmax()  # Of two equal designs, the positive one.

        trace(middle, xi, bayes, style.colour("BOED"), linewidth=6, label="Bayesian EIG")
        trace(middle, xi, gibbs, colour, label=f"Gibbs EIG: {name}")
        mark(middle, xi[best], min(gibbs[best], TOP[problem]), "*", "w", label="best design")
        numbers = {
            "best design": float(xi[best]),
            "its Gibbs EIG": float(gibbs[best]),
            "highest Bayesian EIG": float(bayes.max()),
        }
        if problem == LOCATION:
            values, extent = heat_map(model, loss), (-4.25, 4.25, -4.25, 4.25)
            pixels = mpl.colormaps["viridis"](values / TOP[problem], bytes=True)
            left.imshow(pixels, extent=extent, origin="lower", interpolation="nearest", aspect=1)
            rows, columns = np.nonzero(values == values.max())
            mark(left, columns / 2 - 4, rows / 2 - 4, "*", "w")
            trace(left, [-4, 4], [0, 0], "w", linewidth=1, linestyle=":")
            numbers["highest on the map"] = float(values.max())
        else:
            plot_fit(left, model, model.prior, line_of(problem, 41), "0.4")
        if problem in self.pins:
            pinned, words = self.pins[problem]
            trace(middle, xi, pinned, "0.3", linestyle="--", linewidth=2.5, label="pinned")
            numbers["pinned peak"] = float(pinned.max())
            notes.append(f"Pinned: {words}.")

        if gibbs.max() > TOP[problem]:
            notes.append("The curve runs off the top of the axis.")
        if gibbs.max() > math.log(CURVE.n_points) - 2:
            notes.append("A few values of θ dominate this loss, so its highest values are rough.")
        if gibbs.max() < 0.02:
            notes.append("The loss all but ignores the data, so no design teaches much.")
        if not self["overlay"]:
            return Frame(numbers, notes)

        designs = line_of(problem, 13)
        noisy = estimate(PAPER, model, loss, designs)
        at, ess = designs[:, 0].numpy(), noisy.ess.numpy()
        mark(middle, at, noisy.value.numpy(), "o", label="the paper's estimator")
        trace(right, at, 100 * ess / PAPER.n_outer, "k", linewidth=1.5, marker="o", markersize=8)
        numbers["lowest ESS (%)"] = round(100 * float(ess.min()) / PAPER.n_outer)
        if ess.min() < PAPER.n_outer / 10:
            notes.append("A few draws carry the estimator's weight, so its dots stray.")
        elif name == IMQ and np.abs(noisy.value.numpy() - np.interp(at, xi, gibbs)).max() > 0.25:
            notes.append(
                "This loss has infinite mass, and the curve and dots cut it off differently."
            )
        return Frame(numbers, notes)
