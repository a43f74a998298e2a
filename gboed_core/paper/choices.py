"""One design search, repeated on new random numbers, as a job for the store.

It shows whether the surrogates of scale full choose designs as the paper's search does.
"""

import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from gboed_core import checks, loop
from gboed_core.batch.store import Runs
from gboed_core.beliefs import Gaussian
from gboed_core.eig import Estimator, NestedMonteCarlo
from gboed_core.inference import gaussian
from gboed_core.paper import jobs
from gboed_core.paper.presets import Preset, Resolved
from gboed_core.paper.scenarios import STEPS
from gboed_core.search import GridSearch, RandomDesign, RandomSearch, Search, Utility
from gboed_core.study.simulation import run

QUIET: dict[str, tuple[Estimator, Search]] = {
    "regression": (NestedMonteCarlo(2000, share="all"), GridSearch(100)),
    "pharmacokinetics": (NestedMonteCarlo(share="all"), RandomSearch(80, ends=True)),
    "location": (NestedMonteCarlo(500, share="outer"), RandomSearch(1500, ((32, 200), (128, 16)))),
}
"""Good searches that lack the paper's noise, since they screen candidates or share draws."""


@dataclass(frozen=True)
class Choice(Preset):
    """A method's choice of design by the "literal", "stand-in" or "quiet" search.

    It is the first design or, if `later`, the one halfway through a well-specified run that has had
    random designs so far. Every replication and search starts from that same belief.
    """

    problem: str
    method: str
    search: str
    later: bool = False
    dim: int | None = None
    seed: int = 0
    numerics: str = "fast"

    block_size = 50

    def __post_init__(self) -> None:
        checks.one_of("search", self.search, "literal", "stand-in", "quiet")
        object.__setattr__(self, "dim", self._config.dim)

    @property
    def _config(self) -> jobs.Config:
        config = jobs.configure(self.problem, "well_specified", self.method, dim=self.dim)
        return replace(config, seed=self.seed)

    def fields(self) -> dict[str, object]:
        return asdict(self) | {"numerics": "fast", "revision": 2}

    def reference(self) -> Preset:
        numerics = "literal" if self.search == "literal" else "fast"
        return replace(self._config, numerics=numerics).reference()

    def resolved(self) -> Resolved:
        return self._config.resolved()._replace(method=self._method())

    @property
    def label(self) -> str:
        return f"choice-{self.problem}-{self.search}"

    @property
    def replications(self) -> int:
        return 30 if self.search == "literal" and self.problem != "regression" else 100

    @property
    def cost(self) -> float:
        return 2.0 if self.search == "literal" and self.problem != "regression" else 0.05

    def simulate(self, replications: Sequence[int]) -> Runs:
        """`designs`, their estimates `eig`, and `place`, one number that says where each lies.

        `place` is |ξ|, or in location finding the distance to the nearer of the believed sources.
        """
        config, step = self._config, 1 + self.later * (STEPS[self.problem] // 2)
        model, method, belief = config.world(0).model, self._method(), self._belief(step)
        rng = config.random(replications).child("choice", self.search)
        found, start = [], time.thread_time()
        for stream in map(rng.select, range(len(replications))):
            loss, estimates = method.design_loss or method.loss, stream.child("estimate")
            utility = Utility(model, loss, belief, method.estimator, step, estimates)
            found.append(method.search(utility, stream))
        designs, count = np.array([design.tolist() for design, _ in found]), len(found)
        marks = belief.mean.reshape(-1, self.dim).numpy() if self.dim else np.zeros((1, 1))
        return {
            "designs": designs,
            "eig": np.array([value for _, value in found]),
            "place": np.linalg.norm(designs[:, None] - marks, axis=-1).min(1),
            "seconds": np.full(count, (time.thread_time() - start) / count),
            "diverged": np.zeros(count, dtype=bool),
        }

    def _method(self) -> loop.Method:
        numerics = "literal" if self.search == "literal" else "fast"
        method = replace(self._config, numerics=numerics).method()
        if method is None:
            raise ValueError(f"{self.method} chooses no designs")
        if self.search != "quiet":
            return method
        return replace(method, estimator=QUIET[self.problem][0], search=QUIET[self.problem][1])

    def _belief(self, step: int) -> Gaussian:
        config = self._config
        if step == 1:
            return config.world(0).model.prior
        method, world = config.method(), config.world(0)
        assert method is not None
        blind = replace(method, search=RandomDesign())
        (first,) = run(world.model, blind, [world], step - 1, config.random([0]))
        return gaussian(first.beliefs[-1])
