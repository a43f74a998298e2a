"""A grid of parameters: the executions of notebooks that it needs, and its one CSV."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from nbformat import NotebookNode

from gboed_core._support.files import write_atomically
from gboed_core.batch import notebooks
from gboed_core.paper.notebook_parameters import folder_name, spell
from gboed_core.paper.study import FILE_RECORD

Grid = Mapping[str, Sequence[object]]


@dataclass(frozen=True, eq=False)
class Execution:
    """A notebook with the `changed` values that it takes. Those in `point` come from the grid."""

    path: Path
    changed: dict[str, object]
    point: dict[str, object]

    @property
    def name(self) -> str:
        return f"{self.path.stem} {folder_name(self.point)}" if self.point else self.path.stem


def grid(swept: Mapping[str, object], fixed: Mapping[str, object]) -> Grid:
    """The values of each swept parameter. One value is a list of one."""
    lists = {name: x if isinstance(x, list) else [x] for name, x in swept.items()}
    for name, values in lists.items():
        if name in fixed:
            raise ValueError(f"{name} is both swept and set: give it once")
        if not values or any(values.count(value) > 1 for value in values):
            raise ValueError(f"sweep {name} over distinct values, as in [0.1, 0.5], not {values}")
    return lists


def executions(paths: Sequence[Path], fixed: Mapping[str, object], swept: Grid) -> list[Execution]:
    """Each notebook, at each point of the part of the grid that it takes."""
    found = []
    for path in paths:
        takes = notebooks.parameter_names(notebooks.load(path))
        own = {name: values for name, values in swept.items() if name in takes}
        for values in itertools.product(*own.values()):
            point = dict(zip(own, values, strict=True))
            changed = {name: x for name, x in fixed.items() if name in takes} | point
            found.append(Execution(path, changed, point))
    return found


def written(notebook: NotebookNode) -> list[str]:
    """The files that an executed notebook's study kept, as paths from the output folder."""
    outputs = [out for cell in notebook.cells for out in cell.get("outputs", [])]
    records = [out.get("metadata", {}).get(FILE_RECORD, {}) for out in outputs]
    return list(dict.fromkeys(name for record in records for name in record.get("files", [])))


def collect(files: Mapping[Execution, list[str]], output: Path, target: Path) -> None:
    """Write the rows of all the CSV files to `target`, each with its point of the grid."""
    import pandas as pd  # slow to import

    from gboed_core.report import tables

    frames = []
    for execution, names in files.items():
        for name in (name for name in names if name.endswith(".csv")):
            rows = pd.read_csv(output / name, dtype=str, keep_default_na=False)
            point = {f"sweep_{key}": spell(x, ", ") for key, x in execution.point.items()}
            frames.append(rows.assign(notebook=execution.path.stem, file=Path(name).name, **point))
    if not frames:
        raise ValueError("no notebook of the sweep saved a CSV through gboed_core.report.saving")
    joined = pd.concat(frames).fillna("")
    points = dict.fromkeys(f"sweep_{key}" for execution in files for key in execution.point)
    first = ["notebook", "file", *(name for name in points if name in joined)]
    joined = joined[[*first, *(name for name in joined if name not in first)]]
    target.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(target, tables.csv_text(joined).encode())
