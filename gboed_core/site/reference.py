"""The API reference, from the docstrings of the supported names. They are written in Markdown."""

import inspect
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import gboed_core
from gboed_core import explore


def page() -> str:
    parts = ["# API reference"]
    for module in (gboed_core, explore):
        parts += [f"## {module.__name__}", inspect.getdoc(module) or ""]
        parts.append(f"```{{py:currentmodule}} {module.__name__}\n```")
        parts += [_entry(name, getattr(module, name), "function") for name in module.__all__]
    return "\n\n".join(parts) + "\n"


def _entry(name: str, thing: Any, kind: str) -> str:
    body, fence = [inspect.getdoc(thing) or ""], "`" * 4
    if inspect.isclass(thing):
        kind, fence = "class", "`" * 5
        body += _members(thing)
    signature = "" if kind == "property" else _arguments(thing)
    return "\n\n".join([f"{fence}{{py:{kind}}} {name}{signature}", *body, fence])


def _members(owner: type) -> Iterator[str]:
    """The public methods and properties that have a docstring."""
    for name, member in inspect.getmembers(owner):
        kind = "property" if isinstance(member, property | cached_property) else "method"
        ours = kind == "property" or inspect.isfunction(getattr(member, "__func__", member))
        if ours and not name.startswith("_") and inspect.getdoc(member):
            yield _entry(name, member, kind)


def _arguments(thing: Any) -> str:
    try:
        signature = inspect.signature(thing)
    except ValueError:  # a subclass of a built-in, such as a warning
        return ""
    parameters = [p for p in signature.parameters.values() if p.name != "self"]
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))
