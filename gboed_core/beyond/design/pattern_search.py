"""Design search in a box without gradients: screening, and then a pattern search."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gboed_core import checks
from gboed_core._support import progress
from gboed_core.beyond.design.starting_points import DECADES, screen
from gboed_core.beyond.estimators.information import Information, Pairwise, rate
from gboed_core.beyond.moments import has_moments, moments
from gboed_core.beyond.smc.fit import at_usual_noise
from gboed_core.randomness import Random
from gboed_core.search import Utility, best
from gboed_core.spaces import Box, Space

Objective = Callable[[Tensor, Tensor | float], Tensor]
"""From k trials for each of m designs (m, k, dim), and a `bonus` (k,), to their values (m, k).

Each value is raised by the share `bonus`. The best trial of each design is then kept.
"""


@dataclass(frozen=True)
class PatternSearch:
    """Screen a box for `size` designs, and refine the best. Of candidates, take the best.

    A `space` takes the place of the model's.
    """

    size: int = 40
    space: Space | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", checks.count("size", self.size, least=4))

    def __call__(self, utility: Utility, rng: Random) -> tuple[Tensor, float]:
        model, belief, value = utility.model, utility.belief, criterion(utility)
        box = self.space or model.space
        if not isinstance(box, Box):
            return best(box.designs, usable(box.designs, value(box.designs)))
        pool = screen(model, belief, box, rng, self.size, 1 if box.dim == 1 else self.size // 2)
        values = usable(pool, value(pool))
        designs = pool[values.topk(min(3, len(pool))).indices]

        def objective(trials: Tensor, bonus: Tensor | float) -> Tensor:
            return value(trials.flatten(0, 1)).view(trials.shape[:2]) * (1 + bonus)

        step_sizes = initial_step_sizes(designs, pool, box)
        designs, step_sizes, values = refine(objective, designs, step_sizes, box, 1)
        top = values.argmax()[None]
        if box.dim == 1:
            designs, values = _along_line(objective, designs[top], step_sizes[top], box)
        else:
            designs, _, values = refine(objective, designs[top], step_sizes[top], box, rounds(box))
        return round_designs(objective, designs, box)[0], float(values)


def criterion(utility: Utility) -> Callable[[Tensor], Tensor]:
    """The utility at the noise that has been learnt. It is −∞ where the model has no outcome."""
    model = at_usual_noise(utility.model, utility.belief)
    if isinstance(utility.estimator, Pairwise):  # Its points are then chosen once.
        return Information(model, utility.belief, rate(utility.loss))
    utility, theta = replace(utility, model=model), utility.belief.points(16).double()

    def value(designs: Tensor) -> Tensor:
        outcome = model.outcome(theta, designs)
        if not has_moments(outcome):
            return utility(designs).double()
        valid = moments(outcome).valid().any(1)
        values = torch.full((len(designs),), -math.inf, dtype=torch.float64)
        return (
            values.masked_scatter(valid, utility(designs[valid]).double())
            if valid.any()
            else values
        )

    return value


def usable(designs: Tensor, values: Tensor) -> Tensor:
    """The values, unless the model failed at every design."""
    if not values.isfinite().any():
        raise checks.NotFiniteError(
            "the model gives NaN, infinity or a noise of zero at every design that was tried, such "
            f"as {designs[0].squeeze(0).tolist()}, for over 5% of the parameters' plausible values"
        )
    return values


def rounds(box: Box) -> int:
    return max(3, 1 + round(2 * math.log2(box.dim)))


def initial_step_sizes(designs: Tensor, pool: Tensor, box: Box) -> Tensor:
    """As far as a near neighbour in the pool, but on a log scale near an end or zero."""
    width = box.high - box.low
    distances = ((designs[:, None] - pool) / width).abs().amax(-1)
    distances = distances.topk(min(3, len(pool)), largest=False).values[:, -1:]
    step_sizes = distances.where(distances > 0, 1).clamp_max(0.25) * width
    for limit in (box.low, box.high, 0.0):
        reach = 4 * (designs - limit).abs()
        step_sizes = step_sizes.minimum(reach.where(reach > 1e-13 * width, width))
    return step_sizes


def refine(
    objective: Objective, designs: Tensor, step_sizes: Tensor, box: Box, rounds: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Improve each design (m, dim). Returns the designs, their step sizes and their values.

    A round tries each coordinate at its two ends, and at a step and a third of one on each side.
    With several coordinates it then tries their best moves together. No design ever gets worse.
    """
    m, dim = designs.shape
    rows, eye = torch.arange(m), torch.eye(dim, dtype=torch.bool)
    offsets = designs.new_tensor([0, -math.inf, math.inf, -1 / 3, 1 / 3, -1, 1])
    growth = designs.new_tensor([1 / 5, 1, 1, 1 / 2, 1 / 2, 3 / 2, 3 / 2])
    fractions = designs.new_tensor([1, 0.6, 0.3, 1.7])[:, None]
    for k in range(rounds):
        progress.report(f"refining, round {k + 1} of {rounds}")
        moved = (designs[:, None] + offsets[:, None] * step_sizes[:, None]).clamp(box.low, box.high)
        trials = moved[:, 1:, None].where(eye, designs[:, None, None]).flatten(1, 2)
        trials = torch.cat([designs[:, None], trials], 1)
        values = objective(trials, 0.0)
        each = torch.cat([values[:, :1, None].expand(m, 1, dim), values[:, 1:].view(m, -1, dim)], 1)
        choice = each.argmax(1)
        step_sizes, kept = step_sizes * growth[choice], trials[rows, values.argmax(1)]
        if dim > 1:
            step = moved.gather(1, choice[:, None]) - designs[:, None]
            trials = torch.cat([kept[:, None], designs[:, None] + fractions * step], 1)
            trials = trials.clamp(box.low, box.high)
            trials[:, 1] = moved.gather(1, choice[:, None])[:, 0]  # exactly on its ends
            values = objective(trials, 0.0)
            kept = trials[rows, values.argmax(1)]
        designs = kept
    return designs, step_sizes, values.amax(1)


