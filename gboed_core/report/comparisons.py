"""The comparisons that make up a claim, and their evaluation under each protocol."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from gboed_core.batch.store import Runs
from gboed_core.paper import fixed_data
from gboed_core.paper.jobs import PROTOCOLS, Config, configure
from gboed_core.paper.study import Study
from gboed_core.report import claims, exploration


@dataclass(frozen=True)
class Side:
    """A method's score, or a weighted sum of scores such as an average or a lead.

    With `on_boed_data`, each job's inference is fed BOED's observations, as in the paper's Table 6.
    """

    name: str
    weights: Mapping[Config, float]
    on_boed_data: bool = False


@dataclass(frozen=True)
class Comparison:
    """`first` should score below `margin` times `second`.

    A margin above 1 tests that the first is not much worse, and takes the minimum effect's place.
    """

    claim: str
    setting: str
    first: Side
    second: Side
    metrics: Sequence[str] = ("mmd", "nll")
    margin: float = 1.0
    protocols: Sequence[str] = PROTOCOLS


def jobs(comparisons: Iterable[Comparison], protocol: str) -> list[Config]:
    """The jobs that the comparisons need under a protocol, each once."""
    sides = [s for c in comparisons if protocol in c.protocols for s in (c.first, c.second)]
    needed = (_boed(job) if side.on_boed_data else job for side in sides for job in side.weights)
    return list(dict.fromkeys(needed))


def evaluate(
    comparisons: Sequence[Comparison], studies: Mapping[str, Study], minimum: Mapping[str, float]
) -> pd.DataFrame:
    """A line for each comparison, protocol and metric, with the columns of `claims.Difference`.

    `studies` holds a study for each protocol. ω, c and the like are those of the first job.
    """
    runs = {protocol: study.run(jobs(comparisons, protocol)) for protocol, study in studies.items()}

    @cache
    def result(protocol: str, job: Config, on_boed_data: bool) -> Runs:
        if on_boed_data:
            return fixed_data.refit(studies[protocol].actual(job), runs[protocol][_boed(job)])
        return runs[protocol][job]

    def score(protocol: str, side: Side, metric: str) -> np.ndarray:
        terms = []
        for job, weight in side.weights.items():
            arrays = result(protocol, job, side.on_boed_data)
            if metric not in arrays:
                arrays = exploration.measures(job, arrays)
            terms.append(weight * arrays[metric].astype(np.float64))
        return np.sum(terms, axis=0)

    lines = []
    for each in comparisons:
        job = next(iter(each.first.weights))
        for protocol in each.protocols:
            for metric in each.metrics:
                first, second = (score(protocol, s, metric) for s in (each.first, each.second))
                least = minimum[metric] if each.margin == 1 else 0.0
                lines.append(
                    {"claim": each.claim, "problem": job.problem, "protocol": protocol}
                    | {"setting": each.setting, "metric": metric}
                    | {"first": each.first.name, "second": each.second.name, "margin": each.margin}
                    | {"first_mean": first.mean(), "second_mean": second.mean()}
                    | claims.paired(first, each.margin * second, minimum=least)._asdict()
                    | {"made_by": studies["published"].label, "minimum": least}
                    | job.settings()
                )
    return pd.DataFrame(lines)


def verdicts(tests: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """The overall verdict of each group of lines, in their order, with a column a protocol."""
    words = tests.groupby([*by, "protocol"], sort=False)["verdict"].agg(claims.overall)
    order = words.index.droplevel("protocol").unique()
    table = words.unstack("protocol").reindex(index=order, columns=list(PROTOCOLS))
    return table.astype(object).fillna("not run")


def _boed(job: Config) -> Config:
    return configure(job.problem, job.scenario, "BOED", dim=job.dim)
