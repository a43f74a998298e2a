"""Your own model: a prior and a likelihood, or a Pyro program.

Either is written for one value of the parameters and one design, in the parameters' own units.
The library works on a flat, unconstrained θ, so each parameter is mapped from the real line onto
the support of its prior, and the prior's density gains the Jacobian of that map.
"""

from __future__ import annotations

import inspect
import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import torch
from torch import Size, Tensor
from torch.distributions import Distribution, biject_to

from gboed_core.beliefs import Belief
from gboed_core.experiment import unchanged
from gboed_core.experiment.models import priors, pyro_sites
from gboed_core.experiment.models.pyro_sites import Site
from gboed_core.experiment.models.vectorise import Precision, leaves, over_pairs, over_rows
from gboed_core.io import labels
from gboed_core.models import Model
from gboed_core.randomness import GLOBAL_STATE, Random
from gboed_core.spaces import Candidates, Space


@contextmanager
def _on_many(*kinds: type[Exception]) -> Iterator[None]:
    """Explain an error from code that has already run on one value."""
    try:
        yield
    except kinds as error:
        raise ValueError(
            "the model runs on one value but not on many. Use torch functions throughout: "
            "torch.exp for math.exp or np.exp, torch.where for `if`, and torch.stack for "
            "torch.tensor([a, b]). Or give the mean to gb.CurveModel, which takes any "
            f"Python function. Torch says: {error}"
        ) from error


class _Program(Model):
    """A model that names its parameters one by one, and then returns the outcome's distribution."""

    def __init__(self, designs: object) -> None:
        self._space = designs if isinstance(designs, Space) else Candidates(designs)
        labels.warn_of_range("designs", designs, stacklevel=4)
        self._shapes: dict[str, Size] = {}
        examples = self._space.sample(3, Random("check"))
        self._example = examples[0]
        with Random("check").seeding_torch(), priors.Rounding() as rounding:
            self._run(partial(self._register, rounding), self._example)
        for message in rounding.messages:
            warnings.warn(message, stacklevel=3)
        if not self._shapes:
            raise ValueError("the model has no parameters: give at least one a prior")
        with _on_many(RuntimeError):
            theta = self.prior.sample(4, Random("check"))
        self._check(theta, examples)
        unchanged.check(self)

    @abstractmethod
    def _run(self, site: Site, design: Tensor | None) -> Any:
        """p(y | θ, ξ) at one design (dim,). With no design, only the parameters are wanted."""

    @property
    def prior(self) -> Belief:
        return _Prior(self)

    @property
    def space(self) -> Space:
        return self._space

    def outcome(self, theta: Tensor, designs: Tensor) -> Distribution:
        return over_pairs(lambda *pair: self._trace(*pair)[0], theta, designs.to(theta.dtype))

    def parameters(self, theta: Tensor) -> dict[str, Tensor]:
        return over_rows(lambda one: {k: v.value for k, v in self._trace(one)[1].items()}, theta)

    def _register(self, rounding: priors.Rounding, name: str, prior: Distribution) -> Tensor:
        value = priors.checked_draw(name, prior)
        rounding.check(name, prior)
        self._shapes[name] = Size(biject_to(prior.support).inverse_shape(value.shape))
        return value

    def _trace(self, theta: Tensor, design: Tensor | None = None) -> tuple[Any, dict[str, _Value]]:
        """Run the model at one θ (p,), and keep what it says of each parameter."""
        sizes = [shape.numel() for shape in self._shapes.values()]
        parts, values = dict(zip(self._shapes, theta.split(sizes), strict=True)), {}

        def site(name: str, prior: Distribution) -> Tensor:
            if name not in parts:
                raise ValueError(f"the site {name!r} is in some runs of the program and not others")
            free = parts[name].reshape(self._shapes[name])
            values[name] = _Value(prior, free, biject_to(prior.support)(free))
            return values[name].value

        with GLOBAL_STATE, Precision(theta.dtype):
            outcome = self._run(site, design)
        for name in parts.keys() - values.keys():
            raise ValueError(f"the site {name!r} is in some runs of the program and not others")
        return outcome, values

    def _check(self, theta: Tensor, designs: Tensor) -> None:
        """Fail now, and by name, if the model cannot be run on many values at once."""
        for i, design in enumerate(designs):
            single, values = self._trace(theta[i], design)
            if not isinstance(single, Distribution):
                raise TypeError(
                    "the likelihood must return a torch distribution, such as Normal(mean, sd), "
                    f"not a {type(single).__name__}. A function that returns the mean goes in "
                    "gb.CurveModel"
                )
            if priors.fixed_value(single) is not None or priors.is_masked(single):
                raise ValueError("the outcome needs noise and a density: it is a Delta, or masked")
            with _on_many(RuntimeError, TypeError, ValueError):
                outcome, again = self.outcome(theta, designs), self.outcome(theta, designs)
            pairs = zip(leaves(outcome), leaves(again), strict=False)
            if not all(x.allclose(y, equal_nan=True) for x, y in pairs):
                raise ValueError(
                    "the model gives another answer each time that it is run. Does it draw from "
                    "numpy.random? Put all randomness in the priors and the outcome's distribution"
                )
            with Random("check").seeding_torch(), Precision(torch.float64):
                y = single.sample()
                expected = single.log_prob(y).sum()
            if not outcome.log_prob(y.reshape(outcome.event_shape))[i, i].isclose(expected):
                raise ValueError(
                    f"the likelihood is NaN or varies between runs at {design.tolist()}"
                )
            for name, reference in self._trace(theta[i])[1].items():
                if not reference.log_prob().isclose(values[name].log_prob()):
                    raise ValueError(f"the prior of {name!r} is NaN or depends on the design")


