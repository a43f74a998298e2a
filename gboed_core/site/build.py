"""Build the site with Sphinx, from stored outputs alone."""

import hashlib
import shutil
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from matplotlib.font_manager import findSystemFonts

from gboed_core.batch.project import PACKAGE, output
from gboed_core.explore import EXPLORERS, front_end
from gboed_core.site import links, sources

NEEDS = ("sphinx", "myst_nb", "sphinx_book_theme", "math_core")
STAMP = ".sources"
FONTS = ("latinmodern-math", "stixtwomath", "stixtwomath-regular")
"""The files of fonts for mathematics whose licences let a site carry them, in lower case."""


def can_build() -> bool:
    return all(map(find_spec, NEEDS))


def folder(root: Path) -> Path:
    return output(root) / "site"


def font() -> Path | None:
    """One of `FONTS`, if this machine has any."""
    installed = {Path(path).stem.lower(): Path(path) for path in findSystemFonts()}
    return next((installed[name] for name in FONTS if name in installed), None)


def build(root: Path) -> list[str]:
    """Replace the project's site, and return its warnings, refusals and broken links."""
    if not can_build():
        raise RuntimeError('the site needs the extra `site`: in a checkout, pip install ".[site]"')
    site, files = folder(root), sources.files(root)
    site.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=site.parent) as temporary:
        pages, html = Path(temporary).resolve() / "pages", Path(temporary).resolve() / "html"
        for name, content in files.items():
            (pages / name).parent.mkdir(parents=True, exist_ok=True)
            (pages / name).write_bytes(content)
        faults = sources.faults(root) + _sphinx(pages, html)
        _add_sliders(html)
        _add_font(html / "_static")
        faults += links.faults(html)
        (html / ".nojekyll").touch()
        (html / STAMP).write_text(_digest(files))
        if site.exists():  # moved aside, since an interrupted deletion would leave half a site
            site.rename(Path(temporary) / "old")
        html.rename(site)
    return faults


def is_current(root: Path) -> bool:
    """Was the site built from the project and the library as they are now?"""
    stamp = folder(root) / STAMP
    return stamp.is_file() and stamp.read_text() == _digest(sources.files(root))


def _digest(files: dict[str, bytes]) -> str:
    digest = hashlib.sha256(bytes(font() or b""))
    for path in sorted(PACKAGE.rglob("*.*")):
        if path.is_file() and not {"__pycache__", "bundle"} & set(path.relative_to(PACKAGE).parts):
            digest.update(path.read_bytes())
    for name, content in files.items():
        digest.update(name.encode() + content)
    return digest.hexdigest()


def _sphinx(pages: Path, html: Path) -> list[str]:
    options = ["--quiet", "--no-color", "--conf-dir", str(Path(__file__).parent / "theme")]
    options += ["--doctree-dir", str(pages.with_name("doctrees")), str(pages), str(html)]
    command = [sys.executable, "-m", "sphinx", *options]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    said = done.stderr.replace(f"{pages}/", "")
    if done.returncode:
        raise RuntimeError(f"Sphinx could not build the site:\n{said}")
    return [line for line in said.splitlines() if line.strip()]


def _add_font(static: Path) -> None:
    """Tall brackets and integrals need a font for mathematics, which not every reader has."""
    if path := font():
        name = shutil.copyfile(path, static / path.name).name
        with open(static / "maths.css", "a", encoding="utf-8") as css:
            css.write(f"@font-face {{ font-family: Maths; src: url({name}); font-display: swap; }}")


def _add_sliders(html: Path) -> None:
    for name, explorer in EXPLORERS.items():
        if (page := html / f"{name}.html").is_file():
            spec = explorer().spec()
            spec["lesson"]["href"] = f"notebooks/lessons/{explorer.lesson[1]}.html"
            text = page.read_text(encoding="utf-8")
            page.write_text(text.replace(sources.SLIDERS, front_end.html(name, spec)), "utf-8")
