"""A job that takes no time, and small projects, for the tests of the store, batch and command."""

import os
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

ROOT = Path(__file__).parents[1]


@dataclass(frozen=True)
class Toy:
    """Each block leaves a line in `desk`/log, and obeys the files that a test puts in `desk`."""

    name: str = "toy"
    desk: str | None = None
    replications: int = 60
    diverging: tuple[int, ...] = ()
    seed: int = 0
    numerics: str = "fast"
    cost = 0.01

    @property
    def label(self):
        return self.name

    @property
    def block_size(self):
        return 10 if self.numerics == "literal" else 50

    def key(self):
        return {"name": self.name, "seed": self.seed, "numerics": self.numerics}

    def simulate(self, replications):
        if self.desk:
            self._obey(Path(self.desk), f"{self.name}-{replications[0]}")
        value = np.array([np.random.default_rng([self.seed, r]).normal() for r in replications])
        diverged = np.isin(replications, self.diverging)
        return {
            "value": np.where(diverged, np.nan, value),
            "batch": np.full(len(value), len(value)),  # stands for rounding that depends on it
            "threads": np.full(len(value), torch.get_num_threads()),
            "seconds": np.zeros(len(value)),
            "diverged": diverged,
        }

    @staticmethod
    def _obey(desk, block):
        with (desk / "log").open("a") as log:
            log.write(f"{block} {os.getpid()}\n")
        wait_for(lambda: not (desk / f"hold-{block}").exists())
        if (desk / f"raise-{block}").exists():
            raise ArithmeticError("told to fail")
        if (desk / f"die-once-{block}").exists():
            (desk / f"die-once-{block}").unlink()
            os._exit(1)
        if (desk / f"die-{block}").exists():
            os._exit(1)


def started(desk):
    """The blocks begun so far, as (name, process id)."""
    lines = (desk / "log").read_text().splitlines() if (desk / "log").exists() else []
    return [(line.split()[0], int(line.split()[1])) for line in lines]


def wait_for(condition, patience=300):
    deadline = time.monotonic() + patience
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)


def assert_same(ours, theirs):
    assert ours.keys() == theirs.keys()
    for name in ours.keys() - {"seconds"}:
        np.testing.assert_array_equal(ours[name], theirs[name], err_msg=name)


def write_notebook(path, *sources, parameters=None):
    import nbformat  # slow, so the workers and kernels that import Toy are spared it
    from nbformat.v4 import new_code_cell, new_notebook

    cells = [
        new_code_cell(source, metadata={"tags": ["jobs"]} if ".declare(" in source else {})
        for source in sources
    ]
    if parameters:
        cells.insert(0, new_code_cell(parameters, metadata={"tags": ["parameters"]}))
    path.parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(new_notebook(cells=cells), path)
    return path


def write_table_notebook(root, names):
    """A notebook that runs a toy job of each name, and writes the means to table_01.csv."""
    return write_notebook(
        root / "notebooks" / "paper" / "table_01_toy.ipynb",
        "from gboed_core.paper.study import Study\nfrom toys import Toy\n"
        "study = Study(scale, seed, replications)",
        f"study.declare([Toy(name, {str(root)!r}, 10) for name in {names!r}])",
        "runs = study.run()",
        "rows = [f'{job.name},{run[\"value\"].mean()}' for job, run in runs.items()]\n"
        "(study.results_dir / 'table_01.csv').write_text(' '.join(rows))\n"
        "study.label",
        parameters='scale = "full"\nseed = 0\nreplications = None',
    )