@dataclass(frozen=True)
class _Value:
    """A parameter's prior, and its value on the real line and in its own units."""

    prior: Distribution
    free: Tensor
    value: Tensor

    def log_prob(self) -> Tensor:
        with Precision(self.free.dtype):
            jacobian = biject_to(self.prior.support).log_abs_det_jacobian(self.free, self.value)
            return self.prior.log_prob(self.value).sum() + jacobian.sum()


@dataclass(frozen=True)
class _Prior(Belief):
    model: _Program

    def sample(self, n: int, rng: Random) -> Tensor:
        seeds = rng.integers(2**31, 1).flatten().tolist()
        draws = torch.stack([self._sample(n, Random(seed)) for seed in seeds])
        return draws.reshape(*rng.batch_shape, n, -1).to(rng.dtype)

    def points(self, n: int) -> Tensor:
        return _prior_points(self, n).clone()

    def _sample(self, n: int, rng: Random) -> Tensor:
        """Draw the parameters in turn, since the prior of one may depend on those before it."""
        shapes = self.model._shapes
        parts = {
            k: torch.zeros(n, shape.numel(), dtype=torch.float64) for k, shape in shapes.items()
        }
        for name in shapes:

            def prior(theta: Tensor, _: Tensor, name: str = name) -> Distribution:
                return self.model._trace(theta)[1][name].prior

            given = over_pairs(prior, torch.cat([*parts.values()], 1), torch.zeros(1, 1))
            with rng.seeding_torch():
                parts[name] = biject_to(given.support).inv(given.sample()).reshape(n, -1)
        return torch.cat([*parts.values()], 1)

    def log_prob(self, theta: Tensor) -> Tensor:
        def one(theta: Tensor) -> Tensor:
            return torch.stack([x.log_prob() for x in self.model._trace(theta)[1].values()]).sum()

        return over_rows(one, theta)


@lru_cache(maxsize=8)
def _prior_points(prior: _Prior, n: int) -> Tensor:
    """They are kept, since the checks of every fit ask for them."""
    return Belief.points(prior, n)


class CustomModel(_Program):
    """A model from independent priors and a likelihood, written in torch.

    Parameters
    ----------
    prior : dict
        A torch distribution for each parameter, by name and in the parameter's own units.
    likelihood : callable
        It takes one design (a number, or a vector) and then the parameters by name. It returns
        the torch distribution of one outcome, which may be a vector.
    designs : Box, Candidates or array_like
        The design space. A plain list is a list of candidates, and not a range.

    Raises
    ------
    TypeError
        If `prior` is not a dict, or the likelihood does not take the design first or does not
        return a distribution.
    ValueError
        If the likelihood cannot run on many values at once, as with `math.exp` or an `if`, or it
        gives NaN or varies between runs. `CurveModel` takes any Python function.

    Examples
    --------
    >>> from torch.distributions import LogNormal, Normal, Uniform
    >>> def response(dose, top, half):
    ...     return Normal(top * dose / (half + dose), 0.5)
    >>> prior = {"top": LogNormal(0.0, 1.0), "half": Uniform(0.0, 10.0)}
    >>> model = gb.CustomModel(prior, response, designs=gb.Box(0, 50))
    >>> eig = gb.bayesian_eig(model, [1, 50], estimator=gb.Quadrature())
    >>> int(eig.value.argmax())
    1
    """

    def __init__(
        self,
        prior: Mapping[str, Distribution],
        likelihood: Callable[..., Distribution],
        designs: object,
    ) -> None:
        if not isinstance(prior, Mapping):
            raise TypeError(f"prior must be a dict from names to distributions, not {prior!r}")
        with suppress(StopIteration, ValueError):  # A built-in function may have no signature.
            first = next(iter(inspect.signature(likelihood).parameters.values()))
            if first.name in prior and first.kind is first.POSITIONAL_OR_KEYWORD:
                raise TypeError(
                    f"{first.name!r} names both a parameter and the likelihood's first argument, "
                    "which is the design. Put the design first, under a name of its own"
                )
        self._priors, self._likelihood = dict(prior), likelihood
        super().__init__(designs)

    def _run(self, site: Site, design: Tensor | None) -> Distribution | None:
        values = {}
        for name, prior in self._priors.items():
            fixed = priors.fixed_value(prior)
            values[name] = site(name, prior) if fixed is None else fixed
        return None if design is None else self._likelihood(design.squeeze(0), **values)


