"""A distribution of `scipy.stats` as one of torch's, so that both kinds of prior take one path."""

from typing import Any

import numpy as np
import torch
from torch import Size, Tensor
from torch.distributions import Distribution, MultivariateNormal, constraints

from gboed_core.experiment.models import priors
from gboed_core.experiment.models.calls import quietly


def as_torch(name: str, prior: Any) -> Distribution:
    """A prior of torch's, a frozen one such as `stats.norm(0, 1)`, or one like `stats.Normal()`."""
    family = {kind.__name__ for x in (prior, getattr(prior, "dist", 0)) for kind in type(x).__mro__}
    if "VonMises" in family or _name(prior) == "vonmises":
        raise ValueError(
            f"the prior of {name!r} repeats along the whole real line: use stats.vonmises_line"
        )
    if isinstance(prior, Distribution) and priors.fixed_value(prior) is None:
        return prior
    if family & {"rv_discrete", "DiscreteDistribution"}:
        raise ValueError(f"{name!r} has a discrete prior, and parameters must be continuous")
    if "multivariate_normal_frozen" in family:
        return MultivariateNormal(torch.tensor(prior.mean), torch.tensor(prior.cov))
    if not (hasattr(prior, "logpdf") and hasattr(prior, "support")):
        raise TypeError(
            f"the prior of {name!r} must be a distribution of one variable from scipy.stats, such "
            f"as stats.norm(mean, sd) or stats.uniform(low, width), or one of torch's, not "
            f"{prior!r}. To hold a parameter fixed, give it a default in the function instead"
        )
    try:
        low, high = np.broadcast_arrays(*(np.array(end, float) for end in prior.support()))
    except TypeError:
        raise TypeError(
            f"the prior of {name!r} is a family of distributions: call it with its arguments, "
            "as in stats.lognorm(0.5)"
        ) from None
    if not (low < high).all():
        raise ValueError(
            f"the prior of {name!r} has invalid arguments, such as a scale of 0 or less"
        )
    if any(np.isfinite(end).any() != np.isfinite(end).all() for end in (low, high)):
        raise ValueError(f"the prior of {name!r} bounds some coordinates only: name them apart")
    return _SciPy(prior, low, high)


def _name(prior: Any) -> str:
    return getattr(getattr(prior, "dist", prior), "name", "")


class _SciPy(Distribution):
    """Draws follow torch's generator, and leave NumPy's alone. There are no gradients."""

    def __init__(self, prior: Any, low: np.ndarray, high: np.ndarray) -> None:
        self._prior, self._low, self._high = prior, low, high
        super().__init__(Size(low.shape), validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        low, high = torch.tensor(self._low), torch.tensor(self._high)
        if low.isfinite().all():
            bounded = high.isfinite().all()
            return constraints.interval(low, high) if bounded else constraints.greater_than(low)
        return constraints.less_than(high) if high.isfinite().all() else constraints.real

    def sample(self, sample_shape: Any = ()) -> Tensor:
        generator, shape = np.random.default_rng(int(torch.randint(2**62, ()))), tuple(sample_shape)
        with np.errstate(all="ignore"):
            if _name(self._prior) in ("vonmises_line", "wrapcauchy"):
                # Their own draws wrap around a circle, and their densities do not.
                draws = self._prior.ppf(generator.random(shape + self._low.shape))
            elif hasattr(self._prior, "rvs"):
                draws = self._prior.rvs(size=shape + self._low.shape, random_state=generator)
            else:
                draws = self._prior.sample(shape, rng=generator)
        # A draw that rounds onto an end of the support would have no place on the real line.
        low = np.nextafter(self._low + 1e-300, np.inf).clip(-1e300, None)
        high = np.nextafter(self._high - 1e-300, -np.inf).clip(None, 1e300)
        return torch.tensor(np.clip(draws, low, high), dtype=torch.float64)

    def log_prob(self, value: Tensor) -> Tensor:
        with quietly():
            return torch.tensor(self._prior.logpdf(value.detach().numpy()), dtype=torch.float64)
