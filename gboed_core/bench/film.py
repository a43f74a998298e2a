"""Record the README's animation of the sliders: python -m gboed_core.bench.film"""

import io
from pathlib import Path

from PIL import Image

from gboed_core._support.files import write_atomically
from gboed_core.batch import project
from gboed_core.bench import browser
from gboed_core.explore import EIGCurves, eig_curves, front_end
from gboed_core.site.sources import PICTURE

MOVES = {
    "c": (2, 3, 5, 10, 100, 10, 5, 3, 2, 1.5, 1, 0.7, 1, 1.5, 2),
    "omega": (0.9, 0.8, 0.7, 0.6, 0.8, 1, 1.1, 1.2, 1.1),
}


def record(path: Path) -> None:
    stops, frames = {"c": eig_curves.WIDTHS, "omega": eig_curves.OMEGAS}, []
    with browser.chromium() as chromium:
        page = browser.projector(chromium)
        page.set_content(f"<!DOCTYPE html>{front_end.html(EIGCurves.name, EIGCurves().spec())}")
        screen = browser.Screen(page)
        for name, values in MOVES.items():
            for value in values:
                screen.control(name).locator("input").fill(str(stops[name].index(value)))
                page.evaluate("document.activeElement.blur()")
                screen.settle()
                frames.append(Image.open(io.BytesIO(screen.root.screenshot())).convert("RGB"))
    palette = frames[0].quantize(64, Image.Quantize.FASTOCTREE)
    first, *rest = (each.quantize(palette=palette, dither=Image.Dither.NONE) for each in frames)
    gif = io.BytesIO()
    first.save(gif, "GIF", save_all=True, append_images=rest, duration=220, loop=0)
    write_atomically(path, gif.getvalue())


if __name__ == "__main__":
    record(project.root() / PICTURE)
