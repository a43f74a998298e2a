"""The map over ω and c: its grids, the criteria that choose a setting, and its summary tables."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gboed_core.batch.store import Runs
from gboed_core.beyond.losses.calibration import calibrated
from gboed_core.losses import Loss, WeightedScoreMatching
from gboed_core.paper import sweep
from gboed_core.paper.jobs import default_omega
from gboed_core.paper.sweep import Cell
from gboed_core.report import claims, controls

RULES = ("gibbs", "beig", "random")
RIGHT, NOISE, AVERAGE = "model right", "wrong noise", "average"
AVERAGED = (RIGHT, "10% outliers", "30% outliers", NOISE)
"""The scenarios that all three problems share."""
CRITERIA = {"best": (AVERAGE,), "best under outliers": ("10% outliers", "30% outliers")}
"""The two ways to choose a setting: by its mean NLL over these rows of the map."""


class Setting(NamedTuple):
    """The weighted loss. Its c is fixed, or decays at rate `b`, or else is the predictive sd."""

    omega: float
    c: float | None = None
    b: float | None = None

    @property
    def kernel(self) -> str:
        """Its c in words."""
        if self.b:
            return f"decay, b = {self.b:g}"
        return f"c = {self.c:g}" if self.c else "predictive sd"

    def loss(self, problem: str) -> Loss:
        method = gboed(Cell(problem, "outliers"), self).method()
        assert method is not None
        return method.loss

    @classmethod
    def of(cls, row: Any) -> "Setting":
        """That of a row of a summary, in which an unused number is NaN."""
        c, b = (None if pd.isna(row[name]) else float(row[name]) for name in ("c", "b"))
        return cls(float(row["omega"]), c, b)


def _grid(omegas: tuple[float, ...], cs: tuple[float, ...], bs: tuple[float, ...]) -> list[Setting]:
    kernels = [*((c, None) for c in cs), (None, None), *((None, b) for b in bs)]
    return [Setting(omega, *kernel) for kernel, omega in product(kernels, omegas)]


OMEGAS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1.0, 1.4)
WIDTHS = (0.3, 1.0, 3.0, 10.0)
DECAYS = (0.04, 0.4)
GRIDS = {
    "regression": _grid(OMEGAS, WIDTHS, DECAYS),
    "pharmacokinetics": _grid((0.1, 0.2, 0.3, 0.4, 0.6, 0.8, 1.0), WIDTHS, DECAYS[:1]),
    "location": _grid((0.2, 0.5, 0.8, 1.4), (1.0,), DECAYS[:1]),
}
FINER_GRID = _grid((0.1, 0.2, 0.3, 0.4, 0.5, 0.7, 1.0), WIDTHS[:2], DECAYS[:1])
"""For location finding, whose runs cost too much to give every method a grid of this size."""
RATES = {
    "regression": (0.0, 0.1, 0.3),
    "pharmacokinetics": (0.0, 0.1, 0.3, 0.5),
    "location": (0.0, 0.1, 0.3),
}


def scenario_name(rate: float) -> str:
    return f"{rate:.0%} outliers" if rate else RIGHT


def scenarios(problem: str, seed: int) -> dict[str, Cell]:
    """BOED in each scenario, by name."""
    named = {scenario_name(r): Cell(problem, "outliers", seed=seed, rate=r) for r in RATES[problem]}
    return named | {NOISE: Cell(problem, "wrong_noise", seed=seed)}


def papers_setting(problem: str, scenario: str) -> Setting:
    """Its leading loss. In pharmacokinetics its ω depends on whether the model is right."""
    omega = default_omega(problem, "well_specified" if scenario == RIGHT else "outliers")
    return Setting(omega, b=None if problem == "location" else 0.04)


def papers_second_setting(problem: str, scenario: str) -> Setting | None:
    """The same loss at the ω of the paper's Table 9 or 12. Regression has no such table."""
    omegas = {"pharmacokinetics": 0.2 if scenario == NOISE else 0.4, "location": 0.1}
    if problem not in omegas:
        return None
    return papers_setting(problem, scenario)._replace(omega=omegas[problem])


@cache
def calibrated_setting(problem: str) -> Setting:
    """What `calibrated` makes of the default weighted loss, to two significant digits.

    It sets the kernel's amplitude to 1, and on the map the amplitude is ω. The loss depends on the
    two through ω · amplitude² alone, so its place on the map is the cube root of its ω.
    """
    loss = calibrated(Cell(problem, "outliers").world(0).model, WeightedScoreMatching())
    return Setting(float(f"{loss.omega ** (1 / 3):.2g}"))


def gboed(boed: Cell, setting: Setting, rule: str = "gibbs") -> Cell:
    return replace(boed, loss="imq", acquisition=rule, **setting._asdict())


def control(boed: Cell, setting: Setting) -> Cell:
    """Unweighted score matching of equal precision, with designs by its own Gibbs EIG."""
    return replace(boed, loss="sm", omega=_precision(boed.problem, setting)[0])


def contenders(boed: Cell, setting: Setting) -> dict[str, Cell]:
    """The setting under each design rule, and the three methods that it is judged against."""
    rivals = {"boed": boed, "prior": replace(boed, loss="prior"), "control": control(boed, setting)}
    return {rule: gboed(boed, setting, rule) for rule in RULES} | rivals


def survey(
    problem: str, seed: int, replications: int, minimum: Mapping[str, float]
) -> pd.DataFrame:
    """Every setting of a problem's grid, in every scenario."""
    cells = {
        (setting, name): contenders(boed, setting)
        for name, boed in scenarios(problem, seed).items()
        for setting in GRIDS[problem]
    }
    return _summarise(problem, cells, replications, minimum).drop(columns="choice")


