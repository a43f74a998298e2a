"""The benchmark's measures of accuracy."""

import pytest

from gboed_core.bench import measure, waits


def test_the_benchmark_compares_like_with_like():
    """Its times are for the notebook. Here a sliver of each measurement checks its accuracy."""
    assert measure.scores(0.05)["gap"] < 0.05
    fitted = measure.fit("pharmacokinetics", 0.01)
    assert 0 < fitted["objective"] < fitted["plain_objective"] + 0.01
    whole = measure.replication("regression", 0.02)
    assert whole["eig"] == pytest.approx(whole["plain_eig"], rel=0.1)


def test_a_release_that_is_not_in_the_history_is_not_measured():
    assert waits.measure("0" * 40) is None


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("work", [waits.linear_fit, waits.predict])
def test_a_sliver_of_each_wait_passes_its_own_check(work):
    assert work(0.01) >= 0
