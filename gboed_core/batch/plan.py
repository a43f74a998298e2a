"""Learn which runs the notebooks need, before any is computed.

A notebook says so in a cell tagged `jobs`, which calls `study.declare`. The planner executes each
notebook as far as that cell, and notes what is missing. All of it can then be estimated, and shared
among the workers, at once. A notebook computes for itself whatever it has not declared.

The same pass checks changed parameters, which a notebook reads in the cell after its own.
"""

import pickle
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import cloudpickle

from gboed_core.batch.environment import settings
from gboed_core.batch.store import Block, Store

if TYPE_CHECKING:
    from nbformat import NotebookNode

TAG = "jobs"


class Enough(Exception):
    """Ends a notebook's planning where it would begin to compute."""


@dataclass
class Plan:
    """The runs to compute, and by notebook what stood in the way."""

    missing: dict[Block, Store] = field(default_factory=dict)
    refused: dict[str, str] = field(default_factory=dict)
    """Bad values among the changed parameters."""
    broken: dict[str, str] = field(default_factory=dict)
    """Any other error."""
    uncounted: dict[str, str] = field(default_factory=dict)
    """Why a notebook is left to compute its own runs."""


def cells(notebook: "NotebookNode", changed: bool) -> list["NotebookNode"]:
    """The code up to the last cell tagged `jobs`, and if `changed` the cell that reads values."""
    code = [
        cell
        for cell in notebook.cells
        if cell.cell_type == "code" and cell.source.strip() and not _tagged(cell, "skip-execution")
    ]
    ends = [i + 1 for i, cell in enumerate(code) if _tagged(cell, TAG)]
    ends += [i + 2 for i, c in enumerate(code) if changed and _tagged(c, "injected-parameters")]
    return code[: max(ends, default=0)]


def note(missing: Mapping[Block, Store]) -> None:
    """In the planner's kernel, add these blocks to the plan. Elsewhere, do nothing."""
    if notes := settings().plan:
        with notes.open("ab") as file:
            file.write(cloudpickle.dumps(missing))


def make(
    loaded: Mapping[Path, "NotebookNode"], changed: Mapping[str, object], timeout: int | None
) -> Plan:
    """What the notebooks declare and the store lacks, and what they make of the changed values.

    The notebooks of one folder share a kernel, since each new one spends seconds on imports. One
    that fails there may have tripped over what another left behind, so it is tried again alone.
    """
    # This is slow to import, and a kernel, which needs only `note`, must not pay for it.
    from gboed_core.batch.notebooks import parameter_names

    altered = {path for path, each in loaded.items() if changed.keys() & parameter_names(each)}
    plan = Plan()
    folders: dict[Path, dict[Path, list[NotebookNode]]] = {}
    for path, notebook in loaded.items():
        if not cells(notebook, changed=False):
            plan.uncounted[path.stem] = f"having no cell tagged `{TAG}`"
        if code := cells(notebook, path in altered):
            folders.setdefault(path.parent, {})[path] = code
    missing: dict[str, tuple[Block, Store]] = {}
    for group in folders.values():
        with tempfile.TemporaryDirectory(prefix="gboed-") as temporary:
            notes = Path(temporary)
            errors = _execute(group, notes, timeout)
            for path, code in group.items():
                error = errors.get(path)
                if error and path in altered and error.startswith(("ValueError", "TypeError")):
                    plan.refused[path.stem] = error.partition(": ")[2]
                    continue
                if error and len(group) > 1:
                    error = _execute({path: code}, notes, timeout).get(path)
                if error:
                    plan.broken[path.stem] = error
                try:
                    missing |= {block.name: (block, store) for block, store in _read(notes, path)}
                except (ImportError, AttributeError):
                    plan.uncounted[path.stem] = "having jobs that only their own kernels can import"
    plan.missing = dict(missing.values())
    for block, store in plan.missing.items():
        store.load(block)  # names a damaged file, which the planner's kernel did out of sight
    return plan


def _execute(
    group: Mapping[Path, list["NotebookNode"]], notes: Path, timeout: int | None
) -> dict[Path, str]:
    """Run these cells of one folder's notebooks in one kernel. Return each one's first error."""
    from nbformat.v4 import new_code_cell, new_notebook

    from gboed_core.batch import notebooks

    joined, owners, folder = new_notebook(metadata={"papermill": {}}), [], next(iter(group)).parent
    for path, code in group.items():
        (notes / path.name).write_bytes(b"")
        reset = (
            "import gc, os, gboed_core.batch.environment as environment\n"
            f"os.chdir({str(folder)!r}); environment.export(plan={str(notes / path.name)!r})\n"
            "gc.freeze()\n"  # or each reset would search all the libraries for garbage
            "%reset -f\n"
            "__spec__ = None"  # the reset deletes it, and a spawned process asks for it
        )
        joined.cells.append(new_code_cell(reset))
        joined.cells += [new_code_cell(cell.source) for cell in code]
        owners += [path, *(None if _tagged(cell, "raises-exception") else path for cell in code)]
    try:
        options = {"allow_errors": True, "interrupt_on_timeout": True, "stderr_file": None}
        notebooks.execute(joined, folder, timeout, **options)
    except notebooks.NotebookError as error:
        return dict.fromkeys(group, str(error))
    first: dict[Path, NotebookNode] = {}
    for owner, cell in zip(owners, joined.cells, strict=True):
        for out in cell.outputs:
            if owner and out.output_type == "error":
                first.setdefault(owner, out)
    failed = {path: out for path, out in first.items() if out.ename != Enough.__name__}
    return {path: f"{out.ename}: {out.evalue}" for path, out in failed.items()}


def _read(notes: Path, notebook: Path) -> list[tuple[Block, Store]]:
    found: list[tuple[Block, Store]] = []
    with (notes / notebook.name).open("rb") as file:  # written a moment ago by our own kernel
        while file.peek(1):
            found += pickle.load(file).items()
    return found


def _tagged(cell: "NotebookNode", tag: str) -> bool:
    return tag in cell.metadata.get("tags", [])
