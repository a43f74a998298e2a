"""A model from a plain Python function, as `scipy.optimize.curve_fit` and lmfit take it."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal

from gboed_core import checks
from gboed_core.beliefs import Belief
from gboed_core.beyond.smc.noise import NoiseForm
from gboed_core.experiment import unchanged
from gboed_core.experiment.models import noise as noises
from gboed_core.experiment.models.arguments import Bound
from gboed_core.experiment.models.domain import Curves
from gboed_core.experiment.models.marginals import Marginals, checked
from gboed_core.io import labels
from gboed_core.models import Model
from gboed_core.randomness import Random
from gboed_core.spaces import Box, Candidates, Space


class CurveModel(Model):
    """A curve written in NumPy or SciPy, with Gaussian noise and independent priors.

    The outcome is y ~ N(function(design, parameters), sd²).

    Parameters
    ----------
    function : callable
        Takes the designs, as an array or one at a time, and then the parameters, which are matched
        by name. It may use NumPy, SciPy, `math` and `if`. How to call it is found by trial.
    prior : dict
        A continuous distribution of SciPy's or torch's for each parameter, by name.
    designs : Box, Candidates or array_like
        The design space, or a list of candidates.
    noise : None, float, distribution, str, dict or callable
        With None, the sd is learnt as a parameter named "noise", and the recommended method also
        learns whether it grows with the mean. A number is a constant sd, and a distribution is a
        prior for one. "additive", "proportional" and "combined" name a form whose level is learnt.
        A dict gives the parts "additive" and "proportional", each as a number, a prior or None. A
        function ``noise(design, mean)`` returns the sd.
    pointwise : bool
        Whether the function is only ever given one design and one value of the parameters.
    slow : bool, optional
        A slow function, such as an ODE solve, is evaluated outside the prior's range only where the
        data lead. By default a function is taken to be slow unless it `broadcasts`.
    progress : bool
        Whether a slow function shows a progress bar.

    Raises
    ------
    TypeError
        If an argument is of the wrong kind.
    ValueError
        If the priors do not match the function's arguments, if the function fails for much of the
        prior, or if its value at one design depends on the other designs.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> decay = gb.CurveModel(
    ...     lambda t, a, k: a * np.exp(-k * t),
    ...     prior={"a": stats.lognorm(0.5), "k": stats.lognorm(0.5, scale=0.3)},
    ...     designs=gb.Box(0.1, 10),
    ...     noise={"additive": 0.01, "proportional": None},
    ... )
    >>> list(gb.Experiment(decay).posterior.index)
    ['a', 'k', 'proportional_noise']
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
        self._noise, self._any_form = noises.of(noise), noise is None
        if taken := [name for name in self._noise.learnt if name in prior]:
            raise ValueError(f"{taken[0]!r} is the name of the learned sd: rename that parameter")
        space = designs if isinstance(designs, Space) else Candidates(designs)
        labels.warn_of_range("designs", designs)
        bound = Bound(function, list(prior), space)
        self._given = function, dict(prior), pointwise
        self._space = _named(space, bound.variables)
        named = {name: checked(name, each) for name, each in prior.items()}
        self._curves = Curves(bound, Marginals(named), self._space, pointwise, bool(slow), progress)
        self._slow = not self._curves.broadcasts if slow is None else bool(slow)
        named |= self._noise.priors(
            lambda: noises.vague_additive(self._curves.examples, self._at_values(named))
        )
        self._prior, self._warned = _Prior(Marginals(named), self._curves), False
        self._try_noise()
        unchanged.check(self)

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

    @property
    def noise_prior(self) -> NoiseForm | None:
        """What the recommended method is to learn about the noise, besides the parameters."""
        return NoiseForm() if self._any_form else None

    def outcome(self, theta: Tensor, designs: Tensor) -> Normal:
        mean, moved = self._mean(theta, designs)
        sd = self._sd(theta, designs, mean)
        self._warn_of_dependence(theta, sd, moved)
        return Normal(mean, sd, validate_args=False)

    def parameters(self, theta: Tensor) -> dict[str, Tensor]:
        return {name: x.to(theta.dtype) for name, x in self._prior.given.values(theta).items()}

    def _mean(self, theta: Tensor, designs: Tensor) -> tuple[Tensor, float]:
        """The curves (..., m, n), and how far a value has moved with the other designs."""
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
        mean = np.ascontiguousarray([each.T for each in curves])
        loc = torch.from_numpy(mean).reshape(*lead, m, n).to(theta.dtype)
        return loc, max(self._curves.convention.error, *moved)

    def _sd(self, theta: Tensor, designs: Tensor, mean: Tensor) -> Tensor:
        return self._noise.sd(self.parameters(theta) if self._noise.learnt else {}, designs, mean)

    def _try_noise(self) -> None:
        """Check a noise function, and compare a solver's error with the noise."""
        theta, function = self._prior.points(256), self._noise
        if isinstance(function, noises.Function) or self._curves.convention.error:
            theta, designs = theta[:64], self._space.sample(8, Random("trial"))
            mean, moved = self._mean(theta, designs)
            if isinstance(function, noises.Function):
                function.check(designs, mean)
            self._warn_of_dependence(theta, self._sd(theta, designs, mean), moved)

    def _at_values(self, priors: dict[str, Any]) -> np.ndarray:
        """Curves at the designs on a line that equal a parameter, where a narrow peak may lie."""
        given, box = Marginals(priors), self._space
        if not (isinstance(box, Box) and box.dim == 1):
            return np.zeros((1, 0))
        theta = given.sample(32, Random("trial"))
        places = torch.cat([x.median(0).values.flatten() for x in given.values(theta).values()])
        places = places[(places > box.low) & (places < box.high)].unique()
        return self._curves(theta, places[:, None].numpy())[0] if len(places) else np.zeros((1, 0))

    def _warn_of_dependence(self, theta: Tensor, noise: Tensor, moved: float) -> None:
        """A solver's error is harmless below the noise. A few θ say too little of a learned one."""
        if self._warned or not moved or theta.shape[-2] < 32:
            return
        if moved > (sd := float(noise.nanmedian())) / 2:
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


def _named(space: Space, variables: list[str]) -> Space:
    """Where the function names several design variables, tables are matched to those names."""
    if space.names or len(variables) == 1:
        return space
    if isinstance(space, Box):
        return Box(*(dict(zip(variables, end, strict=True)) for end in (space.low, space.high)))
    return Candidates(dict(zip(variables, space.designs.T, strict=True)))
