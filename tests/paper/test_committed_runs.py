"""The committed runs are those of today's code, by checks that rounding cannot upset.

Another processor rounds differently, which can tip a choice between designs and send a replication
elsewhere. So the settings are compared exactly, and the recomputed results statistically.
"""

import math
from dataclasses import dataclass, replace

import committed
import numpy as np
import pytest
import torch
from committed import STORE
from scipy import stats

import gboed_core as gb
from gboed_core.batch.store import blocks
from gboed_core.paper import jobs, presets, scenarios
from gboed_core.paper.choices import Choice
from gboed_core.paper.exact_protocol import HELD_OUT_SEED, Trial
from gboed_core.paper.jobs import Config, configure
from gboed_core.paper.race import SearchTrial
from gboed_core.paper.study import Study
from gboed_core.paper.variations import variations


def same(a, b):
    """Equal, but for the last digits of a computed number, such as a truth drawn from the prior."""
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(same(a[key], b[key]) for key in a)
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(same, a, b))
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=1e-5, abs_tol=1e-5 if abs(a) > 1e-3 else 0)
    return a == b


def changed_settings(names):
    recorded = committed.recorded()
    return [
        (name, part)
        for name in names
        for part, value in committed.settings(committed.jobs()[name][0]).items()
        if not same(value, recorded[name][part])
    ]


def test_every_committed_job_has_the_settings_that_made_its_runs():
    """If this fails, see "Changing it" in docs/structure.md."""
    assert committed.jobs().keys() == committed.recorded().keys() and len(committed.jobs()) > 500
    assert changed_settings(committed.jobs()) == []


def test_every_committed_job_has_its_stored_key():
    assert [name for name, (job, key) in committed.jobs().items() if job.key() != key] == []


def stored(job, name):
    return np.concatenate([STORE.load(part)[name] for part in blocks(job, job.replications)])


def shifted(job, replications):
    """Are the recomputed results of these replications systematically off the stored ones?

    Under other rounding, each difference is nil or as likely to be positive as negative. Wilcoxon's
    signed-rank test then raises a false alarm less than once in 4,000 times.
    """
    name = {SearchTrial: "eig", Choice: "eig"}.get(type(job), "nll")
    old, new = stored(job, name)[list(replications)], job.simulate(replications)[name]
    differences = (new - old)[~np.isclose(new, old, rtol=1e-3, atol=0)]
    assert np.isfinite(differences).all()
    return len(differences) > 0 and stats.wilcoxon(differences, method="exact").pvalue < 2.5e-4


def of_world(k, worlds):
    """Fourteen replications of one true model. The true models take turns."""
    return range(k, 14 * worlds, worlds)


LINE = configure("regression", "outliers", "Exp-Decay"), of_world(2, 3)
VARIANCE = configure("pharmacokinetics", "wrong_noise", "BOED"), of_world(1, 2)
SIGMA = configure("location", "wrong_noise", "Laplante", dim=8), of_world(1, 2)
SAMPLE = [
    LINE,
    VARIANCE,
    SIGMA,
    (configure("regression", "wrong_noise", "BOED"), of_world(0, 3)),
    (configure("regression", "well_specified", "Laplante"), of_world(1, 3)),
    (configure("pharmacokinetics", "outliers", "Power-Like"), range(14)),
    (configure("pharmacokinetics", "well_specified", "Exp-Decay"), range(14)),
    (configure("location", "outliers", "BOED", dim=2), range(14)),
    (configure("location", "well_specified", "Unweighted-SM", dim=4), range(14)),
    (configure("location", "outliers", "Prior only", dim=16), range(14)),
    (replace(configure("location", "outliers", "Laplante"), protocol="as written"), range(14)),
    (replace(configure("pharmacokinetics", "outliers", "BOED"), protocol="as written"), range(14)),
    (variations(configure("regression", "outliers", "Exp-Decay"))["γ and c set once"], range(14)),
    (Trial("pharmacokinetics", "outliers", "Recommended", seed=HELD_OUT_SEED), range(14)),
    (Trial("pharmacokinetics", "outliers", "Oracle"), range(14)),
    (Trial("regression", "wrong_noise", "Oracle"), range(14)),
    (Choice("location", "BOED", "stand-in"), range(14)),
]


