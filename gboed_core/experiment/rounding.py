"""Which candidate a told design stands for, given that people write 20/3 down as 6.667."""

import warnings
from decimal import Decimal

import torch
from torch import Tensor


def unused(candidates: Tensor, told: Tensor) -> Tensor:
    """The candidates that are left when each told design has used up one at most."""
    left = torch.ones(len(candidates), dtype=torch.bool)
    for design in told:
        matches = _matches(candidates, design)
        if len(matches):
            left[((candidates == matches[0]).all(1) & left).nonzero()[:1]] = False
    return candidates[left]


def warn_of_near_misses(candidates: Tensor, told: Tensor) -> None:
    """Warn where a design may be a rounded candidate, but its digits do not say which."""
    for row, design in enumerate(told):
        matches = _matches(candidates, design)
        near = matches if len(matches) else _within(candidates, design, _tolerances(design)[:, 1])
        if len(near) and len(matches) != 1:
            effect = "The first counts as used" if len(matches) else "No candidate counts as used"
            warnings.warn(
                f"designs[{row}] is {design.squeeze(0).tolist()}, which is not a candidate but may "
                f"be a rounding of {near[:3].squeeze(1).tolist()}. {effect}: tell a candidate "
                "with more of its digits",
                stacklevel=3,
            )
            return


def _matches(candidates: Tensor, design: Tensor) -> Tensor:
    """The candidate that equals the design, or else those that round to it, nearest first."""
    noise = 1e-6 * design.abs() + 1e-14 * candidates.abs().amax(0)
    same = _within(candidates, design, noise)
    return same[:1] if len(same) else _within(candidates, design, noise + _tolerances(design)[:, 0])


def _within(candidates: Tensor, design: Tensor, tolerance: Tensor) -> Tensor:
    close = candidates[((candidates - design).abs() <= tolerance).all(1)]
    close = close.unique(dim=0) if len(close) > 1 else close
    return close[(close - design).norm(dim=1).argsort()]


def _tolerances(design: Tensor) -> Tensor:
    """How far each coordinate surely, and how far it possibly, was rounded: (dim, 2)."""
    tolerances = []
    for value in design.tolist():
        _, digits, exponent = Decimal(f"{value:.7g}").normalize().as_tuple()
        last = 10.0 ** int(exponent)
        if len(digits) > 2:  # rounded or cut off; a whole number is taken to its last digit
            sure = 0.99 * min(last, 1)
        elif len(digits) == 2 and last < 1:
            sure = last / 2
        else:  # 7 or 24 may well be a design of its own
            sure = min(abs(value) / 1000, 0.5)
        tolerances.append([sure, max(sure, min(last / 2, abs(value) / 8))])
    return design.new_tensor(tolerances)