class PyroModel(_Program):
    """A model from a Pyro program.

    Parameters
    ----------
    program : callable
        It takes one design. One of its sample sites is the outcome, and the others are parameters.
        A prior may depend on other parameters, but not on the design or the outcome.
    designs : Box, Candidates or array_like
        The design space. A plain list is a list of candidates, and not a range.
    outcome : str
        The name of the site that is measured.
    plated : bool
        Set it if the program is written for a whole data set, with a plate over the designs. It is
        then given a set of one.

    Raises
    ------
    ValueError
        If the outcome's site is missing, a prior depends on the design or the outcome, the
        observations are not independent, or the program cannot run on many values at once.

    Examples
    --------
    >>> import pyro
    >>> from pyro.distributions import Bernoulli, Normal
    >>> def program(dose):
    ...     threshold = pyro.sample("threshold", Normal(2.0, 1.0))
    ...     pyro.sample("y", Bernoulli(logits=dose - threshold))
    >>> model = gb.PyroModel(program, designs=gb.Box(0, 5))
    >>> eig = gb.bayesian_eig(model, [0, 2, 5], estimator=gb.Quadrature())
    >>> int(eig.value.argmax())
    1
    """

    def __init__(
        self,
        program: Callable[[Tensor], object],
        designs: object,
        outcome: str = "y",
        *,
        plated: bool = False,
    ) -> None:
        self._program, self._outcome, self._plated = program, outcome, plated
        self._placeholder = 0.0
        super().__init__(designs)
        # The program goes on with a placeholder for the outcome, so no prior may depend on that.
        theta = self.prior.sample(1, Random("check"))[0]
        reference, self._placeholder = self._trace(theta)[1], 1.0
        for name, value in self._trace(theta)[1].items():
            if not value.log_prob().isclose(reference[name].log_prob()):
                raise ValueError(f"the prior of {name!r} depends on the outcome {outcome!r}")
        self._placeholder = 0.0
        if plated:
            self._check_plate(theta)

    def _check_plate(self, theta: Tensor) -> None:
        """The program is run on one design at a time, so that must be the same as on several."""
        designs, values = self.space.sample(4, Random("plate")), self._trace(theta)[1]
        own: list[str] = []

        def site(name: str, prior: Distribution) -> Tensor:
            if name in values and prior.batch_shape == values[name].prior.batch_shape:
                return values[name].value
            own.append(name)
            return prior.sample()

        with Random("check").seeding_torch(), Precision(theta.dtype):
            try:
                whole = pyro_sites.run(self._program, designs.squeeze(1), self._outcome, site, 0.0)
                y = whole.sample()
                together = whole.log_prob(y).sum()
                singles = zip(designs, y.split(1), strict=True)
                apart = sum(self._trace(theta, x)[0].log_prob(one).sum() for x, one in singles)
            except (RuntimeError, ValueError, IndexError, AssertionError):
                together = apart = theta.new_zeros(())  # It is written for one design alone.
        if own:
            raise ValueError(
                f"the site {own[0]!r} has a value for each observation, but parameters are shared "
                "by all: fold it into the distribution of the outcome"
            )
        if not together.isclose(torch.as_tensor(apart), rtol=1e-5, equal_nan=True):
            raise ValueError(
                f"the outcome {self._outcome!r} at one design depends on the other designs or "
                "outcomes, as through x - x.mean(). Observations must be independent"
            )

    def _run(self, site: Site, design: Tensor | None) -> Distribution:
        design = (self._example if design is None else design).squeeze(0)
        argument = design[None] if self._plated else design
        return pyro_sites.run(self._program, argument, self._outcome, site, self._placeholder)
