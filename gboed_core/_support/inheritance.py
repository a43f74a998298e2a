"""A shortcut that is right for a class need not be right for a subclass with other methods."""

from functools import cache
from types import FunctionType
from typing import Any


def unaltered(x: object, kind: type, *methods: str) -> bool:
    """Is x a `kind` that overrides none of these `methods`, or by default none at all?"""
    own: Any = type(x)
    return own is kind or (issubclass(own, kind) and _keeps(own, kind, methods))


@cache
def _keeps(subclass: type, kind: type, methods: tuple[str, ...]) -> bool:
    names = [name for name in dir(kind) if name == "__call__" or not name.startswith("__")]
    methods = methods or tuple(x for x in names if isinstance(getattr(kind, x), FunctionType))
    return all(getattr(subclass, name) is getattr(kind, name) for name in methods)


def defined_after(kind: type, names: tuple[str, ...], other: str) -> bool:
    """Is any of these attributes defined by a subclass of the class that defines `other`?"""

    def distance(name: str) -> int:
        return next(k for k, base in enumerate(kind.__mro__) if name in vars(base))

    return min(map(distance, names)) < distance(other)
