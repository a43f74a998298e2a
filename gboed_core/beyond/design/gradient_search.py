"""Design search by gradient ascent from several starts, on a utility that is smooth in ξ."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gboed_core import checks
from gboed_core._support import progress
from gboed_core.eig import Estimator
from gboed_core.randomness import Random
from gboed_core.search import Utility, best
from gboed_core.spaces import Box


@dataclass(frozen=True)
class GradientSearch:
    """Ascend for `steps` steps from the best `starts` of some uniform `candidates`.

    Each step follows the gradient's direction and ignores its size, which far from any information
    is tiny. A step that raises the utility doubles the step size. Any other is rejected, and
    quarters it. The estimator must be differentiable, as `Quadrature` is. A cheaper one, `screen`,
    may rank the candidates.
    """

    candidates: int = 256
    starts: int = 8
    steps: int = 20
    screen: Estimator | None = None

    def __post_init__(self) -> None:
        for name, least in (("candidates", 1), ("starts", 1), ("steps", 0)):
            object.__setattr__(self, name, checks.count(name, getattr(self, name), least))

    def __call__(self, utility: Utility, rng: Random) -> tuple[Tensor, float]:
        box = utility.model.space
        if not isinstance(box, Box):
            raise ValueError("GradientSearch needs a Box of designs: use GridSearch for candidates")
        designs = box.sample(self.candidates, rng)
        ranks = replace(utility, estimator=self.screen or utility.estimator)(designs)
        designs = designs[ranks.topk(min(self.starts, self.candidates)).indices].double()
        if self.steps == 0:
            return best(designs, utility(designs))

        width, step_size = box.high - box.low, designs.new_full((len(designs), 1), 0.1)
        values, slopes = _value_and_slope(utility, designs)
        for step in range(self.steps):
            progress.report(f"step {step + 1} of {self.steps}")
            outward = torch.where(slopes > 0, designs >= box.high, designs <= box.low)
            uphill = torch.nn.functional.normalize(slopes * width * ~outward, dim=1, eps=1e-300)
            trial = (designs + step_size * width * uphill).clamp(box.low, box.high)
            new_values, new_slopes = _value_and_slope(utility, trial)
            gain = (new_values > values)[:, None]
            designs, slopes = trial.where(gain, designs), new_slopes.where(gain, slopes)
            values, step_size = values.maximum(new_values), step_size * torch.where(gain, 2.0, 0.25)
        return best(designs, values)


def _value_and_slope(utility: Utility, designs: Tensor) -> tuple[Tensor, Tensor]:
    designs = designs.detach().requires_grad_()
    with torch.enable_grad():
        values = utility(designs)
        if not values.requires_grad:
            raise ValueError("GradientSearch needs an EIG with a gradient in ξ: use Quadrature")
        return values.detach(), torch.autograd.grad(values.sum(), designs)[0]
