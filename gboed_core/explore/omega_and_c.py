"""What a setting of ω and c achieves, from the summary that notebooks/beyond/omega_and_c wrote."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import ipywidgets as widgets
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gboed_core.batch import project
from gboed_core.explore.base import Explorer, Frame, button, slider
from gboed_core.explore.eig_curves import DRUG, LOCATION, REGRESSION, EIGCurves, curve, line_of
from gboed_core.explore.presets import Presets
from gboed_core.explore.still import hold, mark, trace
from gboed_core.losses import NegativeLogLikelihood
from gboed_core.paper.jobs import DECAY_RANGES
from gboed_core.report import style
from gboed_core.report.omega_and_c import (
    DECAYS,
    GRIDS,
    OMEGAS,
    RATES,
    WIDTHS,
    Setting,
    scenario_name,
)

PROBLEMS = {REGRESSION: "regression", DRUG: "pharmacokinetics", LOCATION: "location"}
FIXED, PREDICTIVE = "Fixed c", "Predictive sd"
LOSSES = {FIXED: None, PREDICTIVE: None} | {f"Decay, b = {b:g}": b for b in DECAYS}
"""Each way to set c, with its decay rate if it has one."""
RULES = {"Gibbs EIG": "gibbs", "Bayesian EIG": "beig", "random": "random"}
RIVALS = {"boed": "BOED", "prior": "no data", "control": "control"}
COLOURS = {
    name: style.colour(method)
    for name, method in zip(
        ["ours", *RIVALS], ["GBOED", "BOED", "Prior only", "Unweighted-SM"], strict=True
    )
}
NLL_RANGES = {REGRESSION: (1.0, 3.5), DRUG: (1.0, 6.0), LOCATION: (0.5, 2.5)}
NOTES = {
    "diagnosis": "The verdict from {} runs of GBOED, with designs chosen by the Gibbs EIG: {}.",
    "nearest": "This problem was not run at that setting, so the nearest one is shown: {}.",
}


@cache
def table() -> dict[str, dict[str, Any]]:
    """The package's own results, by "problem|ω|c in words|scenario", whatever the project."""
    folder = project.BUNDLE if project.BUNDLE.is_dir() else project.PACKAGE.parent
    columns = [f"{method}_nll" for method in (*RULES.values(), *RIVALS)]
    return {
        key(row["problem"], Setting.of(row), row["scenario"]): {
            name.removesuffix("_nll"): row[name] for name in (*columns, "diagnosis", "replications")
        }
        for row in pd.read_csv(folder / "results/omega_and_c.csv").to_dict("records")
    }


def key(problem: str, setting: Setting, scenario: str) -> str:
    return f"{problem}|{setting.omega:g}|{setting.kernel}|{scenario}"


def stops(problem: str) -> dict[str, list[float]]:
    """The values of ω, c and b, and the percentages of outliers, that a problem was run at."""
    values = zip(Setting._fields, zip(*GRIDS[problem], strict=True), strict=True)
    found = {name: sorted({x for x in each if x}) for name, each in values}
    return found | {"rate": [round(100 * rate) for rate in RATES[problem]]}


def nearest(values: Sequence[float], wanted: float) -> float:
    """Of two that are equally near, the lower."""
    return min(values, key=lambda value: round(abs(value - wanted), 6))


