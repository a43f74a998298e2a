"""BOED beside GBOED, one experiment at a time, on the same noise."""

from collections.abc import Sequence
from dataclasses import replace

import ipywidgets as widgets
import numpy as np
import torch
from matplotlib.axes import Axes

from gboed_core import loop
from gboed_core.beyond.recommended import recommended
from gboed_core.beyond.smc import SMC
from gboed_core.explore.base import Explorer, Frame, button, mark, plot_fit, slider, trace
from gboed_core.explore.eig_curves import LOCATION, RECOMMENDED, REGRESSION
from gboed_core.inference import Data
from gboed_core.losses import Loss, NegativeLogLikelihood, WeightedScoreMatching
from gboed_core.models import LinearRegression, LocationFinding
from gboed_core.paper.scenarios import LINES, SOURCES, World
from gboed_core.randomness import Random
from gboed_core.report import style
from gboed_core.schedules import ExponentialDecay

FAR = "Regression, poor prior"
PROBLEMS: dict[str, tuple[LinearRegression | LocationFinding, tuple[float, ...], int]] = {
    REGRESSION: (LinearRegression(), (0.5, 0.75), 12),
    FAR: (LinearRegression(), LINES[2][0], 12),
    LOCATION: (LocationFinding(), SOURCES[0][:2] + SOURCES[1][:2], 20),
}
"""The model, the true θ and the number of experiments."""

DECAY, PREDICTIVE = "IMQ, decaying c", "IMQ, predictive c"
METHODS = {DECAY: "Exp-Decay", PREDICTIVE: "Laplante", RECOMMENDED: "Recommended"}
OUTLIER = 9
"""An injected outlier is this many noise sds too low."""


class Run:
    """One method's experiment so far: its state, its error at each step, and its next design."""

    def __init__(
        self, world: World, method: loop.Method, rng: Random, state: loop.State, errors: list[float]
    ) -> None:
        self.world, self.method, self.rng, self.state = world, method, rng, state
        self.design = loop.choose(world.model, method, state, rng)[0][0]
        test = world.model.space.grid(12)
        predicted = world.model.outcome(state.belief.select(0).points(128), test).mean.mean(1)
        gap = predicted - world.truth(test).mean[:, 0]
        self.errors = [*errors, float(gap.square().mean().sqrt())]
        self._following: dict[float, Run] = {}

    def following(self, shift: float) -> "Run":
        """One experiment on, with `shift` added to its outcome. Its noise depends on its number."""
        if shift not in self._following:
            noise = self.rng.child("observe", self.state.step).select(0)
            outcome = self.world.observe(self.design, noise) + shift
            new = Data(self.design[None, None], outcome.reshape(1, 1))
            state = loop.update(self.world.model, self.method, self.state, new, self.rng)
            self._following[shift] = Run(self.world, self.method, self.rng, state, self.errors)
        return self._following[shift]


