"""Settings for every test, the notebooks under nbval included."""

import os

import pytest

# As under `gboed reproduce`, which made the stored outputs: rounding can depend on the threads.
os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")


def pytest_collectstart(collector: pytest.Collector) -> None:
    """Progress bars and warnings go to stderr, which notebooks do not store."""
    if hasattr(collector, "skip_compare"):
        collector.skip_compare += ("stderr",)
