"""Save a study's tables and figures, each stating the parameters that were changed.

    saving.table(study, cells, "table_05")
    saving.figure(study, fig, "figure_06", numbers)

`Study.write` decides where they go. A `note` says what made the output, in place of `study.label`.
"""

import pandas as pd
from matplotlib.figure import Figure

from gboed_core.paper.study import Study
from gboed_core.report import style, tables


def csv(study: Study, frame: pd.DataFrame, name: str, note: str = "") -> None:
    """Write `name`.csv, ending with `made_by` and the settings, blank where `frame` has none."""
    blank = {setting: None for setting in tables.SETTINGS if setting not in frame}
    text = tables.csv_text(frame.assign(made_by=study.note(note), **blank))
    study.write("results", {f"{name}.csv": text.encode()})


def table(study: Study, cells: pd.DataFrame, name: str, note: str = "") -> None:
    """Write the cells of `tables.build` as `name`.csv and `name`.tex."""
    text = tables.latex_table(cells, study.note(note))
    csv(study, cells, name, note)
    study.write("results", {f"{name}.tex": text.encode()})


def figure(
    study: Study, fig: Figure, name: str, numbers: pd.DataFrame | None = None, note: str = ""
) -> None:
    """Write `name`.png and `name`.pdf, and the `numbers` that they show as `name`.csv."""
    study.write("figures", style.files(fig, name, study.note(note)))
    if numbers is not None:
        csv(study, numbers, name, note)
