"""What a notebook holds: a scale, a seed, the runs, and the folders to write to.

Only `gboed reproduce`, at scale full with no parameter changed, *publishes*: it sets
$GBOED_PUBLISH, and a study then writes to results/ and figures/. Any other execution writes
under output/<scale>/, which git ignores.
"""

import os
import sys
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import cloudpickle
import numpy as np

from gboed_core.paper import batch, parameters, project
from gboed_core.paper.store import Block, Job, Runs, Store, blocks

SCALES = ("quick", "full", "literal")
QUICK_REPLICATIONS = 3

J = TypeVar("J", bound=Job)


class Planned(Exception):
    """Ends a cell once it has said what it needs, while `gboed reproduce` sizes up the work."""


class Study:
    """The runs of one notebook, from the values of its `parameters` cell.

    `replications=None` is the scale's count: 3 at quick, and the paper's at full and literal.
    Tables go to `results_dir` and figures to `figures_dir`.
    """

    def __init__(self, scale: object = "full", seed: object = 0, replications: object = None):
        self.scale = parameters.choice("scale", scale, *SCALES)
        self.seed = parameters.count("seed", seed, least=0)
        self.replications = parameters.optional(_two_or_more, "replications", replications)
        self.numerics = "literal" if self.scale == "literal" else "fast"
        self.diverged: dict[Job, int] = {}
        """For each job run so far, how many of its replications diverged."""

        quick, force = self.scale == "quick", os.environ.get("GBOED_FORCE")
        publishing = bool(os.environ.get("GBOED_PUBLISH")) and not quick
        base = project.root() if publishing else project.root() / "output" / self.scale
        self._results, self._figures = base / "results", base / "figures"
        self._committed = None if quick else project.committed_results()
        self.store = Store(
            self._results / "runs",
            committed=self._committed and self._committed / "runs",
            since=float(force) if force else None,
        )
        if plan := os.environ.get("GBOED_PLAN"):  # what a half-run notebook writes is thrown away
            self._results = self._figures = Path(plan).parent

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
        reading = unchanged and not os.environ.get("GBOED_REPRODUCING")
        return path if reading and path.is_file() else None

    @property
    def label(self) -> str:
        """One line that says what made an output."""
        return self.describe(self.replications or (QUICK_REPLICATIONS * (self.scale == "quick")))

    def describe(self, replications: int = 0) -> str:
        """`label`, for jobs with a count of replications that is not the paper's."""
        count = replications or "the paper's"
        numerics = "the paper's" if self.scale == "literal" else "fast"
        return f"Scale {self.scale}: {count} replications, {numerics} numerics, seed {self.seed}"

    def run(self, jobs: Iterable[J]) -> dict[J, Runs]:
        """Each job's arrays, at this study's seed and numerics. What is missing is computed."""
        wanted = {job: self._blocks(job) for job in jobs}
        found = {block: self.store.load(block) for parts in wanted.values() for block in parts}
        missing = {block: self.store for block, runs in found.items() if runs is None}
        if plan := os.environ.get("GBOED_PLAN"):
            with open(plan, "ab") as file:
                file.write(cloudpickle.dumps(missing))
            raise Planned
        if missing:
            print(batch.estimate(missing), file=sys.stderr)
            batch.compute(missing)
        results = {}
        for job, parts in wanted.items():
            each = [found[block] or self._computed(block) for block in parts]
            results[job] = {name: np.concatenate([one[name] for one in each]) for name in each[0]}
            self._report(job, results[job]["diverged"])
        return results

    def _blocks(self, job: Job) -> list[Block]:
        count = QUICK_REPLICATIONS if self.scale == "quick" else job.replications
        ours = replace(job, seed=self.seed, numerics=self.numerics)  # type: ignore[type-var]
        return blocks(ours, self.replications or count)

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
