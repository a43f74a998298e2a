"""What the explorers share: controls above one picture, and a few numbers under it.

Drawing axes and their labels takes matplotlib longer than the mathematics takes us. So they are
drawn once for each problem and kept as pixels, and a frame adds only its data. That is also why the
axes hold still. Frames replace one another in a single image widget, so nothing flickers.
"""

import html
import io
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import ipywidgets as widgets
import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon
from matplotlib.transforms import Bbox
from PIL import Image
from torch import Tensor

from gboed_core.beliefs import Belief
from gboed_core.models import Model
from gboed_core.report import style

PROJECTOR: dict[Any, Any] = style.RC | {
    "axes.titlesize": 18,
    "figure.constrained_layout.use": False,
    "font.size": 17,
}

MARKERS: dict[str, dict[str, Any]] = {
    ".": {"markersize": 7, "markeredgewidth": 0, "alpha": 0.5},
    "o": {"markersize": 10, "markeredgecolor": "w"},
    "X": {"markersize": 16, "markeredgecolor": "w", "zorder": 3, "clip_on": False},
    "+": {"markersize": 24, "markeredgewidth": 3, "zorder": 4},
    "*": {"markersize": 25, "markeredgecolor": "k", "zorder": 5, "clip_on": False},
}

CSS = """<style>
.explorer { --jp-widgets-font-size: 18px; --jp-widgets-inline-height: 34px; }
.explorer .controls { flex-flow: row wrap; column-gap: 14px; }
.explorer .controls > * { width: auto; }
.explorer .controls > .widget-slider { width: 285px; }
.explorer .widget-label, .explorer .widget-dropdown > select { width: auto; max-width: none; }
.explorer .widget-readout { min-width: 48px; flex: 0 0 48px; }
.explorer img { width: 100%; max-height: 62vh; aspect-ratio: 3; object-fit: contain; }
.explorer .readout { min-height: 84px; }
.explorer .readout p { margin: 0; font-size: 18px; line-height: 27px; }
.explorer .readout span { display: inline-block; margin-right: 24px; }
</style>"""


class Frame(NamedTuple):
    """What goes under a picture: its main numbers, and anything that needs explaining."""

    numbers: dict[str, float]
    notes: Sequence[str] = ()


