"""How well a belief predicts the clean outcomes of its world."""

from torch import Tensor

from gboed_core import metrics
from gboed_core.beliefs import Belief
from gboed_core.beyond.smc.fit import with_noise
from gboed_core.checks import NotFiniteError
from gboed_core.numerics import draw
from gboed_core.randomness import Random
from gboed_core.study.world import World


def predictive_scores(
    world: World, belief: Belief, designs: Tensor, draws: int, rng: Random, coverage: bool = True
) -> dict[str, float]:
    """The paper's three metrics, and the coverage of 90% intervals, averaged over the designs.

    There are `draws` outcomes at each design, and the NLL mixes 100 draws of θ. The coordinates of
    a vector outcome are scored one by one and averaged, except in the NLL.
    """
    model, belief = with_noise(world.model, belief)
    theta = belief.sample(draws, rng)
    scores: dict[str, float] = {}
    for block in designs.split(100):
        outcome, truth = model.outcome(theta, block), world.truth(block)
        both = draw(outcome, rng), world.clean(block, draws, rng)
        predicted, actual = (y.movedim(1, -1).flatten(0, -2).to(theta.dtype) for y in both)
        if not predicted.abs().max().isfinite():
            raise NotFiniteError("the predictions are not finite")
        discrete = outcome.support is not None and outcome.support.is_discrete
        values = {
            "rmse": metrics.rmse(predicted, actual),
            "mmd": metrics.mmd(predicted, actual, discrete),
            "nll": metrics.nll(model.outcome(theta[:100], block), truth, rng),
        }
        if coverage:
            values["coverage"] = metrics.coverage(predicted, actual)
        for name, value in values.items():
            scores[name] = scores.get(name, 0.0) + value * len(block) / len(designs)
    return scores
