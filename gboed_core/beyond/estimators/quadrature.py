"""The Gibbs EIG of a scalar outcome by quadrature: smooth in ξ, differentiable, and free of noise.

On nodes y_k and fixed points θ_j of the belief, the pseudo-joint is a table J_kj = exp(−ω ℓ_kj).
Scaled to sum to one, its mutual information is the Gibbs EIG divided by the pseudo-joint's mass:
the quantity that `eig.NestedMonteCarlo` estimates, with no importance weights to collapse.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Distribution, biject_to

from gboed_core import checks, diagnostics
from gboed_core._support.inheritance import unaltered
from gboed_core.beliefs import Belief
from gboed_core.beyond.losses.density_scores import OutlierMixture
from gboed_core.eig import EIG
from gboed_core.losses import Loss
from gboed_core.models import Model
from gboed_core.numerics import BLOCK, is_normal, log_mean_exp, noise_sd
from gboed_core.randomness import Random


@dataclass(frozen=True)
class Quadrature:
    """Estimate the EIG of a scalar outcome by the midpoint rule in y, over fixed values of θ.

    The estimate is smooth in the design. Its `stderr` is zero, and `ess` is the number of values
    of θ. If the loss declares a `finite_mass`, the nodes cover all of it. An outcome that is not
    Gaussian is integrated over the range that its draws reach.

    Parameters
    ----------
    n_points : int
        The number of values of θ. The estimate cannot exceed its logarithm.
    window : float
        For any other loss and a Gaussian outcome, y covers the range of the model's mean, widened
        by this many noise sds on each side. Where the mass is infinite, as under the IMQ weight,
        the answer depends on it. The default is about what 10,000 draws reach.
    max_nodes : int
        The most nodes in y, at least 16. They are evenly spaced if this many resolve the noise.
        Otherwise, and for `OutlierMixture` or an outcome that is not Gaussian, they are densest
        where outcomes are likely.

    Raises
    ------
    ValueError
        If an argument is out of range. In use, if the outcome is a vector, or is discrete with
        more than `max_nodes` values.

    Examples
    --------
    The exact value is ½ log(2 + ξ²).

    >>> model = gb.LinearRegression()
    >>> eig = gb.bayesian_eig(model, [1, 2], estimator=gb.Quadrature())
    >>> eig.value.numpy().round(2)
    array([0.55, 0.9 ])
    """

    n_points: int = 1024
    window: float = 4.0
    max_nodes: int = 4096

    def __post_init__(self) -> None:
        object.__setattr__(self, "n_points", checks.count("n_points", self.n_points, least=2))
        object.__setattr__(self, "max_nodes", checks.count("max_nodes", self.max_nodes, least=16))
        checks.positive("window", self.window)

    def __call__(
        self, model: Model, loss: Loss, belief: Belief, designs: Tensor, step: int, rng: Random
    ) -> EIG:
        theta = belief.points(self.n_points).to(rng.dtype)
        blocks = designs.split(max(1, BLOCK // (8 * len(theta))))
        with torch.set_grad_enabled(designs.requires_grad):
            return EIG.join(self._block(model.outcome(theta, xi), loss, step) for xi in blocks)

    @torch.no_grad()
    def check(self, eig: EIG, loss: Loss, outcome: Distribution, step: int) -> Iterator[Warning]:
        """Warn of too few points, or of a finite mass that reaches beyond the nodes."""
        i = int(eig.value.argmax())
        if eig.value[i] > (ceiling := eig.ess[i].log()) - 2 and eig.ess[i] >= 64:
            yield diagnostics.EIGWarning(
                f"at designs[{i}] the EIG of {eig.value[i]:.2f} is probably too low, since "
                f"{eig.ess[i]:.0f} points of θ cannot show more than {ceiling:.2f} nats. Use "
                "estimator=VariationalEIG(), or more points."
            )
        missed = diagnostics.missed_mass(loss, outcome, step)
        if is_normal(outcome) and missed < math.inf:
            loss, sd = loss.tuned(outcome, step), noise_sd(outcome)
            u = torch.linspace(-12, 12, 240, dtype=sd.dtype)[:, None, None]
            y = outcome.loc + self._reach(loss, sd) * u.sinh()
            mass = (loss.log_gibbs(outcome, y) + u.cosh().log()).softmax(0)
            missed = float((mass * (u.sinh().abs() > 1)).sum(0).mean())
        if 0.03 < missed < math.inf and not _is_mixture(loss):
            yield diagnostics.EIGWarning(
                f"up to {missed:.0%} of the loss's mass lies beyond the range of outcomes that "
                "Quadrature covers. Use estimator=WideProposal()."
            )

    def _reach(self, loss: Loss, sd: Tensor) -> Tensor:
        """How far the nodes go beyond the mean of a Gaussian outcome."""
        return 6 * loss.width(sd) if loss.finite_mass else self.window * sd

    def _block(self, outcome: Distribution, loss: Loss, step: int) -> EIG:
        if outcome.event_shape:
            raise ValueError("Quadrature needs a scalar outcome: use VariationalEIG as estimator")
        loss = loss.tuned(outcome, step)
        nodes, log_spacing = self._nodes(outcome, loss)
        log_marginals, divergences = [], []
        for y in nodes.split(max(1, 2 * BLOCK // outcome.batch_shape.numel())):
            log_gibbs = loss.log_gibbs(outcome, y).clamp_min(-1e30)
            log_marginal, posterior = log_mean_exp(log_gibbs)
            log_marginals.append(log_marginal)
            # KL(Gibbs posterior ‖ belief) at each node, whose average is the EIG (Proposition 1).
            divergences.append((posterior * (log_gibbs - log_marginal[..., None])).sum(-1))
        mass = torch.softmax(torch.cat(log_marginals) + log_spacing, dim=0)
        value = (mass * torch.cat(divergences)).sum(0)
        return EIG(value, torch.zeros_like(value), torch.full_like(value, outcome.batch_shape[-1]))

    def _nodes(self, outcome: Distribution, loss: Loss) -> tuple[Tensor, Tensor | float]:
        """Nodes (K, D, 1), and the log of their spacing up to a constant."""
        if is_normal(outcome):
            sd = noise_sd(outcome)
            width = loss.width(sd)
            reach = self._reach(loss, sd)
            low = (outcome.loc - reach).amin(-1, keepdim=True)
            high = (outcome.loc + reach).amax(-1, keepdim=True)
            needed = ((high - low) / width.amin(-1, keepdim=True)).max().nan_to_num().item()
            if isinstance(loss, OutlierMixture) and _is_mixture(loss):
                tail = 30 * loss.spread * sd.mean(-1, keepdim=True)
                low, high, needed = low - tail, high + tail, 4 * needed
            elif needed <= self.max_nodes:
                return _midpoints(low, high, math.ceil(max(needed, 16))), 0.0
            # Nodes y = centre + scale · sinh(u), evenly spaced in u, thin out into the tails.
            centre = outcome.loc.mean(-1, keepdim=True)
            scale = ((outcome.loc - centre).abs() + 2 * width).mean(-1, keepdim=True)
            n = math.ceil(min(max(needed, 16), self.max_nodes))
            u = _midpoints(((low - centre) / scale).asinh(), ((high - centre) / scale).asinh(), n)
            return centre + scale * u.sinh(), u.cosh().log().squeeze(-1)
        assert outcome.support is not None
        with Random("window").seeding_torch():
            y = outcome.sample((32,))
        if outcome.support.is_discrete:
            if y.max() - y.min() >= self.max_nodes:
                raise ValueError(f"the outcome takes more than max_nodes={self.max_nodes} values")
            return torch.arange(int(y.min()), int(y.max()) + 1).to(y.dtype)[:, None, None], 0.0
        transform = biject_to(outcome.support)
        free = transform.inv(y)
        # The extremes of heavy-tailed draws lie very far out, so these nodes thin out too.
        centre = free.transpose(0, 1).flatten(1).median(1, keepdim=True).values
        scale = (free - centre).abs().transpose(0, 1).flatten(1).median(1, keepdim=True).values
        width = (free - free.median(0).values).abs().median(0).values.median(1, keepdim=True).values
        low, high = (
            ((x[:, None] - centre) / scale).asinh() for x in (free.amin((0, 2)), free.amax((0, 2)))
        )
        needed = (4 * (high - low) * scale / width).max().nan_to_num(0, 0).item()
        u = _midpoints(low, high, math.ceil(min(max(needed, 256), self.max_nodes)))
        nodes = centre + scale * u.sinh()
        log_slope = transform.log_abs_det_jacobian(nodes, transform(nodes))
        return transform(nodes), (log_slope + u.cosh().log()).squeeze(-1)


def _is_mixture(loss: Loss) -> bool:
    return unaltered(loss, OutlierMixture, "__call__", "log_gibbs")


def _midpoints(low: Tensor, high: Tensor, n: int) -> Tensor:
    return low + (high - low) * ((torch.arange(n, dtype=low.dtype) + 0.5) / n)[:, None, None]
