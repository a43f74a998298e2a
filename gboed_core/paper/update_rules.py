"""The update rules behind the paper's numbers (docs/conventions.md)."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from torch import Tensor

from gboed_core import checks
from gboed_core.beliefs import Belief, Gaussian
from gboed_core.inference import Data, gaussian
from gboed_core.losses import Loss
from gboed_core.models import Model
from gboed_core.randomness import Random
from gboed_core.variational import Variational


@dataclass(frozen=True)
class UpdateRule:
    """What enters one fit.

    `prior` is the original one, the previous posterior, or the previous posterior's mean with the
    original spread. `data` is the history's summed loss, the newest observation's, or the history's
    mean loss. Unless `paired`, every design is fitted to the average of the outcomes so far.
    With `first_design`, every outcome is scored as if it had been observed at the first design.
    """

    prior: Literal["original", "previous", "previous_mean"] = "original"
    data: Literal["history", "newest", "mean"] = "history"
    paired: bool = True
    first_design: bool = False

    def __post_init__(self) -> None:
        checks.one_of("prior", self.prior, "original", "previous", "previous_mean")
        checks.one_of("data", self.data, "history", "newest", "mean")

    def terms(self, model: Model, previous: Belief, data: Data) -> tuple[Gaussian, Data, float]:
        """The prior of this fit, its observations, and the weight on their summed loss."""
        centre = gaussian(model.prior if self.prior == "original" else previous)
        spread = gaussian(previous if self.prior == "previous" else model.prior)
        prior = spread
        if centre is not spread:
            prior = Gaussian(centre.mean, spread.sd.expand_as(centre.mean))
        if not self.paired:
            data = Data(data.designs, data.outcomes.mean(1, keepdim=True).expand_as(data.outcomes))
        weight = 1 / len(data) if self.data == "mean" else 1.0
        if self.first_design:  # One design, which broadcasts against the outcomes.
            data = Data(data.designs[:, :1], data.outcomes)
        if self.data == "newest":
            data = Data(data.designs[:, -1:], data.outcomes[:, -1:])
        return prior, data, weight


@dataclass(frozen=True)
class DrawPerObservation(Variational):
    """The fit of location finding, which draws θ once for each of the t observations.

    With `draws=1`, each Adam step averages t independent draws. That divides the gradient's noise
    by √t, so a converged fit is given the drift of a rate √t times lower.
    """

    def __call__(
        self, model: Model, loss: Loss, previous: Belief, data: Data, rng: Random
    ) -> Gaussian:
        fit = replace(self, drift=self.drift / math.sqrt(len(data)))
        return Variational.__call__(fit, model, loss, previous, data, rng)

    def _noise(self, steps: int, p: int, observations: int, rng: Random) -> Tensor:
        if self.draws == 1:
            return rng.normal(steps, p, observations)
        return super()._noise(steps, p, observations, rng)
