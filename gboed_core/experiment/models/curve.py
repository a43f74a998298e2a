"""A model from a plain Python function, as `scipy.optimize.curve_fit` and lmfit take it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, LogNormal, Normal, constraints

from gboed_core import checks
from gboed_core.beliefs import Belief
from gboed_core.experiment.models.arguments import Bound
from gboed_core.experiment.models.domain import Curves
from gboed_core.experiment.models.marginals import Marginals, checked
from gboed_core.io import labels
from gboed_core.models import Model
from gboed_core.randomness import Random
from gboed_core.spaces import Box, Candidates, Space


class CurveModel(Model):
    """y ~ N(function(design, parameters), noise²), with independent priors.

        CurveModel(
            lambda t, a, k: a * np.exp(-k * t),
            prior={"a": stats.lognorm(0.5), "k": stats.lognorm(0.5, scale=0.3)},
            designs=Box(0.1, 10),
            noise=0.03,
        )

    `function` takes the designs, as an array or one at a time, and then the parameters, which are
    matched by name. It may use NumPy, SciPy, `math` and `if`. The priors are SciPy's or torch's.
    `designs` is a `Box`, `Candidates`, or a list of candidates. `noise` is the sd of a measurement.
    With None, or with a prior, it is learned as one more parameter, named "noise".

    How to call the function is found by trial. With `pointwise` it only ever gets one design and
    one value of the parameters. `progress=False` hides the bar that a slow function shows.

    A `slow` function, such as an ODE solve, is evaluated outside the prior's range only where the
    data lead. By default a function is taken to be slow unless it `broadcasts`.
    """

    derived = ("_curves", "_prior", "_warned")
    """Attributes that follow from the others, and so are no part of a stored run's key."""

    def __init__(
        self,
        function: Callable[..., object],
        prior: Mapping[str, object],
        designs: object,
        noise: object = None,
        *,
        pointwise: bool = False,
        slow: bool | None = None,
        progress: bool = True,
    ) -> None:
        if not isinstance(prior, Mapping) or not all(isinstance(name, str) for name in prior):
            raise TypeError(f"prior must be a dict from names to distributions, not {prior!r}")
        if not prior:
            raise ValueError("the model has no parameters: give at least one a prior")
        checks.one_of("pointwise", pointwise, True, False)
        checks.one_of("slow", slow, True, False, None)
        checks.one_of("progress", progress, True, False)
        self._noise = None if noise is None else _checked_noise(noise)
        if "noise" in prior and not isinstance(self._noise, float):
            raise ValueError("'noise' is the name of the learned sd: rename that parameter")
        space = designs if isinstance(designs, Space) else Candidates(designs)
        labels.warn_of_range("designs", designs)
        bound = Bound(function, list(prior), space)
        self._given = function, dict(prior), pointwise
        self._space = _named(space, bound.variables)
        named = {name: checked(name, each) for name, each in prior.items()}
        self._curves = Curves(bound, Marginals(named), self._space, pointwise, bool(slow), progress)
        self._slow = not self._curves.broadcasts if slow is None else bool(slow)
        if not isinstance(self._noise, float):
            named["noise"] = self._noise or _vague_noise_prior(
                self._curves.examples, self._at_values(named)
            )
        self._prior, self._warned = _Prior(Marginals(named), self._curves), False
        self._warn_of_dependence(self._prior.points(256), self._curves.convention.error)

    @property
    def prior(self) -> Belief:
        return self._prior

    @property
    def space(self) -> Space:
        return self._space

    @property
    def broadcasts(self) -> bool:
        """Whether the function is called on many values of the parameters at once."""
        return self._curves.broadcasts

    @property
    def slow(self) -> bool:
        """Whether the sampler keeps to the prior's range until the data lead it further."""
        return self._slow

    def outcome(self, theta: Tensor, designs: Tensor) -> Normal:
        own, xi = (
            theta.detach().double()[..., : self._curves.size],
            designs.detach().double().numpy(),
        )
        lead = np.broadcast_shapes(own.shape[:-2], xi.shape[:-2])
        n, (m, dim) = own.shape[-2], xi.shape[-2:]
        xi = np.broadcast_to(xi, (*lead, m, dim))
        if own.shape[:-2].numel() == 1:  # Each call of the function then serves every design.
            found = [self._curves(own.reshape(n, -1), xi.reshape(-1, dim))]
        else:
            found = [self._curves(own.expand(*lead, n, -1)[i], xi[i]) for i in np.ndindex(lead)]
        curves, moved = zip(*found, strict=True)
        self._warn_of_dependence(theta, max(self._curves.convention.error, *moved))
        mean = np.ascontiguousarray([each.T for each in curves])
        loc = torch.from_numpy(mean).reshape(*lead, m, n).to(theta.dtype)
        return Normal(loc, self._sd(theta), validate_args=False)

    def parameters(self, theta: Tensor) -> dict[str, Tensor]:
        return {name: x.to(theta.dtype) for name, x in self._prior.given.values(theta).items()}

    def _sd(self, theta: Tensor) -> Tensor:
        if isinstance(self._noise, float):
            return theta.new_tensor(self._noise)
        return self.parameters(theta)["noise"].unsqueeze(-2)

    def _at_values(self, priors: dict[str, Any]) -> np.ndarray:
        """Curves at the designs on a line that equal a parameter, where a narrow peak may lie."""
        given, box = Marginals(priors), self._space
        if not (isinstance(box, Box) and box.dim == 1):
            return np.zeros((1, 0))
        theta = given.sample(32, Random("trial"))
        places = torch.cat([x.median(0).values.flatten() for x in given.values(theta).values()])
        places = places[(places > box.low) & (places < box.high)].unique()
        return self._curves(theta, places[:, None].numpy())[0] if len(places) else np.zeros((1, 0))

    def _warn_of_dependence(self, theta: Tensor, moved: float) -> None:
        """A solver's error is harmless below the noise. A few θ say too little of a learned one."""
        if self._warned or not moved or theta.shape[-2] < 32:
            return
        if moved > (sd := float(self._sd(theta).median())) / 2:
            warnings.warn(
                f"the function's value at a design moves by {moved:.2g} when the other designs "
                f"change, and the noise is {sd:.2g}, so fits and designs may be wrong. Make it "
                "depend on that design alone. If it uses a solver, lower that solver's tolerance",
                stacklevel=3,
            )
            self._warned = True


