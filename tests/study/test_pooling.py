"""Jobs that are fitted as one batch get the results that each would get alone."""

import numpy as np
import pytest

from gboed_core.paper.jobs import Config, configure

DRUG = "pharmacokinetics"


@pytest.mark.parametrize(
    "rows",
    [
        [("outliers", "Random + IMQ c=0.5", 0.8), ("wrong_noise", "Random + Laplante", 0.4)],
        [("outliers", "Random + Exp-Decay", 0.5), ("outliers", "Random + Exp-Decay", 1.0)],
        [("outliers", "Random + BOED", 1.0), ("well_specified", "Random + Power-Like", 0.2)],
    ],
)
def test_a_pool_gives_each_job_its_own_results(rows):
    """The designs are random, so that rounding cannot tip a choice between them."""
    jobs = [configure(DRUG, scenario, method, omega=omega) for scenario, method, omega in rows]
    assert len({job.pool for job in jobs}) == 1
    parts = [(jobs[0], [0, 1]), (jobs[1], [1, 2, 0])]
    together = Config.simulate_pool(parts)
    for (job, replications), runs in zip(parts, together, strict=True):
        np.testing.assert_allclose(runs["nll"], job.simulate(replications)["nll"], rtol=5e-3)
    assert abs(together[0]["nll"][1] / together[1]["nll"][0] - 1) > 0.02


def test_each_job_of_a_pool_keeps_its_own_design_rule_and_time():
    jobs = [configure(DRUG, "outliers", name) for name in ("Exp-Decay", "Random + Exp-Decay")]
    searched, random = Config.simulate_pool([(job, [0]) for job in jobs])
    assert np.isfinite(searched["eig"]).all() and np.isnan(random["eig"]).all()
    assert searched["seconds"] > random["seconds"] > 0


def test_jobs_that_fit_differently_are_not_pooled():
    names = ["BOED", "Power-Like", "Unweighted-SM", "Laplante"]
    assert len({configure("location", "outliers", name).pool for name in names}) == 4
    assert configure("regression", "outliers", "BOED").pool is None
