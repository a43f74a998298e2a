"""The values printed in the paper's tables, and the rule by which ours agree with them.

They are read for comparison only. Nothing here flows into a simulation.
"""

import csv
import math
from decimal import Decimal
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

from gboed_core.paper.jobs import Config, configure

TIMING_TABLES = (10, 13)


class Row(NamedTuple):
    """A row of a table, in the paper's spelling. `dim` is for location finding."""

    problem: str
    scenario: str
    method: str
    dim: int | None = None

    def configure(self, omega: float | None = None, b: float = 0.04, **others: Any) -> Config:
        """The job behind this row, with the settings of `configure`: ω, b, c, q1 and q2."""
        return configure(
            self.problem, self.scenario, self.method, dim=self.dim, omega=omega, b=b, **others
        )


class Printed(NamedTuple):
    """A mean and its standard error as text, since the number of digits matters."""

    mean: str
    se: str

    def tolerance(self, se: float) -> float:
        """Three standard errors of the difference, plus half a unit of the last printed digit."""
        last_digit = 10.0 ** int(Decimal(self.mean).as_tuple().exponent)
        return 3 * math.hypot(se, float(self.se)) + last_digit / 2

    def agrees(self, mean: float, se: float) -> bool:
        """Is our mean within the tolerance? One that is not finite never is."""
        return math.isfinite(mean) and abs(mean - float(self.mean)) <= self.tolerance(se)


@cache
def cells() -> dict[int, dict[Row, dict[str, Printed]]]:
    """Every published value, as `cells()[table][row][metric]`, in the paper's order."""
    text = files("gboed_core.paper").joinpath("data/tables.csv").read_text(encoding="utf-8")
    result: dict[int, dict[Row, dict[str, Printed]]] = {}
    for line in csv.DictReader(text.splitlines()):
        dim = int(line["dim"]) if line["dim"] else None
        row = Row(line["problem"], line["scenario"], line["method"], dim)
        metrics = result.setdefault(int(line["table"]), {}).setdefault(row, {})
        metrics[line["metric"]] = Printed(line["mean"], line["se"])
    return result


def jobs(table: int) -> dict[Row, Config]:
    """The experiment behind each row of a published table. Tables 9 and 12 have their own ω."""

    def omega(row: Row) -> float | None:
        return {9: 0.2 if row.scenario == "wrong_noise" else 0.4, 12: 0.1}.get(table)

    return {row: row.configure(omega(row)) for row in cells().get(table, {})}


def printed(job: Config) -> dict[str, Printed]:
    """The paper's final metrics for this very experiment, or none if it has not run it."""
    return _by_job().get(job, {})


@cache
def _by_job() -> dict[Config, dict[str, Printed]]:
    tables = (7, 9, 12, 5, 8, 11)  # where two show one experiment, the main table comes last
    return {job: cells()[table][row] for table in tables for row, job in jobs(table).items()}


def lowest(table: int, row: Row, metric: str) -> float:
    """The lowest mean that a published table has in the problem, scenario and d of `row`."""
    rivals = (
        values[metric]
        for other, values in cells().get(table, {}).items()
        if other._replace(method=row.method) == row and metric in values
    )
    return min((float(each.mean) for each in rivals), default=math.nan)


def laplante_or_fixed(c: float | None) -> str:
    """The name of the weighted loss with this fixed c, or without one under Laplante's rule."""
    return "Laplante" if c is None else named("IMQ", "c", c)


def named(method: str, setting: str, value: float) -> str:
    """A method's name as the tables spell it: ("Exp-Decay", "b", 0.1) is "Exp-Decay b=0.10"."""
    two_places = setting == "b" and round(value, 2) == value
    return f"{method} {setting}={value:{'.2f' if two_places else '.12g'}}"
