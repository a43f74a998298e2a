"""Read a notebook's parameters as the person meant them.

papermill hands over `-p n_outer 1e4` as a float, and `-p omegas "[0.1, 0.5]"`, `-p flag false`
and YAML's `omega: 1e-3` as text. The cell after the `parameters` cell puts that right:

    n_outer = parameters.count("n_outer", n_outer)
    omegas = parameters.numbers("omegas", omegas)
    c = parameters.optional(parameters.number, "c", c)
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, TypeVar

import yaml

from gboed_core import checks

T = TypeVar("T")


def parse(name: str, value: object) -> Any:
    """Turn text into the number, flag, None or list that it spells. Nothing is evaluated."""
    if not isinstance(value, str):
        return value
    text = value.strip()
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        return text[1:-1]
    if text.startswith("(") and text.endswith(")"):
        text = f"[{text[1:-1]}]"
    if text.startswith("["):
        try:
            return [parse(name, item) for item in yaml.load(text, yaml.BaseLoader)]
        except yaml.YAMLError:
            raise ValueError(f"{name} must be a list such as [0.1, 0.5], not {value!r}") from None
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False, "none": None, "null": None}.get(text.lower(), text)


def number(name: str, value: object) -> float:
    """A finite number above zero, as ω, c and b are."""
    result = parse(name, value)
    checks.positive(name, result)
    return float(result)


def count(name: str, value: object, least: int = 1) -> int:
    """A whole number, however it was written: 10000, 1e4 or "1e4"."""
    return checks.count(name, parse(name, value), least)


def flag(name: str, value: object) -> bool:
    """True or false, also spelt yes or no, on or off, 1 or 0."""
    word = str(value).strip().lower()
    if word not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise ValueError(f"{name} must be true or false, not {value!r}")
    return word in ("true", "yes", "on", "1")


def choice(name: str, value: object, *options: T) -> T:
    """One of `options`."""
    result = parse(name, value)
    checks.one_of(name, result, *options)
    return options[options.index(result)]


def numbers(name: str, value: object) -> list[float]:
    """A list of numbers above zero. One number is a list of one."""
    return each(number, name, value)


def counts(name: str, value: object) -> list[int]:
    """A list of whole numbers. One number is a list of one."""
    return each(count, name, value)


def each(read: Callable[[str, object], T], name: str, value: object) -> list[T]:
    """A list of at least one value, each passed through `read`."""
    result = parse(name, value)
    items = (
        list(result) if isinstance(result, Iterable) and not isinstance(result, str) else [result]
    )
    if not items:
        raise ValueError(f"{name} is empty: give at least one value")
    if isinstance(result, str) and "," in result:  # "0,5" may be one number or two
        raise ValueError(f"{name} must be a list in brackets, such as [0.1, 0.5], not {value!r}")
    return [read(name, item) for item in items]


def optional(read: Callable[[str, object], T], name: str, value: object) -> T | None:
    """None, or the value passed through `read`."""
    return None if parse(name, value) is None else read(name, value)
