"""What the explorers share: controls, their state, and two pictures of it.

The moving picture is drawn in the browser, by js/, from the explorer's `spec` and its state alone.
The still picture is drawn here, from the library, for readers with no kernel. It is also what the
tests hold the moving one to.
"""

import io
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

import ipywidgets as widgets
import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from traitlets import TraitError

from gboed_core import checks
from gboed_core.explore import front_end, still

State = dict[str, Any]


class Frame(NamedTuple):
    """What goes under a picture: its main numbers, and anything that needs explaining."""

    numbers: dict[str, float]
    notes: Sequence[str] = ()


class Explorer(ABC):
    """A subclass gives its `controls`, a `problem` among them, and has a script in js/.

    `widget` is the ipywidget on show. The `controls` are Python's handles on its state.
    """

    name: ClassVar[str]
    """Of its notebook, its script and its page on the site."""
    lesson: ClassVar[tuple[str, str]]
    """The lesson that derives it: a title, and the notebook's name."""
    presets: ClassVar[dict[str, State]]
    """A starting point for each row of docs/teaching.md, as changes to the defaults."""

    def __init__(self, memory: State | None = None, **controls: widgets.DOMWidget) -> None:
        """`memory` is the part of the state that buttons change."""
        self.controls, self._memory = controls, memory or {}
        self._held = False
        self._frame: Frame | None = None
        self.defaults = self.state
        self.widget = front_end.widget(self.name, self.spec(), self.state)
        self.widget.observe(lambda change: self._take(change.new), "state")
        for name in self.defaults.keys() & controls.keys():
            controls[name].observe(partial(self._turned, name), "value")
        self._settle()

    @abstractmethod
    def panels(self, problem: str) -> list[dict[str, Any]]:
        """The titles, labels and limits of the three panels, as arguments of `Axes.set`."""

    @abstractmethod
    def draw(self, axes: Sequence[Axes]) -> Frame:
        """Plot the data for the controls' present values. Labelled lines make the legend."""

    @abstractmethod
    def data(self) -> dict[str, Any]:
        """What the script needs from the library."""

    @abstractmethod
    def idle(self) -> dict[str, bool]:
        """For each control that can be out of use, whether it is now."""

    def stage(self, problem: str, axes: Sequence[Axes]) -> None:
        """Set the titles, labels and limits of the three panels."""
        for ax, panel in zip(axes, self.panels(problem), strict=True):
            ax.set(**panel)

    def spec(self) -> dict[str, Any]:
        """All that the page needs to draw any state, as JSON."""
        title, notebook = self.lesson
        return {
            "controls": [front_end.describe(*each) for each in self.controls.items()],
            "defaults": self.defaults,
            "presets": self.presets,
            "panels": {each: self.panels(each) for each in self.controls["problem"].options},
            "lesson": {"title": title, "href": f"../lessons/{notebook}.ipynb"},
            "data": self.data(),
        }

    def __getitem__(self, name: str) -> Any:
        return self._memory[name] if name in self._memory else self.controls[name].value

    @property
    def state(self) -> State:
        names = [name for name, each in self.controls.items() if each.has_trait("value")]
        return {name: self[name] for name in (*names, *self._memory)}

    @property
    def frame(self) -> Frame:
        """The library's numbers for the present state, computed when they are asked for."""
        return self._frame or self.refresh()

    def set(self, **values: object) -> Frame:
        """Move several controls at once. A value that a control lacks moves none of them."""
        for name in values:
            checks.one_of("a control", name, *self.defaults)
        before = self.state
        try:
            self._assign(values)
        except Exception:
            self._assign(before)
            raise
        self._moved(
            *(name for name in values if name in self._memory or self[name] != before[name])
        )
        return self.refresh()

    def preset(self, name: str) -> Frame:
        """Go to one of the `presets`."""
        checks.one_of("preset", name, *self.presets)
        return self.set(**self.defaults | self.presets[name])

    def reset(self) -> Frame:
        return self.set(**self.defaults)

    def refresh(self) -> Frame:
        """Compute the present state's numbers."""
        return self._drawn()[1]

    def figure(self) -> Figure:
        """The still picture of the present state."""
        return self._drawn()[0]

    def _repr_mimebundle_(self, **_: object) -> dict[str, Any]:
        """The widget where a kernel runs, and otherwise the present picture and its numbers."""
        file = io.BytesIO()
        with mpl.rc_context(still.PROJECTOR):
            self.figure().savefig(file, format="png", dpi=100, metadata={"Software": None})
        lines = (
            f"{name}: {value if isinstance(value, int) else format(value, 'z.2f')}"
            for name, value in self.frame.numbers.items()
        )
        bundle, _metadata = self.widget._repr_mimebundle_() or ({}, {})
        return bundle | {"image/png": file.getvalue(), "text/plain": "\n".join(lines)}

    def _drawn(self) -> tuple[Figure, Frame]:
        with mpl.rc_context(still.PROJECTOR):
            figure, axes = still.blank()
            self.stage(self["problem"], axes)
            self._frame = self.draw(axes)
            still.legend(figure, axes)
        return figure, self._frame

    def _turned(self, name: str, _change: object) -> None:
        if not self._held:
            self._moved(name)

    def _assign(self, values: Mapping[str, object]) -> None:
        self._held = True
        try:
            for name, value in values.items():
                if name in self._memory:
                    self._memory[name] = value
                else:
                    try:
                        self.controls[name].value = value
                    except TraitError:
                        raise TraitError(f"the control {name} cannot take {value!r}") from None
        finally:
            self._held = False

    def _moved(self, *names: str) -> None:
        """Python has changed these parts of the state: tell the page."""
        self.widget.state = self.state

    def _take(self, state: State) -> None:
        self._assign(state)
        self._settle()

    def _settle(self) -> None:
        self._frame = None
        for name, idle in self.idle().items():
            self.controls[name].disabled = idle


def slider(label: str, stops: Sequence[float], value: float) -> widgets.SelectionSlider:
    options = [(f"{stop:g}", stop) for stop in stops]
    return widgets.SelectionSlider(description=label, options=options, value=value)


def button(label: str, action: Callable[[], object]) -> widgets.Button:
    new = widgets.Button(description=label)
    new.on_click(lambda _: action())
    return new