class _Prior(Belief):
    """The given priors, without the θ at which the function has no curve.

    The density ignores that cut: the likelihood is zero there, and elsewhere it is a constant.
    """

    def __init__(self, given: Marginals, curves: Curves) -> None:
        self.given, self._curves, self._warned = given, curves, False
        self._points: dict[int, np.ndarray] = {}

    def log_prob(self, theta: Tensor) -> Tensor:
        return self.given.log_prob(theta)

    def sample(self, n: int, rng: Random) -> Tensor:
        seeds = rng.integers(2**31, 1).flatten().tolist()
        draws = torch.stack([self._sample(n, Random(seed)) for seed in seeds])
        return draws.reshape(*rng.batch_shape, n, -1).to(rng.dtype)

    def points(self, n: int) -> Tensor:
        """They are kept, since each costs a call of the function."""
        if n not in self._points:
            self._points[n] = super().points(n).numpy()
        return torch.tensor(self._points[n])

    def _sample(self, n: int, rng: Random) -> Tensor:
        theta, undefined = torch.empty(n, self.given.size, dtype=torch.float64), np.arange(n)
        own = theta[:, : self._curves.size]
        for _ in range(50):
            theta[undefined] = self.given.sample(len(undefined), rng)
            undefined = undefined[~self._curves.defined(own[undefined])]
            if not len(undefined):
                return theta
            reason, cause = self._curves.failure(own[undefined[0]])
            if not self._warned:
                warnings.warn(
                    "the function fails at some draws from the prior, and such values are ruled "
                    f"out. {reason}",
                    stacklevel=2,
                )
                self._warned = True
        raise ValueError(f"the function now fails at most of the prior. {reason}") from cause


def _checked_noise(noise: Any) -> float | Distribution:
    """The sd, or its prior."""
    if hasattr(noise, "support"):
        prior = checked("noise", noise)
        positive = (constraints.positive, constraints.nonnegative)
        low = 0.0 if prior.support in positive else getattr(prior.support, "lower_bound", -1.0)
        if prior.batch_shape or prior.event_shape or not low >= 0:
            raise ValueError("the prior of the noise must be for one number that is above zero")
        return prior
    if callable(noise) or np.ndim(noise):
        raise TypeError(
            "noise must be one sd for all designs, a prior for it, or None. For noise that varies, "
            "use gb.CustomModel"
        )
    sd = noise.item() if hasattr(noise, "item") else noise
    checks.positive("noise", sd)
    return float(sd)


def _vague_noise_prior(curves: np.ndarray, peaks: np.ndarray) -> LogNormal:
    """A prior for the noise, in the outcome's own unit: far below the spread of the curves.

    Beside a narrow peak most values are all but zero, over many decades. So the spread is at least
    the most common size of a difference, and the typical height at each design of `peaks`.
    The median is a whole power of ten, so that a saved experiment does not hang on the draws.
    """
    middle = np.median(curves)
    deviations, spreads = abs(curves - middle), [*np.nanmedian(abs(peaks - middle), 0)]
    pairs = abs(curves - np.roll(curves, (1, curves.shape[1] // 3), (0, 1)))
    sizes = np.sort(np.log10(pairs[pairs > 0]))
    alike = np.searchsorted(sizes, sizes + 1) - np.arange(len(sizes))
    if alike.max(initial=0) >= 8:
        spreads += (
            10 ** sizes[alike.argmax() + alike.max() // 2],
            np.quantile(deviations[deviations > 0], 0.75),
        )
    elif max(spreads, default=0) <= deviations.max():
        raise ValueError(
            "the function is constant at nearly every design, so it gives the noise no scale: "
            "give noise= a number or a prior"
        )
    power = round(math.log10(max(spreads) / 20))
    return LogNormal(*torch.tensor([power * math.log(10), 2.0], dtype=torch.float64))


def _named(space: Space, variables: list[str]) -> Space:
    """Where the function names several design variables, tables are matched to those names."""
    if space.names or len(variables) == 1:
        return space
    if isinstance(space, Box):
        return Box(*(dict(zip(variables, end, strict=True)) for end in (space.low, space.high)))
    return Candidates(dict(zip(variables, space.designs.T, strict=True)))