def refine(seed: int, replications: int, minimum: Mapping[str, float]) -> pd.DataFrame:
    """Location finding on its `FINER_GRID`, with designs by the Gibbs EIG alone.

    The control has no c, so the controls of the settings with c = 1 are enough to tune its ω.
    """
    cells = {}
    for name, boed in scenarios("location", seed).items():
        for setting in FINER_GRID:
            methods = ["gibbs", "boed", "prior"] + ["control"] * (setting.c == 1)
            cells[setting, name] = {each: contenders(boed, setting)[each] for each in methods}
    return _summarise("location", cells, replications, minimum).drop(columns="choice")


def confirm(
    surveyed: pd.DataFrame, problem: str, seed: int, replications: int, minimum: Mapping[str, float]
) -> pd.DataFrame:
    """The two best settings of a survey, that of `calibrated` and the paper's, run afresh.

    They get one more rival, "tuned": the control that the same criterion chooses in that survey.
    For the last two settings the criterion is the first.
    """
    cells = {}
    for name, boed in scenarios(problem, seed).items():
        for choice, setting in choices(surveyed, problem, name).items():
            theirs = best(surveyed, problem, "control", choice if choice in CRITERIA else "best")
            cells[choice, name] = contenders(boed, setting) | {"tuned": control(boed, theirs)}
    return _summarise(problem, cells, replications, minimum)


def check_numerics(
    surveyed: pd.DataFrame, problem: str, seed: int, replications: int
) -> pd.DataFrame:
    """How far the NLL of three cells moves with a finer sampler, quadrature and search."""
    boed = scenarios(problem, seed)
    cells = {f"BOED, {RIGHT}": boed[RIGHT]}
    for name in CRITERIA:
        setting = best(surveyed, problem, criterion=name)
        cells[f"{name}, 30% outliers"] = gboed(boed["30% outliers"], setting)
    finer = {name: replace(cell, fine=True) for name, cell in cells.items()}
    runs, rows = sweep.run([*cells.values(), *finer.values()], replications), []
    for name, cell in cells.items():
        change, low, high, _ = claims.paired(runs[finer[name]]["nll"], runs[cell]["nll"])
        numbers = {"nll": runs[cell]["nll"].mean(), "change": change, "low": low, "high": high}
        rows.append({"problem": problem, "cell": name} | {k: _short(x) for k, x in numbers.items()})
    return pd.DataFrame(rows)


def best(
    surveyed: pd.DataFrame, problem: str, method: str = "gibbs", criterion: str = "best"
) -> Setting:
    """The setting at which a method has its lowest mean NLL. None that diverged can be."""
    rows = surveyed[surveyed["problem"] == problem]
    parts = [rows[rows["scenario"] == name] for name in CRITERIA[criterion]]
    nll = np.mean([part[f"{method}_nll"] for part in parts], 0)
    return Setting.of(parts[0].iloc[np.nanargmin(nll)])


def choices(surveyed: pd.DataFrame, problem: str, scenario: str) -> dict[str, Setting]:
    """The settings that are run again on a new seed."""
    chosen = {name: best(surveyed, problem, criterion=name) for name in CRITERIA}
    return chosen | {
        "calibrated": calibrated_setting(problem),
        "paper": papers_setting(problem, scenario),
    }


def _summarise(
    problem: str,
    cells: Mapping[tuple[Any, str], Mapping[str, Cell]],
    replications: int,
    minimum: Mapping[str, float],
) -> pd.DataFrame:
    """A row for the methods of each (choice, scenario), and one for each choice's `AVERAGE`."""
    runs = sweep.run((cell for each in cells.values() for cell in each.values()), replications)
    rows = {}
    for key, methods in cells.items():
        found = {method: runs[cell] for method, cell in methods.items()}
        rows[key] = _row(methods["gibbs"], found, minimum)
    for choice in dict.fromkeys(choice for choice, _ in cells):
        parts = [cells[choice, name] for name in AVERAGED]
        means = {
            method: {m: np.mean([runs[each[method]][m] for each in parts], 0) for m in minimum}
            for method in parts[0]
        }
        rows[choice, AVERAGE] = _row(parts[-1]["gibbs"], means, minimum)
    return pd.DataFrame(
        {"problem": problem, "choice": choice, "scenario": name, "replications": replications} | row
        for (choice, name), row in rows.items()
    )


def _row(cell: Cell, runs: Mapping[str, Runs], minimum: Mapping[str, float]) -> dict[str, Any]:
    """Each method's means, and for each rival the paired test of "GBOED scores below it".

    A column that ends in `_reach` is half the width of that difference's 95% interval.
    """
    setting, ours = Setting(cell.omega, cell.c, cell.b), runs["gibbs"]
    power = _precision(cell.problem, setting)[1]
    diagnosis = controls.diagnose(
        ours, runs["boed"], runs["prior"], runs.get("control"), power, minimum
    )
    row = setting._asdict() | {"curvature": _short(power), "diagnosis": diagnosis}
    for method, theirs in runs.items():
        row |= {f"{method}_{m}": _short(theirs[m].mean()) for m in minimum}
        if method != "gibbs":
            tests = {m: claims.paired(ours[m], theirs[m], minimum=minimum[m]) for m in minimum}
            row |= {f"{method}_{m}_reach": _short(t.high - t.difference) for m, t in tests.items()}
            row[f"beats_{method}"] = claims.overall([test.verdict for test in tests.values()])
    return row


def _short(x: float) -> float:
    return float(f"{x:.4g}")


@cache
def _precision(problem: str, setting: Setting) -> tuple[float, float]:
    """The ω of a setting's control, and its curvature as a multiple of the likelihood's."""
    cell = gboed(Cell(problem, "outliers"), setting)
    return controls.equal_precision(cell).omega, controls.relative_curvature(cell)
