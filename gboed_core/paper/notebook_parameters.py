"""A notebook's parameters beside their defaults, so that its outputs can say which were changed.

The defaults are given again in the call that reads each parameter. The `parameters` cell cannot
keep them, since in JupyterLab that cell is what a reader edits.
"""

import ast
import hashlib
from collections.abc import Callable, Container, Mapping
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import quote_plus

from IPython import get_ipython

Reader = Callable[[str, object], Any]
"""Takes a parameter's name and what was given, and returns the value, as in `batch.parameters`."""

LONGEST_FOLDER = 120


class Parameter(NamedTuple):
    value: Any
    default: Any
    read: Reader


class Parameters(dict[str, Parameter]):
    """The parameters that a notebook has read, by name."""

    def changed(self) -> dict[str, Any]:
        """The values that are not their defaults, in the order of their names."""
        return {name: p.value for name, p in sorted(self.items()) if p.value != p.default}

    def folder(self) -> str:
        return folder_name(self.changed())

    def sentence(self, stated: Container[str] = ()) -> str:
        """Such as "Changed from the paper's: b = 0.1; ω = 0.5", but for those already `stated`."""
        pairs = [
            f"{'ω' if name == 'omega' else name} = {spell(value, ', ')}"
            for name, value in self.changed().items()
            if name not in stated
        ]
        return f"Changed from the paper's: {'; '.join(pairs)}" if pairs else ""

    def check_notebook(self) -> None:
        """Refuse a parameter of the running notebook that was never read, or has changed since."""
        shell = get_ipython()
        variables = shell.user_ns if shell else {}
        for name in _parameters_cell(variables.get("In", []), self):
            if name not in self:
                raise ValueError(
                    f"the study has not read the parameter {name}, so its outputs could not state "
                    f'it. Add: {name} = study.parameter("{name}", {name}, default=...)'
                )
            value, _, read = self[name]
            if name in variables and read(name, variables[name]) != value:
                raise ValueError(
                    f"{name} is {variables[name]!r}, but the study's outputs would state "
                    f"{value!r}. Set it in the parameters cell, pass it to the study, and run the "
                    "notebook again from that cell"
                )


def folder_name(values: Mapping[str, object]) -> str:
    """A name that only these values have, such as "dims=2,4,omega=0.5", or "default"."""
    pairs = (f"{name}={spell(values[name], ',', quote_plus)}" for name in sorted(values))
    text = ",".join(pairs) or "default"
    if len(text) <= LONGEST_FOLDER:
        return text
    return f"{text[: LONGEST_FOLDER - 12]}-{hashlib.sha256(text.encode()).hexdigest()[:12]}"


def _parameters_cell(history: list[str], known: Container[str]) -> list[str]:
    """The names in the latest cell that does nothing but set parameters, some of them `known`.

    A kernel is not told the tags of its cells. The cell that papermill injects is passed over, as
    it may hold names that are meant for other notebooks.
    """
    cells = [cell for cell in history if any(name in known for name in _assigned(cell))]
    own = [cell for cell in cells if not cell.startswith("# Parameters\n")] or cells[:1]
    return _assigned(own[-1]) if own else []


def _assigned(cell: str) -> list[str]:
    """The names that a cell sets, if it has only assignments and calls nothing."""
    with suppress(SyntaxError):
        tree = ast.parse(cell)
        nodes = list(ast.walk(tree))
        plain = all(isinstance(line, ast.Assign | ast.AnnAssign) for line in tree.body)
        if plain and not any(isinstance(node, ast.Call) for node in nodes):
            return [n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)]
    return []


def spell(value: object, comma: str, escape: Callable[[str], str] = str) -> str:
    """A value as text. A list within a list keeps its brackets."""
    if isinstance(value, list | tuple):
        parts = [(spell(item, comma, escape), isinstance(item, list | tuple)) for item in value]
        return comma.join(f"[{text}]" if nested else text for text, nested in parts)
    return escape(str(value).removesuffix(".0") if isinstance(value, float) else str(value))
