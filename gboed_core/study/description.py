"""An object as plain data that changes whenever its class, its fields or its code does.

Our own classes and those of installed packages are described by name. A reader's own code, from a
notebook, a script or a module beside one, is described by its instructions and by all that it reads
from around it: defaults, enclosing variables, globals and the attributes of the reader's modules.
"""

import hashlib
import json
import sys
from dataclasses import fields, is_dataclass
from functools import cached_property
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

from gboed_core.study import own_code
from gboed_core.study.own_code import PACKAGE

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
        used = own_code.reads(code)
        cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
        scope = {name: cell.cell_contents for name, cell in cells if cell != type(cell)()}
        if own:
            _refuse_hidden_reads(function, used)
            found = used.variables & function.__globals__.keys()
            scope = {name: function.__globals__[name] for name in found} | scope
        reads = {
            name: self._module(value, used.attributes)
            if isinstance(value, ModuleType) and name not in used.whole
            else self(value)
            for name, value in sorted(scope.items())
        }
        defaults = [function.__defaults__, function.__kwdefaults__, vars(function)]
        return {"code": digest(self(code)), "defaults": self(defaults), "reads": reads}

    def _module(self, module: ModuleType, used: set[str]) -> Any:
        if not self._is_own(module.__name__):
            return own_code.version(module.__name__)
        names = sorted(name for name in used & vars(module).keys() if not name.startswith("__"))
        return {name: self(vars(module)[name]) for name in names}

    def _is_own(self, name: str | None) -> bool:
        own = own_code.is_own(name)
        if own and name in sys.modules and name != "__main__":
            self.modules[name] = sys.modules[name]
        return own


def _refuse_hidden_reads(function: FunctionType, used: own_code.Reads) -> None:
    for module in filter(own_code.is_own, sorted(used.imports)):
        raise NotDescribableError(
            f"{function.__qualname__} imports {module} as it runs, and so may get any version of it"
        )
    for name in sorted(used.variables & {"eval", "exec", "globals", "__import__"}):
        raise NotDescribableError(f"{function.__qualname__} calls {name}, which may read anything")


def _state(x: object) -> dict[str, Any]:
    """An object's attributes, without those that our classes cache or derive from the others."""
    derived: set[str] = set()
    for base in type(x).__mro__:
        if base.__module__.partition(".")[0] == PACKAGE:
            derived.update(vars(base).get("derived", ()))
            derived.update(k for k, v in vars(base).items() if isinstance(v, cached_property))
    return {name: value for name, value in vars(x).items() if name not in derived}


def _is_importable(function: Any) -> bool:
    """Is it all in its name? A closure, or a method bound to some object, is not."""
    owner = getattr(function, "__self__", None)
    return "<" not in function.__qualname__ and isinstance(owner, ModuleType | type | None)


def _named(x: Any) -> str:
    module = x.__module__ or "builtins"
    if module.partition(".")[0] == PACKAGE:
        return x.__qualname__  # Without its module, which may move.
    return f"{x.__qualname__} in {own_code.version(module)}"
