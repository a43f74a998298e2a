"""Sentences about a run's results, each with the test that makes it true.

    with findings() as say:
        say(f"Exp-Decay ends lowest, at {ends.min():.2f}.", ends.idxmin() == "Exp-Decay")

Under other parameters a sentence may be false. It is then shown struck out. No stored notebook
may hold one: a test sees to that, and nbval compares the text.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from IPython.display import display

UNTRUE = "Not so in this run"
UNTESTED = "The other findings need runs that these parameters leave out."


@contextmanager
def findings() -> Iterator[Callable[..., None]]:
    """Collect sentences by `say(sentence, *conditions)`, and show them as a list.

    A condition may be an array, all of which must hold. A sentence that only quotes the run needs
    none.
    """
    lines: list[str] = []

    def say(sentence: str, *conditions: object) -> None:
        true = all(np.size(each) and np.all(each) for each in map(np.asarray, conditions))
        lines.append(f"- {sentence}" if true else f"- **{UNTRUE}:** <s>{sentence}</s>")

    try:
        yield say
    except (KeyError, IndexError) as error:
        lines.append(f"- {UNTESTED} Missing: `{error}`")
    text = "\n".join(lines)
    display({"text/markdown": text, "text/plain": text}, raw=True)
