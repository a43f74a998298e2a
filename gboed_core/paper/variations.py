"""The published protocol with one convention changed, as jobs for the store."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from gboed_core import checks
from gboed_core.beyond.recommended import COARSE_QUADRATURE
from gboed_core.beyond.smc.sampler import SMC
from gboed_core.inference import Conjugate
from gboed_core.loop import Method
from gboed_core.losses import Loss, WeightedScoreMatching
from gboed_core.paper.choices import QUIET
from gboed_core.paper.jobs import Config
from gboed_core.paper.update_rules import UpdateRule
from gboed_core.randomness import Random
from gboed_core.variational import Variational

CHANGES = (
    "amplitude 1",
    "γ and c set once",
    "outcomes paired",
    "each counted once",
    "no drift",
    "exact posterior",
    "quadrature",
)


@dataclass(frozen=True)
class Variation(Config):
    """A `Config` with one of `CHANGES`. "exact posterior" also counts each observation once."""

    change: str = "exact posterior"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("change", self.change, *CHANGES)

    def method(self) -> Method | None:
        method = super().method()
        if method is None:
            return None
        loss, fit = method.loss, method.inference
        assert isinstance(fit, Conjugate | Variational) and isinstance(fit.rule, UpdateRule)
        if self.change == "amplitude 1" and isinstance(loss, WeightedScoreMatching):
            return method if loss.omega == 1 else replace(method, loss=replace(loss, amplitude=1.0))
        if self.change == "γ and c set once" and isinstance(loss, WeightedScoreMatching):
            return replace(method, loss=_SetOnce(loss=loss), design_loss=method.design_loss or loss)
        if self.change == "outcomes paired":
            rule = replace(fit.rule, paired=True, first_design=False)
            return replace(method, inference=replace(fit, rule=rule))
        if self.change == "each counted once":
            return Config.method(replace(self, protocol="as written"))
        if self.change == "no drift" and isinstance(fit, Variational):
            return replace(method, inference=replace(fit, drift=0.0))
        if self.change == "exact posterior":
            return replace(
                method, inference=Conjugate() if self.problem == "regression" else SMC(check=False)
            )
        if self.change == "quadrature":
            return replace(method, estimator=COARSE_QUADRATURE, search=QUIET[self.problem][1])
        return method

    @property
    def replications(self) -> int:
        """Differences are paired with the published runs, so about half as many suffice."""
        return 48


def variations(config: Config) -> dict[str, Variation]:
    """Those of `CHANGES` that alter this configuration's method."""
    each = {change: Variation(**asdict(config), change=change) for change in CHANGES}
    return {change: job for change, job in each.items() if job.method() != config.method()}


@dataclass(frozen=True)
class SharedSeeds(Config):
    """Regression in which the three true `lines` meet the same noise, as 30 seeds would give."""

    lines: int = 3

    def reference(self) -> Config:
        return Config(**{k: v for k, v in asdict(self).items() if k != "lines"}).reference()

    def random(self, replications: Sequence[int]) -> Random:
        return super().random([r // self.lines for r in replications])


@dataclass(frozen=True, kw_only=True, eq=False)
class _SetOnce(Loss):
    """Each observation keeps the γ and c that it arrived with. An instance serves one run."""

    loss: WeightedScoreMatching
    seen: list[tuple[Tensor, Tensor]] = field(default_factory=list)

    quadratic = True

    def __call__(self, outcome: Distribution, y: Tensor) -> Tensor:
        return self.loss(outcome, y)

    def tuned(self, predictive: Distribution, step: int) -> Loss:
        now: Any = self.loss.tuned(predictive, step)
        self.seen.append((now.centre[:, -1:], now.c.expand_as(now.centre)[:, -1:]))
        centre, c = (torch.cat(each, dim=1) for each in zip(*self.seen, strict=True))
        return self.loss.at(centre, c)
