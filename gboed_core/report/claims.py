"""Test a claim that one method predicts better than another, by paired differences.

Methods share their random numbers within a replication, so the difference between two of them is
far less noisy than their separate standard errors suggest.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri, stdtrit

from gboed_core import checks
from gboed_core.batch.store import Runs
from gboed_core.report.tables import METRIC_NAMES, mean_and_se

VERDICTS = ("supported", "too close to call", "not supported", "diverged")
NEGLIGIBLE = "negligible"
"""A fifth verdict, given only against a minimum effect: the whole interval is smaller than it."""


class Difference(NamedTuple):
    """The mean of first − second, its 95% interval, and the verdict on "the first is lower"."""

    difference: float
    low: float
    high: float
    verdict: str


def minimum_effects(shift: float = 0.2) -> dict[str, float]:
    """What a Gaussian prediction loses in each metric if its mean is off by `shift` noise sds.

    The default is Cohen's conventional small effect. The MMD is to leading order in the shift.
    """
    checks.positive("shift", shift)
    bandwidth = 2 * float(chdtri(1, 0.5))  # the median squared distance between two draws
    mmd = 2 * shift**2 * math.sqrt(bandwidth) / (bandwidth + 4) ** 1.5
    return {"mmd": mmd, "nll": shift**2 / 2}


def paired(first: np.ndarray, second: np.ndarray, *, minimum: float = 0.0) -> Difference:
    """Student's interval over replications. If any of them diverged, there is no verdict.

    A verdict for or against needs the whole interval to lie beyond the `minimum` effect.
    """
    if minimum != 0:
        checks.positive("minimum", minimum)
    if np.ndim(first) != 1 or np.shape(first) != np.shape(second):
        raise ValueError(
            "first and second must hold one value for each of the same replications, "
            f"not shapes {np.shape(first)} and {np.shape(second)}"
        )
    mean, se = map(float, mean_and_se(np.asarray(first, dtype=np.float64) - second))
    reach = float(stdtrit(len(first) - 1, 0.975)) * se
    if not math.isfinite(mean):
        verdict = "diverged"
    elif abs(mean) > reach + minimum:
        verdict = "supported" if mean < 0 else "not supported"
    elif abs(mean) + reach < minimum:
        verdict = NEGLIGIBLE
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
    If at least half are negligible, and none is for or against, there is "no effect". It is "mixed"
    if some are for and some against, or if a few show an effect and at least half are negligible.
    """
    pro, con, nil = (list(verdicts).count(w) for w in ("supported", "not supported", NEGLIGIBLE))
    if pro and con:
        return "mixed"
    if 2 * (pro + con) >= len(verdicts):
        return "holds" if pro else "fails"
    if 2 * nil >= len(verdicts):
        return "mixed" if pro or con else "no effect"
    return "unclear"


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
