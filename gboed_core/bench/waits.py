"""How long a running experiment makes its user wait, here and in an earlier release.

The measurements use only names that release 212bea5 has too. So this file is run as a script, on
either version of the package: `python -m gboed_core.bench.waits` prints the two side by side.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np
import torch
from torch.distributions import LogNormal, Normal

import gboed_core as gb

RELEASE = "212bea5"


def hundredth() -> float:
    """An `ask` and `tell` on a peak of three parameters: the median over observations 96 to 104."""
    model = gb.CustomModel(
        {"height": LogNormal(0.0, 0.5), "centre": Normal(5.0, 1.0), "width": LogNormal(0.0, 0.3)},
        lambda x, height, centre, width: Normal(
            height * torch.exp(-(((x - centre) / width) ** 2) / 2), 0.05
        ),
        gb.Box(0, 10),
    )
    rng, experiment, times = np.random.default_rng(0), gb.Experiment(model), []

    def tell(x: np.ndarray) -> None:
        experiment.tell(x, rng.normal(1.3 * np.exp(-(((x - 5.4) / 0.8) ** 2) / 2), 0.05))

    tell(rng.uniform(2, 8, 95))
    for _ in range(9):
        start = time.process_time()
        tell(experiment.ask())
        times.append(time.process_time() - start)
    return statistics.median(times)


def batch() -> float:
    """`ask(100)` in pharmacokinetics, before any data."""
    experiment, start = gb.Experiment(gb.Pharmacokinetics()), time.process_time()
    experiment.ask(100)
    return time.process_time() - start


WAITS = {"ask and tell at the hundredth observation": hundredth, "ask(100)": batch}


def measure(release: str | None = None) -> dict[str, float] | None:
    """CPU seconds of each wait, in a fresh process with one thread.

    A `release` is taken from the project's git history. Without that history the result is None.
    """
    root = Path(gb.__file__).parents[1]
    with tempfile.TemporaryDirectory(prefix="gboed-") as folder:
        if release:
            archive = Path(folder) / "release.zip"
            command = ["git", "archive", f"--output={archive}", release, "gboed_core"]
            try:
                subprocess.run(command, cwd=root, check=True, capture_output=True)
            except (OSError, subprocess.CalledProcessError):
                return None
            with zipfile.ZipFile(archive) as files:
                files.extractall(root := Path(folder))
        threads = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
        environment = os.environ | threads | {"PYTHONPATH": str(root)}
        script = [sys.executable, "-P", __file__, "--json"]
        return json.loads(subprocess.check_output(script, env=environment))


if __name__ == "__main__":
    if "--json" in sys.argv:
        print(json.dumps({name: wait() for name, wait in WAITS.items()}))
    else:
        now, before = measure() or {}, measure(RELEASE)
        for name, seconds in now.items():
            past = (
                before and f"{before[name]:.3g} s at {RELEASE}: {before[name] / seconds:.1f} times"
            )
            print(f"{name}: {seconds:.3g} s; {past or 'there is no git history to compare with'}")
