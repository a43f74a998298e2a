"""What may be known of an observation besides its value: its own sd, and whether it is censored.

The annotations of t observations are a tensor (t, 2). Its first column is the sd, or 0 for the
model's own. Its second is −1 for an outcome below a limit, 1 for one above a limit, and otherwise
0. A fit sees them as two more coordinates of the design, so the sampler needs to know nothing more.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, LogNormal, Normal

from gboed_core._support.inheritance import unaltered
from gboed_core.beliefs import Belief
from gboed_core.beyond.censoring import Censored
from gboed_core.beyond.losses.outliers import is_unknown_outliers
from gboed_core.beyond.smc.fit import with_noise
from gboed_core.beyond.smc.noise import has_fixed_noise
from gboed_core.beyond.smc.region import is_slow
from gboed_core.beyond.smc.sampler import SMC
from gboed_core.inference import Conjugate, Data, Inference
from gboed_core.io import labels
from gboed_core.loop import Method
from gboed_core.losses import Loss, NegativeLogLikelihood
from gboed_core.models import Model
from gboed_core.numerics import draw, is_normal
from gboed_core.randomness import Random
from gboed_core.spaces import Space


def blank(n: int) -> Tensor:
    return torch.zeros(n, 2, dtype=torch.float64)


def told(outcomes: labels.Labelled, below: object, above: object, sd: object) -> Tensor:
    """The annotations that the arguments of `tell` give to these outcomes."""
    found = blank(len(outcomes.values))
    if sd is not None:
        found[:, 0] = _column("sd", sd, outcomes)
        if (wrong := (found[:, 0] <= 0).nonzero()).numel():
            raise ValueError(f"sd[{int(wrong[0])}] is {found[wrong[0], 0].item():g}, not above 0")
    for name, given, side in (("below", below, -1), ("above", above, 1)):
        if given is None:
            continue
        if np.asarray(given).dtype != bool:
            raise TypeError(
                f"{name} must be True or False for each outcome, such as {name}=(table.flag == 1). "
                "The limit itself is given as the outcome"
            )
        chosen = _column(name, given, outcomes) == 1
        if (both := (chosen & (found[:, 1] != 0)).nonzero()).numel():
            raise ValueError(f"outcomes[{int(both[0])}] cannot be both below and above its limit")
        found[chosen, 1] = side
    return found


def _column(name: str, given: object, outcomes: labels.Labelled) -> Tensor:
    """One value for all the outcomes, or one for each."""
    values, _, index = labels.convert(name, given, (), None)
    if np.ndim(given) and len(values) != len(outcomes.values):  # type: ignore[arg-type]
        raise ValueError(f"there are {len(outcomes.values)} outcomes but {len(values)} of {name}")
    if not (index is None or outcomes.row_index is None or index.equals(outcomes.row_index)):
        raise ValueError(
            f"outcomes and {name} have different indexes. Put them in one order, or pair them by "
            "position with .to_numpy()"
        )
    return values.expand(len(outcomes.values))


@torch.no_grad()
def refuse_unsupported(model: Model, loss: Loss, annotations: Tensor) -> None:
    has_sd, censored = annotations.any(0)
    if not (has_sd or censored):
        return
    outcome = model.outcome(model.prior.points(2), model.space.sample(2, Random("probe")))
    family = type(outcome).__name__
    if has_sd and not is_normal(outcome):
        raise ValueError(f"sd= needs a scalar Gaussian outcome, and the model's is {family}")
    if has_sd and not has_fixed_noise(model):
        raise ValueError(
            "sd= states the noise, but this model has a parameter for it, which these observations "
            "would not inform. Give the model a typical sd, as in CurveModel(..., noise=0.5). That "
            "is used to choose designs and to predict"
        )
    if censored and not (is_normal(outcome) or unaltered(outcome, LogNormal, "log_prob")):
        raise ValueError(f"censoring needs a scalar Gaussian or log-normal outcome, not {family}")
    if censored and not (is_unknown_outliers(loss) or unaltered(loss, NegativeLogLikelihood)):
        raise ValueError(
            f"{type(loss).__name__} gives no probability to a censored outcome: use the "
            "recommended method or NegativeLogLikelihood"
        )


@torch.no_grad()
def warn_of_censoring(
    model: Model, belief: Belief, designs: Tensor, outcomes: Tensor, sides: Tensor
) -> None:
    """Warn if a design's outcome will probably be beyond all of the limits on one side so far."""
    model, belief = with_noise(model, belief)
    predicted = draw(model.outcome(belief.points(256), designs), Random("censoring"))
    for side, word in ((-1, "below"), (1, "above")):
        if not (sides == side).any():
            continue
        limit = side * (side * outcomes[sides == side]).max()
        chance, row = (side * (predicted - limit) > 0).double().mean(1).max(0)
        if chance > 0.7:
            warnings.warn(
                f"The outcome at the design {designs[row].squeeze(0).tolist()} will probably be "
                f"{word} the limit of {limit:g}, and would then tell little. The choice of designs "
                "does not allow for censoring: keep the design space to where it can be measured.",
                stacklevel=4,
            )


def columns(annotations: Tensor) -> dict[str, Any]:
    """The columns of `Experiment.history`. One that no observation uses is left out."""
    sd, side = annotations.numpy().T
    found: dict[str, Any] = {"sd": np.where(sd > 0, sd, np.nan)} if sd.any() else {}
    if side.any():
        found["censored"] = np.array(["below", "", "above"])[side.astype(int) + 1]
    return found


def applied(model: Model, data: Data, annotations: Tensor) -> tuple[Model, Data]:
    """The model and data of a fit. Any observations beyond the annotated ones are plain."""
    if not annotations.any():
        return model, data
    padded = torch.cat([annotations, blank(len(data) - len(annotations))])
    designs = torch.cat([data.designs, padded[None].to(data.designs.dtype)], -1)
    return _Annotated(model), Data(designs, data.outcomes)


def method(plain: Method, annotations: Tensor) -> Method:
    """`plain`, with fits that take the annotations into account."""
    if not annotations.any():
        return plain
    inference = SMC() if isinstance(plain.inference, Conjugate) else plain.inference
    return replace(plain, inference=_AnnotatedInference(inference, annotations))


@dataclass(frozen=True, eq=False)
class _AnnotatedInference:
    inference: Inference
    annotations: Tensor

    def __call__(
        self, model: Model, loss: Loss, previous: Belief, data: Data, rng: Random
    ) -> Belief:
        model, data = applied(model, data, self.annotations)
        return self.inference(model, loss, previous, data, rng)


@dataclass(frozen=True, eq=False)
class _Annotated(Model):
    """`model`, at designs that may end with their annotations."""

    model: Model

    @property
    def prior(self) -> Belief:
        return self.model.prior

    @property
    def space(self) -> Space:
        return self.model.space

    @property
    def slow(self) -> bool:
        return is_slow(self.model)

    def outcome(self, theta: Tensor, designs: Tensor) -> Distribution:
        outcome: Any = self.model.outcome(theta, designs[..., : self.space.dim])
        if designs.shape[-1] == self.space.dim:
            return outcome
        sd, side = designs[..., -2:].to(theta.dtype).split(1, -1)
        if sd.any():
            outcome = Normal(outcome.loc, sd.where(sd > 0, outcome.scale), validate_args=False)
        return Censored(outcome, side) if side.any() else outcome

    def parameters(self, theta: Tensor) -> dict[str, Tensor]:
        return self.model.parameters(theta)
