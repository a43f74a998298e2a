"""From runs to a table: means and standard errors beside the paper's, as CSV, LaTeX and HTML.

A table is a DataFrame with one line a cell. `mean_and_se`, `write_csv` and `latex_text` serve any
results, not only the paper's.
"""

import html
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from IPython.display import HTML

from gboed_core._support.files import write_atomically
from gboed_core.batch.store import Runs
from gboed_core.paper import published
from gboed_core.paper.jobs import Config
from gboed_core.paper.published import Row
from gboed_core.paper.simulate import METRICS
from gboed_core.report import style
from gboed_core.report.tex import Bold, latex
from gboed_core.report.tex import latex_text as latex_text


class Names(dict[str, str]):
    """Headings. A name that is not listed is its own, with spaces for underscores."""

    def __missing__(self, name: str) -> str:
        return name.replace("_", " ")


SCENARIO_NAMES = Names(
    well_specified="well specified", outliers="outliers", wrong_noise="wrong noise"
)
METRIC_NAMES = Names(rmse="RMSE", mmd="MMD", nll="NLL", beig_gap="BEIG gap")
SETTINGS = ("omega", "c", "b", "q1", "q2")
"""The columns that hold the settings of a row's method. One that it does not use is blank."""
KINDS = {"dim": "Int64"} | dict.fromkeys(SETTINGS, "float64")
PRIOR = "Prior only"
_FULL_NAMES = {"GBOED": "GBOED (Laplante)"}  # the paper's Figure 10 gives the name to another loss

FORMULA = r"[\t\r]|\s*[=+@-](?!\d*\.?\d+(e[+-]\d+)?$)"
"""The start of text that a spreadsheet would evaluate. A signed number is harmless."""

FOLD_FROM = 60
"""A table with this many rows is shown folded, but for its lowest dimension."""


class Entry(NamedTuple):
    """A cell as text."""

    ours: str = ""
    paper: str = ""
    verdict: str = ""


def mean_and_se(values: np.ndarray) -> tuple[Any, Any]:
    """Over the first axis. One NaN makes both NaN, and one replication has no standard error."""
    values = np.asarray(values, dtype=np.float64)
    mean = values.mean(0)
    if len(values) == 1:
        return mean, mean * np.nan
    return mean, values.std(0, ddof=1) / math.sqrt(len(values))


def build(
    table: int,
    jobs: Mapping[Row, Config],
    runs: Mapping[Config, Runs],
    metrics: Sequence[str] = METRICS,
) -> pd.DataFrame:
    """Our value of each metric in each row, beside that in the paper's table of this number.

    A row has the paper's values only if its job is the paper's experiment. `agrees` is blank
    without them, for times, and for a single replication. A diverged replication makes a miss.
    `prior_agrees` is the verdict that the setting's "Prior only" row would get, if there is one.
    The last columns are the job's `SETTINGS`.
    """
    theirs, lines = published.jobs(table), []
    for row, job in jobs.items():
        printed = published.cells()[table][row] if theirs.get(row) == job else {}
        used = dict.fromkeys(SETTINGS) | getattr(job, "settings", dict)()
        blind = jobs.get(row._replace(method=PRIOR))
        prior = runs[blind] if blind else {}
        for metric in (name for name in metrics if name in runs[job]):
            values, paper = runs[job][metric], printed.get(metric)
            mean, se = mean_and_se(values)
            judge = paper if len(values) > 1 and metric != "seconds" else None
            unaided = (
                judge.agrees(*mean_and_se(prior[metric])) if judge and metric in prior else None
            )
            lines.append(
                {"table": table, "problem": row.problem, "dim": row.dim, "scenario": row.scenario}
                | {"method": row.method, "metric": metric, "mean": mean, "se": se}
                | {"replications": len(values), "diverged": int((~np.isfinite(values)).sum())}
                | {"paper_mean": paper and paper.mean, "paper_se": paper and paper.se}
                | {"agrees": judge and judge.agrees(mean, se), "prior_agrees": unaided}
                | used
            )
    if not lines:
        raise ValueError("the table has no rows: one of the lists of settings is empty")
    kinds = KINDS | {"agrees": "boolean", "prior_agrees": "boolean"}
    return pd.DataFrame(lines).astype(kinds)


def telling(cells: pd.DataFrame) -> pd.Series:
    """Which cells have a verdict that the prior alone would fail."""
    return cells["agrees"].notna() & ~cells["prior_agrees"].fillna(False)


