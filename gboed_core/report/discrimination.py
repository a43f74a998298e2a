"""Two checks beside the count of agreeing cells: the order of methods, and swapped rows.

Both take the cells of `tables.build`, and pair methods within a table, setting and metric.
"""

import numpy as np
import pandas as pd

from gboed_core.paper.published import Printed

COLUMN = ["table", "problem", "dim", "scenario", "metric"]


def orderings(cells: pd.DataFrame) -> pd.DataFrame:
    """Each pair that the paper puts over three standard errors apart, and whether ours is `alike`.

    The standard error is that of the difference. A mean that diverged is never ordered alike.
    """
    pairs = _pairs(cells)
    low, high, *errors = (
        pairs[name].astype(float)
        for name in ("paper_mean", "paper_mean_other", "paper_se", "paper_se_other")
    )
    apart = pairs[high - low > 3 * np.hypot(*errors)]
    return apart.assign(alike=apart["mean"] < apart["mean_other"])


def swaps(cells: pd.DataFrame) -> pd.DataFrame:
    """Each cell with each other method's result in its place, and whether that `passes` too."""
    pairs = _pairs(cells)
    passes = [
        Printed(pair.paper_mean, pair.paper_se).agrees(pair.mean_other, pair.se_other)
        for pair in pairs.itertuples()
    ]
    return pairs.assign(passes=np.array(passes, dtype=bool))


def _pairs(cells: pd.DataFrame) -> pd.DataFrame:
    printed = cells.dropna(subset="paper_mean")
    pairs = printed.merge(printed, on=COLUMN, suffixes=("", "_other"))
    return pairs[pairs["method"] != pairs["method_other"]]
