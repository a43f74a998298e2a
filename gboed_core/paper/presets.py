"""What the paper's configurations share: each resolves to its settings, and knows its key.

A preset is keyed by its fields, as long as it resolves to the settings and the behaviour that made
the runs which are stored under such keys. `data/fingerprints.txt` lists those. An edited loss,
model or setting, or a reader's subclass, has another fingerprint, which then joins the key.
"""

from __future__ import annotations

import dataclasses
import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache, cached_property
from importlib.resources import files
from typing import Any, NamedTuple

import torch

from gboed_core.batch.store import Runs
from gboed_core.losses import Loss
from gboed_core.models import Model
from gboed_core.randomness import Random
from gboed_core.study import behaviour
from gboed_core.study.description import NotDescribableError, describe, digest
from gboed_core.study.own_code import PACKAGE
from gboed_core.study.simulation import Simulation, simulate_together
from gboed_core.study.world import World


class Resolved(NamedTuple):
    """Every setting of a job: the `worlds` of its first replications, and all the rest."""

    model: Model
    worlds: list[World]
    loss: Loss | None
    method: object
    numerics: object


class Preset(ABC):
    """A frozen dataclass whose fields name a job. It is a `Job` for the store."""

    @abstractmethod
    def fields(self) -> dict[str, object]:
        """The key under which the releases stored these runs. Its "revision" never changes."""

    @abstractmethod
    def resolved(self) -> Resolved:
        """The settings that the fields stand for."""

    @abstractmethod
    def reference(self) -> Preset:
        """This preset with its seed and other free numbers fixed, so one of finitely many."""

    def other_attributes(self) -> list[str]:
        """Those that are not fields, and so would be in no copy and no comparison of this job."""
        known = {field.name for field in dataclasses.fields(self)}  # type: ignore[arg-type]
        return [name for name in vars(self) if name not in known and not hasattr(type(self), name)]

    def key(self) -> dict[str, object]:
        return self.fields() | ({"fingerprint": self._departure} if self._departure else {})

    @cached_property
    def _departure(self) -> str | None:
        """None if the job is as released. It travels with the job to its worker."""
        if type(self).__module__.partition(".")[0] == PACKAGE:
            return _departure_of(self.reference())
        try:
            parts = self.resolved()
            seen = behaviour.repeatable(lambda: behaviour.values(parts.worlds, [parts.loss]))
            return digest([describe(type(self)), describe(tuple(parts)), seen])
        except NotDescribableError as error:
            raise TypeError(
                f"the runs of {type(self).__name__} cannot be told from those of other code, since "
                f"{error}. Give your loss, model or scenario to gboed_core.compare instead"
            ) from None


class SimulationPreset(Preset):
    """A preset for a whole sequential experiment."""

    @abstractmethod
    def simulation(self) -> Simulation:
        """The worlds, the method and the scores that the fields stand for."""

    def simulate(self, replications: Sequence[int]) -> Runs:
        return self.simulation().simulate(replications)

    @staticmethod
    def simulate_pool(parts: Sequence[tuple[SimulationPreset, Sequence[int]]]) -> list[Runs]:
        return simulate_together([(job.simulation(), replications) for job, replications in parts])

    def resolved(self) -> Resolved:
        job = self.simulation()
        worlds = [job.world(r) for r in range(6)]  # After six, the paper's worlds repeat.
        method = job.method(worlds[0])
        numerics = job.random(range(6)), job.steps, job.scores, job.batch_size
        return Resolved(worlds[0].model, worlds, method.loss if method else None, method, numerics)


@cache
def _departure_of(reference: Preset) -> str | None:
    unknown = sorted(set(fingerprints(reference)) - released_fingerprints())
    if unknown:
        _say_once(
            "A loss, model or setting of the paper's jobs is not as it was released. "
            "The jobs that use it get runs of their own."
        )
    return digest(unknown) if unknown else None


@cache
def _say_once(message: str) -> None:
    print(message, file=sys.stderr)


@cache
def released_fingerprints() -> frozenset[str]:
    text = files(__package__).joinpath("data/fingerprints.txt").read_text(encoding="utf-8")
    return frozenset(text.split())


@torch.no_grad()
def fingerprints(preset: Preset) -> list[str]:
    """A digest of each part's settings, and of what the model, the truth and the loss compute."""
    model, worlds, loss, method, numerics = preset.resolved()
    size = model.prior.sample(1, Random(0)).shape[-1]
    theta = torch.linspace(-1, 2, 3 * size, dtype=torch.float64).reshape(1, 3, size)
    designs = torch.linspace(0.5, 3, 4 * model.space.dim, dtype=torch.float64).reshape(4, -1)
    y = torch.tensor([[-30.0], [-2.0], [0.5], [8.0]], dtype=torch.float64)
    outcome = model.outcome(theta, designs)
    densities = [
        each.log_prob(y).tolist() for each in (outcome, *(w.truth(designs) for w in worlds))
    ]
    losses = loss and loss.tuned(outcome, 3).log_gibbs(outcome, y).tolist()
    parts = describe([model, worlds]), describe(method), describe(numerics), densities, losses
    return [digest(_rounded(part)) for part in parts]


def _rounded(x: Any) -> Any:
    """To six digits, far above the rounding in which processors differ."""
    if isinstance(x, dict):
        return {name: _rounded(value) for name, value in x.items()}
    if isinstance(x, list):
        return [_rounded(value) for value in x]
    return f"{x:.6g}" if isinstance(x, float) else x
