"""The learning curves of a comparison."""

from collections.abc import Hashable, Mapping

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""Okabe and Ito's, which colour-blind readers can tell apart."""
DASHES = ("-", "--", ":", "-.")


def learning_curves(
    curves: Mapping[Hashable, Mapping[Hashable, pd.DataFrame]], metric: str
) -> list[Axes]:
    """`curves[scenario][method]` has a row for each `step`, with `mean`, `lower` and `upper`."""
    columns = min(len(curves), 4)
    rows = -(-len(curves) // columns)
    size = 2 + 2.6 * columns, 0.3 + 2.6 * rows
    figure = plt.figure(figsize=size, layout="constrained")
    axes: list[Axes] = []
    for scenario, methods in curves.items():
        ax = figure.add_subplot(rows, columns, len(axes) + 1, sharey=axes[0] if axes else None)
        for k, curve in enumerate(methods.values()):
            colour, dashes = COLOURS[k % len(COLOURS)], DASHES[k // len(COLOURS) % len(DASHES)]
            steps = curve["step"]
            ax.plot(steps, curve["mean"], dashes, color=colour, marker="." * (len(steps) < 3))
            ax.fill_between(steps, curve["lower"], curve["upper"], color=colour, alpha=0.15, lw=0)
        ax.set_title(str(scenario), parse_math=False)
        ax.set_xlabel("experiments")
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        if len(axes) % columns == 0:
            ax.set_ylabel(metric, parse_math=False)
        axes.append(ax)
    legend = figure.legend(ax.lines, ["name"] * len(methods), loc="outside right center")
    for text, method in zip(legend.get_texts(), methods, strict=True):
        text.set(text=str(method), parse_math=False)  # A leading _ would have hidden the name.
    return axes
