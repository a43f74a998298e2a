"""From an experiment's state to the designs that it asks for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gboed_core import loop
from gboed_core._support import progress
from gboed_core.beliefs import Belief, Particles
from gboed_core.beyond.design import exchange, pattern_search
from gboed_core.beyond.estimators.information import Focus, Information, Pairwise, rate
from gboed_core.beyond.moments import has_moments
from gboed_core.beyond.smc.fit import Fit, at_usual_noise
from gboed_core.eig import Estimator, gibbs_eig
from gboed_core.experiment import given_search, quantities, rounding
from gboed_core.inference import Data
from gboed_core.losses import NegativeLogLikelihood
from gboed_core.models import Model
from gboed_core.numerics import draw, log_likelihood
from gboed_core.randomness import Random
from gboed_core.search import Search, Utility
from gboed_core.spaces import Candidates, Space

MAX_GIBBS_EIG = 2.5
"""The largest Gibbs EIG, in nats, at which its estimators can still rank designs."""


@dataclass(frozen=True, eq=False)
class DesignProblem:
    """What to measure next, beside the `pending` designs (k, dim), to learn about the `focus`.

    The criterion is `Information` under the recommended method and Bayes' rule, and for any focus.
    Under another loss it is the Gibbs EIG, one design at a time, as if those before had come out as
    expected; unless the belief is so vague that this EIG exceeds `MAX_GIBBS_EIG`.

    A user's `estimator` replaces that criterion, however vague the belief, and a user's `search`
    maximises whichever is in force. With either, a batch is chosen one design at a time.
    """

    model: Model
    method: loop.Method
    state: loop.State
    candidates: Tensor | None
    repeats: bool
    pending: Tensor
    focus: Focus | None
    rng: Random
    estimator: Estimator | None = None
    search: Search | None = None

    def __post_init__(self) -> None:
        if self.estimator is not None and self.focus is not None:
            raise ValueError(
                "focus cannot be used with estimator=, since an estimator gives the EIG of all the "
                "parameters together: leave out one of the two"
            )

    def space(self, needed: int = 1) -> Space:
        """Where designs may still be chosen. A candidate listed twice may be measured twice."""
        if self.candidates is None:
            return self.model.space
        if self.repeats:
            return Candidates(self.candidates)
        told = self.pending[:0] if self.state.data is None else self.state.data.designs[0]
        left = rounding.unused(self.candidates, torch.cat([told, self.pending]))
        if len(left) < needed:
            raise ValueError(
                f"asked for {needed}, but only {len(left)} of the candidates are unused"
            )
        return Candidates(left)

    @progress.task("Choosing designs")
    def solve(self, size: int) -> Tensor:
        """The designs, (size, dim)."""
        space = self.space(size)
        if self.estimator is not None or self.search is not None:
            return self._one_at_a_time(size)
        if not self._by_information():
            problem = self._with_pending()
            chosen: list[Tensor] = []
            while True:
                design, value = problem._single()
                if not chosen and value > MAX_GIBBS_EIG and self._has_moments():
                    break
                chosen.append(design)
                if len(chosen) == size:
                    return torch.cat(chosen)
                problem = replace(problem, pending=design)._with_pending()
        elif size == 1 and not len(self.pending) and self.focus is None:
            return self._single()[0]
        rng, told = self.rng.select(0).child("design", self.state.step), self.state.step - 1
        arguments = self._belief, space, size, self.pending, told, self.repeats, rng
        return exchange.batch(self._information(), *arguments)

    def criterion(self) -> tuple[Callable[[Tensor], Tensor], str]:
        """What one more design is worth, and the name of that."""
        utility = self._utility()
        if isinstance(utility.estimator, given_search.Criterion):
            return utility, "EIG"
        bayesian = utility.loss == NegativeLogLikelihood()
        return pattern_search.criterion(utility), "EIG" if bayesian else "Gibbs EIG"

    def _one_at_a_time(self, size: int) -> Tensor:
        """Each design is the best beside those pending and those chosen before it."""
        usual = self.method.search if self.candidates is None else pattern_search.PatternSearch()
        search, problem = usual if self.search is None else self.search, self
        for k in range(size):
            progress.report(f"{k}/{size}")
            utility = problem._utility()
            rng = self.rng.select(0).child("design", utility.step)
            design = given_search.choose(search, utility, rng)
            if hasattr(self.estimator, "check"):
                _warn_of_poor_estimate(utility, design)
            problem = replace(problem, pending=torch.cat([problem.pending, design]))
        return problem.pending[len(self.pending) :]

    def _utility(self) -> Utility:
        """The criterion for one more design, over the designs left, at the noise learnt so far."""
        problem, estimator = self, self.estimator
        if estimator is not None or not self._by_information():
            problem = self._with_pending()
        if estimator is None:
            estimator = self.method.estimator
            if self._by_information() or (
                self._has_moments() and problem._single()[1] > MAX_GIBBS_EIG
            ):
                problem, estimator = self, given_search.Criterion(self._added_information())
        model, belief = at_usual_noise(self.model, self._belief), problem._belief
        if self.candidates is not None:
            model = given_search.Restricted(model, self.space())
        if isinstance(belief, Fit):  # The model now has its noise, which must not count twice.
            belief = Particles(belief.theta)
        loss = self.method.design_loss or self.method.loss
        if isinstance(self.method.estimator, Pairwise):  # The information is that in an inlier.
            loss = NegativeLogLikelihood(rate(loss))
        step = self.state.step + len(self.pending)
        rng = self.rng.select(0).child("design", step).child("estimate")  # as in `loop.choose`
        data = problem.state.data and problem.state.data.select(0)
        return Utility(model, loss, belief, estimator, step, rng, data)

    def _added_information(self) -> Callable[[Tensor], Tensor]:
        """The `Information` that each design adds to that in the pending ones."""
        information = self._information()
        if not len(self.pending):
            return information
        old, counts = information.terms(self.pending), self.pending.new_ones(len(self.pending))
        counts[-1] = 0
        before = information.values(old.rows(slice(-1, None)), old, counts)
        counts[-1] = 1
        return lambda x: information.values(information.terms(x), old, counts) - before

    @property
    def _belief(self) -> Belief:
        return self.state.belief.select(0)

    def _by_information(self) -> bool:
        if self.focus is not None and not self._has_moments():
            raise ValueError("focus needs an outcome whose mean and variance torch knows")
        return self.focus is not None or isinstance(self.method.estimator, Pairwise)

    def _has_moments(self) -> bool:
        designs = self.model.space.sample(8, Random("probe"))
        return has_moments(self.model.outcome(self._belief.points(8), designs))

    def _information(self) -> Information:
        model = at_usual_noise(self.model, self._belief)
        focus = self.focus and quantities.independent_part(self.focus, self._belief)
        return Information(model, self._belief, rate(self.method.loss), focus)

    def _single(self) -> tuple[Tensor, Tensor]:
        """The loop's own choice (1, dim), and its value."""
        method = self.method
        if self.candidates is not None:
            method = replace(method, search=pattern_search.PatternSearch(space=self.space()))
        return loop.choose(self.model, method, self.state, self.rng)

    @torch.no_grad()
    def _with_pending(self) -> DesignProblem:
        """As if each pending design had given the likeliest of some predicted outcomes.

        Unlike their mean, that can always occur.
        """
        if not len(self.pending):
            return self
        expected = []
        for design in self.pending.split(1):
            outcome = self.model.outcome(self._belief.points(256), design)
            y = draw(outcome, Random("expected"))[0]
            expected.append(y[log_likelihood(outcome, y[:, None, None]).logsumexp(-1).argmax()])
        imagined = Data(self.pending[None], torch.stack(expected)[None])
        state = loop.update(self.model, self.method, self.state, imagined, self.rng)
        return replace(self, state=state, pending=self.pending[:0])


def _warn_of_poor_estimate(utility: Utility, design: Tensor) -> None:
    """Issue the warnings that `gibbs_eig` has for this estimator at the design chosen."""
    model, loss, belief, estimator = utility.model, utility.loss, utility.belief, utility.estimator
    gibbs_eig(model, loss, design, belief=belief, step=utility.step, estimator=estimator)
