"""A batch of designs, chosen for their joint information.

Designs are added one by one from a screened pool. Then each is exchanged for a better one while
there is any (Fedorov, 1972), and in a box a pattern search refines each distinct design, together
with its replicates.
"""

import math

import torch
from torch import Tensor

from gboed_core._support import progress
from gboed_core.beliefs import Belief
from gboed_core.beyond.design import pattern_search
from gboed_core.beyond.design.starting_points import diverse_subset, screen
from gboed_core.beyond.estimators.information import DesignTerms, Information, replicated
from gboed_core.models import Model
from gboed_core.randomness import Random
from gboed_core.spaces import Box, Space

MIN_INFORMATION = 50.0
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
            pool = diverse_subset(model, belief, pool, most, 1 if repeats else most // 2)
    terms = information.terms(pool)
    pattern_search.usable(pool, information.values(terms))
    if not repeats and terms.valid.sum() < size:
        raise ValueError(
            f"asked for {size}, but the model gives NaN, infinity or a noise of zero at all but "
            f"{int(terms.valid.sum())} of the unused candidates"
        )

    if size + len(pending) > 1:
        needed = _weight_needed(model, pool[terms.valid], told + len(pending) + size)
        factor = needed / information.weight
        if factor > 1:
            information.weight *= factor
            terms = information.terms(pool)

    plan = _Plan(information, pool, terms, pending, repeats)
    for k in range(size):
        progress.report(f"design {k + 1} of {size}")
        plan.counts[plan.values().argmax()] += 1
    plan.exchange()
    if isinstance(space, Box):
        plan.refine(space)
        plan.exchange()
        plan.refine(space)
    designs = plan.pool.repeat_interleave(plan.counts.long(), 0)
    return designs[information(designs).argsort(descending=True, stable=True)]


def _weight_needed(model: Model, pool: Tensor, observations: int) -> float:
    """How many times each observation must count for the study to outweigh the prior.

    Observations too weak for that are all worth most at one design, from which the parameters
    cannot be told apart. So they are planned as the start of a study that is large enough.
    """
    slopes = Information(model, model.prior).terms(pool).slopes
    p, strongest = slopes.shape[-1], float(slopes.square().sum((2, 3)).mean(1).max())
    if not 1 < p <= observations:
        return 0.0
    return MIN_INFORMATION * p / max(strongest * observations, 1e-30)


class _Plan:
    """How many times each design of a pool is in the batch."""

    def __init__(
        self,
        information: Information,
        pool: Tensor,
        terms: DesignTerms,
        pending: Tensor,
        repeats: bool,
    ) -> None:
        self.information, self.pool, self.terms, self.repeats = information, pool, terms, repeats
        self.counts = pool.new_zeros(len(pool))
        self.pending, self.pending_counts = terms.rows(slice(0)), pool.new_zeros(0)
        if len(pending):
            pending, counts = pending.unique(dim=0, return_counts=True)
            self.pending, self.pending_counts = information.terms(pending), counts.double()

    def _beside(self, new: DesignTerms, old: DesignTerms, counts: Tensor) -> Tensor:
        old, counts = DesignTerms.join(self.pending, old), torch.cat([self.pending_counts, counts])
        return self.information.values(new, old, counts)

    def values(self) -> Tensor:
        """The batch's information with one more of each design."""
        used = self.counts > 0
        values = self._beside(self.terms, self.terms.rows(used), self.counts[used])
        return values if self.repeats else values.where(~used, -math.inf)

    def exchange(self) -> None:
        for k in range(12):
            progress.report(f"exchanging, pass {k + 1}")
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

    def refine(self, box: Box) -> None:
        """Move the distinct designs in turn, and add their new places to the pool."""
        used = self.counts > 0
        designs, counts, current = self.pool[used], self.counts[used], self.terms.rows(used)

        def objective(trials: Tensor, bonus: Tensor | float) -> Tensor:
            nonlocal current
            k = trials.shape[1]
            values: list[Tensor] = []
            for block in trials.split(max(1, 512 // k)):
                terms = self.information.terms(block.flatten(0, 1))
                for start in range(0, len(block) * k, k):
                    i, own = len(values), terms.rows(slice(start, start + k))
                    others = counts * (torch.arange(len(counts)) != i)
                    value = self._beside(replicated(own, float(counts[i])), current, others)
                    values.append(value * (1 + bonus))
                    kept = own.rows(values[i].argmax()[None])
                    before, after = current.rows(slice(i)), current.rows(slice(i + 1, None))
                    current = DesignTerms.join(before, kept, after)
            return torch.stack(values)

        step_sizes = pattern_search.initial_step_sizes(designs, self.pool, box)
        rounds = pattern_search.rounds(box)
        designs, _, _ = pattern_search.refine(objective, designs, step_sizes, box, rounds)
        designs = pattern_search.round_designs(objective, designs, box)
        self.pool = torch.cat([designs, self.pool])
        self.terms = DesignTerms.join(current, self.terms)
        self.counts = torch.cat([counts, torch.zeros_like(self.counts)])
