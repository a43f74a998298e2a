"""The information that one more observation is expected to bring, in nats.

The criterion of `ask` only has to rank designs. This is the EIG itself: the mean over outcomes y of
KL(p(θ | y) ‖ p(θ)). The belief is a set of points, so each y reweights them by its likelihood, and
no term is a difference of two large numbers. A small value is as accurate as a large one.

For a focus φ, the divergence is that between the weighted and the unweighted values of φ. It is
found as the largest E[f(φ) | y] − log E[exp f(φ)] (the Donsker–Varadhan formula), where f is a
polynomial in the normal scores of φ. That is exact where φ and y are jointly Gaussian, and does not
depend on the scale on which φ is given.
"""

import math
import warnings
from itertools import combinations_with_replacement

import torch
from torch import Tensor
from torch.distributions import Distribution

from gboed_core import checks
from gboed_core._support import progress
from gboed_core.beliefs import Belief
from gboed_core.beyond.estimators.information import Focus
from gboed_core.beyond.moments import is_discrete
from gboed_core.beyond.smc.fit import at_usual_noise
from gboed_core.diagnostics import EIGWarning
from gboed_core.experiment import summaries
from gboed_core.models import Model
from gboed_core.numerics import log_likelihood
from gboed_core.randomness import Random

DRAWS = 2**16
"""Simulated outcomes from which the nodes are chosen."""
SCALAR_NODES, MAX_NODES = 128, 2048
MIN_POINTS = 25
"""The effective number of points that an outcome must leave, for the EIG to be accurate."""


@torch.no_grad()
@progress.task("Computing the expected information")
def at(model: Model, belief: Belief, designs: Tensor, focus: Focus | None) -> Tensor:
    """The EIG of an inlier at each design (m, dim), with the noise at its posterior median."""
    model, theta = at_usual_noise(model, belief), belief.points(summaries.DRAWS).double()
    features = None if focus is None else _features(focus(theta))
    values, overall = torch.zeros(2, len(designs), dtype=torch.float64)
    for i, design in enumerate(designs.split(1)):
        progress.report(f"{i}/{len(designs)} designs")
        outcome = model.outcome(theta, design)
        nodes, shares = _nodes(outcome, design)
        size = max(1, 2**19 // (len(theta) * outcome.event_shape.numel()))
        for y, share in zip(nodes.split(size), shares.split(size), strict=True):
            logs = log_likelihood(outcome, y[:, None, None])[:, 0]
            weights = logs.nan_to_num(-1e300, 1e300, -1e300).softmax(1)
            gains = torch.xlogy(weights, weights * len(theta)).sum(1)
            overall[i] += share @ gains
            values[i] += share @ (gains if features is None else _divergence(weights, features))
    if overall.max() > math.log(len(theta) / MIN_POINTS):
        effect = "is probably too low" if focus is None else "about the focus is rough"
        warnings.warn(
            f"an observation at {designs[overall.argmax()].squeeze(0).tolist()} would rule out all "
            f"but a few of the posterior's {len(theta)} draws, so the expected information "
            f"{effect}. It becomes accurate as the posterior narrows",
            EIGWarning,
            stacklevel=5,
        )
    return values.clamp_min(0)


def _nodes(outcome: Distribution, design: Tensor) -> tuple[Tensor, Tensor]:
    """Outcomes (K, ...) that stand for the predictive distribution, and the share of each."""
    n, size = outcome.batch_shape.numel(), outcome.event_shape.numel()
    with Random("expected information").seeding_torch():
        y = outcome.sample((max(1, DRAWS // (n * size)),))
        defined = log_likelihood(outcome, y).isfinite()
        y = y[defined][torch.randperm(int(defined.sum()))]
    if defined.double().mean() < 0.95:
        raise checks.NotFiniteError(
            f"the model gives NaN, infinity or a noise of zero at {design[0].tolist()}"
        )
    if is_discrete(outcome) and len(values := y.unique(dim=0)) <= MAX_NODES:
        logs = [log_likelihood(outcome, part[:, None, None]) for part in values.split(64)]
        return values, torch.cat(logs)[:, 0].nan_to_num(-1e300).logsumexp(1).softmax(0)
    if outcome.event_shape:
        y = y[:MAX_NODES]
        return y, torch.full((len(y),), 1 / len(y), dtype=torch.float64)
    # Quantiles at evenly spaced normal scores, since a rare outcome may be the informative one.
    scores = torch.linspace(-4, 4, SCALAR_NODES, dtype=torch.float64)
    ranks = (torch.special.ndtr(scores) * len(y)).long()
    return y.sort().values[ranks], (-scores * scores / 2).softmax(0)


def _features(values: Tensor) -> Tensor:
    """Polynomials in the normal scores of φ (n, k), made uncorrelated with variance 1: (n, d)."""
    columns = values.T.contiguous()
    ordered = columns.sort().values
    ranks = sum(torch.searchsorted(ordered, columns, right=side) for side in (False, True))
    scores = _whitened(torch.special.ndtri(torch.as_tensor(ranks).T.double() / (2 * len(values))))
    k = scores.shape[1]
    if not k:
        raise ValueError("the focus has the same value at every draw from the posterior")
    # Each term adds a bias of 1/n of the overall EIG, so many coordinates get a lower degree.
    degrees = range(1, 1 + (6 if k == 1 else 3 if k == 2 else 2))
    terms = [x for degree in degrees for x in combinations_with_replacement(range(k), degree)]
    terms = [x for x in terms if k <= 8 or len(set(x)) == 1]
    return _whitened(torch.stack([scores[:, list(x)].prod(1) for x in terms], 1))


def _whitened(x: Tensor) -> Tensor:
    basis, sizes, _ = torch.linalg.svd(x - x.mean(0), full_matrices=False)
    return basis[:, sizes > 1e-8 * math.sqrt(len(x))] * math.sqrt(len(x))


def _divergence(weights: Tensor, features: Tensor) -> Tensor:
    """The Donsker–Varadhan maximum for each row of weights (K, n), by damped Newton steps."""
    (n, d), wanted = features.shape, weights @ features
    products = (features[:, :, None] * features[:, None]).flatten(1)
    coefficients, best = torch.zeros_like(wanted), wanted.new_zeros(len(wanted))
    damping = torch.full_like(best, 1e-3)
    for _ in range(60):
        tilted = (coefficients @ features.T).softmax(1)
        mean = tilted @ features
        curvature = (tilted @ products).view(-1, d, d) - mean[:, :, None] * mean[:, None]
        step = torch.linalg.solve(curvature + damping[:, None, None] * torch.eye(d), wanted - mean)
        if (((wanted - mean) * step).sum(1) <= 1e-4 * best + 1e-14).all():
            break
        trial = coefficients + step
        value = (trial * wanted).sum(1) - (trial @ features.T).logsumexp(1) + math.log(n)
        better = value > best
        coefficients, best = trial.where(better[:, None], coefficients), value.where(better, best)
        damping = (damping / 10).clamp_min(1e-9).where(better, damping * 10)
    return best