def agreement(cells: pd.DataFrame) -> str:
    """Count the verdicts, name the rows that have none, and count the cells that diverged."""
    agrees, hard, text = cells["agrees"].dropna(), cells["agrees"][telling(cells)], ""
    ours = cells[cells["method"] != PRIOR].reset_index()
    alone = ours[ours["paper_mean"].isna()]
    if len(agrees):
        text = f"{agrees.sum()} of {len(agrees)}{' compared' * (len(alone) > 0)} cells agree "
        text += "with the paper."
    if 0 < len(hard) < len(agrees):
        matched = "all" if hard.all() else hard.sum()
        text += f" The prior alone, with no data, would disagree with the paper in {len(hard)} of"
        text += f" the {len(agrees)} cells, and our results agree in {matched} of those."
    if len(alone):
        which = "every row" if len(alone) == len(ours) else _name_rows(alone, ours)
        text += f" The paper's table has no value at our settings for {len(alone)} of {len(ours)}"
        text += f" cells, so these were not compared: {which}."
    if diverged := (cells["diverged"] > 0).sum():
        text += f" There is no mean in {diverged} of the cells, because a replication diverged."
    return text.strip()


def save(cells: pd.DataFrame, folder: Path, name: str, note: str) -> None:
    """Write `name`.csv and `name`.tex to one folder. A notebook uses `saving.table`."""
    write_csv(cells.assign(made_by=note), folder / f"{name}.csv")
    write_atomically(folder / f"{name}.tex", latex_table(cells, note).encode())


def latex_table(cells: pd.DataFrame, note: str) -> str:
    """The table for LaTeX, in parts of at most three metrics, with `note` under the last."""
    metrics = _metrics(cells)
    ends = range(len(metrics), 0, -3)[::-1]
    notes = [""] * (len(ends) - 1) + [" ".join(_notes(cells, note))]
    parts = (metrics[max(end - 3, 0) : end] for end in ends)
    return "".join(_latex(cells, *each) for each in zip(parts, notes, strict=True))


def show(cells: pd.DataFrame, note: str) -> HTML:
    """The table for a notebook: mean (standard error), ours beside the paper's, misses shaded."""
    long = len(cells) >= FOLD_FROM * len(_metrics(cells))
    folded = (cells["dim"] > cells["dim"].min()).fillna(False) & long
    text = _html(cells[~folded])
    for title, block in _settings(cells[folded]):
        heading, verdicts = html.escape(title), html.escape(agreement(block))
        summary = f"<summary><b>{heading}.</b> {verdicts}</summary>"
        text += f"<details>{summary}\n{_html(block, titled=False)}</details>\n"
    notes = _notes(cells, note, cross="A shaded ✗")
    return HTML(text + "".join(f"<p>{html.escape(each)}</p>" for each in notes))