class Explorer(ABC):
    """A subclass gives its `controls`, a `problem` among them, and defines `stage` and `draw`."""

    def __init__(self, **controls: widgets.DOMWidget) -> None:
        self.controls, self.frame, self._held = controls, Frame({}), False
        self.image, self.readout = widgets.Image(format="jpeg"), widgets.HTML()
        self.readout.add_class("readout")
        for name, control in controls.items():
            control.add_class(f"control-{name}")
            if not isinstance(control, widgets.Button):
                control.observe(lambda _: self._held or self.refresh(), "value")
        row = widgets.Box(list(controls.values())).add_class("controls")
        css = widgets.HTML(CSS, layout={"display": "none"})
        self.widget = widgets.VBox([css, row, self.image, self.readout]).add_class("explorer")
        with mpl.rc_context(PROJECTOR):
            self._stages = {name: self._stage(name) for name in controls["problem"].options}
        self._legends: dict[tuple[str, ...], Any] = {}
        self.refresh()

    @abstractmethod
    def stage(self, problem: str, axes: Sequence[Axes]) -> None:
        """Set the titles, labels and limits of the three panels."""

    @abstractmethod
    def draw(self, axes: Sequence[Axes]) -> Frame:
        """Plot the data for the controls' present values. Labelled lines make the legend."""

    def __getitem__(self, name: str) -> Any:
        return self.controls[name].value

    def set(self, **values: object) -> Frame:
        """Move several controls, and draw one frame."""
        self._held = True
        try:
            for name, value in values.items():
                self.controls[name].value = value
        finally:
            self._held = False
        return self.refresh()

    def refresh(self) -> Frame:
        """Draw a frame. An error is shown on the page, since a browser never sees it raised."""
        canvas, axes, background = self._stages[self["problem"]]
        try:
            self.frame = self.draw(axes)
            canvas.restore_region(background)
            for artist in sorted(_data(axes), key=lambda each: each.zorder):
                canvas.figure.draw_artist(artist)
            self._legend(canvas, axes)
        except Exception as error:
            self.readout.value = f"<p>The picture is out of date: {html.escape(repr(error))}</p>"
            raise
        finally:
            for artist in _data(axes):
                artist.remove()
        self.image.value = self._encode("JPEG", quality=88, subsampling=0)
        numbers = [f"<span>{name}: <b>{text}</b></span>" for name, text in self._numbers()]
        notes = html.escape(" ".join(self.frame.notes))
        self.readout.value = f"<p>{''.join(numbers)}</p><p>{notes}</p>"
        return self.frame

    def _repr_mimebundle_(self, **_: object) -> dict[str, Any]:
        """The widget where a kernel runs, and otherwise the present picture and its numbers."""
        text = "\n".join(f"{name}: {text}" for name, text in self._numbers())
        return self.widget._repr_mimebundle_() | {
            "image/png": self._encode("PNG"),
            "text/plain": text,
        }

    def _numbers(self) -> list[tuple[str, str]]:
        return [
            (name, str(value) if isinstance(value, int) else f"{value:z.2f}")
            for name, value in self.frame.numbers.items()
        ]

    def _stage(self, problem: str) -> tuple[FigureCanvasAgg, list[Axes], Any]:
        canvas = FigureCanvasAgg(Figure(figsize=(15.36, 5.12), dpi=100))
        margins = {"left": 0.062, "right": 0.985, "bottom": 0.14, "top": 0.81, "wspace": 0.29}
        axes = list(canvas.figure.subplots(1, 3, gridspec_kw=margins))
        self.stage(problem, axes)
        canvas.draw()
        return canvas, axes, canvas.copy_from_bbox(canvas.figure.bbox)

    def _legend(self, canvas: FigureCanvasAgg, axes: Sequence[Axes]) -> None:
        figure = canvas.figure
        lines = {str(line.get_label()): line for ax in axes for line in ax.lines}
        labels = tuple(label for label in lines if label and not label.startswith("_"))
        if labels not in self._legends:
            spacing = {"borderaxespad": 0, "columnspacing": 1.2, "handletextpad": 0.4}
            handles = [lines[label] for label in labels]
            with mpl.rc_context(PROJECTOR):
                legend = figure.legend(handles, labels, loc="upper center", ncols=9, **spacing)
                figure.draw_artist(legend)
            legend.remove()
            strip = Bbox.from_extents(0, 0.9, 1, 1).transformed(figure.transFigure)
            self._legends[labels] = canvas.copy_from_bbox(strip)
        canvas.restore_region(self._legends[labels])

    def _encode(self, kind: str, **options: object) -> bytes:
        canvas, file = self._stages[self["problem"]][0], io.BytesIO()
        Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").save(file, kind, **options)
        return file.getvalue()


def _data(axes: Sequence[Axes]) -> list[Any]:
    return [each for ax in axes for each in (*ax.images, *ax.patches, *ax.lines)]


def slider(label: str, stops: Sequence[float], value: float) -> widgets.SelectionSlider:
    """It reports on release alone, so a drag leaves no queue of stale frames."""
    options = [(f"{stop:g}", stop) for stop in stops]
    return widgets.SelectionSlider(
        description=label, options=options, value=value, continuous_update=False
    )


def button(label: str, action: Callable[[], object]) -> widgets.Button:
    new = widgets.Button(description=label)
    new.on_click(lambda _: action())
    return new


def trace(ax: Axes, x: Any, y: Any, color: str, **line: Any) -> None:
    """A curve. `ax.plot` would spend most of a frame's time on limits that never change."""
    line.setdefault("linewidth", 3.5)
    ax.add_artist(Line2D(np.ravel(x), np.ravel(y), color=color, **line))


def mark(ax: Axes, x: Any, y: Any, marker: str, color: str = "k", **line: Any) -> None:
    """Points, in one of the `MARKERS`."""
    trace(ax, x, y, color, marker=marker, linestyle="", **MARKERS[marker] | line)


def plot_fit(
    ax: Axes, model: Model, belief: Belief, designs: Tensor, color: str, **line: Any
) -> None:
    """The median of the model's mean under a belief, inside its central 90% band."""
    means = model.outcome(belief.points(256), designs).mean.numpy()
    low, median, high = np.quantile(means, [0.05, 0.5, 0.95], axis=1)
    xi = designs[:, 0].numpy()
    outline = np.column_stack([np.append(xi, xi[::-1]), np.append(low, high[::-1])])
    ax.add_artist(Polygon(outline, facecolor=color, alpha=0.2))
    trace(ax, xi, median, color, **line)
