"""An object as plain data that changes whenever its class, its fields or its code does.

Our own classes and those of installed packages are described by name. A reader's own code, from a
notebook, a script or a module beside one, is described by its instructions and by all that it reads
from around it: defaults, enclosing variables, globals and the attributes of the reader's modules.
"""

import hashlib
import json
import sys
import sysconfig
from dataclasses import fields, is_dataclass
from functools import cache, cached_property
from pathlib import Path
from types import (
    BuiltinFunctionType,
    CodeType,
    FunctionType,
    MappingProxyType,
    MethodType,
    ModuleType,
)
from typing import Any

import numpy as np
import torch

PACKAGE = __name__.partition(".")[0]

CLASS_RECORDS = {
    *("__annotate_func__", "__annotations__", "__annotations_cache__", "__dataclass_fields__"),
    *("__dataclass_params__", "__dict__", "__doc__", "__firstlineno__", "__module__"),
    *("__orig_bases__", "__repr__", "__slotnames__", "__weakref__", "_abc_impl"),
}
"""Entries of a class that Python keeps about it, and that do not affect what it computes."""


class NotDescribableError(TypeError):
    """An object's state cannot be read, so nothing can tell whether it has changed."""


def digest(description: object) -> str:
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()[:16]


def describe(x: object) -> Any:
    """x in a form that JSON can hold."""
    return Describer()(x)


class Describer:
    """Describes objects, and notes in `modules` which of a reader's modules their code is in."""

    def __init__(self) -> None:
        self.modules: dict[str, ModuleType] = {}
        self._enclosing: list[object] = []

    def __call__(self, x: Any) -> Any:
        if x is None or type(x) in (bool, int, float, str):
            return x
        for depth, outer in enumerate(reversed(self._enclosing)):
            if outer is x:
                return {"cycle": depth}
        self._enclosing.append(x)
        try:
            return self._describe(x)
        except RecursionError:
            raise NotDescribableError(f"a {type(x).__name__} is nested too deeply") from None
        finally:
            self._enclosing.pop()

    def _describe(self, x: Any) -> Any:
        if type(x) in (list, tuple):
            return [self(item) for item in x]
        if type(x) in (dict, MappingProxyType):
            return {"items": [[self(key), self(value)] for key, value in x.items()]}
        if type(x) in (set, frozenset):
            return {"set": sorted(digest(self(item)) for item in x)}
        if type(x) in (bytes, bytearray):
            return {"bytes": hashlib.sha256(x).hexdigest()}
        if type(x) in (complex, range, torch.dtype, torch.device) or x is Ellipsis:
            return repr(x)
        if type(x) in (torch.Tensor, torch.nn.Parameter):
            return self(x.detach().cpu().to_dense().numpy())
        if type(x) is np.ndarray and not x.dtype.hasobject:
            return {"array": [str(x.dtype), list(x.shape), self(x.tobytes())]}
        if x is np.random.random.__self__:  # type: ignore[attr-defined]
            return "NumPy's global generator"  # Every SciPy distribution holds it.
        if isinstance(x, ModuleType):
            return self._module(x, set(vars(x)))
        if isinstance(x, type):
            return self._class(x)
        if isinstance(x, FunctionType):
            return self._function(x)
        if isinstance(x, CodeType):
            return self([x.co_code, x.co_consts, x.co_names, x.co_varnames, x.co_exceptiontable])
        if isinstance(x, MethodType):
            return self([x.__func__, x.__self__])
        if isinstance(x, property):
            return self([x.fget, x.fset])
        if isinstance(x, cached_property):
            return self(x.func)
        if isinstance(x, classmethod | staticmethod) or hasattr(x, "cache_info"):
            return self(x.__wrapped__)
        if isinstance(x, BuiltinFunctionType) and _is_importable(x):
            return _named(x)
        return self._instance(x)

    def _instance(self, x: Any) -> Any:
        kind: Any = type(x)
        if is_dataclass(x) and hasattr(x, "__dict__"):
            declared = {field.name: getattr(x, field.name, None) for field in fields(x)}
            values = (declared | _state(x)).items()
            return {"class": self(kind)} | {name: self(value) for name, value in values}
        try:
            recipe = x.__reduce_ex__(4)
        except Exception as error:  # Each class refuses in its own way.
            raise NotDescribableError(f"a {kind.__name__} does not show its state") from error
        if isinstance(recipe, str):  # The name of a global, such as one of NumPy's functions.
            return {"class": self(kind), "global": recipe}
        maker, arguments, state, items, pairs = (*recipe, None, None, None)[:5]
        state = _state(x) if state is getattr(x, "__dict__", False) else state
        parts = [maker, arguments, state, list(items or ()), list(pairs or ())]
        return {"class": self(kind), "made from": self(parts)}

    def _class(self, kind: type) -> Any:
        if not self._is_own(kind.__module__):
            return _named(kind)
        members = sorted(vars(kind).keys() - CLASS_RECORDS)
        body = {name: self(vars(kind)[name]) for name in members}
        return {"name": kind.__name__, "bases": self(kind.__bases__), "members": body}

    def _function(self, function: FunctionType) -> Any:
        code, own = function.__code__, self._is_own(function.__globals__.get("__name__"))
        if not own and _is_importable(function) and not self._is_own(function.__module__):
            return _named(function)
        used = _names(code)
        cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
        scope = {name: cell.cell_contents for name, cell in cells if cell != type(cell)()}
        if own:
            scope |= {
                name: function.__globals__[name] for name in used & function.__globals__.keys()
            }
            # A module that is imported inside the function is in neither place.
            scope |= {f"import {name}": sys.modules[name] for name in used if self._imports(name)}
        reads = {
            name: self._module(value, used) if isinstance(value, ModuleType) else self(value)
            for name, value in sorted(scope.items())
        }
        defaults = [function.__defaults__, function.__kwdefaults__, vars(function)]
        return {"code": digest(self(code)), "defaults": self(defaults), "reads": reads}

    def _module(self, module: ModuleType, used: set[str]) -> Any:
        if not self._is_own(module.__name__):
            return _version(module.__name__)
        names = sorted(name for name in used & vars(module).keys() if not name.startswith("__"))
        return {name: self(vars(module)[name]) for name in names}

    def _imports(self, name: str) -> bool:
        return name in sys.modules and name != "__main__" and self._is_own(name)

    def _is_own(self, name: str | None) -> bool:
        """Is this module the reader's, as opposed to ours, Python's or an installed package's?"""
        if name is None or name == "__main__" or name not in sys.modules:
            return name is None or name.partition(".")[0] not in sys.modules or name == "__main__"
        path = getattr(sys.modules[name], "__file__", None)
        if name.partition(".")[0] == PACKAGE or not path or _is_installed(path):
            return False
        self.modules[name] = sys.modules[name]
        return True


