"""An outcome seen as Gaussian: its centre and spread, on a scale where that approximates it well.

The approximation is exact for Gaussian and log-normal outcomes. For the families of generalised
linear models (Bernoulli, binomial, Poisson, gamma) it has the exact Fisher information.
"""

from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch import distributions as dist
from torch.distributions import Distribution, constraints


class Moments(NamedTuple):
    """`centre` and `sd` have shape (*batch, E), for E independent coordinates.

    The sd of a "count" follows its mean, and tells nothing more. A "category" has a coordinate
    2√p for each of its probabilities, with sd 1.
    """

    centre: Tensor
    sd: Tensor
    kind: Literal["continuous", "count", "category"] = "continuous"

    def valid(self) -> Tensor:
        """Where the outcome is finite and has some noise: (*batch,)."""
        return ((self.centre + self.sd).isfinite() & (self.sd > 0)).all(-1)


def base(outcome: Distribution) -> Distribution:
    """The distribution of each coordinate, if they are independent."""
    return base(outcome.base_dist) if isinstance(outcome, dist.Independent) else outcome


def moments(outcome: Distribution) -> Moments:
    """Of an outcome with batch shape (..., n). Raises NotImplementedError if torch knows none."""
    one = base(outcome)
    if isinstance(one, dist.MultivariateNormal):  # Take out the median correlation over θ.
        whitening = torch.linalg.inv(median(one.scale_tril, -3))
        centre, sd = (
            (whitening @ one.loc[..., None])[..., 0],
            (whitening @ one.scale_tril).norm(dim=-1),
        )
        found = Moments(centre, sd)
    elif isinstance(one, dist.Bernoulli | dist.Categorical | dist.OneHotCategorical):
        p = one.probs
        roots = 2 * (torch.stack([p, 1 - p], -1) if isinstance(one, dist.Bernoulli) else p).sqrt()
        found = Moments(roots, torch.ones_like(roots), "category" if one is outcome else "count")
    elif isinstance(one, dist.Multinomial):
        found = Moments(2 * one.mean.sqrt(), torch.ones_like(one.mean), "count")
    else:
        found = Moments(*scalar(one), "count" if is_discrete(one) else "continuous")
    centre, sd = (x.reshape(*outcome.batch_shape, -1) for x in torch.broadcast_tensors(*found[:2]))
    return Moments(centre, sd, found.kind)


def scalar(one: Distribution) -> tuple[Tensor, Tensor]:
    """The centre and sd of a scalar outcome, on the scale of `to_line`."""
    if one.event_shape:
        raise NotImplementedError(f"the coordinates of a {type(one).__name__} are dependent")
    if isinstance(one, dist.Normal | dist.LogNormal | dist.StudentT | dist.Cauchy):
        return one.loc, one.scale
    if is_discrete(one):
        return one.mean, one.variance.clamp_min(1e-24).sqrt()
    centre, log_slope = to_line(one, one.mean)
    return centre, one.stddev * log_slope.exp()


def to_line(one: Distribution, y: Tensor) -> tuple[Tensor, Tensor]:
    """The log of a positive y, the logit of a share, or else y; and the log of that map's slope."""
    if one.support in (constraints.positive, constraints.nonnegative):
        log = y.clamp_min(torch.finfo(y.dtype).tiny).log()
        return log, -log
    if one.support is constraints.unit_interval:
        return y.logit(), -(y * (1 - y)).log()
    return y, torch.zeros_like(y)


def is_discrete(outcome: Distribution) -> bool:
    return outcome.support is not None and outcome.support.is_discrete


def has_moments(outcome: Distribution) -> bool:
    try:
        found = moments(outcome)
    except NotImplementedError:
        return False
    return bool((found.centre + found.sd).isfinite().any())


def median(x: Tensor, axis: int) -> Tensor:
    """Without NaN, keeping the axis. Torch's own reads wrong values along a broadcast axis."""
    return x.contiguous().nanmedian(axis, keepdim=True).values
