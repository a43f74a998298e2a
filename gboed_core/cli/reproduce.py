"""`gboed reproduce`: choose notebooks, compute the runs that they lack, then execute them."""

import os
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from nbformat import NotebookNode

from gboed_core._support.files import writable
from gboed_core.batch import cluster, forcing, notebooks, plan, project, workers
from gboed_core.batch.environment import export, settings
from gboed_core.batch.selection import read_parameters, select
from gboed_core.cli import sweep
from gboed_core.cli.sweep import Execution
from gboed_core.paper.notebook_parameters import folder_name
from gboed_core.paper.study import Study

BENCHMARKS = ("speed", "estimators", "waiting_times")
"""They measure time, so they run one by one, after the others have finished."""

KERNELS = 4
"""At most this many notebooks run at once. With their runs stored, each takes seconds."""


def reproduce(
    root: Path,
    scale: str,
    only: Sequence[str] = (),
    parameter: Sequence[str] = (),
    scheduler: str | None = None,
    force: bool = False,
    dry_run: bool = False,
    cell_timeout: int | None = None,
    swept: Sequence[str] = (),
) -> int:
    """Return the exit status: 0 if every notebook ran to its end."""
    paths = select(root, only)
    fixed = read_parameters(parameter, paths)
    grid = sweep.grid(read_parameters(swept, paths), fixed)
    executions = sweep.executions(paths, fixed, grid)
    publish = scale == "full" and not fixed and not grid
    cluster.check(scheduler)
    timeout, start = cell_timeout or (None if scale == "literal" else 3600), time.time()
    if publish and not all(writable(root / part) for part in ("results", "figures", "notebooks")):
        print(f"{root} is read-only, so its own results stay as they are.")
        publish = False
    os.environ.update(workers.ONE_THREAD)
    export(reproducing=True, publish=publish, force=None, scheduler=scheduler)
    Study(scale, fixed.get("seed", 0), fixed.get("replications"))  # refuses bad values now
    output = project.output() / scale
    target = f"results/, figures/ and notebooks/ in {root}" if publish else output
    times = f", {len(executions)} times in all," if grid else ""
    print(f"Reproducing {len(paths)} notebook(s){times} at scale {scale}, into {target}")

    loaded = {  # The planner tells executions apart by their file names.
        each.path.with_stem(each.name): notebooks.load(each.path, each.changed | {"scale": scale})
        for each in executions
    }
    marker = forcing.marker(output, loaded) if force else None
    if marker:
        export(force=forcing.since(marker, dry_run))
    planned = plan.make(loaded, fixed | dict(grid), timeout)
    _announce(planned)
    if dry_run:
        for name, reason in planned.broken.items():
            print(f"FAILED  {name}: {reason}")
        return 1 if planned.broken else 0
    try:
        workers.compute(planned.missing)
    except workers.JobError as error:  # notebooks that need other runs can still finish
        print(error)

    runner = _Runner(root, scale, publish, timeout)
    runner.run_all(executions)
    minutes, failures = (time.time() - start) / 60, runner.failures
    print(f"{len(runner.files)} of {len(executions)} finished in {minutes:.1f} min.")
    for name, reason in failures.items():
        print(f"  {name}: {reason}")
    if failures:
        return 1
    if marker:
        marker.unlink(missing_ok=True)
    if grid:
        stems = [path.stem for path in paths]
        joined = output / "sweeps" / f"{folder_name({'only': stems} | fixed | dict(grid))}.csv"
        sweep.collect({each: runner.files[each] for each in executions}, output.parent, joined)
        print(f"The sweep's results are in {joined}")
    return 0


def _announce(planned: plan.Plan) -> None:
    for name, reason in planned.refused.items():
        raise ValueError(f"{name} refuses its parameters: {reason}")
    print(workers.estimate(planned.missing))
    for reason in dict.fromkeys(planned.uncounted.values()):
        names = [name for name, why in planned.uncounted.items() if why == reason]
        print(f"Not counted, {reason}: {', '.join(names)}")


class _Runner:
    """Executes notebooks, and notes the `files` that each kept, or its failure."""

    def __init__(self, root: Path, scale: str, publish: bool, timeout: int | None) -> None:
        self.root, self.scale, self.publish, self.timeout = root, scale, publish, timeout
        self.files: dict[Execution, list[str]] = {}
        self.failures: dict[str, str] = {}

    def run_all(self, executions: Sequence[Execution]) -> None:
        timed = [each for each in executions if each.path.stem in BENCHMARKS]
        pool = ThreadPoolExecutor(min(settings().workers, KERNELS))
        try:
            list(pool.map(self._run, [each for each in executions if each not in timed]))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
        for each in timed:
            self._run(each)

    def _run(self, execution: Execution) -> None:
        path, began = execution.path, time.time()
        copy = project.output() / self.scale / path.relative_to(self.root)
        try:
            if self.publish:
                notebook = notebooks.refresh(path, self.timeout, failed=copy, scale=self.scale)
            else:
                notebook = notebooks.load(path, execution.changed | {"scale": self.scale})
                try:
                    notebooks.execute(notebook, path.parent, self.timeout)
                finally:
                    notebooks.save(notebook, copy)
                    copy = self._lasting_folder(execution, notebook) / path.relative_to(self.root)
                    notebooks.save(notebook, copy)
        except (notebooks.NotebookError, OSError) as error:
            self.failures[execution.name] = f"{error}\n    see {copy}"
            print(f"FAILED  {execution.name}\n", end="")
        else:
            self.files[execution] = sweep.written(notebook)
            said = _text(notebook, everything=path.stem in BENCHMARKS)
            print(f"ok      {execution.name} ({time.time() - began:.0f} s)\n{said}", end="")

    def _lasting_folder(self, execution: Execution, notebook: NotebookNode) -> Path:
        """Where the notebook kept its results, or else a folder named after its parameters."""
        for name in sweep.written(notebook):
            return project.output() / Path(name).parents[1]
        return project.output() / self.scale / folder_name(execution.changed)


def _text(notebook: NotebookNode, everything: bool) -> str:
    """What the terminal should show of a notebook: its divergences, or all of its text."""
    outputs = [out for cell in notebook.cells for out in cell.get("outputs", [])]
    texts = [out.get("text") or out.get("data", {}).get("text/plain", "") for out in outputs]
    lines = [line for text in texts for line in text.splitlines() if not line.startswith("<")]
    return "".join(f"    {s}\n" for s in lines if everything or "replications diverged (" in s)
