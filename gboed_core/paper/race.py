"""One design search in location finding, timed, as a job for the store."""

import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np
import torch

from gboed_core import checks
from gboed_core.batch.store import Runs
from gboed_core.beliefs import Gaussian
from gboed_core.beyond.design.gradient_search import GradientSearch
from gboed_core.beyond.estimators.quadrature import Quadrature
from gboed_core.beyond.losses.density_scores import OutlierMixture
from gboed_core.beyond.recommended import COARSE_QUADRATURE
from gboed_core.models import LocationFinding
from gboed_core.paper.jobs import LOCATION_SEARCH
from gboed_core.paper.presets import Preset, Resolved
from gboed_core.randomness import Random
from gboed_core.search import RandomSearch, Search, Utility

SEARCHES: dict[str, list[Search]] = {
    "Gradient": [GradientSearch(*size) for size in ((32, 2, 6), (256, 8, 20), (1024, 24, 40))],
    "GP-UCB": [
        replace(LOCATION_SEARCH, rounds=rounds, batch=batch, coordinates=None)
        for rounds, batch in ((1, 32), (4, 100), (9, 500))
    ],
    "Uniform": [RandomSearch(n) for n in (100, 1000, 8000)],
}
"""Each at three efforts. GP-UCB has the paper's settings, with a kernel on every coordinate."""
SD = 0.5
"""How well the belief knows each coordinate of a source."""
JUDGE = Quadrature(4096)
"""The finer rule that values the design found."""


@dataclass(frozen=True)
class SearchTrial(Preset):
    """Each replication searches under its own belief: sources from the prior, known to ±0.5.

    All searches see the same smooth utility. `eig` is that of the design found, from a finer rule.
    """

    search: str
    effort: int
    dim: int
    seed: int = 0
    numerics: str = "fast"

    replications = 12
    block_size = 50

    def __post_init__(self) -> None:
        checks.one_of("search", self.search, *SEARCHES)
        checks.one_of("effort", self.effort, 0, 1, 2)

    def fields(self) -> dict[str, object]:
        return asdict(self) | {"numerics": "fast", "revision": 1}

    def reference(self) -> "SearchTrial":
        return replace(self, dim=2, seed=0, numerics="fast")

    def resolved(self) -> Resolved:
        model, search = LocationFinding(self.dim), SEARCHES[self.search][self.effort]
        return Resolved(model, [], OutlierMixture(), (COARSE_QUADRATURE, search), (JUDGE, SD))

    @property
    def label(self) -> str:
        return f"search-d{self.dim}-{self.search}"

    @property
    def cost(self) -> float:
        return (0.02, 0.12, 0.9)[self.effort]

    def simulate(self, replications: Sequence[int]) -> Runs:
        self._one(replications[0], effort=0)  # torch loads parts of itself on first use
        eig, seconds = np.array([self._one(r, self.effort) for r in replications]).T
        return {"eig": eig, "seconds": seconds, "diverged": np.zeros(len(eig), dtype=bool)}

    def _one(self, replication: int, effort: int) -> tuple[float, float]:
        model = LocationFinding(self.dim)
        rng = Random(f"{self.seed}/search/{self.dim}/{replication}", dtype=torch.float32)
        belief = Gaussian(model.prior.sample(1, rng)[0], SD)
        utility = Utility(model, OutlierMixture(), belief, COARSE_QUADRATURE, 1, rng)
        start = time.thread_time()
        design, _ = SEARCHES[self.search][effort](utility, rng.child("search"))
        seconds = time.thread_time() - start
        return float(replace(utility, estimator=JUDGE)(design[None])), seconds
