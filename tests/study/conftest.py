import pytest

import gboed_core as gb
from gboed_core.batch import workers


@pytest.fixture
def compare(tmp_path, monkeypatch):
    """`gb.compare` without the seconds that workers take to start. `computed` counts its blocks."""

    def compute(missing, given):
        run.computed += len(missing)
        for block, store in missing.items():
            store.save(block, block.job.simulate(block.replications))

    def run(*arguments, **options):
        usual = {
            "steps": 3,
            "replications": 4,
            "store": tmp_path / "store",
            "contrastive_draws": 50,
        }
        return gb.compare(*arguments, **usual | options)

    run.computed = 0
    monkeypatch.setattr(workers, "compute", compute)
    return run
