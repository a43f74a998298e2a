"""Tables of results that take too long to compute during a drag. `gboed tabulate` makes them."""

import gzip
import json
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from gboed_core._support.files import write_atomically

FOLDER = Path(__file__).parent / "tables"


@cache
def read(name: str) -> dict[str, Any]:
    return json.loads(gzip.decompress((FOLDER / f"{name}.json.gz").read_bytes()))


def write(name: str, table: dict[str, Any]) -> Path:
    text = json.dumps(table, separators=(",", ":"), allow_nan=False)
    write_atomically(path := FOLDER / f"{name}.json.gz", gzip.compress(text.encode(), mtime=0))
    read.cache_clear()
    return path


def short(values: Any, decimals: int = 4) -> Any:
    """An array as lists of numbers that take little room."""
    return (np.asarray(values, dtype=float).round(decimals) + 0.0).tolist()
