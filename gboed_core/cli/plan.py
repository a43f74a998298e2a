"""Learn which runs the notebooks need, before any is computed.

One kernel runs each notebook as far as its last `.run(`. Under $GBOED_PLAN, `Study.run` notes what
is missing and ends its cell. All of it can then be estimated, and shared among the workers, at
once. A run that the plan overlooks is computed by its notebook, so the plan changes no result.
"""

import os
import pickle
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_notebook

from gboed_core.cli import notebooks
from gboed_core.paper.store import Block, Store


def missing_runs(
    loaded: Iterable[NotebookNode], folder: Path, timeout: int | None
) -> dict[Block, Store]:
    cells = []
    for notebook in loaded:
        code = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
        if asking := [i for i, source in enumerate(code) if ".run(" in source]:
            cells += [new_code_cell(source) for source in ["%reset -f", *code[: asking[-1] + 1]]]
    if not cells:
        return {}
    survey = new_notebook(cells=cells, metadata={"papermill": {}})
    missing: dict[str, tuple[Block, Store]] = {}
    with tempfile.TemporaryDirectory(prefix="gboed-") as private:
        notes = Path(private) / "plan"
        notes.touch()
        os.environ["GBOED_PLAN"] = str(notes)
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
            del os.environ["GBOED_PLAN"]
        with notes.open("rb") as file:  # written a moment ago by our own kernel
            while file.peek(1):
                missing |= {item[0].name: item for item in pickle.load(file).items()}
    return dict(missing.values())
