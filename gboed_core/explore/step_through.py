"""BOED beside GBOED, one experiment at a time, on the same noise."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, ClassVar

import ipywidgets as widgets
import numpy as np
from matplotlib.axes import Axes

from gboed_core.beyond.recommended import recommended
from gboed_core.explore import runs, stored
from gboed_core.explore.base import Explorer, Frame, State, button, slider
from gboed_core.explore.eig_curves import LOCATION, RECOMMENDED, REGRESSION
from gboed_core.explore.presets import Presets
from gboed_core.explore.runs import DECAY, FAR, PREDICTIVE, PROBLEMS, Run
from gboed_core.explore.still import hold, mark, plot_fit, trace
from gboed_core.paper.scenarios import World
from gboed_core.report import style
from gboed_core.schedules import ExponentialDecay

METHODS = {DECAY: "Exp-Decay", PREDICTIVE: "Laplante", RECOMMENDED: "Recommended"}
FINISHED = "That was the last experiment. Press Reset to start again."


class StepThrough(Explorer):
    """In Python, changing a setting starts the experiment again, unless `history` is given too.

    The page does give it, so that a reader sees the same experiment under the new setting.
    """

    name = "step_through"
    title = "Step through"
    lesson = "Lesson 6: the whole loop", "06_the_whole_loop"
    presets = Presets(
        {
            "Four inliers": {"history": "0000"},
            "The paper's decay rate": {"b": 0.04, "history": "0000"},
            "Prior-data conflict": {"problem": FAR, "history": "0" * 12},
            "Outlier or wrong prior?": {"problem": FAR, "loss": RECOMMENDED, "history": "0000"},
        }
    )
    memory: ClassVar[State] = {"history": ""}

    def make_controls(self) -> dict[str, widgets.DOMWidget]:
        return {
            "problem": widgets.Dropdown(description="problem", options=list(PROBLEMS)),
            "loss": widgets.Dropdown(description="GBOED's loss", options=list(METHODS)),
            "b": slider("decay rate b", runs.RATES, 0.5),
            "seed": slider("noise seed", runs.SEEDS, 0),
            "next": button("Next", self.next),
            "inject": button("Inject an outlier", lambda: self.next(outlier=True)),
            "reset": button("Reset", self.reset),
        }

    @property
    def runs(self) -> dict[str, Run]:
        return {who: runs.run(*arguments) for who, arguments in runs.pair(self.state).items()}

    @property
    def spoiled(self) -> list[bool]:
        return [each == "1" for each in self["history"]]

    def next(self, outlier: bool = False) -> Frame:
        """Let both methods run one experiment, if any are left."""
        steps = PROBLEMS[self["problem"]][2]
        return self.set(history=(self["history"] + ("1" if outlier else "0"))[:steps])

    def reset(self) -> Frame:
        """Start again, with the same settings."""
        return self.set(history="")

    def check(self, values: State) -> None:
        runs.pair(self.state | {"history": ""} | values)

    def reaches(self, key: str) -> bool:
        problem, loss, b, seed, _ = key.split("|")
        method = self._can_be("loss", loss) and (loss != DECAY or self._can_be("b", b))
        world = self._can_be("problem", problem) and self._can_be("seed", seed)
        return world and (loss == runs.BOED or method)

    def _moved(self, *names: str) -> None:
        if names and "history" not in names:
            self._assign({"history": ""})
        super()._moved()

    def _take(self, state: State) -> None:
        super()._take(state)
        try:
            stored_already = all(key in stored.read(self.name) for key in runs.keys(state))
            self.widget.answer = {} if stored_already else runs.answer(state)
        except Exception as error:  # A browser never sees it raised.
            self.widget.answer = self.widget.answer | {"error": repr(error)}
            raise

    def idle(self) -> dict[str, bool]:
        finished = len(self["history"]) == PROBLEMS[self["problem"]][2]
        return {"b": self["loss"] != DECAY, "next": finished, "inject": finished}

    def panels(self, problem: str) -> list[dict[str, Any]]:
        steps, limits = PROBLEMS[problem][2], (-45, 55) if problem == FAR else (-16, 10)
        fit: dict[str, Any] = {"xlabel": "design ξ", "ylabel": "outcome y", "ylim": limits}
        if problem == LOCATION:
            fit = {"xlabel": "design ξ₁", "ylabel": "design ξ₂", "ylim": (-4.4, 4.4), "aspect": 1}
        fit |= {"xlim": (-4.4, 4.4), "xticks": [-4, -2, 0, 2, 4]}
        error = {
            "title": "Error of the fit",
            "xlabel": "experiments done",
            "ylabel": "RMS error",
            "xlim": (-0.5, steps + 0.5),
            "xticks": list(range(0, steps + 1, 4)),
            "ylim": (0, {REGRESSION: 5, FAR: 25, LOCATION: 1.5}[problem]),
        }
        return [fit | {"title": "BOED"}, fit | {"title": "GBOED"}, error]

    def data(self) -> dict[str, Any]:
        def problem(name: str) -> dict[str, Any]:
            model, theta, steps = PROBLEMS[name]
            facts = {"steps": steps, "sigma": model.sigma, "stored": runs.STORED[name][1]}
            return facts | {"truth": stored.short(self._truth(World(model, model, theta)))}

        return {
            "problems": {name: problem(name) for name in PROBLEMS},
            "decay": asdict(ExponentialDecay()),
            "mixture": asdict(recommended(PROBLEMS[REGRESSION][0]).loss),
            "colours": {k: style.colour(v) for k, v in (METHODS | {"BOED": "BOED"}).items()},
            "finished": FINISHED,
            "seeds": list(runs.STORED_SEEDS),
            "table": stored.read(self.name),
        }

    def draw(self, axes: Sequence[Axes]) -> Frame:
        name, spoiled = self["loss"], self.spoiled
        numbers: dict[str, float] = {"experiments": len(spoiled), "outliers": sum(spoiled)}
        for ax, (who, run) in zip(axes, self.runs.items(), strict=False):
            colour = style.colour(who if who == "BOED" else METHODS[name])
            self._plot(ax, run, colour)
            label = who if who == "BOED" else f"{who}: {name}"
            done = range(len(run.errors))
            width = 7 if who == "BOED" else 3
            trace(axes[2], done, run.errors, colour, label=label, linewidth=width)
            mark(axes[2], done, run.errors, "o", colour)
            hold(axes[2], max(run.errors))
            numbers[f"{who} error"] = run.errors[-1]
        bad = [step for step, outlier in enumerate(spoiled, 1) if outlier]
        mark(axes[2], bad, [0] * len(bad), "X", label="outlier")
        if name == DECAY:
            numbers["next c"] = ExponentialDecay(self["b"])(len(spoiled) + 1)
        return Frame(numbers, [FINISHED] * (self.idle()["next"] and self.shows("next")))

    @staticmethod
    def _truth(world: World) -> np.ndarray:
        """The x and y of the true sources, or of the true line."""
        if world.model.space.dim == 2:
            return np.reshape(world.theta, (-1, 2)).T
        xi = world.model.space.grid(17)
        return np.stack([xi[:, 0].numpy(), world.truth(xi).mean[:, 0].numpy()])

    def _plot(self, ax: Axes, run: Run, colour: str) -> None:
        (x, y), belief = self._truth(run.world), run.belief()
        if run.world.model.space.dim == 2:
            mark(ax, belief[0], belief[1], ".", colour)
            mark(ax, x, y, "+", label="sources")
            height = float(run.design[1])
        else:
            plot_fit(ax, x, belief, colour)
            trace(ax, x, y, "k", linestyle=":", linewidth=2, label="truth")
            height = ax.get_ylim()[0]
        mark(ax, float(run.design[0]), height, "*", "w", label="next design")
        (x, y), bad = run.seen().T.numpy(), np.array(self.spoiled, dtype=bool)
        mark(ax, x[~bad], y[~bad], "o", label="inlier")
        mark(ax, x[bad], y[bad], "X")
