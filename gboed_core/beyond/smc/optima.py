"""Least-squares and robust fits of a model's mean to one history, and draws about them.

They are found by Levenberg–Marquardt steps, which follow a narrow valley where particles cannot.
They only suggest where the posterior may have mass. The target alone decides how much.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from gboed_core._support import progress
from gboed_core.beyond.smc.target import Target
from gboed_core.randomness import Random

MAX_ELEMENTS = 2**22
"""The most numbers in the Jacobians that are held at once."""
NO_LIMIT = 1e6
"""A width at which Welsch's loss is the sum of squares."""


class Optima(NamedTuple):
    """k `points` (k, q), with the target's `log_density` and Laplace's `log_mass` at each.

    `weights` (k, t) multiply the residuals there: the inverse sd, or less for an outlier. The
    optima `from_prior` (k,) owe nothing to the particles. The coordinates `of_noise` (q,) move no
    mean.
    """

    points: Tensor
    log_density: Tensor
    log_mass: Tensor
    weights: Tensor
    from_prior: Tensor
    of_noise: Tensor


class LeastSquares:
    """Fits with a heavy-tailed version of the prior as a penalty. Points are rows: (k, q).

    Steps are in sds of the prior. Each observation's sd is held fixed within a step, so a parameter
    of the noise alone does not move, and is set afterwards.
    """

    def __init__(self, target: Target, rng: Random) -> None:
        self.target, self.rng = target, rng
        self.data = replace(target.data, designs=target.data.designs.double())
        self.draws = target.draw(target.model.prior, 256, rng).mT
        low, self.centre, high = self.draws.quantile(self.draws.new_tensor([0.16, 0.5, 0.84]), 0)
        self.prior_sd, self.q = (high - low) / 2, self.draws.shape[1]
        self.eye, self.dof = torch.eye(self.q, dtype=torch.float64), 4 * (self.q + 1)
        self.most = max(4, MAX_ELEMENTS // (self.q * self.data.outcomes.numel()))
        self.difference = 1e-2 if target.region else 1e-6  # A slow model may use a solver.

    def has_mean(self) -> bool:
        try:
            errors, sd = self._errors(self.draws[None, :8])
        except NotImplementedError:
            return False
        return bool((errors + sd).isfinite().any())

    def is_linear(self) -> bool:
        """Is the mean linear in θ, to judge by the midpoints of some draws?"""
        first, second = self.draws[:16].chunk(2)
        a, b, middle = self._errors(torch.stack([first, second, (first + second) / 2]))[0]
        return bool(((a + b) / 2 - middle).abs().max() < 1e-6 * (a - b).abs().median())

    def optima(self, particles: Tensor, effort: int) -> Optima:
        """Half of the starts are draws from the prior, and half are `particles` (q, n).

        Every other one minimises the sum of squares. The rest minimise Welsch's bounded loss, first
        strictly and then efficiently, like an MM-estimator. At first the penalty is centred on each
        start. While the fit is poor, the prior would otherwise draw all the starts to one path.
        """
        progress.report("optimising")
        half = min(32 * effort, self.most, 2 * len(self.draws)) // 4 * 2
        chosen = particles.mT[self.rng.integers(particles.shape[1], half)]
        points, index = torch.cat([self.draws[:half], chosen]), torch.arange(2 * half)
        noise_sd = self._noise_sd(self._linearise(points)[2])
        for width, steps, centres in ((1.5, 15, points), (3.0, 8, self.centre.expand_as(points))):
            widths = torch.where(index % 2 == 0, width, NO_LIMIT)[:, None]
            points = self._descend(points, centres, widths, steps * effort, half // (4 * effort**2))
            points, log_density = self._best_noise(points, noise_sd)
        errors, sd, slopes = self._linearise(points)
        inlier = _welsch(errors / sd / self._scale(errors / sd, widths), widths)
        weights = (inlier / sd).nan_to_num(0, 0, 0)
        root = self._system(slopes, errors, weights, self._pull(points - self.centre))[..., :-1]
        widths = math.sqrt(2 * math.pi) * self.prior_sd / root.diagonal(dim1=1, dim2=2).abs()
        log_mass = (log_density + widths.log().sum(1)).nan_to_num(-1e30, -1e30, -1e30)
        return Optima(points, log_density, log_mass, weights, index < half, noise_sd > 0)

    def scatter(self, point: Tensor, weights: Tensor, n: int) -> Tensor:
        """n draws (n, q) of Laplace's approximation at an optimum, bent to follow its valley.

        Each draw predicts a curve by linearisation, and is then moved to where the model gives that
        curve, as in randomise-then-optimise (Bardsley, Solonen, Haario and Laine, 2014).
        """
        errors, _, slopes = self._linearise(point[None])
        pull, noise_sd = self._pull(point[None] - self.centre), self._noise_sd(slopes)
        root = self._system(slopes, errors, weights[None], pull)[0, :, :-1]
        steps = torch.linalg.solve_triangular(root, self.rng.normal(self.q, n), upper=True).mT
        steps = steps * (noise_sd == 0)

        def bend(steps: Tensor) -> Tensor:
            wanted, start = errors - steps @ slopes[0], point + steps * self.prior_sd
            points, active = self._confined(start).clone(), torch.arange(len(steps))
            off = (self._errors(points[:, None])[0][:, 0] - wanted) * weights
            active = active[off.square().sum(1) > 0.3]
            for _ in range(8):
                if len(active) <= len(steps) // 50:
                    break
                found, _, own = self._linearise(points[active])
                offset = points[active] - start[active]
                system = self._system(own, found - wanted[active], weights[None], pull, offset)
                step = torch.linalg.solve_triangular(system[..., :-1], system[..., -1:], upper=True)
                points[active] = self._confined(points[active] + step[..., 0] * self.prior_sd)
                active = active[system[..., -1].square().sum(1) > 0.3]
            return points

        return self._spread_noise(torch.cat([*map(bend, steps.split(self.most))]), noise_sd)

    def _descend(
        self, points: Tensor, centres: Tensor, widths: Tensor, steps: int, stragglers: int
    ) -> Tensor:
        """Iteratively reweighted least squares, until only so many `stragglers` still gain."""
        points, damping = points.clone(), torch.ones_like(points[:, 0])
        active = torch.arange(len(points))
        for _ in range(steps):
            points[active], damping[active], gain = self._step(
                points[active], centres[active], widths[active], damping[active]
            )
            active = active[gain > 0.03]
            if len(active) <= stragglers:
                break
        return points

    def _step(
        self, points: Tensor, centres: Tensor, widths: Tensor, damping: Tensor
    ) -> tuple[Tensor, ...]:
        """Try several dampings at once. Returns the best points, their damping, and their gain.

        Each step is also tried with a correction for what its linearisation missed, which brings
        it back to the floor of a curved valley.
        """
        errors, sd, slopes = self._linearise(points)
        sd = sd * self._scale(errors / sd, widths)
        weights, offsets = _welsch(errors / sd, widths) / sd, points - centres
        system = self._system(slopes, errors, weights, self._pull(offsets), offsets)
        left, sizes, right = torch.linalg.svd(system[..., :-1])
        dampings = damping[:, None] * points.new_tensor([1e-8, 0.03, 1, 30, 1e4])
        inverse = (sizes[:, None].square() + dampings[..., None]).reciprocal()
        steps = (inverse * sizes[:, None] * (system[..., -1:].mT @ left)) @ right
        plain = self._confined(points[:, None] + steps * self.prior_sd)
        found = self._errors(plain)[0]
        missed = (found - errors[:, None] + steps @ slopes) * weights[:, None].square()
        steps = steps + (inverse * (missed @ (right @ slopes).mT)) @ right
        corrected = self._confined(points[:, None] + steps * self.prior_sd)

        trials, rows = torch.cat([plain, corrected, points[:, None]], 1), torch.arange(len(points))
        z = torch.cat([found, self._errors(corrected)[0], errors[:, None]], 1) / sd[:, None]
        misfit = -(z / widths[:, None]).square().neg().expm1().sum(2) * widths**2
        penalty = -2 * self.dof * self._pull(trials - centres[:, None]).log()
        cost = (misfit + penalty).nan_to_num(math.inf) / 2
        least, best = cost.min(1)
        damping = dampings[rows, best % dampings.shape[1]].clamp(1e-2, 1e30)
        return trials[rows, best], damping, cost[:, -1] - least

    def _system(
        self,
        slopes: Tensor,
        errors: Tensor,
        weights: Tensor,
        pull: Tensor,
        offsets: Tensor | float = 0.0,
    ) -> Tensor:
        """[R | r], of shape (k, q, q + 1): the Gauss–Newton step solves R · step = r.

        The points are `offsets` from the centre of a penalty, which has the weight `pull`.
        """
        observed = torch.cat([slopes, errors[:, None]], 1) * weights[:, None]
        back = (-offsets / self.prior_sd).expand(len(slopes), -1)
        prior = torch.cat([self.eye.expand(len(slopes), -1, -1), back[:, None]], 1)
        rows = torch.cat([observed, prior * pull[:, None, None]], 2).nan_to_num(0, 0, 0)
        return torch.linalg.qr(rows.clamp(-1e100, 1e100).mT, mode="r").R[:, : self.q]

    def _pull(self, offsets: Tensor) -> Tensor:
        """The weight of the penalty, which fades far from its centre as under Student's t."""
        return (1 + (offsets / self.prior_sd).square().sum(-1) / self.dof).rsqrt()

    def _linearise(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The errors and sds (k, t), and the mean's slopes (k, q, t) by finite differences."""
        shifts = torch.cat([0 * self.eye[:1], self.eye * self.difference * self.prior_sd])
        errors, sd = self._errors(points[:, None] + shifts)
        return errors[:, 0], sd[:, 0], (errors[:, :1] - errors[:, 1:]) / self.difference

    def _errors(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """y less its mean, and its sd, at points (k, j, q): (k, j, t) each."""
        outcome, y = self.data.under(self.target.model, points.flatten(0, 1)[None])
        errors, sd = (
            x[0].movedim(1, 0).reshape(*points.shape[:2], -1)
            for x in torch.broadcast_tensors(y - outcome.mean, outcome.stddev)
        )
        return errors, sd

    def _scale(self, z: Tensor, widths: Tensor) -> Tensor:
        """The sd of each row of residuals. A few can be fitted exactly, so theirs is at least 1."""
        t = z.shape[1]
        robust = z.abs().kthvalue(min(t, (t + self.q + 1) // 2), 1, keepdim=True).values / 0.6745
        scale = robust.where(widths < NO_LIMIT, z.square().mean(1, keepdim=True).sqrt())
        return scale.clamp_min(1e-14 if t > 2 * self.q else 1)

    def _confined(self, points: Tensor) -> Tensor:
        return self.target.confine(points.where(points.isfinite(), self.centre).mT).mT

    def _noise_sd(self, slopes: Tensor) -> Tensor:
        """The prior's sd in the coordinates that move no mean, and zero in the others."""
        return self.prior_sd * (slopes.nan_to_num(0) == 0).all(2).all(0)

    def _best_noise(self, points: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
        """A random search of the target about each point, in the coordinates with an `sd`."""
        k, rows = len(points), torch.arange(len(points))
        for scale in (3, 1, 0.3, 0.1) if sd.any() else (0,):
            steps = scale * sd * self._mixed_steps(k, 16 if scale else 1, self.q)
            steps[:, 0] = 0
            trials = points[:, None] + steps
            logs = self.target(trials.flatten(0, 1).mT).log_density()
            log_density, best = logs.view(k, -1).max(1)
            points = trials[rows, best]
        return points, log_density

    def _spread_noise(self, points: Tensor, sd: Tensor) -> Tensor:
        """Metropolis steps in those coordinates."""
        if not sd.any():
            return points
        state = self.target(points.mT)
        for scale in (2, 2, 2, 1, 1, 0.3, 1e-4):  # The last leaves no two alike.
            steps = scale * sd[:, None] * self._mixed_steps(*state.points.shape)
            new = self.target(state.points + steps)
            state = new.where(self.rng.uniform(state.size).log() < new.log_ratio(state, 1), state)
        return state.points.mT

    def _mixed_steps(self, *shape: int) -> Tensor:
        """Half are standard normal, and the rest are shorter by up to a hundred times."""
        return self.rng.normal(*shape) * 100 ** (1 - 2 * self.rng.uniform(*shape)).clamp_max(0)


def _welsch(z: Tensor, widths: Tensor) -> Tensor:
    """The square root of each residual's weight under the loss 1 − exp(−z² / width²)."""
    return (z / widths).square().mul(-0.5).exp()
