"""The two figures of the map over ω and c, from the summaries of `omega_and_c`."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from gboed_core.report import omega_and_c, style
from gboed_core.report.forest import BAND
from gboed_core.report.omega_and_c import AVERAGE, AVERAGED, Setting

MARKS = {
    "best": ("best on average", "*", 12),
    "best under outliers": ("best under outliers", "o", 14),
    "calibrated": ("calibrated", "D", 7),
    "paper": ("the paper's main ω", "s", 11),
    "second": ("its Tables 9 and 12", "^", 10),
}
"""The label, marker and size of each setting that is marked."""
TITLES = {"location": "location, 2-D"}


def heat_maps(surveyed: pd.DataFrame) -> Figure:
    """GBOED's NLL less that of the better of BOED and no data, with a row for each problem."""
    problems = surveyed["problem"].unique()
    columns = [*AVERAGED, AVERAGE]
    heights = [
        len(surveyed.query("problem == @p").groupby(["c", "b"], dropna=False)) for p in problems
    ]
    figure, axes = plt.subplots(
        len(problems), len(columns), figsize=(11, 6.8), sharey="row", height_ratios=heights
    )
    norm = SymLogNorm(0.1, vmin=-3, vmax=3)
    for row, problem in zip(axes, problems, strict=True):
        for ax, scenario in zip(row, columns, strict=True):
            rows = surveyed[(surveyed["problem"] == problem) & (surveyed["scenario"] == scenario)]
            marked = omega_and_c.choices(surveyed, problem, scenario)
            if second := omega_and_c.papers_second_setting(problem, scenario):
                marked["second"] = second
            image = _heat_map(ax, rows, marked, norm)
        title = TITLES.get(problem, problem)
        if problem == "location":
            title += "\n(dots at c = 1 only)"
        row[0].set_ylabel(title, weight="bold")
    for top, bottom, scenario in zip(axes[0], axes[-1], columns, strict=True):
        top.set_title(scenario)
        bottom.set_xlabel("learning rate ω")
    figure.align_ylabels()
    bar = figure.colorbar(image, ax=axes, shrink=0.8, aspect=35, pad=0.015, extend="both")
    ticks = [-3, -1, -0.3, -0.1, 0, 0.1, 0.3, 1, 3]
    bar.set_ticks(ticks, labels=[f"{x:g}".replace("-", "−") for x in ticks])
    bar.minorticks_off()
    bar.set_label("GBOED's NLL − the lower of BOED's and no data's")
    handles = [Line2D([], [], **_outline(name)) for name in MARKS]
    handles.append(Line2D([], [], color="k", marker=".", ls="", label="resists and learns"))
    figure.legend(handles=handles, loc="outside upper center", ncols=len(handles))
    return figure


def _heat_map(ax: Axes, rows: pd.DataFrame, marked: Mapping[str, Setting], norm: Any) -> Any:
    rows = rows.assign(
        kernel=[Setting.of(row).kernel for row in rows.to_dict("records")],
        gap=rows["gibbs_nll"] - rows[["boed_nll", "prior_nll"]].min(axis=1, skipna=False),
    )
    kernels = list(rows["kernel"].unique())
    gaps, words = (
        rows.pivot(index="kernel", columns="omega", values=name).loc[kernels]
        for name in ("gap", "diagnosis")
    )
    colours = plt.get_cmap("RdBu_r").with_extremes(bad="0.5")
    image = ax.imshow(gaps, cmap=colours, norm=norm, aspect="auto")
    places = np.arange(len(gaps.columns))
    ax.set_xticks(places, [f"{omega:g}" for omega in gaps.columns], size=6.5)
    ax.set_yticks(range(len(kernels)), kernels)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    for name, setting in reversed(list(marked.items())):  # The star goes on top.
        x = np.interp(setting.omega, gaps.columns, places)
        ax.plot(x, kernels.index(setting.kernel), **_outline(name))
    down, across = np.nonzero(words == "resists and learns")
    ax.plot(across, down, "o", color="k", ms=4, mec="w", mew=0.6)
    return image


def _outline(choice: str) -> dict[str, Any]:
    label, marker, size = MARKS[choice]
    look = {"mfc": "none" if marker == "o" else "w", "mec": "k", "mew": 0.8, "ls": ""}
    return {"label": label, "marker": marker, "ms": size, **look}


def differences(confirmed: pd.DataFrame, rivals: Mapping[str, str], minimum: float) -> Figure:
    """GBOED's paired difference in NLL from each of the `rivals`, which are given with titles."""
    places: dict[tuple[str, str], int] = {}
    for problem, scenarios in confirmed.groupby("problem", sort=False)["scenario"]:
        for scenario in ("", *scenarios.unique()):
            places[problem, scenario] = len(places)
    figure, axes = plt.subplots(1, len(rivals), figsize=(11, 7.6), sharey=True, sharex=True)
    for ax, (rival, title) in zip(axes, rivals.items(), strict=True):
        ax.set_xscale("symlog", linthresh=0.1, linscale=0.7)
        ax.axvspan(-minimum, minimum, color=BAND, lw=0)
        ax.axvline(0, color="0.6", lw=0.5)
        for k, (choice, rows) in enumerate(confirmed.groupby("choice", sort=False)):
            label, marker, _ = MARKS[str(choice)]
            y = np.array(
                [places[key] for key in zip(rows["problem"], rows["scenario"], strict=True)]
            )
            ax.errorbar(
                rows["gibbs_nll"] - rows[f"{rival}_nll"],
                y + 0.21 * (k - 1.5),
                xerr=rows[f"{rival}_nll_reach"],
                fmt=marker,
                ms=6 if choice == "best" else 3,
                lw=1,
                color=style.PALETTE[k],
                label=label,
            )
        rules = np.arange(len(places)) + 0.5
        ax.hlines(rules, 0, 1, color="0.85", lw=0.4, transform=ax.get_yaxis_transform())
        ticks = [-10, -1, -0.1, 0.1, 1, 10]
        ax.set_xticks(ticks, [f"{x:g}".replace("-", "−") for x in ticks], size=7.5)
        ax.minorticks_off()
        ax.set(title=f"GBOED −\n{title}", ylim=(len(places) - 0.5, -0.5))
        ax.tick_params("y", length=0)
        ax.spines["left"].set_visible(False)
    names = [scenario or TITLES.get(problem, problem) for problem, scenario in places]
    axes[0].set_yticks(range(len(places)), names)
    for (_, scenario), text in zip(places, axes[0].get_yticklabels(), strict=True):
        text.set_fontweight("normal" if scenario else "bold")
    figure.supxlabel(
        "Paired difference in NLL with its 95% interval, on an axis that is logarithmic beyond "
        "0.1. A point to the left favours GBOED.",
        size=9,
    )
    handles = axes[0].get_legend_handles_labels()[0]
    handles.append(Patch(color=BAND, label="below the minimum effect"))
    figure.legend(handles=handles, loc="outside upper center", ncols=len(handles))
    return figure
