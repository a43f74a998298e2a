"""A batch of designs, chosen for the information that they hold together.

Designs are added one by one from a shortlist. Then each is exchanged for a better one while there
is any (Fedorov, 1972), and in a box each distinct design climbs, with its replicates.
"""

import math

import torch
from torch import Tensor

from gboed_core.beliefs import Belief
from gboed_core.beyond.design.pattern_search import climb, first_strides, rounds, tidy, usable
from gboed_core.beyond.design.starting_points import screen, shortlist
from gboed_core.beyond.estimators.information import Information, Table, copies
from gboed_core.models import Model
from gboed_core.randomness import Random
from gboed_core.spaces import Box, Space

ENOUGH = 50.0
"""A study outweighs the prior with this much Fisher information a parameter, in prior sds."""


def batch(
    information: Information,
    belief: Belief,
    space: Space,
    size: int,
    pending: Tensor,
    told: int,
    repeats: bool,
    rng: Random,
) -> Tensor:
    """`size` designs (size, dim) to measure beside those `pending`, after `told` observations.

    Without `repeats`, each of the space's candidates is used once at most.
    """
    model = information.model
    if isinstance(space, Box):
        pool = screen(model, belief, space, rng, 128 if space.dim == 1 else 384)
    else:
        pool, most = space.designs, max(1024, 2 * size)
        if len(pool) > most:
            pool = shortlist(model, belief, pool, most, 1 if repeats else most // 2)
    table = information.table(pool)
    usable(pool, information.values(table))
    if not repeats and table.valid.sum() < size:
        raise ValueError(
            f"asked for {size}, but the model gives NaN, infinity or a noise of zero at all but "
            f"{int(table.valid.sum())} of the unused candidates"
        )

    if size + len(pending) > 1:
        boost = _boost(model, pool[table.valid], told + len(pending) + size) / information.weight
        if boost > 1:
            information.weight *= boost
            table = information.table(pool)

    plan = _Plan(information, pool, table, pending, repeats)
    for _ in range(size):
        plan.counts[plan.values().argmax()] += 1
    plan.exchange()
    if isinstance(space, Box):
        plan.climb(space)
        plan.exchange()
        plan.climb(space)
    designs = plan.pool.repeat_interleave(plan.counts.long(), 0)
    return designs[information(designs).argsort(descending=True, stable=True)]


def _boost(model: Model, pool: Tensor, readings: int) -> float:
    """How many times each reading must count for the study to outweigh the prior.

    Readings too weak for that are all worth most at one design, from which the parameters cannot be
    told apart. So they are planned as the start of a study that is large enough.
    """
    slopes = Information(model, model.prior).table(pool).slopes
    p, strongest = slopes.shape[-1], float(slopes.square().sum((2, 3)).mean(1).max())
    return ENOUGH * p / max(strongest * readings, 1e-30) if 1 < p <= readings else 0.0


class _Plan:
    """How many times each design of a pool is in the batch."""

    def __init__(
        self, information: Information, pool: Tensor, table: Table, pending: Tensor, repeats: bool
    ) -> None:
        self.information, self.pool, self.table, self.repeats = information, pool, table, repeats
        self.counts = pool.new_zeros(len(pool))
        self.pending, self.pending_counts = table.rows(slice(0)), pool.new_zeros(0)
        if len(pending):
            pending, counts = pending.unique(dim=0, return_counts=True)
            self.pending, self.pending_counts = information.table(pending), counts.double()

    def _beside(self, new: Table, old: Table, counts: Tensor) -> Tensor:
        old, counts = Table.join(self.pending, old), torch.cat([self.pending_counts, counts])
        return self.information.values(new, old, counts)

    def values(self) -> Tensor:
        """The batch's information with one more of each design."""
        used = self.counts > 0
        values = self._beside(self.table, self.table.rows(used), self.counts[used])
        return values if self.repeats else values.where(~used, -math.inf)

    def exchange(self) -> None:
        for _ in range(12):
            changed = False
            for old in self.counts.nonzero()[:, 0].tolist():
                self.counts[old] -= 1
                values = self.values()
                better = (
                    values.max()
                    > values[old] + 1e-4 * (values[old] / self.counts.sum().clamp_min(1)).abs()
                )
                self.counts[values.argmax() if better else old] += 1
                changed |= bool(better)
            if not changed:
                return

    def climb(self, box: Box) -> None:
        """Move the distinct designs in turn, and add their new places to the pool."""
        used = self.counts > 0
        designs, counts, current = self.pool[used], self.counts[used], self.table.rows(used)

        def judge(trials: Tensor, favour: Tensor | float) -> Tensor:
            nonlocal current
            k = trials.shape[1]
            values: list[Tensor] = []
            for block in trials.split(max(1, 512 // k)):
                table = self.information.table(block.flatten(0, 1))
                for start in range(0, len(block) * k, k):
                    i, own = len(values), table.rows(slice(start, start + k))
                    others = counts * (torch.arange(len(counts)) != i)
                    value = self._beside(copies(own, float(counts[i])), current, others)
                    values.append(value * (1 + favour))
                    kept = own.rows(values[i].argmax()[None])
                    before, after = current.rows(slice(i)), current.rows(slice(i + 1, None))
                    current = Table.join(before, kept, after)
            return torch.stack(values)

        designs, _, _ = climb(
            judge, designs, first_strides(designs, self.pool, box), box, rounds(box)
        )
        designs = tidy(judge, designs, box)
        self.pool, self.table = torch.cat([designs, self.pool]), Table.join(current, self.table)
        self.counts = torch.cat([counts, torch.zeros_like(self.counts)])
