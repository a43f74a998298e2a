"""A user's function on many θ, and the θ at which it has no curve.

A θ is ruled out if the function fails at an edge of the design space. Every call includes the
edges, so whether θ is ruled out does not depend on the designs asked for, and a posterior fitted at
some designs holds no θ that breaks the search among the others. Such a θ gives NaN, which is zero
density to the samplers.
"""

import warnings

import numpy as np
import torch
from torch import Tensor

from gboed_core._support import progress
from gboed_core.experiment.models import call_checks
from gboed_core.experiment.models.arguments import Bound
from gboed_core.experiment.models.calls import UndefinedError, Values, described, quietly
from gboed_core.experiment.models.marginals import Marginals
from gboed_core.randomness import Random
from gboed_core.spaces import Box, Space

MOST_RULED_OUT = 0.1
"""The share of the prior beyond which failures are taken for a mistake in the model."""


class Curves:
    """The function's values, by the fastest kind of call that gives the right ones."""

    def __init__(
        self,
        function: Bound,
        prior: Marginals,
        space: Space,
        pointwise: bool,
        slow: bool,
        shows_progress: bool,
    ) -> None:
        self._prior, self._shows_progress, self._edges = prior, shows_progress, _edges(space)
        self.size = prior.size
        draws = prior.sample(1024, Random("trial"))
        self._scale = (draws.quantile(0.84, 0) - draws.quantile(0.16, 0)) / 2
        densities = prior.log_prob(draws)
        self._least_density = float(densities[densities.isfinite()].min())
        theta, self._names = draws[:128], list(prior.values(draws))
        designs, values = self._with_edges(_inside(space))[0], self._values(theta)
        wider = self._values(torch.cat([theta, theta.lerp(theta.median(0).values, -3.0)]))
        with quietly():
            self.convention = call_checks.over_designs(
                function, self._names, designs, values, pointwise
            )
            self._caller = self.convention.caller
            singly = pointwise or slow
            self.broadcasts = not singly and call_checks.broadcasts(self._caller, designs, wider)
        self._warned = True  # There is no posterior yet.

        curves, _ = self(theta, designs)
        failed = np.isnan(curves[:, 0])
        if failed.mean() > MOST_RULED_OUT:
            reason, cause = self.failure(theta[failed][0])
            raise ValueError(
                f"the function fails at {failed.mean():.0%} of the draws from the prior. {reason}. "
                "Bound the prior, narrow the designs, or make the function return a number there"
            ) from cause
        self._warned = False
        self.examples = curves[~failed]
        """Some curves that the prior expects, at designs across the space."""
        with np.errstate(all="ignore"):  # The function's own warnings are heard just this once.
            self._caller.one_or_nan(designs, values, int(failed.argmin()))

    def __call__(self, theta: Tensor, designs: np.ndarray) -> tuple[np.ndarray, float]:
        """θ (n, p) and designs (m, dim) give (n, m), with a row of NaN where θ is ruled out.

        The second result is how far these designs move a typical curve's value at the edges. It is
        zero if the value at each design depends on no other.
        """
        asked, places = self._with_edges(designs)
        if self.convention.starts_at_zero and asked[0, 0] < 0:
            raise ValueError(f"the design {asked[0, 0]:g} is before the function's start, at 0")
        curves = self._table(theta, asked)
        failed = theta[np.isnan(curves[:, 0])]
        if len(failed):
            plausible = failed[self._within_prior(failed)]
            for one in plausible[self.defined(plausible)][:1]:
                reason, cause = self.failure(one, asked)
                raise ValueError(
                    "the function must have a value at every design, for any parameters that give "
                    f"it one at the edges of the design space. {reason}"
                ) from cause
            self._warn_of_cut(theta, failed)
        return curves[:, places[: len(designs)]], self._moved(
            theta, curves[:, places[len(designs) :]]
        )

    def defined(self, theta: Tensor) -> np.ndarray:
        """Which of θ (n, p) are not ruled out."""
        return ~np.isnan(self._table(theta, self._edges)[:, 0])

    def failure(
        self, theta: Tensor, designs: np.ndarray | None = None
    ) -> tuple[str, BaseException | None]:
        """Why there is no curve at one θ, and the exception that the function raised, if it did."""
        values = self._values(theta[None])
        start = f"With {described(self._names, values, 0)}, it"
        with quietly():
            try:
                self._caller.one(self._edges if designs is None else designs, values, 0)
            except UndefinedError as error:
                return f"{start} {error}", error.__cause__
        return f"{start} failed once, and not when it was called again", None

    def _table(self, theta: Tensor, designs: np.ndarray) -> np.ndarray:
        if not len(theta):
            return np.empty((0, len(designs)))
        with progress.task("calling the function", self._shows_progress):
            if self.broadcasts:
                with quietly():
                    curves = self._caller.checked(designs, self._values(theta))
                if curves is not None:
                    return curves
            distinct, places = np.unique(theta.numpy(), axis=0, return_inverse=True)
            return self._each(torch.from_numpy(distinct), designs)[places.reshape(-1)]

    def _each(self, theta: Tensor, designs: np.ndarray) -> np.ndarray:
        values = self._values(theta)
        curves = np.full((len(theta), len(designs)), np.nan)
        with quietly():
            for row in range(len(theta)):
                progress.report(f"{row}/{len(theta)}")
                curves[row] = self._caller.one_or_nan(designs, values, row)
        return curves

    def _warn_of_cut(self, theta: Tensor, failed: Tensor) -> None:
        """A sampler's θ surround the posterior, so failures close to their centre cut it short."""
        distances = ((failed - theta.median(0).values) / self._scale).square().mean(1).sqrt()
        if not self._warned and len(theta) >= 32 and (distances < 1.5).sum() > 0.05 * len(theta):
            warnings.warn(
                "the posterior may be cut short: the parameters have come close to values that "
                "are ruled out because the function fails there. "
                f"{self.failure(failed[distances.argmin()])[0]}",
                stacklevel=4,
            )
            self._warned = True

    def _moved(self, theta: Tensor, at_edges: np.ndarray) -> float:
        rows = np.flatnonzero(~np.isnan(at_edges[:32, 0]) & self._within_prior(theta[:32]))[:5]
        values = self._values(theta[:32])
        with quietly():
            changes = [self._caller.one_or_nan(self._edges, values, k) - at_edges[k] for k in rows]
        return float(np.median(np.nan_to_num(np.abs(changes).max(1)))) if changes else 0.0

    def _within_prior(self, theta: Tensor) -> np.ndarray:
        """Whether θ lies among the prior's own draws."""
        return (self._prior.log_prob(theta) >= self._least_density).numpy()

    def _values(self, theta: Tensor) -> Values:
        return [x.numpy() for x in self._prior.values(theta).values()]

    def _with_edges(self, designs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The designs and the edges, sorted and distinct, and the place of each there."""
        asked, places = np.unique(np.vstack([designs, self._edges]), axis=0, return_inverse=True)
        return asked, places.reshape(-1)


def _edges(space: Space) -> np.ndarray:
    """A box's corners, or just two if there are over eight; or the outermost candidates."""
    if isinstance(space, Box):
        corners = space.grid(2) if space.dim <= 3 else torch.stack([space.low, space.high])
        return np.unique(corners.numpy(), axis=0)
    designs = space.designs.numpy()
    return np.unique(designs[[*designs.argmin(0), *designs.argmax(0)]], axis=0)


def _inside(space: Space) -> np.ndarray:
    """A few designs for the trials. In a box, some are near the low end, where curves are steep."""
    designs = space.sample(6, Random("trial"))
    if isinstance(space, Box):
        designs[:2] = space.low + (designs[:2] - space.low) * designs.new_tensor([[0.1], [0.01]])
    return designs.numpy()
