"""What the explorers share: controls, their state, and two pictures of it.

The moving picture is drawn in the browser, by js/, from the explorer's `spec` and its state alone.
The still picture is drawn here, from the library, for readers with no kernel. It is also what the
tests hold the moving one to.
"""

import io
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

import ipywidgets as widgets
import matplotlib as mpl
from IPython.display import display
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from traitlets import TraitError

from gboed_core import checks
from gboed_core.explore import front_end, still
from gboed_core.explore.presets import Presets

State = dict[str, Any]
RECORD = "gboed_explorer"
"""The key in an output's metadata that tells the site which explorer the output shows."""
HINT = "If you see no sliders above, run the notebook down to this cell. They need a live kernel."


class Frame(NamedTuple):
    """What goes under a picture: its main numbers, and anything that needs explaining."""

    numbers: dict[str, float]
    notes: Sequence[str] = ()


class Explorer(ABC):
    """A subclass gives its controls, a `problem` among them, and has a script in js/.

    `widget` is the ipywidget on show. The `controls` are Python's handles on its state.

    Parameters
    ----------
    preset
        The one of its `presets` to start from.
    controls
        The names of the controls to show. By default, all of them and the menu of presets.
    panels
        Which of the panels 0, 1 and 2 to show, counted from the left. By default, all three.
    **values
        Starting values of controls, which take precedence over the preset's.
    """

    name: ClassVar[str]
    """Of its notebook, its script and its page on the site."""
    title: ClassVar[str]
    """What every page, menu and document calls it."""
    lesson: ClassVar[tuple[str, str]]
    """The lesson that derives it: a title, and the notebook's name."""
    presets: ClassVar[Presets]
    """A starting point for each row of docs/teaching.md. Its notebook has a heading for each."""
    memory: ClassVar[State] = {}
    """The part of the state that buttons change, as it is at first."""

    def __init__(
        self,
        preset: str | None = None,
        *,
        controls: Sequence[str] | None = None,
        panels: Sequence[int] | None = None,
        **values: object,
    ) -> None:
        self.controls, self._memory = self.make_controls(), dict(self.memory)
        self._shown = None if controls is None else _some("controls", controls, self.controls)
        self._panels = _some("panels", range(3) if panels is None else panels, range(3))
        if not self._panels:
            raise ValueError("panels must hold at least one of 0, 1 and 2")
        self._held = False
        self._frame: Frame | None = None
        self.defaults = self.state
        self._change(({} if preset is None else self.presets[preset]) | values)
        self.start = self.state
        self.widget = front_end.widget(self.name, self.spec(), self.state)
        self.widget.observe(lambda change: self._take(change.new), "state")
        for name in self.defaults.keys() & self.controls.keys():
            self.controls[name].observe(partial(self._turned, name), "value")
        self._take(self.state)

    @abstractmethod
    def make_controls(self) -> dict[str, widgets.DOMWidget]:
        """The menus, sliders and buttons, at their defaults."""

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

    def check(self, values: State) -> None:  # noqa: B027
        """Refuse new values for the `memory` that could not be drawn."""

    def shows(self, control: str) -> bool:
        return self._shown is None or control in self._shown

    def reaches(self, key: str) -> bool:
        """Can the controls on show lead to this row of the stored table?"""
        return True

    def spec(self, trim: bool = False) -> dict[str, Any]:
        """All that the page needs to draw any state, as JSON.

        To `trim` it is to leave out the stored results that only a hidden control could reach.
        """
        (title, notebook), data = self.lesson, self.data()
        if trim and "table" in data:
            data["table"] = {key: row for key, row in data["table"].items() if self.reaches(key)}
        lesson = {"title": title, "href": f"../lessons/{notebook}.ipynb"}
        return {
            "title": self.title,
            "controls": [front_end.describe(*each) for each in self.controls.items()],
            "shown": {"controls": self._shown, "panels": self._panels},
            "defaults": self.defaults,
            "start": self.start,
            "presets": self.presets,
            "panels": {each: self.panels(each) for each in self.controls["problem"].options},
            "lesson": lesson if self._shown is None else None,
            "data": data,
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
        before = self.state
        self._change(values)
        self._moved(
            *(name for name in values if name in self._memory or self[name] != before[name])
        )
        return self.refresh()

    def preset(self, name: str) -> Frame:
        """Go to one of the `presets`."""
        return self.set(**self.defaults | self.presets[name])

    def reset(self) -> Frame:
        """Go back to the start."""
        return self.set(**self.start)

    def refresh(self) -> Frame:
        """Compute the present state's numbers."""
        return self._drawn()[1]

    def figure(self) -> Figure:
        """The still picture of the present state."""
        return self._drawn()[0]

    def _ipython_display_(self) -> None:
        """The explorer, and a hint that its style sheet hides while the sliders are live.

        A notebook that is reopened with a new kernel has lost its widgets, and JupyterLab then
        shows an error of its own in their place.
        """
        data, metadata = self._output()
        record = {"name": self.name, "controls": self._shown, "panels": self._panels} | self.state
        display(data, raw=True, metadata=metadata | {RECORD: record})
        hint = {"text/html": f'<p class="explorer-hint">{HINT}</p>', "text/plain": HINT}
        display(hint, raw=True, metadata={RECORD: "hint"})

    def _repr_mimebundle_(self, **_: object) -> Any:
        data, metadata = self._output()
        return (data, metadata) if metadata else data

    def _output(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The widget where a kernel runs, and otherwise the present picture and its numbers."""
        file = io.BytesIO()
        with mpl.rc_context(still.PROJECTOR):
            dpi = 100 if len(self._panels) == 3 else 60
            self.figure().savefig(file, format="png", dpi=dpi, metadata={"Software": None})
        lines = (
            f"{name}: {value if isinstance(value, int) else format(value, 'z.2f')}"
            for name, value in self.frame.numbers.items()
        )
        data, metadata = self.widget._repr_mimebundle_() or ({}, {})  # Colab needs the metadata.
        return data | {"image/png": file.getvalue(), "text/plain": "\n".join(lines)}, metadata

    def _drawn(self) -> tuple[Figure, Frame]:
        with mpl.rc_context(still.PROJECTOR):
            figure, axes = still.blank()
            self.stage(self["problem"], axes)
            self._frame = self.draw(axes)
            still.arrange(figure, [axes[k] for k in self._panels])
        return figure, self._frame

    def _can_be(self, name: str, text: str) -> bool:
        """Is this control on show, or else fixed at the value that a table's key writes so?"""
        value = self[name]
        fixed = value if isinstance(value, str) else f"{value:g}"
        return self.shows(name) or text == fixed

    def _change(self, values: State) -> None:
        for name in values:
            checks.one_of("a control", name, *self.defaults)
        self.check(values)
        before = self.state
        try:
            self._assign(values)
        except Exception:
            self._assign(before)
            raise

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


def _some(what: str, chosen: Sequence[Any], known: Collection[Any]) -> list[Any]:
    """Those of `known` that were chosen, in their usual order."""
    if isinstance(chosen, str | int):
        raise TypeError(f"{what} must be a list, such as [{chosen!r}]")
    for each in chosen:
        checks.one_of(f"each of {what}", each, *known)
    return [each for each in known if each in chosen]


def slider(label: str, stops: Sequence[float], value: float) -> widgets.SelectionSlider:
    options = [(f"{stop:g}", stop) for stop in stops]
    return widgets.SelectionSlider(description=label, options=options, value=value)


def button(label: str, action: Callable[[], object]) -> widgets.Button:
    new = widgets.Button(description=label)
    new.on_click(lambda _: action())
    return new
