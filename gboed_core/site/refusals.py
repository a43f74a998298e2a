"""What must not be published from a notebook: a trial run, and wording that needs Jupyter."""

import ast
import inspect
import re
from collections.abc import Iterator
from contextlib import suppress

from nbformat import NotebookNode

from gboed_core.batch.notebooks import tagged
from gboed_core.paper.study import FILE_RECORD, Study

JUPYTER_WORDING = re.compile(
    r"(?-i:\bRun All\b)(?: cells)?|\brun all (?:the )?cells|\brestart (?:the )?kernel"
    r"|\b(?:shift|ctrl)\W{1,5}enter|\b(?:re-?)?run (?:this|the next) cell"
    r"|\b(?:re-?)?run the cells? (?:above|below)",
    re.IGNORECASE,
)


def jupyter_wording(notebook: NotebookNode) -> list[str]:
    """The phrases in the notebook's prose that a reader of the site could not act on."""
    prose = (cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    return JUPYTER_WORDING.findall(" ".join(" ".join(prose).split()))


def trial_run(notebook: NotebookNode) -> str | None:
    """Why the stored outputs may not be those of a whole run at the default parameters."""
    code = [cell for cell in notebook.cells if cell.cell_type == "code" and cell.source.strip()]
    defaults, values = _defaults(code), _parameters(code)
    changed = [name for name in values if name in defaults and values[name] != defaults[name]]
    if changed:
        return "it sets " + ", and ".join(
            f"{name} = {values[name]!r} in place of {defaults[name]!r}" for name in changed
        )
    outputs = [output for cell in code for output in cell.outputs]
    if any(FILE_RECORD in output.get("metadata", {}) for output in outputs):
        return "its outputs were made with other parameters"
    if any(output.output_type == "error" for output in outputs):
        return "its last run ended in an error"
    if any(cell.execution_count is None and not tagged(cell, "skip-execution") for cell in code):
        return "some of its cells have not been run"
    return None


def _parameters(code: list[NotebookNode]) -> dict[str, object]:
    """The values that the `parameters` cell sets, or that papermill has put in their place."""
    cells = [c for c in code if tagged(c, "parameters") or tagged(c, "injected-parameters")]
    return {
        ast.unparse(node.targets[0]): _value(node.value)
        for node in _nodes(cells)
        if isinstance(node, ast.Assign)
    }


def _defaults(code: list[NotebookNode]) -> dict[str, object]:
    """Those of `Study`, and those that are spelt out in a call of `study.parameter`."""
    defaults = {name: p.default for name, p in inspect.signature(Study).parameters.items()}
    for node in _nodes(code):
        if isinstance(node, ast.Call) and ast.unparse(node.func).endswith(".parameter"):
            given = dict(zip(("name", "value", "default"), node.args, strict=False))
            given |= {each.arg: each.value for each in node.keywords if each.arg}
            with suppress(KeyError, ValueError):
                name = ast.literal_eval(given["name"])
                defaults.pop(name, None)  # Its own default counts, even if that is no constant.
                defaults[name] = ast.literal_eval(given["default"])
    return defaults


def _value(node: ast.expr) -> object:
    """A constant's value. Nothing is evaluated, so any other expression is left as its text."""
    try:
        return ast.literal_eval(node)
    except ValueError:
        return ast.unparse(node)


def _nodes(cells: list[NotebookNode]) -> Iterator[ast.AST]:
    for cell in cells:
        with suppress(SyntaxError):  # It uses IPython's own syntax.
            yield from ast.walk(ast.parse(cell.source))