class StepThrough(Explorer):
    """Changing a setting starts the experiment again."""

    def __init__(self) -> None:
        self.settings: list[object] = []
        self.runs: dict[str, Run] = {}
        self.spoiled: list[bool] = []
        super().__init__(
            problem=widgets.Dropdown(description="problem", options=list(PROBLEMS)),
            loss=widgets.Dropdown(description="GBOED's loss", options=list(METHODS)),
            b=slider("decay rate b", (0.04, 0.1, 0.2, 0.3, 0.5, 1), 0.5),
            seed=slider("noise seed", range(10), 0),
            next=button("Next", self.next),
            inject=button("Inject an outlier", lambda: self.next(outlier=True)),
            reset=button("Reset", self.reset),
        )

    def next(self, outlier: bool = False) -> Frame:
        """Let both methods run one experiment, if any are left."""
        model, _, steps = PROBLEMS[self["problem"]]
        if len(self.spoiled) < steps:
            shift = -OUTLIER * model.sigma * outlier
            self.runs = {who: run.following(shift) for who, run in self.runs.items()}
            self.spoiled.append(outlier)
        frame = self.refresh()
        if len(self.spoiled) < steps:  # Prepare the next step while the class looks at this one.
            for run in self.runs.values():
                run.following(0.0)
        return frame

    def reset(self) -> Frame:
        self.settings = []
        return self.refresh()

    def _start(self, loss: Loss | None) -> Run:
        model, theta, _ = PROBLEMS[self["problem"]]
        method = recommended(model, loss)
        if isinstance(method.inference, SMC):  # Fewer particles, so that a click answers at once.
            method = replace(method, inference=replace(method.inference, particles=384))
        rng = Random(self["seed"], [0], torch.float32)
        return Run(World(model, model, theta), method, rng, loop.State(model.prior), [])

    def stage(self, problem: str, axes: Sequence[Axes]) -> None:
        steps = PROBLEMS[problem][2]
        for ax, title in zip(axes, ("BOED", "GBOED"), strict=False):
            ax.set(title=title, xlim=(-4.4, 4.4), xticks=range(-4, 5, 2))
            if problem == LOCATION:
                ax.set(xlabel="design ξ₁", ylabel="design ξ₂", ylim=(-4.4, 4.4), aspect=1)
            else:
                limits = (-45, 55) if problem == FAR else (-16, 10)
                ax.set(xlabel="design ξ", ylabel="outcome y", ylim=limits)
        top = {REGRESSION: 5, FAR: 25, LOCATION: 1.5}[problem]
        axes[2].set(title="Error of the fit", xlabel="experiments done", ylabel="root mean square")
        axes[2].set(xlim=(-0.5, steps + 0.5), xticks=range(0, steps + 1, 4), ylim=(0, top))

    def draw(self, axes: Sequence[Axes]) -> Frame:
        name, (model, _, steps) = self["loss"], PROBLEMS[self["problem"]]
        settings = [self[control] for control in ("problem", "loss", "b", "seed")]
        if settings != self.settings:
            # At ω = σ² / 2 and height 1, a wide bump gives Bayes' rule: only the weight differs.
            imq = WeightedScoreMatching(model.sigma**2 / 2, amplitude=1.0)
            if name == DECAY:
                imq = replace(imq, c=ExponentialDecay(self["b"]))
            losses = {
                "BOED": NegativeLogLikelihood(),
                "GBOED": None if name == RECOMMENDED else imq,
            }
            self.runs = {who: self._start(loss) for who, loss in losses.items()}
            self.settings, self.spoiled = settings, []
        finished = len(self.spoiled) == steps
        self.controls["b"].disabled = name != DECAY
        self.controls["next"].disabled = self.controls["inject"].disabled = finished

        numbers: dict[str, float] = {
            "experiments": len(self.spoiled),
            "outliers": sum(self.spoiled),
        }
        notes = ["That was the last experiment. Press Reset to start again."] * finished
        for ax, (who, run) in zip(axes, self.runs.items(), strict=False):
            colour = style.colour(who if who == "BOED" else METHODS[name])
            self._plot(ax, run, colour)
            label = who if who == "BOED" else f"{who}: {name}"
            done = range(len(run.errors))
            trace(axes[2], done, run.errors, colour, marker="o", markersize=8, label=label)
            numbers[f"{who} error"] = run.errors[-1]
            if max(run.errors) > axes[2].get_ylim()[1]:
                notes.append(f"{who}'s error runs off the top of the axis.")
        bad = [step for step, spoiled in enumerate(self.spoiled, 1) if spoiled]
        mark(axes[2], bad, [0] * len(bad), "X", label="outlier")
        if name == DECAY:
            numbers["next c"] = ExponentialDecay(self["b"])(len(self.spoiled) + 1)
        return Frame(numbers, notes)

    def _plot(self, ax: Axes, run: Run, colour: str) -> None:
        model, belief, data = run.world.model, run.state.belief.select(0), run.state.data
        if model.space.dim == 2:
            cloud, sources = belief.points(384).numpy(), run.world.theta
            mark(ax, cloud[:, ::2], cloud[:, 1::2], ".", colour)
            mark(ax, sources[::2], sources[1::2], "+", label="sources")
            height = float(run.design[1])
        else:
            xi = model.space.grid(17)
            plot_fit(ax, model, belief, xi, colour)
            truth = run.world.truth(xi).mean.numpy()
            trace(ax, xi.numpy(), truth, "k", linestyle=":", linewidth=2, label="truth")
            height = ax.get_ylim()[0]
        mark(ax, float(run.design[0]), height, "*", "w", label="next design")
        seen = torch.empty(0, 2)
        if data is not None:  # The design and the outcome, or the design's two coordinates.
            seen = torch.cat([data.designs[0], data.outcomes.T], dim=1)[:, :2]
        (x, y), bad = seen.T.numpy(), np.array(self.spoiled, dtype=bool)
        mark(ax, x[~bad], y[~bad], "o", label="reading")
        mark(ax, x[bad], y[bad], "X")
