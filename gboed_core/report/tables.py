"""From runs to a table: means and standard errors beside the paper's, as CSV, LaTeX and HTML.

A table is a DataFrame with one line a cell. `mean_and_se`, `write_csv` and `latex_text` serve any
results, not only the paper's.
"""

import html
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from IPython.display import HTML

from gboed_core.batch.store import Runs
from gboed_core.paper import published
from gboed_core.paper.jobs import Config
from gboed_core.paper.published import Row
from gboed_core.paper.simulate import METRICS
from gboed_core.report import style

SCENARIO_NAMES = {
    "well_specified": "well specified",
    "outliers": "outliers",
    "wrong_noise": "wrong noise",
}
METRIC_NAMES = {"rmse": "RMSE", "mmd": "MMD", "nll": "NLL", "beig_gap": "BEIG gap"}

_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # At the start of a row, [ and * would be read as arguments of the \\ before it.
    "*": "{*}",
    "\n": " ",
    "ω": r"$\omega$",
    "σ": r"$\sigma$",
    "α": r"$\alpha$",
    "✓": "yes",
    "✗": "no",
}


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
    """
    theirs, lines = published.jobs(table), []
    for row, job in jobs.items():
        printed = published.cells()[table][row] if theirs.get(row) == job else {}
        for metric in (name for name in metrics if name in runs[job]):
            values, paper = runs[job][metric], printed.get(metric)
            mean, se = mean_and_se(values)
            judged = len(values) > 1 and metric != "seconds"
            lines.append(
                {"table": table, "problem": row.problem, "dim": row.dim, "scenario": row.scenario}
                | {"method": row.method, "metric": metric, "mean": mean, "se": se}
                | {"replications": len(values), "diverged": int((~np.isfinite(values)).sum())}
                | {"paper_mean": paper and paper.mean, "paper_se": paper and paper.se}
                | {"agrees": paper.agrees(mean, se) if paper and judged else None}
            )
    if not lines:
        raise ValueError("the table has no rows: one of the lists of settings is empty")
    return pd.DataFrame(lines).astype({"dim": "Int64", "agrees": "boolean"})


def agreement(cells: pd.DataFrame) -> str:
    """A sentence that counts the verdicts, and the cells that hold a diverged replication."""
    judged, diverged = cells["agrees"].count(), (cells["diverged"] > 0).sum()
    text = f"{cells['agrees'].sum()} of {judged} cells agree with the paper." if judged else ""
    return (
        f"{text} Diverged replications leave {diverged} cells without a mean." if diverged else text
    )


def save(cells: pd.DataFrame, folder: Path, name: str, note: str) -> None:
    """Write `name`.csv and `name`.tex. `note` says which scale made them."""
    write_csv(cells.assign(made_by=note), folder / f"{name}.csv")
    text = latex(_header(cells), list(_lines(cells)), f"{note}. {agreement(cells)}")
    (folder / f"{name}.tex").write_text(text, encoding="utf-8", newline="\n")


def show(cells: pd.DataFrame, note: str) -> HTML:
    """The table for a notebook: mean (standard error), ours beside the paper's, misses shaded."""

    def entry(text: str) -> str:
        shade = ' style="background:#D55E0055"' if text == "✗" else ""
        return f"<td{shade}>{html.escape(text).replace(' (', '&nbsp;(')}</td>"

    header = _header(cells)
    parts = ["<tr>" + "".join(f"<th>{html.escape(name)}</th>" for name in header) + "</tr>"]
    for line in _lines(cells):
        title = f'<th colspan="{len(header)}" style="text-align:left">{html.escape(line[0])}</th>'
        parts.append(f"<tr>{title if len(line) == 1 else ''.join(map(entry, line))}</tr>")
    footer = html.escape(f"{note}. {agreement(cells)}".strip())
    return HTML("<table>\n" + "\n".join(parts) + f"\n</table>\n<p>{footer}</p>")


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Write six significant digits, and keep a spreadsheet from reading text as a formula."""

    def text(value: object) -> object:
        formula = isinstance(value, str) and re.match(r"[\t\r]|\s*[=+@-](?!\d*\.?\d+$)", value)
        return f"'{value}" if formula else value

    safe = frame.rename(columns=text)
    for name in safe.select_dtypes(exclude=["number", "bool"]):
        safe[name] = safe[name].map(text)
    path.parent.mkdir(parents=True, exist_ok=True)
    safe.to_csv(path, index=False, float_format="%.6g", lineterminator="\n")


def latex_text(text: str) -> str:
    """Text that LaTeX prints as it stands."""
    return "".join(_LATEX.get(char, char) for char in text)


def latex(header: Sequence[str], lines: Sequence[Sequence[str]], note: str) -> str:
    """A longtable of plain text. A line with one entry is a heading that spans the columns."""

    def typeset(line: Sequence[str]) -> str:
        entries = " & ".join(map(latex_text, line))
        heading = rf"\addlinespace \multicolumn{{{len(header)}}}{{l}}{{\emph{{{entries}}}}} \\*"
        return heading if len(line) == 1 else entries + r" \\"

    parts = [
        r"% Needs \usepackage{booktabs,longtable}. Wide tables need a landscape page.",
        rf"\begin{{longtable}}{{l{'r' * (len(header) - 1)}}}",
        rf"\toprule {typeset(header)} \midrule \endhead",
        *map(typeset, lines),
        r"\bottomrule",
        r"\end{longtable}",
        rf"\noindent {latex_text(note.strip())}",
    ]
    return "\n".join(parts) + "\n"


def setting(problem: str, scenario: str, dim: Any = None) -> str:
    """A heading such as "location, d = 2, outliers"."""
    return f"{problem}{'' if pd.isna(dim) else f', d = {dim}'}, {SCENARIO_NAMES[scenario]}"


def _metrics(cells: pd.DataFrame) -> list[str]:
    return [name for name in ("beig_gap", *METRICS, "seconds") if name in set(cells["metric"])]


def _header(cells: pd.DataFrame) -> list[str]:
    header = ["method"]
    for metric in _metrics(cells):
        header += [f"{METRIC_NAMES.get(metric, metric)}, ours", "paper"]
        header += ["agrees"] * (metric != "seconds")
    return header


def _lines(cells: pd.DataFrame) -> Iterator[list[str]]:
    """A heading for each setting, then a line of text for each of its methods."""
    metrics = _metrics(cells)
    for key, block in cells.groupby(["problem", "scenario", "dim"], sort=False, dropna=False):
        yield [setting(*key)]
        for method, row in block.groupby("method", sort=False):
            line, by_metric = [style.label(method)], {c.metric: c for c in row.itertuples()}
            for metric in metrics:
                entries = _entries(by_metric[metric]) if metric in by_metric else ["", "", ""]
                line += entries[: 2 if metric == "seconds" else 3]
            yield line


def _entries(cell: Any) -> list[str]:
    ours = f"{cell.mean:.4f}" + (f" ({cell.se:.4f})" if math.isfinite(cell.se) else "")
    return [
        f"{cell.diverged} of {cell.replications} diverged" if cell.diverged else ours,
        "" if pd.isna(cell.paper_mean) else f"{cell.paper_mean} ({cell.paper_se})",
        "" if pd.isna(cell.agrees) else "✓" if cell.agrees else "✗",
    ]
