"""Learn which runs the notebooks need, before any is computed.

A notebook says so in a cell tagged `jobs`, which calls `study.declare`. One kernel runs each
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

from gboed_core.batch.environment import export, settings
from gboed_core.batch.store import Block, Store

if TYPE_CHECKING:
    from nbformat import NotebookNode

TAG = "jobs"


class Enough(Exception):
    """Ends a notebook's planning where it would begin to compute."""


@dataclass
class Plan:
    """The runs to compute, and by notebook the first error of the code that was run."""

    missing: dict[Block, Store] = field(default_factory=dict)
    refused: dict[str, str] = field(default_factory=dict)
    """Bad values among the changed parameters."""
    broken: dict[str, str] = field(default_factory=dict)
    """Any other error."""


def declares(notebook: "NotebookNode") -> bool:
    return any(TAG in cell.metadata.get("tags", []) for cell in notebook.cells)


def cells(notebook: "NotebookNode", changed: bool) -> list[str]:
    """The code up to the last cell tagged `jobs`, and if `changed` the cell that reads values."""
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    tags = [cell.metadata.get("tags", []) for cell in code]
    ends = [i + 1 for i, each in enumerate(tags) if TAG in each]
    ends += [i + 2 for i, each in enumerate(tags) if changed and "injected-parameters" in each]
    return [cell.source for cell in code[: max(ends, default=0)]]


def note(missing: Mapping[Block, Store]) -> None:
    """In the planner's kernel, add these blocks to the plan. Elsewhere, do nothing."""
    if notes := settings().plan:
        with notes.open("ab") as file:
            cloudpickle.dump(missing, file)


def make(
    loaded: Mapping[Path, "NotebookNode"], changed: Mapping[str, object], timeout: int | None
) -> Plan:
    """What the notebooks declare and the store lacks, and what they make of the changed values."""
    # These are slow to import, and a kernel, which needs only `note`, must not pay for them.
    from nbformat.v4 import new_code_cell, new_notebook

    from gboed_core.batch import notebooks

    plan, survey = Plan(), new_notebook(metadata={"papermill": {}})
    for path, notebook in loaded.items():
        altered = bool(changed.keys() & notebooks.parameter_names(notebook))
        if code := cells(notebook, altered):
            anew = f"import os; os.chdir({str(path.parent)!r})\n%reset -f"
            whose = {"notebook": path.stem, "altered": altered}
            survey.cells += [new_code_cell(text, metadata=dict(whose)) for text in (anew, *code)]
    if not survey.cells:
        return plan
    missing: dict[str, tuple[Block, Store]] = {}
    with tempfile.TemporaryDirectory(prefix="gboed-") as private:
        notes = Path(private) / "plan"
        notes.touch()
        export(plan=notes)
        try:
            notebooks.execute(
                survey,
                next(iter(loaded)).parent,
                timeout,
                allow_errors=True,
                interrupt_on_timeout=True,
                stderr_file=None,
            )
        except notebooks.NotebookError as error:
            plan.broken["planning"] = str(error)
        finally:
            export(plan=None)
        with notes.open("rb") as file:  # written a moment ago by our own kernel
            while file.peek(1):
                missing |= {item[0].name: item for item in pickle.load(file).items()}
    plan.missing = dict(missing.values())
    first: dict[str, tuple[bool, str, str]] = {}
    for cell in survey.cells:
        for out in (out for out in cell.outputs if out.output_type == "error"):
            first.setdefault(cell.metadata.notebook, (cell.metadata.altered, out.ename, out.evalue))
    for name, (altered, kind, message) in first.items():
        if altered and kind in ("ValueError", "TypeError"):
            plan.refused[name] = message
        elif kind != Enough.__name__:
            plan.broken[name] = f"{kind}: {message}"
    return plan
