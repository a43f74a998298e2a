"""The time and memory of a running experiment, here and in the previous release.

The measurements use only names that both have, so this file is run as a script on either package.
Those that fit or predict check their own answers, since a quick wrong one is worth nothing.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch.distributions import LogNormal, Normal

import gboed_core as gb

RELEASE = "3e519cd"
"""The commit of the previous release."""


def ask_and_tell(size: float) -> float:
    """CPU seconds on a peak of three parameters: the median from the 96th observation on."""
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
    for _ in range(max(3, round(25 * size))):
        start = time.process_time()
        tell(experiment.ask())
        times.append(time.process_time() - start)
    np.testing.assert_allclose(experiment.posterior["mean"], [1.3, 5.4, 0.8], atol=0.1)
    return statistics.median(times)


def linear_fit(size: float) -> float:
    """CPU seconds of a default fit of 32 coefficients to 96 points."""
    p, rng = max(3, round(32 * size)), np.random.default_rng(0)
    x = rng.uniform(-1, 1, (3 * p, p))
    y = x @ rng.normal(size=p) + 0.1 * rng.normal(size=3 * p)
    prior, box = {"b": Normal(torch.zeros(p), 1.0)}, gb.Box([-1] * p, [1] * p)
    experiment = gb.Experiment(gb.CustomModel(prior, lambda x, b: Normal(b @ x, 0.1), box))
    start = time.process_time()
    experiment.tell(x, y)
    seconds = time.process_time() - start
    covariance = np.linalg.inv(x.T @ x / 0.1**2 + np.eye(p))
    error = experiment.posterior["mean"] - covariance @ x.T @ y / 0.1**2
    np.testing.assert_array_less(abs(error), 0.5 * np.diag(covariance) ** 0.5)
    return seconds


def predict(size: float) -> float:
    """The megabytes that `predict` at 100,000 designs adds to the process's peak."""
    experiment, designs = gb.Experiment(gb.LinearRegression()), np.linspace(-4, 4, int(1e5 * size))
    experiment.tell([1, 2, 3], [1, 2, 3])
    few, before = experiment.predict(designs[-1:]), peak_megabytes()
    many = experiment.predict(designs)
    rise = peak_megabytes() - before
    np.testing.assert_allclose(many.iloc[-1:], few, atol=0.5)
    return rise


def peak_megabytes() -> float:
    """On Linux `ru_maxrss` would include the peak of the process that started this one."""
    if sys.platform == "linux":
        with open("/proc/self/status") as status:
            return next(int(s.split()[1]) for s in status if s.startswith("VmHWM")) * 1024 / 1e6
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset / 1e6
    import resource  # Windows has none

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def batch(size: float) -> float:
    """CPU seconds of `ask(100)` in pharmacokinetics, before any data."""
    experiment, start = gb.Experiment(gb.Pharmacokinetics()), time.process_time()
    experiment.ask(max(1, round(100 * size)))
    return time.process_time() - start


WORK = {each.__name__: each for each in (ask_and_tell, batch, linear_fit, predict)}


def measure(
    release: str | None = None, work: Sequence[str] = ("ask_and_tell", "batch"), size: float = 1.0
) -> dict[str, float] | None:
    """Each named piece of `WORK`, in a fresh process with one thread. A `size` below 1 shrinks it.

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
        script = [sys.executable, "-P", __file__, str(size)]
        return {x: float(subprocess.check_output([*script, x], env=environment)) for x in work}


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    print(WORK[sys.argv[2]](float(sys.argv[1])))
