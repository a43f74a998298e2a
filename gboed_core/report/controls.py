"""A control for weighted score matching: as precise, and with no robustness.

The weighted loss differs from Bayes' rule in two ways. Its weight r² falls for a surprising
observation, which is its robustness. And even an unsurprising one counts 2ω³/σ² times as much as
under the likelihood. The control keeps the second difference and drops the first.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor
from torch.distributions import Normal

from gboed_core.batch.store import Runs
from gboed_core.losses import PREDICTIVE_DRAWS, Loss, NegativeLogLikelihood, ScoreMatching
from gboed_core.numerics import draw
from gboed_core.paper.jobs import Config
from gboed_core.paper.scenarios import STEPS
from gboed_core.randomness import Random
from gboed_core.report.claims import overall, paired

DESIGNS = 200


def equal_precision(job: Config) -> Config:
    """The same job with unweighted score matching, at the ω that gives it the same curvature.

    ω has two significant digits, so that the job's key does not depend on rounding. With a fixed
    noise variance σ², this control is the likelihood raised to the power 2ω/σ².
    """
    if job.loss != "imq":
        raise ValueError(f"only the weighted loss 'imq' has this control, and not {job.loss!r}")
    omega = float(f"{relative_curvature(job, ScoreMatching()):.2g}")
    return replace(job, loss="sm", omega=omega, b=None, c=None, q1=None, q2=None)


def relative_curvature(job: Config, other: Loss | None = None) -> float:
    """The mean curvature of the job's ω ℓ over that of another loss, by default the likelihood.

    The curvature in the outcome's mean is the precision that one observation adds. It is averaged
    over uniform designs, the prior predictive and the steps of the experiment. So it depends on the
    assumed model alone, and on no truth, run or score.

    `calibrated` matches the curvature in θ instead, where an observation counts by the squared
    slope of its mean in θ. The two agree in regression. In the other problems the steepest slopes
    go with surprising outcomes, which the weighted loss discounts, so this ratio is the larger.
    """
    return _relative(replace(job, scenario="well_specified"), other or NegativeLogLikelihood())


def diagnose(
    method: Runs,
    boed: Runs,
    prior: Runs,
    control: Runs | None,
    power: float,
    minimum: Mapping[str, float],
) -> str:
    """What lies behind a method's score under misspecification, in a few words.

    `power` is its `relative_curvature`, and `minimum` the least effect that counts in each metric.
    Each answer but "unclear" needs evidence of its own, so too few replications give "unclear".
    """

    def beats(first: Runs, second: Runs) -> str:
        return overall(
            [paired(first[m], second[m], minimum=least).verdict for m, least in minimum.items()]
        )

    resists = control is not None and beats(method, control) == "holds"
    opening, learning = "resists, but " if resists else "", beats(method, prior)
    if learning == "fails":
        return f"{opening}is worse than no data"
    if learning != "holds":
        gaps = [(paired(method[m], prior[m]), least) for m, least in minimum.items()]
        small = all(gap.difference > -least for gap, least in gaps)
        ruled_out = any(gap.low > -least for gap, least in gaps)
        return f"{opening}learns nothing" if small and ruled_out else "unclear"
    if (gain := beats(method, boed)) != "holds":
        return "gains nothing on BOED" if gain in ("fails", "no effect") else "unclear"
    if resists:
        return "resists and learns"
    if control is not None and beats(control, boed) == beats(control, prior) == "holds":
        return "is merely more confident" if power > 1 else "is merely more cautious"
    return "unclear"


@cache
def _relative(job: Config, other: Loss) -> float:
    method, model = job.method(), job.world(0).model  # in regression, that of the first line
    if method is None:
        return 0.0
    rng = Random("curvature", dtype=torch.float64)
    theta, designs = model.prior.sample(PREDICTIVE_DRAWS, rng), model.space.sample(DESIGNS, rng)
    predictive = model.outcome(theta, designs)
    y, steps = draw(predictive, rng), range(1, STEPS[job.problem] + 1)
    losses = [method.loss.tuned(predictive, step) for step in (steps if job.b else [1])]
    ours = sum(_curvature(loss, predictive, y) for loss in losses) / len(losses)
    return ours / _curvature(other, predictive, y)


def _curvature(loss: Loss, outcome: Normal, y: Tensor) -> float:
    """The paper's losses are quadratic in the mean, so a second difference is exact."""
    below, at, above = (
        loss.log_gibbs(Normal(outcome.loc + shift, outcome.scale), y) for shift in (-1, 0, 1)
    )
    return float((2 * at - below - above).mean())
