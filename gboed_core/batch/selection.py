"""Which notebooks a reproduction runs, and with which parameters."""

import difflib
import re
from collections.abc import Sequence
from pathlib import Path

from gboed_core.batch import notebooks, parameters

ON_REQUEST = (
    "estimators",
    "literal_scale",
    "more_seeds",
    "omega_and_c",
    "robustness",
    "speed",
    "waiting_times",
)
"""Too long for every reproduction: they run only when named."""


def select(root: Path, only: Sequence[str]) -> list[Path]:
    """The notebooks of a reproduction, or those that `only` names, as "table_05" or "figure"."""
    paper, beyond = (sorted((root / "notebooks" / n).glob("*.ipynb")) for n in ("paper", "beyond"))
    known = paper + [
        path
        for path in beyond
        if path.stem in ON_REQUEST or "scale" in notebooks.parameter_names(notebooks.load(path))
    ]
    names = [Path(name).stem for text in only for name in text.replace(",", " ").split()]
    chosen = set() if names else {path for path in known if path.stem not in ON_REQUEST}
    for name in names:
        matches = {path for path in known if f"{path.stem}_".startswith(f"{name}_")}
        if not matches:
            valid = ", ".join(path.stem for path in known)
            raise ValueError(f"no notebook is called {name!r}. There are: {valid}")
        chosen |= matches
    if not chosen:
        raise ValueError(f"there are no notebooks in {root / 'notebooks' / 'paper'}")
    return [path for path in known if path in chosen]


def read_parameters(texts: Sequence[str], paths: Sequence[Path]) -> dict[str, object]:
    """Read "omega=0.5 dims=[2, 4]". Each name must belong to one of the notebooks."""
    valid = {name for path in paths for name in notebooks.parameter_names(notebooks.load(path))}
    given = {}
    for text in filter(str.strip, texts):
        for pair in re.split(r"[\s,;]+(?=[A-Za-z_]\w*\s*=)", text.strip()):
            name, _, value = map(str.strip, pair.partition("="))
            if not value:
                raise ValueError(f"write a parameter as NAME=VALUE, not {pair!r}")
            if name == "scale":
                raise ValueError("give the scale as --scale (SCALE= with make)")
            if name not in valid:
                close = difflib.get_close_matches(name, valid, n=1)
                raise ValueError(
                    f"no chosen notebook takes the parameter {name!r}"
                    + (f" (did you mean {close[0]}?)" if close else "")
                    + f". Valid names: {', '.join(sorted(valid - {'scale'}))}"
                )
            given[name] = parameters.parse(name, value)
    return given
