"""Settings for every test, the notebooks under nbval included."""

import os
import signal
import sys
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import pytest

# As under `gboed reproduce`, which made the stored outputs: rounding can depend on the threads.
os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
sys.modules.setdefault("rfc3987_syntax", None)  # as in the command: it takes seconds to import
# A shell's background job ignores Ctrl-C, and so would the commands that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collectstart(collector: pytest.Collector) -> None:
    """Progress bars and warnings go to stderr, which notebooks do not store."""
    if hasattr(collector, "skip_compare"):
        collector.skip_compare += ("stderr",)


def pytest_itemcollected(item: pytest.Item) -> None:
    """nbval skips pictures. Compare what is on their axes, allowing for rounding."""
    if not hasattr(item, "compare_outputs"):
        return
    from gboed_core.report import drawn

    compare = item.compare_outputs

    def with_axes(test: list, stored: list) -> bool:
        same = compare(test, stored, (*item.parent.skip_compare, drawn.MIME))
        axes = ("".join(o.get("data", {}).get(drawn.MIME, "") for o in x) for x in (stored, test))
        if change := drawn.difference(*axes):
            item.comparison_traceback.append(f"A figure has changed (stored, then new):\n{change}")
        return same and not change

    item.compare_outputs = with_axes


@pytest.fixture
def project(tmp_path: Path) -> Iterator[Path]:
    """An empty project, with a space in its path. The environment is put back afterwards."""
    root = tmp_path / "my project"
    (root / "notebooks" / "paper").mkdir(parents=True)
    clean = {name: value for name, value in os.environ.items() if not name.startswith("GBOED_")}
    tests = str(Path(__file__).parent / "tests")
    ours = {"GBOED_ROOT": str(root), "GBOED_WORKERS": "1", "PYTHONPATH": tests}
    with mock.patch.dict(os.environ, clean | ours, clear=True):
        yield root
