"""What is on a figure's axes, as data that outlives a change of matplotlib.

Once `style.use()` has run, a notebook stores this beside each picture, and the tests compare it.
So a figure that is drawn wrongly from the right numbers fails. Pixels, ticks, limits and the order
of a shape's vertices are left out.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from IPython import get_ipython
from IPython.core.formatters import BaseFormatter
from matplotlib import collections, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.container import Container
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

MIME = "text/x-gboed-axes"


def describe(figure: Figure) -> str:
    """A line for each panel, and one for each thing in it: its words, a bar, then its numbers."""
    panels = [ax for top in figure.axes for ax in (top, *top.child_axes) if isinstance(ax, Axes)]
    lines = (line for ax in panels if ax.get_label() != "<colorbar>" for line in _panel(ax))
    return "".join(f"{line}\n" for line in lines)


def difference(first: str, second: str) -> str | None:
    """The first line at which two descriptions differ by more than rounding, if any does."""
    for a, b in zip(
        [*first.splitlines(), "(end)|"], [*second.splitlines(), "(end)|"], strict=False
    ):
        (words, _, x), (others, _, y) = a.rpartition("|"), b.rpartition("|")
        u, v = (np.array(each.split(), dtype=float) for each in (x, y))
        if words != others or u.shape != v.shape:
            return f"{a}\n{b}"
        size = np.abs(u).reshape(-1, 3).max(1, initial=1e-9).repeat(3)
        if (np.abs(u - v) > 2e-3 * size).any():
            return f"{a}\n{b}"
    return None


def store_with_pictures() -> None:
    """In a notebook, add the description to every figure that is shown."""
    if shell := get_ipython():
        shell.display_formatter.formatters[MIME] = _Describer(format_type=MIME)


class _Describer(BaseFormatter):
    """`for_type` would not last: the inline backend starts by taking Figure off every formatter."""

    def __call__(self, obj: object) -> str | None:
        return describe(obj) if isinstance(obj, Figure) else None


def _panel(ax: Axes) -> Iterator[str]:
    words = [ax.get_title()]
    for axis in (ax.xaxis, ax.yaxis):
        words += [axis.get_label_text(), axis.get_scale(), "inverted" * bool(axis.get_inverted())]
        if isinstance(axis.get_major_locator(), ticker.FixedLocator):
            words += [label.get_text() for label in axis.get_ticklabels()]
    yield _line("panel", *words, *(text.get_text() for text in ax.texts)) + "|"
    artists: list[Artist | Container] = [*ax.lines, *ax.collections, *ax.containers, *ax.images]
    for artist in artists:
        points, colour = _points(artist)
        points = points[np.isfinite(points).all(1)]
        if len(points):
            label = str(artist.get_label())
            hidden = isinstance(artist, Artist) and not artist.get_visible()
            numbers = " ".join(f"{x:.5g}" for x in _moments(points))
            yield _line(" ", label * (label[:1] != "_"), colour, "hidden" * hidden) + f"|{numbers}"


def _points(artist: Any) -> tuple[np.ndarray, str]:
    """(n, 2) positions, with a third column where colour stands for a value; and the colour."""
    if hasattr(artist, "get_xydata"):
        return artist.get_xydata(), to_hex(artist.get_color())
    if isinstance(artist, collections.PathCollection):
        places, shades = np.asarray(artist.get_offsets(), dtype=float), artist.get_array()
        if shades is not None:
            return np.c_[places, shades], ""
        return places, "".join(map(to_hex, np.asarray(artist.get_facecolor())[:1]))
    if isinstance(artist, collections.PolyCollection | collections.LineCollection):
        corners = np.vstack([np.empty((0, 2)), *(path.vertices for path in artist.get_paths())])
        return np.unique(corners, axis=0), ""
    if bars := [each for each in getattr(artist, "patches", []) if isinstance(each, Rectangle)]:
        corners = np.vstack([bar.get_bbox().get_points() for bar in bars])
        return corners, to_hex(bars[0].get_facecolor())
    if hasattr(artist, "get_extent"):  # an image
        values = np.asarray(artist.get_array(), dtype=float)
        return np.c_[np.indices(values.shape).reshape(values.ndim, -1).T, values.ravel()], ""
    return np.empty((0, 2)), ""


def _moments(points: np.ndarray) -> Iterator[float]:
    """For each column its mean, its sd, and its covariance with x in units of x's sd."""
    x = (points[:, 0] - points[:, 0].mean()) / (points[:, 0].std() + 1e-6)
    for column in points.T:
        yield from (column.mean(), column.std(), np.mean((column - column.mean()) * x))


def _line(*words: str) -> str:
    return "; ".join(word.replace("\n", " ") for word in words if word)
