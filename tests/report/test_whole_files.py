"""A figure, CSV or LaTeX file whose write fails leaves the earlier file whole."""

import resource
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from gboed_core.paper.published import Row
from gboed_core.report import style, tables


@contextmanager
def files_limited_to(size):
    """As under `ulimit -f`."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def table(folder):
    row = Row("regression", "outliers", "BOED")
    cells = tables.build(5, {row: row.configure()}, {row.configure(): {"nll": np.ones(2)}})
    tables.save(cells, folder, "a", "")


WRITERS = {
    "png": lambda folder: style.save(Figure(), folder, "a"),
    "csv": lambda folder: tables.write_csv(pd.DataFrame({"x": range(500)}), folder / "a.csv"),
    "tex": table,  # its CSV is within the limit
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_failed_write_leaves_the_earlier_file(suffix, tmp_path):
    path = tmp_path / f"a.{suffix}"
    path.write_text("earlier")
    with pytest.raises(OSError, match="too large"), files_limited_to(300):
        WRITERS[suffix](tmp_path)
    assert path.read_text() == "earlier" and not list(tmp_path.glob(".*"))
    WRITERS[suffix](tmp_path)
    assert path.stat().st_size > 300
