"""What a notebook holds: its parameters, its runs, and the folders to write to.

Only `gboed reproduce`, at scale full with no parameter changed, *publishes*: it sets
$GBOED_PUBLISH, and a study then writes to results/ and figures/. Any other execution writes
under output/<scale>/, which git ignores. There results/ and figures/ hold the latest run, and a
folder such as omega=0.5/ or default/ holds a lasting copy for each set of parameters.
"""

import re
import sys
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from IPython.display import display

from gboed_core._support.files import write_atomically
from gboed_core.batch import parameters, plan, project, workers
from gboed_core.batch.environment import settings
from gboed_core.batch.store import Block, Job, Runs, Store, blocks, join
from gboed_core.paper.jobs import PROTOCOLS, Config
from gboed_core.paper.notebook_parameters import Parameter, Parameters, Reader
from gboed_core.paper.presets import Preset
from gboed_core.paper.scenarios import REPLICATIONS

SCALES = ("quick", "full", "literal")
QUICK_REPLICATIONS = 3

FILE_RECORD = "gboed"
"""The key, in the metadata of a display output, under which `Study.write` lists its files."""

J = TypeVar("J", bound=Job)


class Study:
    """The runs of one notebook, from the values of its `parameters` cell.

    `replications=None` is the scale's count: 3 at quick, and the paper's at full and literal.
    Under the `protocol` "as written", the paper's jobs run without its update rules.
    Read every other parameter by `parameter`, and save outputs by `report.saving`.
    `results_dir` and `figures_dir` are the folders of the latest run.
    """

    def __init__(
        self,
        scale: object = "full",
        seed: object = 0,
        replications: object = None,
        protocol: object = "published",
    ):
        self._parameters = Parameters()
        # The scale names the folder above, so it never counts as changed.
        self.scale: str = self.parameter("scale", scale, _scale("scale", scale), _scale)
        self.seed: int = self.parameter("seed", seed, 0, partial(parameters.count, least=0))
        self.replications: int | None = self.parameter(
            "replications", replications, None, _two_or_more
        )
        self.protocol: str = self.parameter("protocol", protocol, "published", _protocol)
        self.numerics = "literal" if self.scale == "literal" else "fast"
        self.diverged: dict[Job, int] = {}
        """For each job run so far, how many of its replications diverged."""
        self._declared: list[Any] = []

        quick, given = self.scale == "quick", settings()
        self._publishing = given.publish and not quick
        base = project.root() if self._publishing else project.output() / self.scale
        self._results, self._figures = base / "results", base / "figures"
        self._committed = None if quick else project.committed_results()
        self.store = Store(
            self._results / "runs",
            committed=self._committed and self._committed / "runs",
            since=given.force,
        )

    def parameter(
        self, name: str, value: object, default: object, read: Reader = parameters.number
    ) -> Any:
        """Check a parameter by `read`, and return it. Outputs state it unless it is the `default`.

        `read` is a function of `batch.parameters`. None is allowed if it is the default.
        """
        reader = partial(parameters.optional, read) if default is None else read
        self._parameters[name] = Parameter(reader(name, value), reader(name, default), reader)
        return reader(name, value)  # its own copy, which the notebook may sort or extend

    def listed(self, name: str, single: str) -> list[Any]:
        """The distinct values of a list parameter, such as `bs`, in rising order.

        If the list is unchanged and the parameter `single`, such as `b`, is given, it stands alone.
        """
        one = self._parameters[single].value
        if one is None or name in self._parameters.changed():
            return sorted(set(self._parameters[name].value))
        return [one]

    @property
    def few_replications(self) -> bool:
        """Are there fewer than in any experiment of the paper?"""
        return 0 < self._count() < min(REPLICATIONS.values())

    def write(self, kind: str, files: Mapping[str, bytes]) -> None:
        """Write files, by name, to the folder `kind`, "results" or "figures", and keep a copy.

        A run with a changed parameter is never published. It shows where its lasting copy is, as
        does any under `gboed reproduce`, and that output's metadata holds the same for programs.
        """
        self._parameters.check_notebook()
        changed = self._parameters.changed()
        if self._publishing and not changed:
            _write(project.root() / kind, files)
            return
        output, lasting = project.output(), Path(self.scale, self._parameters.folder(), kind)
        _write(output / lasting, files)
        _write(output / self.scale / kind, files)
        paths = [(lasting / name).as_posix() for name in files]
        text = f"Kept in the output folder: {', '.join(paths)}"
        if self._publishing:  # the notebook will be stored, but without what goes to stderr
            print(f"Not published, as a parameter is not its default. {text}", file=sys.stderr)
        elif changed or self.scale != "full" or settings().reproducing:
            display({"text/plain": text}, raw=True, metadata={FILE_RECORD: {"files": paths}})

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
        unchanged = self.scale == "full" and not self._parameters.changed()
        path = project.committed_results() / name
        reading = unchanged and not settings().reproducing
        return path if reading and path.is_file() else None

    @property
    def label(self) -> str:
        """One line that says what made an output."""
        return self.describe(self._count())

    def describe(self, replications: int = 0) -> str:
        """`label`, for jobs with a count of replications that is not the paper's."""
        count = replications or "the paper's"
        numerics = "the paper's" if self.scale == "literal" else "fast"
        text = f"Scale {self.scale}: {count} replications, {numerics} numerics, seed {self.seed}"
        protocol = "" if self.protocol == "published" else f", protocol {self.protocol}"
        return self.note(text + protocol)

    def note(self, text: str = "") -> str:
        """`text` with the changed parameters added, if it lacks them. The default is `label`."""
        if not text:
            return self.label
        changes = self._parameters.sentence(stated=("seed", "replications", "protocol"))
        return text if changes in text else f"{text}. {changes}"

    def actual(self, job: J) -> J:
        """The job as this study runs it: with its seed, numerics and protocol."""
        if isinstance(job, Preset) and (extra := job.other_attributes()):
            raise TypeError(
                f"{', '.join(extra)} would be lost from {type(job).__name__}: make it a frozen "
                "dataclass with those fields, or give your loss or model to gboed_core.compare"
            )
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
            results[job] = join([found[block] or self.store.reload(block) for block in parts])
            self._report(job, results[job]["diverged"])
        return results

    def _count(self) -> int:
        """The number of replications, or 0 for the paper's."""
        return self.replications or (QUICK_REPLICATIONS if self.scale == "quick" else 0)

    def _blocks(self, job: Job) -> list[Block]:
        return blocks(self.actual(job), self._count() or job.replications)

    def _report(self, job: Job, diverged: np.ndarray) -> None:
        self.diverged[job] = int(diverged.sum())
        if diverged.any():
            print(
                f"{job.label}: {diverged.sum()} of {len(diverged)} replications diverged "
                f"({', '.join(map(str, np.flatnonzero(diverged)))}). Their rows hold NaN."
            )


def _write(folder: Path, files: Mapping[str, bytes]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        write_atomically(folder / name, content)


def _scale(name: str, value: object) -> str:
    return parameters.choice(name, value, *SCALES)


def _protocol(name: str, value: object) -> str:
    return parameters.choice(name, re.sub("[_-]", " ", str(value)), *PROTOCOLS)


def _two_or_more(name: str, value: object) -> int:
    return parameters.count(name, value, least=2)  # a standard error needs two
