"""Which modules are a reader's own, and what a function reads from outside itself."""

import dis
import hashlib
import itertools
import sys
import sysconfig
from collections.abc import Iterator
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from types import CodeType
from typing import NamedTuple

PACKAGE = __name__.partition(".")[0]


class Reads(NamedTuple):
    """The names in some code, and in any that is defined within it."""

    variables: set[str]
    """Globals and enclosing variables."""
    whole: set[str]
    """Those of them that are used otherwise than by taking a named attribute."""
    attributes: set[str]
    imports: set[str]


def reads(code: CodeType) -> Reads:
    found = Reads(set(), set(), set(), set())
    for this, following in itertools.pairwise(_instructions(code)):
        if this.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            found.attributes.add(this.argval)
        elif this.opname == "IMPORT_NAME":
            found.imports.add(this.argval)
        elif this.opname.startswith("LOAD_") and this.opname.endswith(("GLOBAL", "NAME", "DEREF")):
            found.variables.add(this.argval)
            if following.opname not in ("LOAD_ATTR", "LOAD_METHOD"):
                found.whole.add(this.argval)
    return found


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _instructions(inner)


def is_own(module: str | None) -> bool:
    """Is this module the reader's, as opposed to ours, Python's or an installed package's?

    One that has not been imported is looked for, and not run.
    """
    if not module or module == "__main__":
        return True
    top = module.partition(".")[0]
    if top == PACKAGE:
        return False
    if loaded := sys.modules.get(module) or sys.modules.get(top):
        places = [vars(loaded).get("__file__"), *vars(loaded).get("__path__", ())]
    elif spec := find_spec(top):
        places = [spec.origin if spec.has_location else None]
        places += spec.submodule_search_locations or ()
    else:
        return True
    return any(place and Path(place).is_absolute() and not _is_installed(place) for place in places)


@cache
def _is_installed(path: str) -> bool:
    place = Path(path).resolve()
    if place.is_relative_to(Path(sysconfig.get_path("stdlib")).resolve()):
        return True
    return bool({"site-packages", "dist-packages"} & set(place.parts))


@cache
def version(module: str) -> str:
    """A module's name, its package's version and, since that may be forgotten, its own source."""
    number = getattr(sys.modules.get(module.partition(".")[0]), "__version__", "")
    path = Path(getattr(sys.modules.get(module), "__file__", None) or "")
    source = path.read_bytes() if path.suffix == ".py" and path.is_file() else b""
    return f"{module} {number} {hashlib.sha256(source).hexdigest()[:8]}"
