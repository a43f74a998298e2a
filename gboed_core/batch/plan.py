"""Learn which runs the notebooks need, before any is computed.

A notebook says so in a cell tagged `jobs`, which calls `study.declare`. One kernel runs each
notebook as far as that cell, and notes what is missing. All of it can then be estimated, and shared
among the workers, at once. A notebook computes for itself whatever it has not declared.
"""

import pickle
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import cloudpickle

from gboed_core.batch.environment import export, settings
from gboed_core.batch.store import Block, Store

if TYPE_CHECKING:
    from nbformat import NotebookNode

TAG = "jobs"


def cells(notebook: "NotebookNode") -> list[str]:
    """The code up to the last cell tagged `jobs`. None of it, if there is no such cell."""
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    ends = [i for i, cell in enumerate(code, start=1) if TAG in cell.metadata.get("tags", [])]
    return [cell.source for cell in code[: max(ends, default=0)]]


def note(missing: Mapping[Block, Store]) -> None:
    """In the planner's kernel, add these blocks to the plan. Elsewhere, do nothing."""
    if notes := settings().plan:
        with notes.open("ab") as file:
            cloudpickle.dump(missing, file)


def missing_runs(
    loaded: Iterable["NotebookNode"], folder: Path, timeout: int | None
) -> dict[Block, Store]:
    """What the notebooks declare and the store lacks."""
    # These are slow to import, and a kernel, which needs only `note`, must not pay for them.
    from nbformat.v4 import new_code_cell, new_notebook

    from gboed_core.batch import notebooks

    sources = [text for code in map(cells, loaded) if code for text in ("%reset -f", *code)]
    if not sources:
        return {}
    survey = new_notebook(cells=list(map(new_code_cell, sources)), metadata={"papermill": {}})
    missing: dict[str, tuple[Block, Store]] = {}
    with tempfile.TemporaryDirectory(prefix="gboed-") as private:
        notes = Path(private) / "plan"
        notes.touch()
        export(plan=notes)
        try:
            with suppress(notebooks.NotebookError):  # reported when that notebook itself runs
                notebooks.execute(
                    survey,
                    folder,
                    timeout,
                    allow_errors=True,
                    interrupt_on_timeout=True,
                    stderr_file=None,
                )
        finally:
            export(plan=None)
        with notes.open("rb") as file:  # written a moment ago by our own kernel
            while file.peek(1):
                missing |= {item[0].name: item for item in pickle.load(file).items()}
    return dict(missing.values())
