"""Where a notebook's cell shows an explorer, put the live explorer in place of its picture."""

from nbformat import NotebookNode
from nbformat.v4 import new_output

from gboed_core import explore
from gboed_core.explore.base import RECORD


def make_live(notebook: NotebookNode, name: str) -> None:
    """`name` is the notebook's path in the site. No code is run: an output says what it shows."""
    for cell in notebook.cells:
        if cell.cell_type == "code":
            outputs = (_live(output, name) for output in cell.outputs)
            cell.outputs = [output for output in outputs if output is not None]


def _live(output: NotebookNode, name: str) -> NotebookNode | None:
    record = output.get("metadata", {}).get(RECORD)
    if record is None:
        return output
    if record == "hint":  # It tells the reader to run the cell.
        return None
    try:
        html = explore.embed(**record, root="../" * name.count("/"))
    except (TypeError, ValueError) as error:
        raise ValueError(f"cannot show the explorer in {name}: {error}") from None
    return new_output("display_data", {"text/html": html})