@pytest.mark.parametrize(("job", "replications"), SAMPLE, ids=[job.label for job, _ in SAMPLE])
def test_recomputed_replications_agree_with_the_committed_ones(job, replications):
    assert not shifted(job, replications)


def test_the_stored_outcomes_are_what_each_world_gives_at_the_stored_designs():
    """With the designs given, no choice can tip, so this holds in every replication."""
    for problem in scenarios.PROBLEMS:
        for scenario in scenarios.SCENARIOS:
            job = configure(problem, scenario, "BOED")
            designs, outcomes = stored(job, "designs"), stored(job, "outcomes")
            for r in range(6):
                streams = (job.random([r]).child("observe", t + 1) for t in range(len(designs[r])))
                pairs = zip(torch.from_numpy(designs[r]).double(), streams, strict=True)
                again = [job.world(r).observe(xi, rng.select(0)) for xi, rng in pairs]
                np.testing.assert_allclose(again, outcomes[r], atol=1e-3)


def another_world(world):
    """The three changes: a line of (2, 2), a variance of 0.9, and a σ of 5."""
    truth = world.true_model
    if world.theta == (9.0, 9.0):
        return replace(world, theta=(2.0, 2.0))
    if getattr(truth, "multiplicative_variance", None) == 0.15:
        return replace(world, true_model=replace(truth, multiplicative_variance=0.9))
    if isinstance(truth, gb.LocationFinding) and truth.sigma == 1.5:
        return replace(world, true_model=replace(truth, sigma=5.0))
    return world


@pytest.fixture
def afresh():
    presets._departure_of.cache_clear()
    yield
    presets._departure_of.cache_clear()


@pytest.mark.parametrize(("job", "replications"), [LINE, VARIANCE, SIGMA], ids=["line", "var", "σ"])
def test_a_change_to_one_true_model_is_seen_in_every_way(job, replications, monkeypatch, afresh):
    (name,) = [name for name, (each, _) in committed.jobs().items() if each == job]
    key = job.key()
    monkeypatch.setattr(jobs, "world", lambda *given: another_world(scenarios.world(*given)))
    presets._departure_of.cache_clear()
    assert changed_settings([name]) == [(name, "worlds")]
    assert shifted(job, replications)  # `job` has noted its key, and so finds the committed runs.
    assert replace(job).key() != key


def test_an_edited_loss_gives_new_keys_to_the_jobs_that_use_it(monkeypatch, afresh):
    def keys():
        presets._departure_of.cache_clear()
        return [
            configure("regression", "outliers", m, omega=0.7).key()
            for m in ("BOED", "Unweighted-SM")
        ]

    before, original = keys(), gb.ScoreMatching.__call__
    monkeypatch.setattr(gb.ScoreMatching, "__call__", lambda *given: original(*given).clamp_max(50))
    after = keys()
    assert after[0] == before[0] and after[1] != before[1] and "fingerprint" not in before[1]


def test_a_subclass_gets_runs_of_its_own():
    def subclass(omega):
        @dataclass(frozen=True)
        class Mine(Config):
            def method(self):
                return replace(super().method(), loss=gb.ScoreMatching(omega))

        return Mine("regression", "outliers")

    keys = [job.key() for job in (Config("regression", "outliers"), *map(subclass, (0.5, 0.5, 2)))]
    assert keys[0] != keys[1] == keys[2] != keys[3]
    assert STORE.load(blocks(subclass(0.5), 90)[0]) is None


def test_a_subclass_whose_settings_are_not_fields_is_refused():
    class Mine(Config):
        def __init__(self, *given, rate=1.0, **more):
            super().__init__(*given, **more)
            self.rate = rate

    with pytest.raises(TypeError, match=r"rate would be lost.*compare"):
        Study().actual(Mine("regression", "outliers", rate=0.5))