class OmegaAndC(Explorer):
    """A setting's EIG curve, beside its score after a whole experiment."""

    name = "omega_and_c"
    title = "ω and c"
    lesson = "Lesson 6: the whole loop", "06_the_whole_loop"
    presets = Presets(
        {
            "A moderate learning rate": {"loss": "Decay, b = 0.4", "omega": 0.6},
            "The paper's pharmacokinetic setting": {
                "problem": DRUG,
                "loss": "Decay, b = 0.04",
                "omega": 0.1,
                "rate": 50,
            },
        }
    )

    def make_controls(self) -> dict[str, widgets.DOMWidget]:
        return {
            "problem": widgets.Dropdown(description="problem", options=list(PROBLEMS)),
            "loss": widgets.Dropdown(description="width", options=list(LOSSES)),
            "rule": widgets.Dropdown(description="designs", options=list(RULES)),
            "omega": slider("ω", OMEGAS, 0.8),
            "c": slider("c", WIDTHS, 3),
            "rate": slider("outliers (%)", stops("pharmacokinetics")["rate"], 30),
            "reset": button("Reset", self.reset),
        }

    def reaches(self, key: str) -> bool:
        names = (name for title, name in PROBLEMS.items() if self._can_be("problem", title))
        return key.partition("|")[0] in names

    def idle(self) -> dict[str, bool]:
        return {"c": self["loss"] != FIXED}

    def panels(self, problem: str) -> list[dict[str, Any]]:
        eig = _curves().panels(problem)[1] | {"title": "EIG of the first design"}
        score = {"ylabel": "NLL (lower is better)", "ylim": NLL_RANGES[problem]}
        rates = stops(PROBLEMS[problem])["rate"]
        by_omega = {"title": "Score by ω", "xlabel": "learning rate ω", "xticks": [0, 0.5, 1, 1.5]}
        by_rate = {"title": "Score by outlier rate", "xlabel": "outliers (%)", "xticks": rates}
        if problem == LOCATION:
            eig["xlabel"] += ", at ξ₂ = 0"
        return [
            eig,
            score | by_omega | {"xlim": (0, 1.55)},
            score | by_rate | {"xlim": (-3, rates[-1] + 3)},
        ]

    def data(self) -> dict[str, Any]:
        curves = _curves().data()
        return {
            "curves": {name: curves[name] for name in ("problems", "curve", "mixture")},
            "problems": {
                title: {"name": name, "stops": stops(name), "first_c": sum(DECAY_RANGES[name])}
                for title, name in PROBLEMS.items()
            },
            "losses": LOSSES,
            "rules": RULES,
            "rivals": RIVALS,
            "colours": COLOURS,
            "notes": NOTES,
            "table": table(),
        }

    def draw(self, axes: Sequence[Axes]) -> Frame:
        problem, rule = PROBLEMS[self["problem"]], RULES[self["rule"]]
        grid = stops(problem)
        wanted = {
            "omega": self["omega"],
            "c": self["c"] if self["loss"] == FIXED else None,
            "b": LOSSES[self["loss"]],
            "rate": self["rate"],
        }
        shown = {name: nearest(grid[name], x) for name, x in wanted.items() if x is not None}
        setting = Setting(shown["omega"], shown.get("c"), shown.get("b"))

        def row(omega: float = setting.omega, rate: float = shown["rate"]) -> dict[str, Any]:
            return table()[key(problem, setting._replace(omega=omega), scenario_name(rate / 100))]

        self._plot_eig(axes[0], setting)
        here = row()
        for ax, name in zip(axes[1:], ("omega", "rate"), strict=True):
            rows = [row(**{name: x}) for x in grid[name]]
            for method, label in RIVALS.items():
                trace(ax, grid[name], [r[method] for r in rows], COLOURS[method], label=label)
            trace(ax, grid[name], [r[rule] for r in rows], COLOURS["ours"], label="GBOED")
            top = ax.get_ylim()[1]
            marker = "*" if here[rule] <= top else "^"
            label = "this setting" if marker == "*" else "this setting, higher still"
            mark(ax, shown[name], min(here[rule], top), marker, COLOURS["ours"], label=label)

        scores = {"GBOED": here[rule]} | {label: here[name] for name, label in RIVALS.items()}
        notes = [NOTES["diagnosis"].format(here["replications"], here["diagnosis"])]
        if any(x != wanted[name] for name, x in shown.items()):
            words = f"ω = {setting.omega:g}, {setting.kernel}, {shown['rate']}% outliers"
            notes.append(NOTES["nearest"].format(words))
        return Frame({f"NLL, {label}": value for label, value in scores.items()}, notes)

    def _plot_eig(self, ax: Axes, setting: Setting) -> None:
        problem = self["problem"]
        xi = line_of(problem, 41)[:, 0].numpy()
        bayes = curve(problem, 0, 1, NegativeLogLikelihood())
        gibbs = curve(problem, 0, 1, setting.loss(PROBLEMS[problem]))
        trace(ax, xi, bayes, COLOURS["boed"], linewidth=6)
        trace(ax, xi, gibbs, COLOURS["ours"])
        hold(ax, np.max([bayes, gibbs]))


@cache
def _curves() -> EIGCurves:
    """The explorer whose models, quadrature and axes the EIG panel shares."""
    return EIGCurves()
