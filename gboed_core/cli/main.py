"""Reproduce the paper, open the notebooks, build the site, or serve the sliders."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from gboed_core import __version__
from gboed_core.batch import notebooks, parameters, project, workers
from gboed_core.batch.environment import export, settings
from gboed_core.cli import copies, serve
from gboed_core.cli.reproduce import BENCHMARKS, reproduce
from gboed_core.paper.study import SCALES


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(prog="gboed", description=__doc__)
    top.add_argument("--version", action="version", version=f"gboed {__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, text: str) -> argparse.ArgumentParser:
        new = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        if name not in ("copy", "update", "tabulate"):
            new.add_argument("--project", type=Path, help="the project's folder, made if missing")
        return new

    add = command("reproduce", "recompute the paper's tables and figures").add_argument
    add("--scale", choices=SCALES, default="quick", help="default: quick")
    add("--only", action="append", default=[], metavar="NAMES", help="such as table_05,figure_04")
    add("-p", "--parameter", action="append", default=[], metavar="NAME=VALUE")
    add(
        "--sweep", action="append", default=[], metavar="NAME=[VALUES]", help="run a grid of values"
    )
    add("--workers", help="processes, locally or on Slurm (default: one a core)")
    add("--scheduler", help="a Dask scheduler's address, tcp://HOST:PORT, or slurm")
    add("--force", action="store_true", help="recompute runs that are already stored")
    add("--dry-run", action="store_true", help="print the missing runs and the time, and stop")
    add("--cell-timeout", metavar="SECONDS", help="default: 3600, and none at scale literal")

    add = command("bench", "measure the speed and the estimators against plain Pyro").add_argument
    add("--scale", choices=SCALES, default="full", help="default: full")

    add = command("refresh", "execute notebooks and store their outputs in place").add_argument
    add("paths", nargs="+", type=Path, metavar="NOTEBOOK")

    add = command("copy", "copy the notebooks and their results out of the package").add_argument
    add("folder", nargs="?", type=Path, default=Path("gboed"), help="default: ./gboed")

    add = command("update", "bring a copied folder up to date, keeping your changes").add_argument
    add("folder", nargs="?", type=Path, help="default: the one that other commands would use")

    command("site", "build the static site in output/site, from the stored notebooks")
    command("tabulate", "recompute the sliders' tables, after a change to the library")

    alone = "default: 127.0.0.1, this machine alone"
    add = command("lab", "open JupyterLab; further options are passed on to it").add_argument
    add("--ip", default="127.0.0.1", help=alone)

    add = command(
        "teach", "serve the site's sliders; any further option selects Voilà"
    ).add_argument
    add("--ip", default="127.0.0.1", help=alone)
    add("--port", type=int, help="default: 8866")
    add("--no-browser", dest="browse", action="store_false", help="do not open a browser")
    add("--voila", action="store_true", help="serve notebooks/explore by Voilà, a kernel a page")
    return top


def main(arguments: Sequence[str] | None = None) -> int:
    top = parser()
    options, rest = top.parse_known_args(arguments)
    if rest and options.command not in ("lab", "teach"):
        top.error(f"unrecognised arguments: {' '.join(rest)}")
    sys.stdout.reconfigure(line_buffering=True, errors="replace")  # type: ignore[union-attr]
    try:
        return dispatch(options, rest)
    except (ValueError, RuntimeError, OSError) as error:
        print(f"gboed: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("\nInterrupted. Finished runs are stored: run again for the rest.", file=sys.stderr)
        os._exit(130)  # without waiting for running notebooks; their kernels follow


def dispatch(options: argparse.Namespace, rest: list[str]) -> int:
    if options.command == "copy":
        copy_out(options.folder)
        return 0
    if options.command == "update":
        return update(options.folder or default_project())
    if options.command == "tabulate":
        return serve.tabulate()
    if options.command == "refresh":
        return refresh(options.paths, options.project or project.root())
    root = open_project(options.project or default_project())
    export(root=root)
    if options.command == "bench":
        return reproduce(root, options.scale, only=BENCHMARKS)
    if options.command == "reproduce":
        if options.workers:
            export(workers=parameters.count("workers", options.workers))
        timeout = parameters.optional(parameters.count, "cell-timeout", options.cell_timeout)
        return reproduce(
            root,
            options.scale,
            options.only,
            options.parameter,
            options.scheduler or settings().scheduler,
            options.force,
            options.dry_run,
            timeout,
            options.sweep,
        )
    if options.command == "site":
        return serve.site(root)
    if options.command == "lab":
        return serve.lab(root, options.ip, rest)
    return serve.teach(root, options.ip, options.port, options.browse, options.voila, rest)


def refresh(paths: Sequence[Path], root: Path) -> int:
    os.environ.update(workers.ONE_THREAD)
    status = 0
    for path in paths:
        try:
            notebooks.refresh(path.resolve(), 3600, failed=root / "output" / "failed" / path.name)
            print(f"ok      {path}")
        except notebooks.NotebookError as error:
            print(f"FAILED  {path}: {error}")
            status = 1
    return status


def default_project() -> Path:
    """Installed outside a checkout, and not inside a copy, this is ./gboed."""
    folder = project.root()
    return folder if project.is_project(folder) or settings().root else folder / "gboed"


def open_project(folder: Path) -> Path:
    """The project to work in, which its first use makes."""
    folder = folder.resolve()
    if not project.is_project(folder):
        copy_out(folder)
    if message := copies.outdated(folder):
        print(f"warning: {message}", file=sys.stderr)
    return folder


def copy_out(folder: Path) -> None:
    folder = folder.resolve()
    print(f"Copied {len(copies.copy(folder).written)} files into {folder}")


def update(folder: Path) -> int:
    folder = folder.resolve()
    if not project.is_project(folder):
        raise ValueError(f"{folder} is not a copy of the project: `gboed copy` makes one")
    written, removed, kept = copies.copy(folder, update=True)
    print(f"Updated {folder} to {__version__}: wrote {len(written)} files, removed {len(removed)}.")
    if kept:
        print("These were changed here, and stay as they are:", *kept, sep="\n  ")
        print("To get the package's version of one, move yours away and update again.")
    return 0
