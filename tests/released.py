"""What a release offered to programs: each name that may be imported, with its arguments.

Run inside a checkout of a release, this prints the record that tests/data keeps of it.
"""

import inspect
import json
import re
import sys
from pathlib import Path


def imported(path):
    """What `from a.b import c` gives, for the path "a.b.c"."""
    module, _, name = path.rpartition(".")
    return getattr(__import__(module, fromlist=[name]), name)


def arguments(function):
    """Each argument's name and kind, and its default where that is a plain value."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # a subclass of a built-in, such as a warning
        return []
    plain = int | float | str | tuple | None
    return [
        [p.name, p.kind.name]
        + (
            []
            if p.default is p.empty
            else [repr(p.default) if isinstance(p.default, plain) else ""]
        )
        for p in parameters
    ]


def describe(thing):
    """A class or function by its arguments, with those of its public methods."""
    if not callable(thing) or not getattr(thing, "__module__", "").startswith("gboed_core"):
        return {}
    members = inspect.getmembers(thing) if inspect.isclass(thing) else []
    return {"": arguments(thing)} | {
        name: arguments(member) if inspect.isfunction(member) else []
        for name, member in members
        if not name.startswith("_") and not inspect.ismethoddescriptor(member)
    }


def offered(root):
    """`__all__`, and whatever the notebooks and docs import or name."""
    import gboed_core

    names = {f"gboed_core.{name}" for name in gboed_core.__all__}
    for path in [*root.glob("notebooks/**/*.ipynb"), *root.glob("docs/*.md"), root / "README.md"]:
        text = path.read_text(encoding="utf-8")
        for module, listed in re.findall(r"from (gboed_core[\w.]*) import ([\w, ]+)", text):
            for name in listed.split(", "):
                names.add(f"{module}.{name}")
                if inspect.ismodule(imported(f"{module}.{name}")):
                    used = re.findall(rf"(?<![\w./]){name}\.(\w+)", text)
                    public = set(used) & set(dir(imported(f"{module}.{name}")))
                    names |= {f"{module}.{name}.{each}" for each in public}
        names |= set(re.findall(r"`(gboed_core(?:\.[a-zA-Z]\w*)+)", text))
        pairs = re.findall(r"`(?:\w+=)?(\w+)[^`]*`,? (?:in|from) `(gboed_core[\w.]+)`", text)
        names |= {f"{module}.{name}" for name, module in pairs}
    return {name: describe(imported(name)) for name in sorted(names)}


if __name__ == "__main__":
    sys.path.insert(0, str(Path.cwd()))
    lines = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in offered(Path.cwd()).items())
    print("{\n" + ",\n".join(lines) + "\n}")
