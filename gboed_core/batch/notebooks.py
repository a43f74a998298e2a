"""Execute one notebook with papermill, in this environment's Python, and store it clean."""

import ast
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient.exceptions import CellTimeoutError, DeadKernelError
from nbformat import NotebookNode
from papermill.engines import papermill_engines
from papermill.iorw import load_notebook_node
from papermill.parameterize import parameterize_notebook

from gboed_core._support.files import write_atomically

STARTS = 3
"""Kernels that start together can clash on a port, so a failed start is tried again."""

WIDGET_VIEW = "application/vnd.jupyter.widget-view+json"


class NotebookError(RuntimeError):
    """A notebook could not be read or did not run to its end."""


class OwnKernel(AsyncKernelManager):
    """Ignores registered kernels, since a `python3` among them may be another environment's."""

    def __init__(self, **options: Any):
        super().__init__(**options | {"kernel_spec_manager": KernelSpecManager(kernel_dirs=[])})


def load(path: Path, parameters: Mapping[str, object] | None = None) -> NotebookNode:
    """The notebook, with those of `parameters` that it takes injected."""
    try:
        notebook = load_notebook_node(str(path))
        names = parameter_names(notebook)
    except (OSError, ValueError, SyntaxError, nbformat.ValidationError) as error:
        raise NotebookError(f"cannot read {path}: {error}") from None
    given = {name: value for name, value in (parameters or {}).items() if name in names}
    later = [cell for cell in notebook.cells if tagged(cell, "parameters")][1:]
    if overwritten := sorted(given.keys() & _assigned(later)):
        raise NotebookError(
            f"{path} has several cells tagged `parameters`. Values are set after the first, so a "
            f"later one would overwrite {', '.join(overwritten)}: merge them into one cell"
        )
    if given:
        return parameterize_notebook(notebook, given, kernel_name="python3", language="python")
    return notebook


def parameter_names(notebook: NotebookNode) -> set[str]:
    """The names that the cell tagged `parameters` assigns."""
    return _assigned([cell for cell in notebook.cells if tagged(cell, "parameters")])


def _assigned(cells: list[NotebookNode]) -> set[str]:
    return {
        node.id
        for cell in cells
        for node in ast.walk(ast.parse(cell.source))
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    }


def execute(notebook: NotebookNode, folder: Path, timeout: int | None, **options: Any) -> None:
    """Run the cells in place, each for at most `timeout` seconds. An error names the cell."""
    options = {"stderr_file": sys.stderr} | options
    for attempt in range(1, STARTS + 1):
        try:
            papermill_engines.execute_notebook_with_engine(
                None,
                notebook,
                kernel_name="python3",
                kernel_manager_class=OwnKernel,
                extra_arguments=["--log-level=CRITICAL"],
                resources={"metadata": {"path": str(folder)}},
                progress_bar=False,
                execution_timeout=timeout,
                start_timeout=120,
                coalesce_streams=True,
                record_timing=False,
                **options,
            )
            break
        except CellTimeoutError:
            raise NotebookError(f"{_last_cell(notebook)} ran for over {timeout} s") from None
        except (RuntimeError, DeadKernelError) as error:
            if _started(notebook):
                raise NotebookError(f"{_last_cell(notebook)} ended the kernel") from error
            if attempt == STARTS:
                raise NotebookError(f"the kernel did not start: {error}") from error
    for cell in notebook.cells:
        if cell.metadata.papermill["exception"]:
            errors = [out for out in cell.outputs if out.output_type == "error"]
            cause = f"{errors[-1].ename}: {errors[-1].evalue}" if errors else "an error"
            raise NotebookError(f"{_last_cell(notebook)} raised {cause}")


def refresh(path: Path, timeout: int | None, failed: Path, **parameters: object) -> NotebookNode:
    """Execute a notebook and store its outputs in its own file. A failed run goes to `failed`."""
    notebook, before = load(path, parameters), path.read_bytes()
    try:
        execute(notebook, path.parent, timeout)
        if path.read_bytes() != before:
            raise NotebookError("it was edited while it ran, so its file is left as it is")
    except NotebookError:
        save(notebook, failed)
        raise
    save(clean(notebook), path)
    return notebook


def save(notebook: NotebookNode, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, (nbformat.writes(notebook) + "\n").encode())


def clean(notebook: NotebookNode) -> NotebookNode:
    """Remove what belongs to one execution: papermill's traces, widget state and stderr."""
    for name in ("papermill", "widgets"):
        notebook.metadata.pop(name, None)
    notebook.metadata.kernelspec = {
        "display_name": "Python 3",
        "language": "python",
        "name": "python3",
    }
    notebook.metadata.language_info = {"name": "python"}
    notebook.cells = [cell for cell in notebook.cells if not _injected(cell)]
    for cell in notebook.cells:
        for name in ("papermill", "execution", *([] if cell.metadata.get("tags") else ["tags"])):
            cell.metadata.pop(name, None)
    code = [cell for cell in notebook.cells if cell.cell_type == "code" and cell.source.strip()]
    for number, cell in enumerate(code, start=1):
        cell.execution_count = number
        cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
        for out in cell.outputs:
            out.get("data", {}).pop(WIDGET_VIEW, None)
            if "execution_count" in out:
                out.execution_count = number
    return notebook


def tagged(cell: NotebookNode, tag: str) -> bool:
    return tag in cell.metadata.get("tags", [])


def _injected(cell: NotebookNode) -> bool:
    return tagged(cell, "injected-parameters")


def _started(notebook: NotebookNode) -> list[NotebookNode]:
    return [cell for cell in notebook.cells if cell.metadata.papermill["start_time"]]


def _last_cell(notebook: NotebookNode) -> str:
    """The cell that ran last, numbered among the code cells as the stored notebook shows it."""
    code = [cell for cell in _started(notebook) if cell.cell_type == "code"]
    first_line = code[-1].source.strip().partition("\n")[0][:60]
    return f"cell [{sum(not _injected(cell) for cell in code)}] ({first_line})"