def labelled(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy for display, with methods and scenarios named as in the figures and tables."""

    def name(label: object) -> object:
        return style.label(SCENARIO_NAMES[label]) if isinstance(label, str) else label

    return frame.rename(index=name, columns=name)


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Write `csv_text`, whole or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, csv_text(frame).encode())


def csv_text(frame: pd.DataFrame) -> str:
    """Six significant digits, and no text that a spreadsheet would read as a formula.

    A frame that has all the `SETTINGS` gets them as its last columns.
    """

    def text(value: object) -> object:
        formula = isinstance(value, str) and re.match(FORMULA, value)
        return f"'{value}" if formula else value

    if set(SETTINGS) <= set(frame):
        frame = frame[[*(name for name in frame if name not in SETTINGS), *SETTINGS]]
    safe = frame.rename(columns=text)
    for name in safe.select_dtypes(exclude=["number", "bool"]):
        safe[name] = safe[name].map(text)
    return safe.to_csv(index=False, float_format="%.6g", lineterminator="\n")


def setting(problem: str, scenario: str, dim: Any = None) -> str:
    """A heading such as "location, d = 2, outliers"."""
    return f"{problem}{'' if pd.isna(dim) else f', d = {dim}'}, {SCENARIO_NAMES[scenario]}"


def _metrics(cells: pd.DataFrame) -> list[str]:
    """The paper's metrics in its order, and then any others."""
    present = list(cells["metric"].unique())
    known = [name for name in ("beig_gap", *METRICS, "seconds") if name in present]
    return known + [name for name in present if name not in known]


def _name_rows(some: pd.DataFrame, cells: pd.DataFrame) -> str:
    """Name `some` of the cells: by whole settings, then by whole methods, then one row by one."""
    names, left = [], some
    methods = cells.groupby(cells["method"].map(style.label), sort=False)
    for name, group in [*_settings(cells), *methods]:
        if group.index.isin(some.index).all() and group.index.isin(left.index).any():
            names.append(name)
            left = left.drop(group.index, errors="ignore")
    for title, block in _settings(left):
        names.append(f"{', '.join(map(style.label, block['method'].unique()))} in {title}")
    return "; ".join(names)


def _notes(cells: pd.DataFrame, note: str, cross: str = "A ✗") -> list[str]:
    """The paragraphs under a table: how to read it, how well it agrees, and what made it."""
    key = ["Each cell is a mean over replications, with its standard error in brackets."]
    if (cells["method"] == PRIOR).any():
        key.append(f"The row “{PRIOR}” runs no experiments and predicts from the prior.")
    if cells["metric"].isin(METRICS).any():
        key.append(
            "Lower scores are better. In each block of rows, bold marks the lowest mean score "
            "among the methods that use data, for our runs and the paper's separately. Bold does "
            "not imply a significant difference."
        )
    if cells["agrees"].notna().any():
        key.append(
            "A ✓ means that our mean agrees with the paper's: they differ by at most three "
            f"standard errors of their difference, allowing for the paper's rounding. {cross} "
            "means that they differ by more."
        )
    if cells["prior_agrees"].any():
        key.append(
            "A ° means that the prior's score also agrees with the paper's value, so agreement "
            "in that cell is weak evidence."
        )
    paragraphs = [" ".join(key), agreement(cells), f"{note}." if note else ""]
    return [text for text in paragraphs if text]


def _settings(cells: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    for key, block in cells.groupby(["problem", "scenario", "dim"], sort=False, dropna=False):
        yield setting(*key), block


def _rows(block: pd.DataFrame, metrics: Sequence[str]) -> Iterator[tuple[str, list[Entry]]]:
    """Each method of one setting, with an entry for each metric."""
    rivals = block[(block["method"] != PRIOR) & block["metric"].isin(METRICS)]
    lowest = rivals.groupby("metric")["mean"].min()
    for method, row in block.groupby("method", sort=False):
        entries = dict.fromkeys(metrics, Entry())
        for cell in row[row["metric"].isin(metrics)].itertuples():
            ranked = method != PRIOR and cell.metric in lowest.index
            best = (lowest[cell.metric], _paper_lowest(cell)) if ranked else ()
            entries[cell.metric] = _entry(cell, *best)
        yield _FULL_NAMES.get(method) or style.label(method), list(entries.values())


def _paper_lowest(cell: Any) -> float:
    """Over all of the paper's methods, whether or not this table shows them."""
    row = Row(cell.problem, cell.scenario, cell.method, None if pd.isna(cell.dim) else cell.dim)
    return published.lowest(cell.table, row, cell.metric)


def _entry(cell: Any, lowest: float = math.nan, paper_lowest: float = math.nan) -> Entry:
    ours = f"{cell.mean:.4f}" + (f" ({cell.se:.4f})" if math.isfinite(cell.se) else "")
    if cell.diverged:
        ours = f"{cell.diverged} of {cell.replications} diverged"
    elif f"{cell.mean:.4f}" == f"{lowest:.4f}":
        ours = Bold(ours)
    if pd.isna(cell.paper_mean):
        return Entry(ours)
    paper = f"{cell.paper_mean} ({cell.paper_se})"
    verdict = "" if pd.isna(cell.agrees) else "✓" if cell.agrees else "✗"
    verdict += "°" * (not pd.isna(cell.prior_agrees) and bool(cell.prior_agrees))
    return Entry(ours, Bold(paper) if float(cell.paper_mean) == paper_lowest else paper, verdict)


def _latex(cells: pd.DataFrame, metrics: Sequence[str], note: str) -> str:
    """The paper's values stand under ours, so that three metrics fit an upright page."""
    lines: list[Sequence[str]] = []
    for title, block in _settings(cells):
        lines.append([title])
        for method, entries in _rows(block, metrics):
            if any(entry.ours for entry in entries):
                marked = (type(e.ours)(f"{e.ours} {e.verdict}".strip()) for e in entries)
                lines.append([method, "ours", *marked])
            if any(entry.paper for entry in entries):
                lines.append(["", "paper", *(entry.paper for entry in entries)])
    return latex(["method", "", *(METRIC_NAMES[name] for name in metrics)], lines, note)


def _html(cells: pd.DataFrame, titled: bool = True) -> str:
    def td(text: str) -> str:
        shade = ' style="background:#D55E0055"' if text.startswith("✗") else ""
        safe = html.escape(text).replace(" ", "&nbsp;")
        return f"<td{shade}>{f'<b>{safe}</b>' if isinstance(text, Bold) else safe}</td>"

    metrics = _metrics(cells)
    header = [n for m in metrics for n in (f"{METRIC_NAMES[m]}, ours", "paper", "")]
    lines = ["".join(f"<th>{html.escape(name)}</th>" for name in ["method", *header])]
    for title, block in _settings(cells):
        span = f'colspan="{len(header) + 1}" style="text-align:left"'
        lines += [f"<th {span}>{html.escape(title)}</th>"] * titled
        for method, entries in _rows(block, metrics):
            lines.append(td(method) + "".join(td(text) for entry in entries for text in entry))
    return "<table>\n" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table>\n"
