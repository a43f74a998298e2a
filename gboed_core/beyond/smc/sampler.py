"""The Gibbs posterior by tempered sequential Monte Carlo (docs/sampler.md)."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from gboed_core import checks
from gboed_core._support import progress
from gboed_core.beliefs import Belief, Particles
from gboed_core.beyond.smc.fit import Fit
from gboed_core.beyond.smc.history import History
from gboed_core.beyond.smc.kernels import FixedMoves
from gboed_core.beyond.smc.noise import NoiseFactor, NoisePrior
from gboed_core.beyond.smc.scale_mixture import ScaleMixturePrior
from gboed_core.beyond.smc.target import Target
from gboed_core.beyond.smc.tempering import anneal
from gboed_core.inference import Data
from gboed_core.losses import Loss
from gboed_core.models import Model
from gboed_core.randomness import Random


@dataclass(frozen=True)
class SMC:
    """The Gibbs posterior of any model and loss, by sequential Monte Carlo that checks itself.

    Particles go from the prior to π(θ) · exp(−ω Σ ℓ) in stages, and each observation counts once.
    Least-squares and robust optima are then offered as further modes. The fit has converged if two
    independent groups of particles agree, and do not drift when they are moved on. Give the sampler
    as `inference=` to `Method` or `compare`. `CheckedSMC` is another name for it.

    Parameters
    ----------
    particles : int
        How many draws stand for the posterior. A checked fit has at least 64, and more in
        proportion if there are over 16 parameters.
    inflation_probability : float
        The probability that the prior is too narrow, and is then 2 or 10 times as wide.
    noise : bool or NoisePrior
        True also learns a factor on the stated noise. A `NoisePrior` says what else to learn.
    attempts : int
        The most fits to make, each with three times the particles, until one converges.
    check : bool
        False makes one pass with a fixed number of moves, for all replications at once. That is
        many times quicker and has the same target, but nothing says whether it was reached.

    Returns
    -------
    Particles
        From a call with a model, a loss, the previous belief, the data and a random stream. If
        the fit was checked, its `agreed` says for each replication whether it converged.

    Raises
    ------
    ValueError
        If an argument is out of range, or `noise` is to be learnt without the `check`.
    NotFiniteError
        From a call, if the loss or model is undefined for much of the prior, or the data lie too
        far from anything that the prior predicts.

    Examples
    --------
    >>> method = gb.Method(gb.DensityPower(), inference=gb.SMC(256, check=False))
    >>> method.inference.particles
    256
    """

    particles: int = 1024
    inflation_probability: float = 0.0
    noise: bool | NoisePrior = False
    attempts: int = 3
    check: bool = True

    def __post_init__(self) -> None:
        for name, least in (("particles", 16), ("attempts", 1)):
            object.__setattr__(self, name, checks.count(name, getattr(self, name), least))
        checks.one_of("check", self.check, True, False)
        if not 0 <= self.inflation_probability < 1:
            raise ValueError(
                "inflation_probability must be at least 0 and below 1, "
                f"not {self.inflation_probability!r}"
            )
        if self.noise and not self.check:
            raise ValueError("noise is learnt for one history at a time, so it needs check=True")

    @torch.no_grad()
    @progress.task("Fitting")
    def __call__(
        self, model: Model, loss: Loss, previous: Belief, data: Data, rng: Random
    ) -> Particles:
        if rng.batch_shape != data.designs.shape[:1]:
            raise ValueError(f"rng must hold one stream for each of {len(data.designs)} histories")
        mixture = self._scale_mixture(model.prior, previous)
        prior = mixture or model.prior
        if not self.check:
            target = Target(model, loss, prior, None, data, 0, previous, rng)
            target.refuse_undefined(rng)
            start = target(target.draw(prior, self.particles, rng))
            return Particles(anneal(start, FixedMoves(target), rng).points.mT)

        noise_prior = self.noise if isinstance(self.noise, NoisePrior) else NoiseFactor()
        fits = []
        for r in range(len(data.designs)):
            own = data.select(r)
            noise = noise_prior.given(own.outcomes) if self.noise else None
            parts = model.select(r), loss, prior, noise, own, previous.select(r), rng.select(r)
            fits.append(History(*parts).fit(self.particles, self.attempts))

        def stacked(name: str) -> Tensor:
            return torch.stack([getattr(fit, name) for fit in fits])

        u = stacked("noise") if self.noise else None
        results = stacked("theta"), data, stacked("agreed"), stacked("weights"), u
        return Fit(*results, mixture, noise_prior.given(data.outcomes))

    def _scale_mixture(self, prior: Belief, previous: Belief) -> ScaleMixturePrior | None:
        """That of the previous fit if it is the same, since making one draws from the prior."""
        kept = previous.scale_mixture if isinstance(previous, Fit) else None
        if kept and (kept.prior, kept.inflation_probability) == (prior, self.inflation_probability):
            return kept
        if self.inflation_probability:
            return ScaleMixturePrior(prior, self.inflation_probability)
        return None


CheckedSMC = SMC
