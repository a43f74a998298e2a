"""A few designs that represent a whole space, whatever its scale or the width of its peaks.

Thousands of designs are tried on a handful of θ. Those are kept whose outcomes respond to θ in the
most different ways. So a plateau gets one design, and a narrow peak gets several.
"""

import math

import torch
from torch import Tensor

from gboed_core.beliefs import Belief
from gboed_core.beyond.moments import Moments, moments
from gboed_core.models import Model
from gboed_core.randomness import Random
from gboed_core.spaces import Box

DECADES = 10
"""How close to an end of a range, or to zero, designs are tried."""
ZOOMS = 7
"""How many times an interval between designs on a line may be cut into eight."""


def spread(box: Box, rng: Random) -> Tensor:
    """Designs all over a box: evenly, on a log scale, and on its corners, edges and faces."""
    if box.dim == 1:
        depths = torch.linspace(0, 1, 128, dtype=torch.float64).repeat_interleave(4)[:, None]
        towards = torch.arange(len(depths))[:, None] % 4
        return torch.cat([box.grid(2049), _logarithmic(box, depths, towards)]).unique()[:, None]
    u, v, w = rng.to(torch.float64).uniform(3, 256, box.dim)
    cube = torch.quasirandom.SobolEngine(box.dim).draw(1024, dtype=torch.float64)
    cube = (cube + u[0]) % 1
    central = 0.5 + (u - 0.5) * v[:, :1]  # In many dimensions, even designs all lie far out.
    unit = [cube, central, v.round(), (2 * w).round() / 2, u.where(w < 0.5, v.round())]
    even = torch.lerp(box.low, box.high, torch.cat(unit))
    logs = _logarithmic(box, u.square(), (4 * v).long())
    return torch.cat([even, logs, logs.where(w < 0.5, even[-256:])])


def _logarithmic(box: Box, depth: Tensor, towards: Tensor) -> Tensor:
    """Approach the low end, the high end, or zero from either side, as `depth` goes from 0 to 1."""
    width, low, high = box.high - box.low, box.low, box.high
    offset, inside = width * 10 ** (-DECADES * depth), (low < 0) & (high > 0)
    above = torch.where(
        low > 0, high * (low / high) ** depth, offset.where(inside, low + offset / 2)
    )
    below = torch.where(
        high < 0, low * (high / low) ** depth, -offset.where(inside, offset / 2 - high)
    )
    near = torch.stack([low + offset, high - offset, above, below])
    return near.gather(0, towards[None])[0].clamp(low, high)


@torch.no_grad()
def diverse_subset(
    model: Model, belief: Belief, designs: Tensor, size: int, best: int = 1
) -> Tensor:
    """`size` of the designs at most: the `best` most sensitive, then those furthest apart."""
    return designs[_most_diverse(_response(_probe(model, belief, designs)), size, best)]


@torch.no_grad()
def screen(model: Model, belief: Belief, box: Box, rng: Random, size: int, best: int = 1) -> Tensor:
    """The `diverse_subset` of a whole box. A line gets more designs wherever neighbours differ.

    A peak may fall between all the designs. Its place is often a parameter, so those are tried too.
    """
    designs = spread(box, rng)
    if box.dim > 1:
        return diverse_subset(model, belief, designs, size, best)
    values = torch.cat([x.flatten() for x in model.parameters(belief.points(32)).values()])
    new, steps = values.double()[(values > box.low) & (values < box.high)], torch.arange(1, 8) / 8
    both, n = _probe(model, belief, torch.cat([designs, new[:, None]])), len(designs)
    found = both._replace(centre=both.centre[:n], sd=both.sd[:n])
    for zoom in range(ZOOMS):
        line, order = torch.cat([designs[:, 0], new]).sort()
        if zoom:
            more = _probe(model, belief, new[:, None])
            centre, sd = map(torch.cat, zip(found[:2], more[:2], strict=True))
            both = found._replace(centre=centre, sd=sd)
        merged = both._replace(centre=both.centre[order], sd=both.sd[order])
        x = _whitened(_response(merged))
        jumps, places = x.diff(dim=1).norm(dim=0).topk(16)
        places = places[jumps > x.norm(dim=0).max() / 2]
        if zoom or len(places):
            designs, found = line[:, None], merged
        if not len(places):
            break
        new = torch.lerp(line[places, None], line[places + 1, None], steps.double()).flatten()
    return designs[_most_diverse(_response(found), size, best)]


def _probe(model: Model, belief: Belief, designs: Tensor) -> Moments:
    theta = belief.points(32).double()
    found = [moments(model.outcome(theta, block)) for block in designs.split(2**13)]
    centre, sd = torch.cat([each.centre for each in found]), torch.cat([each.sd for each in found])
    return found[0]._replace(centre=centre, sd=sd)


def _response(found: Moments) -> Tensor:
    """How the outcome at each design changes from one θ to the next, in its sds: (D, k)."""
    centre, sd = found.centre, found.sd
    response = (centre[:, 1:] - centre[:, :-1]) / torch.maximum(sd[:, 1:], sd[:, :-1])
    if found.kind == "continuous" and not torch.equal(sd[:, 1:], sd[:, :-1]):
        response = torch.cat([response, (sd[:, 1:] / sd[:, :-1]).log()], 2)
    return response.nan_to_num(0, 0, 0).clamp(-1e30, 1e30).flatten(1)


def _whitened(response: Tensor) -> Tensor:
    """Give each way of responding one weight, down to a ten-thousandth of the strongest: (k, D)."""
    response = response / response.abs().amax(0).clamp_min(1e-100)
    sizes, axes = torch.linalg.eigh(response.mT @ response)
    x = response @ (axes / (sizes.relu() + 1e-8 * sizes[-1] + 1e-100).sqrt())[:, -32:]
    return x.mT.contiguous()


def _most_diverse(response: Tensor, size: int, best: int) -> Tensor:
    n, x = len(response), _whitened(response)
    chosen = response.square().log1p().sum(1).topk(min(best, n)).indices.tolist()
    lengths, nearest = x.square().sum(0), torch.full((n,), math.inf, dtype=x.dtype)
    for k in range(min(size, n)):
        if k == len(chosen):
            distance, index = nearest.max(0)
            if distance < 1e-12:
                break
            chosen.append(int(index))
        distances = torch.addmv(lengths, x.mT, x[:, chosen[k]], alpha=-2) + lengths[chosen[k]]
        nearest = nearest.minimum(distances)
    return torch.tensor(chosen)
