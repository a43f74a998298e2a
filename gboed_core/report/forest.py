"""A forest plot: paired differences with their intervals, against the minimum effect."""

from collections.abc import Mapping

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from gboed_core.report.claims import NEGLIGIBLE

COLOURS = {
    "supported": "#0072B2",
    "not supported": "#D55E00",
    NEGLIGIBLE: "#000000",
    "too close to call": "#999999",
}
MARKERS = {"published": "o", "as written": "D"}
METRICS = {"mmd": "MMD", "nll": "NLL"}
BAND = "0.9"


def forest(
    tests: pd.DataFrame,
    notes: Mapping[tuple[str, ...], str],
    sides: tuple[str, str] = ("supports the claim", "contradicts it"),
) -> Figure:
    """Draw the lines of `comparisons.evaluate`, once they have columns `group`, `row` and `panel`.

    Each `panel` is a title, with an axis for each metric. `notes` has the words that stand to the
    right of a (group, row), or of a bracket round (group, row, row, ...). A row's label does not
    repeat its group's name. `sides` says what a point to the left and right of the band means.
    """
    places: dict[tuple[str, str], int] = {}
    for group, rows in tests.groupby("group", sort=False)["row"]:
        for row in ("", *rows.unique()):
            places[group, row] = len(places)
    panels = tests.groupby(["panel", "metric"], sort=False)
    size = (5.6 + 1.15 * max(len(panels), 5), 1.3 + 0.23 * len(places))
    figure, axes = plt.subplots(1, len(panels), figsize=size, squeeze=False)
    for ax, ((title, metric), lines) in zip(axes[0], panels, strict=True):
        heights = [places[key] for key in zip(lines["group"], lines["row"], strict=True)]
        _panel(ax, lines.assign(y=heights))
        rules = np.arange(len(places)) + 0.5
        ax.hlines(rules, 0, 1, color="0.85", lw=0.4, transform=ax.get_yaxis_transform())
        ax.set(yticks=[], ylim=(len(places) - 0.5, -0.5))
        ax.set_title(f"{title}\n{METRICS.get(metric, metric)}".strip(), size=9)
    left, right = axes[0, 0], axes[0, -1]
    labels = [row.removeprefix(f"{group}, ") or group for group, row in places]
    left.set_yticks(range(len(places)), labels)
    for (_, row), label in zip(places, left.get_yticklabels(), strict=True):
        label.set_fontweight("normal" if row else "bold")
    for (group, *covered), words in notes.items():
        _note(right, [places[group, row] for row in covered], words)
    figure.supxlabel(
        "Paired difference with its 95% interval, on an axis that is logarithmic beyond the band. "
        "Verdicts: as published / as written, if it differs.",
        size=9,
    )
    _legend(figure, sides)
    return figure


def _note(ax: Axes, heights: list[int], words: str) -> None:
    top, bottom, beside = min(heights) - 0.3, max(heights) + 0.3, ax.get_yaxis_transform()
    ax.text(1.06, (top + bottom) / 2, words, va="center", transform=beside)
    if len(heights) > 1:
        x, y = [1.02, 1.04, 1.04, 1.02], [top, top, bottom, bottom]
        ax.plot(x, y, color="0.3", lw=0.8, transform=beside, clip_on=False)


def _panel(ax: Axes, lines: pd.DataFrame) -> None:
    linear = lines["minimum"].max() or 0.01
    ax.set_xscale("symlog", linthresh=linear, linscale=0.4)
    bands = lines.drop_duplicates("y")
    ax.barh(bands["y"], 2 * bands["minimum"], 1, -bands["minimum"], color=BAND, lw=0)
    ax.axvline(0, color="0.6", lw=0.5)
    for (protocol, verdict), part in lines.groupby(["protocol", "verdict"]):
        y = part["y"] + (-0.2 if protocol == "published" else 0.2)
        if verdict == "diverged":
            for height in y:
                ax.text(0, height, "diverged", size=6, ha="center", va="center")
            continue
        colour = COLOURS[verdict]
        ax.hlines(y, part["low"], part["high"], color=colour, lw=1.1)
        ax.plot(part["difference"], y, **_marker(protocol, colour))
    reach = 1.6 * np.nanmax([3 * linear, *lines["low"].abs(), *lines["high"].abs()])
    powers = 10.0 ** np.arange(np.ceil(np.log10(2 * linear)), np.log10(reach))
    ticks = np.r_[float(f"{linear:.2g}"), powers[1::2] if len(powers) > 2 else powers]
    ticks = np.r_[-ticks[::-1], ticks]
    ax.set_xticks(ticks, [f"{x:g}".replace("-", "−") for x in ticks], size=7, rotation=90)
    ax.set_xlim(-reach, reach)
    ax.minorticks_off()
    ax.tick_params("y", length=0)
    ax.spines["left"].set_visible(False)


def _marker(protocol: str, colour: str) -> dict:
    face = colour if protocol == "published" else "w"
    return {"marker": MARKERS[protocol], "ms": 3.2, "color": colour, "mfc": face, "ls": ""}


def _legend(figure: Figure, sides: tuple[str, str]) -> None:
    words = dict(zip(("supported", "not supported"), sides, strict=True))
    names = {"published": "as published", "as written": "as written"}
    handles = [
        *(
            Line2D([], [], color=colour, label=words.get(key, key))
            for key, colour in COLOURS.items()
        ),
        *(Line2D([], [], label=name, **_marker(key, "0.3")) for key, name in names.items()),
        Patch(color=BAND, label="below the minimum effect"),
    ]
    figure.legend(handles=handles, loc="outside upper center", ncols=7, columnspacing=1.2)
