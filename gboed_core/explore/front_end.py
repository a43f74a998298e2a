"""Carry js/ to a browser: as an anywidget in Jupyter, or inside a page that needs no Python."""

import json
import re
from pathlib import Path
from typing import Any

import anywidget
import ipywidgets as widgets
import traitlets

FOLDER = Path(__file__).parent / "js"
STYLE = FOLDER / "explorer.css"
_IMPORT = re.compile(r'^import \{[^}]*\} from "\./(\w+)\.js";\n', re.MULTILINE)


def bundle(*names: str) -> str:
    """These scripts and those that they import, as one module.

    Neither a widget nor a page opened from disk may import a file. The scripts share one scope
    here, so their top-level names must differ.
    """
    sources: dict[str, str] = {}

    def add(name: str) -> None:
        if name not in sources:
            source = (FOLDER / f"{name}.js").read_text(encoding="utf-8")
            for imported in _IMPORT.findall(source):
                add(imported)
            sources[name] = _IMPORT.sub("", source)

    for name in names:
        add(name)
    return "\n".join(sources.values())


def widget(name: str, spec: dict[str, Any], state: dict[str, Any]) -> anywidget.AnyWidget:
    class ExplorerWidget(anywidget.AnyWidget):
        _esm = (
            bundle(name, "mount")
            + "\nexport default { render: (context) => mount(view, context) };"
        )
        _css = STYLE.read_text(encoding="utf-8")
        spec = traitlets.Dict().tag(sync=True)
        state = traitlets.Dict().tag(sync=True)
        answer = traitlets.Dict().tag(sync=True)
        """What Python has computed for a state that the stored tables lack."""

    return ExplorerWidget(spec=spec, state=state)


def html(name: str, spec: dict[str, Any], embedded: bool = False) -> str:
    """The same explorer, for a page. Unless `embedded`, it keeps its state in the address.

    There is no blank line in it, so that Markdown leaves it whole.
    """
    data = json.dumps(spec, ensure_ascii=False, separators=(",", ":")).replace("<", "\\u003c")
    start = f"standAlone(view, {json.dumps(name)}, {json.dumps(embedded)});"
    text = (
        f'<div class="explorer-place"><style>{STYLE.read_text(encoding="utf-8")}</style>\n'
        "<div><noscript>The sliders need JavaScript.</noscript>\n"
        f'<script type="application/json" data-explorer="{name}">{data}</script></div>\n'
        f'<script type="module">{bundle(name, "page")}\n{start}</script></div>'
    )
    return re.sub(r"\n\s*\n", "\n", text)


def describe(name: str, control: widgets.DOMWidget) -> dict[str, Any]:
    """A control, for the page to build its like."""
    kinds = {
        widgets.Dropdown: "choice",
        widgets.SelectionSlider: "slider",
        widgets.Checkbox: "tick",
        widgets.Button: "button",
    }
    options = [o[1] if isinstance(o, tuple) else o for o in getattr(control, "options", ())]
    return {"name": name, "kind": kinds[type(control)], "label": control.description} | {
        "options": options
    }
