"""From an experiment's state to the designs that it asks for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from gboed_core import loop
from gboed_core.beliefs import Belief
from gboed_core.beyond.design import exchange, pattern_search
from gboed_core.beyond.estimators.information import Focus, Information, Pairwise, rate
from gboed_core.beyond.moments import has_moments
from gboed_core.beyond.smc.fit import at_usual_noise
from gboed_core.experiment import rounding, summaries
from gboed_core.inference import Data
from gboed_core.models import Model
from gboed_core.numerics import draw, log_likelihood
from gboed_core.randomness import Random
from gboed_core.search import Utility
from gboed_core.spaces import Candidates, Space

MAX_GIBBS_EIG = 2.5
"""The largest Gibbs EIG, in nats, at which its estimators can still rank designs."""


@dataclass(frozen=True, eq=False)
class DesignProblem:
    """What to measure next, beside the `pending` designs (k, dim), to learn about the `focus`.

    The criterion is `Information` under the recommended method and Bayes' rule, and for any focus.
    Under another loss it is the Gibbs EIG, one design at a time, as if those before had come out as
    expected; unless the belief is so vague that this EIG exceeds `MAX_GIBBS_EIG`.
    """

    model: Model
    method: loop.Method
    state: loop.State
    candidates: Tensor | None
    repeats: bool
    pending: Tensor
    focus: Focus | None
    rng: Random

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

    def solve(self, size: int) -> Tensor:
        """The designs, (size, dim)."""
        space = self.space(size)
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
        if not self._by_information():
            problem = self._with_pending()
            if problem._single()[1] <= MAX_GIBBS_EIG or not self._has_moments():
                step, method = problem.state.step, self.method
                rng = self.rng.select(0).child("design", step, "estimate")  # as in `loop.choose`
                loss = method.design_loss or method.loss
                utility = Utility(self.model, loss, problem._belief, method.estimator, step, rng)
                return pattern_search.criterion(utility), "Gibbs EIG"
        information = self._information()
        if not len(self.pending):
            return information, "EIG"
        old, counts = information.terms(self.pending), self.pending.new_ones(len(self.pending))
        counts[-1] = 0
        before = information.values(old.rows(slice(-1, None)), old, counts)
        counts[-1] = 1
        return lambda x: information.values(information.terms(x), old, counts) - before, "EIG"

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
        return Information(model, self._belief, rate(self.method.loss), self.focus)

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


def named_focus(model: Model, focus: str | Sequence[str]) -> Focus:
    """Parameters by name, whole or by their rows in `Experiment.posterior`."""
    several = not isinstance(focus, str) and hasattr(focus, "__iter__")
    names: list[Any] = list(focus) if several else [focus]
    places: dict[str, tuple[str, slice]] = {}
    for name, values in model.parameters(model.prior.points(2)).items():
        rows = summaries.columns(name, values)
        places = {row: (name, slice(k, k + 1)) for k, row in enumerate(rows)} | places
        places[name] = name, slice(None)
    if not names or not all(isinstance(name, str) and name in places for name in names):
        raise ValueError(f"focus must name some of the parameters {sorted(places)}, not {focus!r}")

    def wanted(theta: Tensor) -> Tensor:
        named, chosen = model.parameters(theta), [places[name] for name in names]
        return torch.cat([named[k].reshape(*theta.shape[:-1], -1)[..., i] for k, i in chosen], -1)

    return wanted
