"""The numbers that a figure draws, one row a point, with the settings of the method behind it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gboed_core.batch.store import Runs
from gboed_core.paper import published
from gboed_core.paper.jobs import Config
from gboed_core.paper.published import Row
from gboed_core.report import plots, tables


def points(row: Row, job: Config, **columns: Any) -> pd.DataFrame:
    """`columns`, after the names of the row and before the settings of its job."""
    names = {"problem": row.problem, "dim": job.dim, "scenario": row.scenario, "method": row.method}
    return pd.DataFrame(names | columns | job.settings()).astype(tables.KINDS)


def curves(
    jobs: Mapping[Row, Config], runs: Mapping[Config, Runs], metrics: Sequence[str]
) -> pd.DataFrame:
    """The mean and standard error after each experiment, from the arrays `metric`_curve.

    The last step has the paper's values too, if the job is one of its experiments.
    """
    frames = []
    for row, job in jobs.items():
        for metric in metrics:
            values = runs[job][f"{metric}_curve"]
            mean, se = tables.mean_and_se(values)
            where = {"metric": metric, "step": np.arange(1, len(mean) + 1)}
            ours = {"mean": mean, "se": se, "replications": len(values)}
            before, paper = [None] * (len(mean) - 1), published.printed(job).get(metric)
            theirs = {"paper_mean": [*before, paper and paper.mean]}
            theirs["paper_se"] = [*before, paper and paper.se]
            frames.append(points(row, job, **where, **ours, **theirs))
    return pd.concat(frames, ignore_index=True)


def best_designs(jobs: Mapping[Row, Config], runs: Mapping[Config, Runs]) -> pd.DataFrame:
    """The two-dimensional designs of each job's replication with the lowest NLL."""
    frames = []
    for row, job in jobs.items():
        best = plots.best_run(runs[job])
        first, second = runs[job]["designs"][best].T
        run = {"replication": best, "nll": runs[job]["nll"][best]}
        steps = np.arange(1, len(first) + 1)
        frames.append(points(row, job, **run, step=steps, design_1=first, design_2=second))
    return pd.concat(frames, ignore_index=True)


def eig_curves(drawn: Mapping[str, tuple[Any, Any]], **columns: Any) -> pd.DataFrame:
    """The designs and EIG values of each estimator, by its name, with `columns` on every row.

    They are computed afresh on each machine, so they keep three decimals, to hide its rounding.
    """
    frames = []
    for name, (designs, values) in drawn.items():
        eig = np.asarray(values, dtype=float).round(3) + 0.0  # the sum turns −0 into 0
        frames.append(pd.DataFrame(columns | {"estimator": name, "design": designs, "eig": eig}))
    return pd.concat(frames, ignore_index=True)
