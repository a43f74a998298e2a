"""How widely a run's designs explore a box, in units of its width."""

import numpy as np
import torch

from gboed_core.batch.store import Runs
from gboed_core.paper.jobs import Config

MINIMUM = dict.fromkeys(["fill", "spacing", "offset"], 0.01)
"""The least difference that counts: a hundredth of the box's width."""


def measures(job: Config, runs: Runs) -> Runs:
    """For each replication, three distances.

    - `fill`: the mean from a point of the box to the nearest design. Covering the box lowers it.
    - `spacing`: the median from a design to its nearest neighbour. Clustering lowers it.
    - `offset`: the mean from a design to the centre. It is ½ for designs at the ends of a range.
    """
    if "designs" not in runs:
        raise ValueError(f"the runs of {job.label} keep no designs, so they show no exploration")
    space = job.world(0).model.space
    grid = space.grid(201 if space.dim == 1 else 41).double()
    designs, width = torch.tensor(runs["designs"]).double(), float(np.ptp(grid.numpy()))
    neighbours = (designs[:, :, None] - designs[:, None]).norm(dim=-1).sort().values[..., 1]
    return {
        "fill": torch.cdist(grid, designs).amin(-1).mean(-1).numpy() / width,
        "spacing": np.median(neighbours.numpy(), axis=-1) / width,
        "offset": (designs - grid.mean(0)).norm(dim=-1).mean(-1).numpy() / width,
    }
