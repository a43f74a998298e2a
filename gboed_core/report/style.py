"""One look for every figure: a colour for each method, a plot style, and repeatable files.

Most colours come from the Okabe–Ito and Tol palettes, which colour-blind readers can tell apart.
Methods that share a panel differ in hue, and a dash pattern shows how designs are chosen.
"""

import io
import math
import re
import textwrap
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib as mpl
from IPython import get_ipython
from matplotlib.colors import LinearSegmentedColormap, hsv_to_rgb, to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.transforms import ScaledTranslation

from gboed_core._support.files import write_atomically
from gboed_core.report import drawn

PALETTE = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#332288", "#882255")
"""For curves that are not methods, such as values of ω."""

COLOURS = {
    "BOED": "#E69F00",
    "Exact Bayes": "#D55E00",
    "Power-Like": "#CC79A7",
    "Unweighted-SM": "#009E73",
    "Laplante": "#0072B2",
    "IMQ": "#4433BB",
    "Exp-Decay": "#882255",
    "Exp-Decay b=0.06": "#9D5CFF",
    "Exp-Decay b=0.08": "#DDCC77",
    "Exp-Decay b=0.10": "#5C4A1A",
    "Exp-Decay b=0.12": "#6699CC",
    "No Importance Weight": "#997700",
    "Random + Laplante": "#56B4E9",
    "BEIG + Laplante": "#CC3311",
    "Random + Exp-Decay": "#8C9A1B",
    "BEIG + Exp-Decay": "#222222",
    "Calibrated IMQ": "#88CCEE",
    "Density power": "#AA3377",
    "Recommended": "#117733",
    "BEIG + Recommended": "#66AA55",
    "Random + Recommended": "#AACC66",
    "Prior only": "#888888",
    "Oracle": "#000000",
}
_SAME = {
    "GBOED": "Laplante",
    "Importance Weight": "Exp-Decay",
    "Random + IMQ": "Random + Laplante",
    "BEIG + IMQ": "BEIG + Laplante",
}
_DASHES = {"Random + ": "--", "BEIG + ": "-.", "Prior only": ":", "Oracle": ":"}

RC: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=PALETTE),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "figure.constrained_layout.use": True,
    "figure.dpi": 80,
    "figure.figsize": (6.4, 3.8),
    "figure.titlesize": 11,
    "font.size": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.5,
    "pdf.fonttype": 42,
}


def use() -> None:
    """Apply the style to the figures made from here on.

    A notebook stores them at twice the resolution at which it shows them, so that they stay sharp.
    """
    if shell := get_ipython():
        shell.run_line_magic("config", "InlineBackend.figure_formats = ['retina']")
    mpl.rcParams.update(RC)
    drawn.store_with_pictures()


def colour(method: str) -> str:
    """The colour of a method, named as in the tables. "Power-Like omega=0.8" is "Power-Like".

    Any other name gets a colour that depends on it alone, and so is the same in every figure.
    """
    for name in (method, re.sub(r" (omega|b|c)=\S+$", "", method)):
        if _SAME.get(name, name) in COLOURS:
            return COLOURS[_SAME.get(name, name)]
    hue, saturation, value = (byte / 255 for byte in zlib.crc32(method.encode()).to_bytes(4)[:3])
    red, green, blue = hsv_to_rgb((hue, 0.6 + 0.4 * saturation, 0.5 + 0.35 * value))
    return to_hex((red, green, blue))


def sequence(n: int) -> list[Any]:
    """n colours from black, by blue and magenta, to orange, for ordered curves that cross."""
    scale = LinearSegmentedColormap.from_list("", ["#000000", "#2E96DB", "#C2368C", "#F0A202"])
    return [scale(i / max(n - 1, 1)) for i in range(n)]


def ramp(n: int) -> list[Any]:
    """n blues from light to dark, for the values of one setting in order."""
    return [mpl.colormaps["Blues"](0.45 + 0.55 * i / max(n - 1, 1)) for i in range(n)]


def label(method: str) -> str:
    """A method's name for a legend: "Power-Like omega=0.8" becomes "Power-Like ω = 0.8"."""
    return re.sub(r" (ω|b|c)=", r" \1 = ", method.replace(" omega=", " ω="))


def line(method: str) -> dict[str, Any]:
    """The colour, dashes and label of a method, as in `ax.plot(x, y, **line("BOED"))`."""
    dashes = next((d for start, d in _DASHES.items() if method.startswith(start)), "-")
    return {"color": colour(method), "linestyle": dashes, "label": label(method)}


def lines(methods: Iterable[str]) -> dict[str, dict[str, Any]]:
    """`line` for each method of one panel, where a new or repeated colour gives way if it must."""
    looks = {method: line(method) for method in methods}
    listed = {look["color"]: method for method, look in reversed(looks.items())}
    taken = [each for each in listed if each in COLOURS.values()]

    def distance(candidate: str) -> float:
        return min((math.dist(to_rgb(candidate), to_rgb(each)) for each in taken), default=1.0)

    for method, look in looks.items():
        if look["color"] not in COLOURS.values() or listed[look["color"]] != method:
            if distance(look["color"]) < 0.3:
                look["color"] = max(COLOURS.values(), key=distance)
            taken.append(look["color"])
    return looks


def files(figure: Figure, name: str, note: str = "") -> dict[str, bytes]:
    """`name`.png and `name`.pdf, without dates or versions, so that a rerun changes no byte.

    `note` goes under the figure in small type. Use it to say which scale made the figure.
    """
    if note:
        below = figure.transFigure + ScaledTranslation(0, -0.08, figure.dpi_scale_trans)
        look: dict[str, Any] = {"size": 7, "color": "#555555", "parse_math": False}
        text = textwrap.fill(note, int(19 * figure.get_figwidth()))
        figure.text(1, 0, text, ha="right", va="top", transform=below, **look)
    blank = {"png": ("Software",), "pdf": ("Creator", "Producer", "CreationDate")}
    contents = {}
    for suffix, keys in blank.items():
        buffer, metadata = io.BytesIO(), dict.fromkeys(keys)
        figure.savefig(buffer, format=suffix, dpi=200, bbox_inches="tight", metadata=metadata)
        contents[f"{name}.{suffix}"] = buffer.getvalue()
    return contents


def save(figure: Figure, folder: Path | str, name: str, note: str = "") -> None:
    """Write the figure's `files` to `folder`, each whole or not at all."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    for file, content in files(figure, name, note).items():
        write_atomically(Path(folder) / file, content)
