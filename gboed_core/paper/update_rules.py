"""The update rules behind the paper's numbers (docs/conventions.md)."""

from dataclasses import dataclass
from typing import Literal

from gboed_core import checks
from gboed_core.beliefs import Belief, Gaussian
from gboed_core.inference import Data, gaussian
from gboed_core.models import Model


@dataclass(frozen=True)
class UpdateRule:
    """What enters one fit.

    `prior` is the original one, the previous posterior, or the previous posterior's mean with the
    original spread. `data` is the history's summed loss, the newest observation's, or the history's
    mean loss. Unless `paired`, every design is fitted to the average of the outcomes so far.
    """

    prior: Literal["original", "previous", "previous_mean"] = "original"
    data: Literal["history", "newest", "mean"] = "history"
    paired: bool = True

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
        if self.data == "newest":
            return prior, Data(data.designs[:, -1:], data.outcomes[:, -1:]), 1.0
        return prior, data, 1 / len(data) if self.data == "mean" else 1.0