def _along_line(
    objective: Objective, design: Tensor, step_size: Tensor, box: Box
) -> tuple[Tensor, Tensor]:
    """The best design (1, 1) within four steps, and its value. Nearer ones are tried more densely.

    A model takes hardly longer on 25 designs than on 7, so this is quicker than several rounds.
    """
    reach = torch.arange(1, 13, dtype=design.dtype).div(3).sinh()
    offsets = torch.cat([reach[:1] * 0, -reach, reach]) * (4 / reach[-1])
    trials = (design + offsets[:, None] * step_size).clamp(box.low, box.high)
    value, index = objective(trials[None], 0.0).max(1)
    return trials[index], value


def round_designs(objective: Objective, designs: Tensor, box: Box) -> Tensor:
    """Round each design to few decimals, at a cost below 0.02% of its value.

    So replicates are equal, and a design keeps its distance from an end at which the model fails.
    """
    decimals = torch.arange(1, DECADES + 2)[:, None] - (box.high - box.low).log10().floor()
    up, down = 10 ** decimals.relu(), 10 ** (-decimals).relu()  # whole, so that 0.3 is exact
    scaled = designs[:, None] * up / down
    whole = scaled.round()
    whole[:, 1:] = whole.where(whole != 0, scaled.sign())[:, 1:]  # Zero is tried once, first.
    trials = whole * down / up + 0.0
    at_end = ((designs == box.low) | (designs == box.high))[:, None]
    trials = trials.clamp(box.low, box.high).where(~at_end, designs[:, None])
    trials = torch.cat([trials, designs[:, None]], 1)
    values = objective(trials, torch.linspace(2e-4, 0, trials.shape[1], dtype=torch.float64))
    return trials[torch.arange(len(trials)), values.argmax(1)]
