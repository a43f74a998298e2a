"""`gboed reproduce`: choose notebooks, compute the runs that they lack, then execute them."""

import difflib
import os
import re
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

from nbformat import NotebookNode

from gboed_core.cli import notebooks, plan
from gboed_core.paper import batch, parameters
from gboed_core.paper.study import Study

ON_REQUEST = ("literal_scale", "speed")
"""Too long for every reproduction: they run only when named."""

ALONE = "speed"
"""It measures time, so it runs after the others have finished."""

KERNELS = 4
"""At most this many notebooks run at once. With their runs stored, each takes seconds."""


def select(root: Path, only: Sequence[str]) -> list[Path]:
    """The notebooks of a reproduction, or those that `only` names, as "table_05" or "figure"."""
    paper, beyond = (sorted((root / "notebooks" / n).glob("*.ipynb")) for n in ("paper", "beyond"))
    known = paper + [
        path
        for path in beyond
        if path.stem in ON_REQUEST or "scale" in notebooks.parameter_names(notebooks.load(path))
    ]
    names = [Path(name).stem for text in only for name in text.replace(",", " ").split()]
    chosen = set() if names else {path for path in known if path.stem not in ON_REQUEST}
    for name in names:
        matches = {path for path in known if f"{path.stem}_".startswith(f"{name}_")}
        if not matches:
            valid = ", ".join(path.stem for path in known)
            raise ValueError(f"no notebook is called {name!r}. There are: {valid}")
        chosen |= matches
    if not chosen:
        raise ValueError(f"there are no notebooks in {root / 'notebooks' / 'paper'}")
    return [path for path in known if path in chosen]


def read_parameters(texts: Sequence[str], paths: Sequence[Path]) -> dict[str, object]:
    """Read "omega=0.5 dims=[2, 4]". Each name must belong to one of the notebooks."""
    valid = {name for path in paths for name in notebooks.parameter_names(notebooks.load(path))}
    given = {}
    for text in filter(str.strip, texts):
        for pair in re.split(r"[\s,;]+(?=[A-Za-z_]\w*\s*=)", text.strip()):
            name, _, value = map(str.strip, pair.partition("="))
            if not value:
                raise ValueError(f"write a parameter as NAME=VALUE, not {pair!r}")
            if name == "scale":
                raise ValueError("give the scale as --scale (SCALE= with make)")
            if name not in valid:
                close = difflib.get_close_matches(name, valid, n=1)
                raise ValueError(
                    f"no chosen notebook takes the parameter {name!r}"
                    + (f" (did you mean {close[0]}?)" if close else "")
                    + f". Valid names: {', '.join(sorted(valid - {'scale'}))}"
                )
            given[name] = parameters.parse(name, value)
    return given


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
    Study(scale, changed.get("seed", 0), changed.get("replications"))  # refuses bad values now
    timeout = cell_timeout or (None if scale == "literal" else 3600)
    output, start = root / "output" / scale, time.time()
    os.environ.update(
        batch.ONE_THREAD,
        GBOED_REPRODUCING="1",
        GBOED_PUBLISH="1" if publish else "",
        GBOED_FORCE=str(start) if force else "",
        GBOED_SCHEDULER=scheduler or "",
    )
    target = f"results/, figures/ and notebooks/ in {root}" if publish else output
    print(f"Reproducing {len(paths)} notebook(s) at scale {scale}, into {target}")
    loaded = [notebooks.load(path, given) for path in paths]
    missing = plan.missing_runs(loaded, paths[0].parent, timeout)
    print(batch.estimate(missing))
    if dry_run:
        return 0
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
            said = _text(notebook, everything=path.stem == ALONE)
            print(f"ok      {path.stem} ({time.time() - began:.0f} s)\n{said}", end="")

    with cluster(scheduler):
        try:
            batch.compute(missing)
        except batch.JobError as error:  # notebooks that need other runs can still finish
            print(error)
        pool = ThreadPoolExecutor(min(batch.workers(), KERNELS))
        try:
            list(pool.map(run, [path for path in paths if path.stem != ALONE]))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
        for path in (path for path in paths if path.stem == ALONE):
            run(path)
    minutes = (time.time() - start) / 60
    print(f"{len(paths) - len(failures)} of {len(paths)} finished in {minutes:.1f} min.")
    for name, reason in failures.items():
        print(f"  {name}: {reason}")
    return 1 if failures else 0


def _text(notebook: NotebookNode, everything: bool) -> str:
    """What the terminal should show of a notebook: its divergences, or all of its text."""
    outputs = [out for cell in notebook.cells for out in cell.get("outputs", [])]
    texts = [out.get("text") or out.get("data", {}).get("text/plain", "") for out in outputs]
    lines = [line for text in texts for line in text.splitlines() if not line.startswith("<")]
    return "".join(f"    {s}\n" for s in lines if everything or "replications diverged (" in s)


@contextmanager
def cluster(scheduler: str | None) -> Iterator[None]:
    """For "slurm", hold a dask-jobqueue cluster, set up by Dask's own configuration."""
    if scheduler != "slurm":
        yield
        return
    try:
        import dask
        from dask_jobqueue import SLURMCluster
    except ImportError:
        raise RuntimeError("Slurm needs the extra `slurm`: pip install dask-jobqueue") from None
    settings = dask.config.get("jobqueue.slurm")
    if not (settings.get("cores") and settings.get("memory")):
        raise ValueError("set jobqueue.slurm.cores and .memory for Dask: see docs/running.md")
    options = {"dashboard_address": "127.0.0.1:0"} | dask.config.get(
        "jobqueue.slurm.scheduler-options", {}
    )
    jobs = SLURMCluster(processes=settings["cores"], scheduler_options=options)

    async def submit() -> None:
        """`scale` alone submits in the background, where a refusal by sbatch is only logged."""
        jobs.scale(batch.workers())
        await jobs._correct_state()

    try:
        jobs.sync(submit)
        os.environ["GBOED_SCHEDULER"] = jobs.scheduler_address
        yield
    finally:
        with suppress(AssertionError):  # Dask asserts that every job had started
            jobs.close()