def _state(x: object) -> dict[str, Any]:
    """An object's attributes, without those that it has cached or derived from the others."""
    kind = type(x)
    ours = [base for base in kind.__mro__ if base.__module__.partition(".")[0] == PACKAGE]
    derived = {name for base in ours for name in vars(base).get("derived", ())}
    derived |= {name for name in vars(x) if isinstance(getattr(kind, name, None), cached_property)}
    return {name: value for name, value in vars(x).items() if name not in derived}


def _names(code: CodeType) -> set[str]:
    """The globals, attributes and modules that this code, or any defined within it, names."""
    inner = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def _is_importable(function: Any) -> bool:
    """Is it all in its name? A closure, or a method bound to some object, is not."""
    owner = getattr(function, "__self__", None)
    return "<" not in function.__qualname__ and isinstance(owner, ModuleType | type | None)


def _named(x: Any) -> str:
    module = x.__module__ or "builtins"
    if module.partition(".")[0] == PACKAGE:
        return x.__qualname__  # Without its module, which may move.
    return f"{x.__qualname__} in {_version(module)}"


@cache
def _is_installed(path: str) -> bool:
    place = Path(path).resolve()
    standard = Path(sysconfig.get_path("stdlib")).resolve()
    return place.is_relative_to(standard) or bool(
        {"site-packages", "dist-packages"} & {*place.parts}
    )


@cache
def _version(module: str) -> str:
    """A module's name, its package's version and, since that may be forgotten, its own source."""
    version = getattr(sys.modules.get(module.partition(".")[0]), "__version__", "")
    path = Path(getattr(sys.modules.get(module), "__file__", None) or "")
    source = path.read_bytes() if path.suffix == ".py" and path.is_file() else b""
    return f"{module} {version} {hashlib.sha256(source).hexdigest()[:8]}"
