"""The information in a design, or in a whole batch of them, about θ.

The EIG is the mean of −log m, where m is the share of the belief that is consistent with the
outcomes. Some draws of θ, the `anchors`, are taken as the truth in turn, and for each of them m is
estimated in two ways.

- From pairs (compare Kolchinsky and Tracey, 2017): count the draws whose outcomes would look like
  the anchor's. A pair counts exp(−D), where D is the Rényi divergence of order ½, which adds up
  over designs. This allows for separate modes and jumps, but cannot count below one draw.
- By Laplace's approximation: m = det(I + Σ F)^(−½), with Σ the belief's covariance and F the Fisher
  information at the anchor, from finite differences. This is local, but has no upper bound.

The count is used while it is well above `MIN_COUNT`, and Laplace's m below that, so that a vague
prior or precise measurements do not flatten the criterion. The criterion is a deterministic
function of ξ, and needs no gradients.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gboed_core.beliefs import Belief, Particles
from gboed_core.beyond.moments import Moments, median, moments
from gboed_core.eig import EIG
from gboed_core.losses import Loss, NegativeLogLikelihood
from gboed_core.models import Model
from gboed_core.numerics import exp
from gboed_core.randomness import Random

ANCHORS, POINTS, MIN_COUNT = 64, 256, 8.0
MAX_DIVERGENCE = 30.0
"""Beyond this divergence, two values of θ count as fully distinguished."""

Focus = Callable[[Tensor], Tensor]
"""From θ (..., p) to the quantities that matter (..., k)."""


class DesignTerms(NamedTuple):
    """What each of D designs adds to the information, with designs along the first axis.

    `affinity` (D, A, n) is exp(−D) for each anchor and point. `slopes` (D, A, r, p) are rows G with
    GᵀG the Fisher information, in units of the belief's spread. A design is not `valid` where the
    model gives NaN, or no noise.
    """

    affinity: Tensor
    slopes: Tensor
    valid: Tensor

    def rows(self, index: Tensor | slice) -> DesignTerms:
        return DesignTerms(*(field[index] for field in self))

    @staticmethod
    def join(*parts: DesignTerms) -> DesignTerms:
        affinity, slopes, valid = zip(*parts, strict=True)
        r = max(each.shape[2] for each in slopes)
        padded = [torch.nn.functional.pad(x, (0, 0, 0, r - x.shape[2])) for x in slopes]
        return DesignTerms(torch.cat(affinity), torch.cat(padded), torch.cat(valid))


class Information:
    """Each observation counts `weight` times. With a `focus`, the rest of θ is a nuisance.

    The information in the focus is that in θ less that in the nuisance. A difference would magnify
    the count's error, so both are Laplace's, over more anchors and with longer differences.
    """

    def __init__(
        self, model: Model, belief: Belief, weight: float = 1.0, focus: Focus | None = None
    ) -> None:
        self.model, self.weight = model, weight
        points, root = _representatives(belief)
        self.anchors, self.step = (POINTS, 0.2) if focus else (ANCHORS, 0.02)
        self.anchors, self.size = min(self.anchors, len(points)), len(points)
        anchors = points[: self.anchors]
        shifted = anchors[:, None] + self.step * root.mT
        self.theta = torch.cat([points, shifted.flatten(0, 1)])
        self.distinct = (anchors[:, None] != points).any(-1).float()
        self.nuisance = None
        if focus:
            slopes = (focus(shifted) - focus(anchors)[:, None]).nan_to_num(0, 0, 0).mT
            slopes = torch.nn.functional.normalize(slopes, dim=-1, eps=1e-300)
            _, sizes, axes = torch.linalg.svd(slopes)
            self.nuisance = axes[:, int((sizes > 1e-7).sum(1).median()) :].mT

    @torch.no_grad()
    def terms(self, designs: Tensor) -> DesignTerms:
        blocks = designs.double().split(max(1, 2**19 // len(self.theta)))
        return DesignTerms.join(
            *(self._terms(moments(self.model.outcome(self.theta, x))) for x in blocks)
        )

    def _terms(self, found: Moments) -> DesignTerms:
        a, n = self.anchors, self.size
        centre, sd, valid = found.centre, found.sd, found.valid()
        if not valid.all():  # A point at which the model overflows takes the median outcome.
            centre, sd = (x.where(valid[..., None], math.nan) for x in (centre, sd))
        medians = [median(x[:, :a], 1) for x in (centre, sd)]
        centre = ((centre - medians[0]) / medians[1]).nan_to_num(0).clamp(-1e15, 1e15)
        sd = (sd / medians[1]).nan_to_num(1)
        varies = bool((sd != 1).any())

        def changes(x: Tensor) -> Tensor:
            return (x[:, n:].unflatten(1, (a, -1)) - x[:, :a, None]).mT

        slopes = changes(centre) / sd[:, :a, :, None]
        if varies and found.kind == "continuous":
            slopes = torch.cat([slopes, math.sqrt(2) * changes(sd.log())], 2)
        usable = valid[:, :a] & valid[:, n:].unflatten(1, (a, -1)).all(2)
        slopes = slopes.clamp(-1e30, 1e30) * usable[..., None, None]
        slopes = slopes * (math.sqrt(self.weight) / self.step)
        if slopes.shape[2] > slopes.shape[3]:
            slopes = torch.linalg.qr(slopes, mode="r").R
        affinity = self.distinct.new_empty(len(centre), a if self.nuisance is None else 0, n)
        if self.nuisance is None:
            for rows in (slice(i, i + 8) for i in range(0, len(centre), 8)):
                spread = sd[rows, :n].float().clamp(1e-9, 1e9) if varies else None
                divergence = _divergence(centre[rows, :n].float(), spread, a, found.kind)
                divergence = divergence.mul_(-self.weight / math.log(2)).clamp_min_(
                    -MAX_DIVERGENCE / math.log(2)
                )
                torch.exp2(divergence, out=affinity[rows])
        return DesignTerms(affinity, slopes, valid[:, :n].double().mean(1) > 0.95)

    def values(
        self, new: DesignTerms, old: DesignTerms | None = None, counts: Tensor | None = None
    ) -> Tensor:
        """The information in each `new` design, together with `counts` of each `old` one: (D,)."""
        rows, consistent = new.slopes[:0], self.distinct
        if old is not None and counts is not None:
            rows = old.slopes * counts.sqrt()[:, None, None, None]
        laplace = _half_log_det(rows, new.slopes)
        if self.nuisance is not None:
            lost = _half_log_det(rows @ self.nuisance, new.slopes @ self.nuisance)
            return _mean(laplace - lost).where(new.valid, -math.inf)
        if old is not None and counts is not None:
            logs = torch.tensordot(counts.float(), old.affinity.log(), 1)
            consistent = consistent * exp(logs.clamp_min(-50)) * (logs > -50)
        count = (new.affinity.movedim(0, 1) @ consistent[..., None])[..., 0].double()
        everything = self.distinct.sum(1, keepdim=True).double().clamp_min(1)
        before = _log_consistent(everything, everything.log())
        gain = before - _log_consistent(count, everything.log() - laplace)
        return _mean(gain).where(new.valid, -math.inf)

    def __call__(self, designs: Tensor) -> Tensor:
        """The information in each design alone. It is −∞ where the model fails."""
        return torch.cat([self.values(self.terms(block)) for block in designs.split(512)])


def replicated(terms: DesignTerms, count: float) -> DesignTerms:
    """Each design, measured `count` times."""
    if count == 1:
        return terms
    affinity = exp((count * terms.affinity.log()).clamp_min(-MAX_DIVERGENCE))
    return DesignTerms(affinity, terms.slopes * math.sqrt(count), terms.valid)


def rate(loss: Loss) -> float:
    """What an observation counts for in `Information`: ω under a power likelihood, and else 1."""
    return loss.omega if isinstance(loss, NegativeLogLikelihood) else 1.0


@dataclass(frozen=True)
class Pairwise:
    """`Information` as an estimator. It is that in an inlier, so no robust loss enters."""

    def __call__(
        self, model: Model, loss: Loss, belief: Belief, designs: Tensor, step: int, rng: Random
    ) -> EIG:
        value = Information(model, belief, rate(loss))(designs)
        return EIG(value, torch.zeros_like(value), torch.full_like(value, POINTS))


def _representatives(belief: Belief) -> tuple[Tensor, Tensor]:
    """Points of the belief with the anchors first, and a square root of its bulk's covariance."""
    theta = belief.points(4096).double()
    offsets = (theta - theta[:: 1 + len(theta) // 256].median(0).values).abs()
    bulk = theta[(offsets <= 30 * offsets[:: 1 + len(theta) // 256].median(0).values).all(1)]
    mean, root = _mean_and_root(bulk if 2 * len(bulk) > len(theta) else theta)
    if isinstance(belief, Particles):
        points = theta[torch.linspace(0, len(theta) - 1, min(POINTS, len(theta))).long()]
        return torch.cat([points[k :: POINTS // ANCHORS] for k in range(POINTS // ANCHORS)]), root
    parts = [theta[:ANCHORS], theta[ANCHORS:POINTS]]
    if len(bulk) == len(theta) and 4 * len(mean) <= ANCHORS:
        # A chance correlation in so few draws would favour one side of a symmetric problem.
        for k, (centre, own) in enumerate(map(_mean_and_root, parts)):
            white = torch.linalg.solve_triangular(own, (parts[k] - centre).mT, upper=False)
            parts[k] = (root @ white).mT + mean
    return torch.cat(parts), root


def _mean_and_root(theta: Tensor) -> tuple[Tensor, Tensor]:
    mean, p = theta.mean(0), theta.shape[1]
    rows = torch.cat([(theta - mean) / math.sqrt(len(theta)), theta.new_zeros(p, p)])
    root = torch.linalg.qr(rows, mode="r").R.mT
    return mean, root * torch.where(root.diagonal() < 0, -1, 1)


def _divergence(centre: Tensor, sd: Tensor | None, anchors: int, kind: str) -> Tensor:
    """D between each of the first `anchors` points and each point: (D, n, E) → (D, A, n)."""
    total = None
    for e in range(centre.shape[2]):
        x = centre[..., e].contiguous() / 2
        term = (x[:, :anchors, None] - x[:, None]).square_()
        if sd is not None:
            s = sd[..., e].contiguous()
            half = s * s / 2
            variance = half[:, :anchors, None] + half[:, None]
            term /= variance
            if kind == "continuous":
                term += variance.div_(s[:, :anchors, None]).div_(s[:, None]).log_()
        total = term if total is None else total.add_(term)
    assert total is not None
    return -2 * (-total.clamp_max(2) / 2).log1p() if kind == "category" else total


def _half_log_det(old: Tensor, new: Tensor) -> Tensor:
    """½ log det(I + Σ_old GᵀG + GᵀG) for each new G: (A, D). By QR, to keep small terms."""
    _, a, r, p = new.shape
    rows, total = new.permute(1, 3, 2, 0).flatten(2), new.new_zeros(a, 1)
    if len(old) and p:
        eye = torch.eye(p, dtype=new.dtype)
        stacked = torch.cat([old.movedim(0, 1).flatten(1, 2), eye.expand(a, p, p)], 1)
        root = torch.linalg.qr(stacked, mode="r").R
        total = root.diagonal(dim1=1, dim2=2).abs().log().sum(1, keepdim=True)
        rows = torch.linalg.solve_triangular(root, eye, upper=True).mT @ rows
    rows = rows.contiguous().unflatten(2, (r, len(new)))
    for left in reversed(range(r)):  # One rank-one update at a time.
        first, rows = rows[:, :, :1], rows[:, :, 1:]
        length = (first * first).sum(1, keepdim=True)
        total = total + length[:, 0, 0].log1p() / 2
        if left:
            overlap = (first * rows).sum(1, keepdim=True)
            rows = rows - first * (overlap / (1 + length + (1 + length).sqrt()))
    return total


def _mean(gains: Tensor) -> Tensor:
    """Over the anchors, with the largest sixteenth cut down to the next.

    A search would otherwise find the design that suits one anchor, such as on top of its source.
    """
    return gains.minimum(gains.topk(1 + len(gains) // 16, 0).values[-1]).mean(0)


def _log_consistent(count: Tensor, log_laplace: Tensor) -> Tensor:
    """The log of the number of points consistent with the outcomes, from its two estimates."""
    capped = log_laplace - (exp(log_laplace) / MIN_COUNT).log1p()
    both = torch.logaddexp(3 * count.log(), capped + 2 * math.log(MIN_COUNT))
    return both - (count * count + MIN_COUNT**2).log()
