"""The checks that `gibbs_eig` makes of an estimate. They are not in the paper: see docs/eig.md."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from gboed_core.losses import Loss, NegativeLogLikelihood
from gboed_core.randomness import Random

_KNOWN_INFINITE: set[type] = set()


class EIGWarning(UserWarning):
    """An estimate of the EIG may be far off. The message says why, and what to try.

    Examples
    --------
    Under a vague prior, the paper's 100 inner draws are too few.

    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     eig = gb.bayesian_eig(gb.LinearRegression(prior_sd=30), [4])
    >>> caught[0].category.__name__
    'EIGWarning'
    """


class LowESSWarning(EIGWarning):
    """A few draws carry most of the importance weight, or may do. It is a kind of `EIGWarning`.

    Examples
    --------
    At a small ω, exp(−ω ℓ) is much wider than the model that the outcomes are drawn from.

    >>> import warnings
    >>> loss = gb.NegativeLogLikelihood(omega=0.05)
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     eig = gb.gibbs_eig(gb.LinearRegression(), loss, [2])
    >>> caught[0].category.__name__
    'LowESSWarning'
    """


def pareto_k(weights: Tensor) -> Tensor:
    """Hill's estimate of the Pareto shape k of weights (..., n), from the largest √n of them."""
    top = weights.topk(math.isqrt(weights.shape[-1] - 1) + 1).values.clamp_min(1e-37).log()
    return top.mean(-1) - top[..., -1]


@torch.no_grad()
def missed_mass(loss: Loss, outcome: Distribution, step: int) -> float:
    """The share of ∫ exp(−ω ℓ) dy that lies where the model is over 100 times too thin.

    It is taken along a line through the bulk of each outcome (1, n), and averaged over θ. It is
    infinite if exp(−ω ℓ) falls no faster than 1 / ‖y‖ to the power of y's dimension.
    """
    if outcome.support is None or loss == NegativeLogLikelihood():
        return 0.0
    with Random("probe").seeding_torch():
        draws = outcome.sample((9,)).double()
    u = torch.linspace(-16, 16, 161, dtype=draws.dtype).reshape(-1, *[1] * (draws.ndim - 1))
    centre = draws.median(0).values
    y = centre + ((draws - centre).abs().mean(0) + outcome.support.is_discrete) * u.sinh()
    y = y.round() if outcome.support.is_discrete else y
    possible = outcome.support.check(y)
    y = y.where(possible.reshape(*possible.shape, *[1] * len(outcome.event_shape)), draws[0])
    spacing = u.reshape(-1, 1, 1).cosh().log().where(possible, -math.inf)
    gibbs, model = loss.tuned(outcome, step).log_gibbs(outcome, y), outcome.log_prob(y)
    shell = gibbs + outcome.event_shape.numel() * spacing
    if (shell[[0, -1]] > shell[[15, -16]] - 0.01).any():
        return math.inf
    gibbs, model = (gibbs + spacing).softmax(0), (model + spacing).softmax(0)
    return float((gibbs * (gibbs > 100 * model)).sum(0).mean().nan_to_num())


def review(
    eig: Any, n: int, loss: Loss, missed: float, *advice: str, widest: float = 0.5
) -> Iterator[EIGWarning]:
    """Judge a `BoundedEIG` from n outer draws, with `advice` on its weights and on its bounds."""
    if missed == math.inf and type(loss) not in _KNOWN_INFINITE:
        _KNOWN_INFINITE.add(type(loss))
        yield LowESSWarning(
            f"under {type(loss).__name__}, exp(−ω ℓ) has infinite mass. The EIG is then that of "
            "the outcomes that the model's draws reach, and their weights may be very uneven. "
            "Compare designs under one estimator, or fix the range with Quadrature(window=...). "
            "This warning is given once."
        )
    uneven = missed > 0.01 or eig.ess.min() < n / 100 or eig.pareto_k > 0.7
    if (uneven and missed < math.inf) or eig.value.min() < -0.1:  # No EIG is negative.
        yield LowESSWarning(
            "the importance weights are too heavy-tailed to trust: the effective sample size "
            f"falls to {eig.ess.min():.0f} of {n}, Pareto's k is {eig.pareto_k:.2f}, and "
            f"{min(missed, 1):.0%} of the loss's mass lies where few outcomes fall. {advice[0]}"
        )
    gap, i = (eig.upper - eig.lower).max(0)
    if gap > widest:
        yield EIGWarning(
            f"at designs[{i}] the bounds on the EIG are {eig.lower[i]:.3g} and {eig.upper[i]:.3g} "
            f"nats, since too few inner draws of θ explain each outcome. {advice[1]}"
        )
