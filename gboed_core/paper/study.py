"""What a notebook holds: a scale, a seed, the runs, and the folders to write to.

Only `gboed reproduce`, at scale full with no parameter changed, *publishes*: it sets
$GBOED_PUBLISH, and a study then writes to results/ and figures/. Any other execution writes
under output/<scale>/, which git ignores.
"""

import re
import sys
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from gboed_core.batch import parameters, plan, project, workers
from gboed_core.batch.environment import settings
from gboed_core.batch.store import Block, Job, Runs, Store, blocks
from gboed_core.paper.jobs import PROTOCOLS, Config

SCALES = ("quick", "full", "literal")
QUICK_REPLICATIONS = 3

J = TypeVar("J", bound=Job)


class Study:
    """The runs of one notebook, from the values of its `parameters` cell.

    `replications=None` is the scale's count: 3 at quick, and the paper's at full and literal.
    Under the `protocol` "as written", the paper's jobs run without its update rules.
    Tables go to `results_dir` and figures to `figures_dir`.
    """

    def __init__(
        self,
        scale: object = "full",
        seed: object = 0,
        replications: object = None,
        protocol: object = "published",
    ):
        self.scale = parameters.choice("scale", scale, *SCALES)
        self.seed = parameters.count("seed", seed, least=0)
        self.replications = parameters.optional(_two_or_more, "replications", replications)
        self.protocol = parameters.choice(
            "protocol", re.sub("[_-]", " ", str(protocol)), *PROTOCOLS
        )
        self.numerics = "literal" if self.scale == "literal" else "fast"
        self.diverged: dict[Job, int] = {}
        """For each job run so far, how many of its replications diverged."""
        self._declared: list[Any] = []

        quick, given = self.scale == "quick", settings()
        publishing = given.publish and not quick
        base = project.root() if publishing else project.output() / self.scale
        self._results, self._figures = base / "results", base / "figures"
        self._committed = None if quick else project.committed_results()
        self.store = Store(
            self._results / "runs",
            committed=self._committed and self._committed / "runs",
            since=given.force,
        )

    @property
    def results_dir(self) -> Path:
        self._results.mkdir(parents=True, exist_ok=True)
        return self._results

    @property
    def figures_dir(self) -> Path:
        self._figures.mkdir(parents=True, exist_ok=True)
        return self._figures

    def committed(self, name: str) -> Path | None:
        """A committed file of results, for a reader who changed nothing, to spare a measurement."""
        unchanged = (self.scale, self.seed, self.replications) == ("full", 0, None)
        path = project.committed_results() / name
        reading = unchanged and not settings().reproducing
        return path if reading and path.is_file() else None

    @property
    def label(self) -> str:
        """One line that says what made an output."""
        quick = QUICK_REPLICATIONS if self.scale == "quick" else 0
        return self.describe(self.replications or quick)

    def describe(self, replications: int = 0) -> str:
        """`label`, for jobs with a count of replications that is not the paper's."""
        count = replications or "the paper's"
        numerics = "the paper's" if self.scale == "literal" else "fast"
        text = f"Scale {self.scale}: {count} replications, {numerics} numerics, seed {self.seed}"
        return text if self.protocol == "published" else f"{text}, protocol {self.protocol}"

    def actual(self, job: J) -> J:
        """The job as this study runs it: with its seed, numerics and protocol."""
        fields: dict[str, Any] = {"seed": self.seed, "numerics": self.numerics}
        if self.protocol != "published" and isinstance(job, Config):
            fields["protocol"] = self.protocol
        return replace(job, **fields)  # type: ignore[type-var]

    def declare(self, jobs: Iterable[Job]) -> None:
        """Name the jobs that `run` will need, so that `gboed reproduce` can plan for them.

        Call it in a cell tagged `jobs`. Nothing is computed.
        """
        self._declared += jobs
        if settings().plan:
            wanted = (block for job in self._declared for block in self._blocks(job))
            plan.note({block: self.store for block in wanted if self.store.load(block) is None})

    def run(self, jobs: Iterable[J] | None = None) -> dict[J, Runs]:
        """The arrays of these jobs, or of those declared. What is missing is computed."""
        wanted = {job: self._blocks(job) for job in (self._declared if jobs is None else jobs)}
        found = {block: self.store.load(block) for parts in wanted.values() for block in parts}
        missing = {block: self.store for block, runs in found.items() if runs is None}
        if missing and settings().plan:
            plan.note(missing)
            raise plan.Enough
        if missing:
            print(workers.estimate(missing), file=sys.stderr)
            workers.compute(missing)
        results = {}
        for job, parts in wanted.items():
            each = [found[block] or self._computed(block) for block in parts]
            results[job] = {name: np.concatenate([one[name] for one in each]) for name in each[0]}
            self._report(job, results[job]["diverged"])
        return results

    def _blocks(self, job: Job) -> list[Block]:
        count = QUICK_REPLICATIONS if self.scale == "quick" else job.replications
        return blocks(self.actual(job), self.replications or count)

    def _computed(self, block: Block) -> Runs:
        runs = Store(self.store.folder).load(block)
        if runs is None:
            raise RuntimeError(
                f"{self.store.folder / block.name} was lost just after it was written"
            )
        return runs

    def _report(self, job: Job, diverged: np.ndarray) -> None:
        self.diverged[job] = int(diverged.sum())
        if diverged.any():
            print(
                f"{job.label}: {diverged.sum()} of {len(diverged)} replications diverged "
                f"({', '.join(map(str, np.flatnonzero(diverged)))}). Their rows hold NaN."
            )


def _two_or_more(name: str, value: object) -> int:
    return parameters.count(name, value, least=2)  # a standard error needs two
