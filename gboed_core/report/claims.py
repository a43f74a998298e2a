"""Test a claim that one method predicts better than another, by paired differences.

Methods share their random numbers within a replication, so the difference between two of them is
far less noisy than their separate standard errors suggest.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from gboed_core.batch.store import Runs
from gboed_core.report.tables import METRIC_NAMES, mean_and_se

VERDICTS = ("supported", "too close to call", "not supported", "diverged")


class Difference(NamedTuple):
    """The mean of first − second, its 95% interval, and the verdict on "the first is lower"."""

    difference: float
    low: float
    high: float
    verdict: str


def paired(first: np.ndarray, second: np.ndarray) -> Difference:
    """Student's interval over replications. If any of them diverged, there is no verdict."""
    if np.ndim(first) != 1 or np.shape(first) != np.shape(second):
        raise ValueError(
            "first and second must hold one value for each of the same replications, "
            f"not shapes {np.shape(first)} and {np.shape(second)}"
        )
    mean, se = map(float, mean_and_se(np.asarray(first, dtype=np.float64) - second))
    reach = float(stdtrit(len(first) - 1, 0.975)) * se
    if not math.isfinite(mean):
        verdict = "diverged"
    elif abs(mean) > reach:
        verdict = "supported" if mean < 0 else "not supported"
    else:
        verdict = "too close to call"
    return Difference(mean, mean - reach, mean + reach, verdict)


def beats(first: Runs, second: Runs, metrics: Sequence[str] = ("mmd", "nll")) -> bool:
    """Is the first lower in every one of these metrics, with its whole interval?"""
    return all(paired(first[name], second[name]).verdict == "supported" for name in metrics)


def level(first: Runs, second: Runs, metrics: Sequence[str] = ("mmd", "nll")) -> bool:
    """Is the difference too close to call in every one of these metrics?"""
    return all(paired(first[name], second[name]).verdict == "too close to call" for name in metrics)


def overall(verdicts: Sequence[str]) -> str:
    """One word for a claim's comparisons.

    It "holds" if at least half support it and none is against it, and "fails" the other way round.
    """
    pro, con = (list(verdicts).count(word) for word in ("supported", "not supported"))
    if pro and con:
        return "mixed"
    if 2 * (pro + con) < len(verdicts):
        return "unclear"
    return "holds" if pro else "fails"


def compare(
    pairs: Mapping[str, tuple[Runs, Runs]], metrics: Sequence[str] = ("mmd", "nll")
) -> pd.DataFrame:
    """A line for each named pair of runs, with "difference ± reach: verdict" for each metric."""

    def text(first: np.ndarray, second: np.ndarray) -> str:
        mean, _, high, verdict = paired(first, second)
        return f"{mean:+.4f} ± {high - mean:.4f}: {verdict}"

    lines = {name: [text(a[m], b[m]) for m in metrics] for name, (a, b) in pairs.items()}
    columns = [f"{METRIC_NAMES[metric]} difference" for metric in metrics]
    return pd.DataFrame.from_dict(lines, orient="index", columns=columns)
