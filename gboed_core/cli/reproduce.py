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
from gboed_core.paper.study import Study

BENCHMARK = "speed"
"""It measures time, so it runs after the others have finished."""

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
) -> int:
    """Return the exit status: 0 if every notebook ran to its end."""
    paths = select(root, only)
    changed = read_parameters(parameter, paths)
    given, publish = changed | {"scale": scale}, scale == "full" and not changed
    cluster.check(scheduler)
    timeout, start = cell_timeout or (None if scale == "literal" else 3600), time.time()
    if publish and not all(writable(root / part) for part in ("results", "figures", "notebooks")):
        print(f"{root} is read-only, so its own results stay as they are.")
        publish = False
    os.environ.update(workers.ONE_THREAD)
    export(reproducing=True, publish=publish, force=None, scheduler=scheduler)
    Study(scale, changed.get("seed", 0), changed.get("replications"))  # refuses bad values now
    output = project.output() / scale
    target = f"results/, figures/ and notebooks/ in {root}" if publish else output
    print(f"Reproducing {len(paths)} notebook(s) at scale {scale}, into {target}")
    loaded = {path: notebooks.load(path, given) for path in paths}
    marker = forcing.marker(output, loaded) if force else None
    if marker:
        export(force=forcing.since(marker, dry_run))
    planned = plan.make(loaded, changed, timeout)
    for name, reason in planned.refused.items():
        raise ValueError(f"{name} refuses its parameters: {reason}")
    print(workers.estimate(planned.missing))
    for reason in dict.fromkeys(planned.uncounted.values()):
        names = [name for name, why in planned.uncounted.items() if why == reason]
        print(f"Not counted, {reason}: {', '.join(names)}")
    if dry_run:
        for name, reason in planned.broken.items():
            print(f"FAILED  {name}: {reason}")
        return 1 if planned.broken else 0
    failures: dict[str, str] = {}

    def run(path: Path) -> None:
        began, copy = time.time(), output / path.relative_to(root)
        try:
            if publish:
                notebook = notebooks.refresh(path, timeout, failed=copy, **given)
            else:
                notebook = notebooks.load(path, given)
                try:
                    notebooks.execute(notebook, path.parent, timeout)
                finally:
                    notebooks.save(notebook, copy)
        except (notebooks.NotebookError, OSError) as error:
            failures[path.stem] = f"{error}\n    see {copy}"
            print(f"FAILED  {path.stem}\n", end="")
        else:
            said = _text(notebook, everything=path.stem == BENCHMARK)
            print(f"ok      {path.stem} ({time.time() - began:.0f} s)\n{said}", end="")

    try:
        workers.compute(planned.missing)
    except workers.JobError as error:  # notebooks that need other runs can still finish
        print(error)
    pool = ThreadPoolExecutor(min(settings().workers, KERNELS))
    try:
        list(pool.map(run, [path for path in paths if path.stem != BENCHMARK]))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    for path in (path for path in paths if path.stem == BENCHMARK):
        run(path)
    minutes = (time.time() - start) / 60
    print(f"{len(paths) - len(failures)} of {len(paths)} finished in {minutes:.1f} min.")
    for name, reason in failures.items():
        print(f"  {name}: {reason}")
    if marker and not failures:
        marker.unlink(missing_ok=True)
    return 1 if failures else 0


def _text(notebook: NotebookNode, everything: bool) -> str:
    """What the terminal should show of a notebook: its divergences, or all of its text."""
    outputs = [out for cell in notebook.cells for out in cell.get("outputs", [])]
    texts = [out.get("text") or out.get("data", {}).get("text/plain", "") for out in outputs]
    lines = [line for text in texts for line in text.splitlines() if not line.startswith("<")]
    return "".join(f"    {s}\n" for s in lines if everything or "replications diverged (" in s)
