"""The API reference: which names are on it, and in what order.

Sphinx's autodoc fills it in from the docstrings, which are reStructuredText in NumPy's style.
"""

import inspect
from functools import cached_property
from pkgutil import resolve_name
from typing import Any

TOPICS = {
    "Estimating the EIG": """
        gibbs_eig bayesian_eig eig.EIG eig.BoundedEIG NestedMonteCarlo Quadrature WideProposal
        VariationalEIG""",
    "Models": """
        LinearRegression Pharmacokinetics LocationFinding CurveModel CustomModel PyroModel Model""",
    "Losses": """
        NegativeLogLikelihood ScoreMatching WeightedScoreMatching ExponentialDecay LinearDecay
        DensityPower OutlierMixture UnknownOutliers calibrated Loss""",
    "Design spaces and searches": "Box Candidates GridSearch RandomSearch",
    "Priors and posteriors": "Gaussian beliefs.Belief Variational SMC CheckedSMC",
    "Running an experiment": "Experiment read_observations",
    "Comparing methods": "compare Method Scenario Comparison study.measures.Run",
    "Misspecification": """
        Outliers StuckSensor FlippedOutcomes ScaledNoise ProportionalNoise StudentNoise WrongMean
        Fault study.world.Measurement""",
    "Warnings": """
        EIGWarning LowESSWarning ConvergenceWarning DiscountWarning NoiseWarning
        PosteriorWarning InfluenceWarning ModelChangedWarning
        UnreliableRunsWarning NotStoredWarning""",
    "Random numbers": "randomness.Random",
}
"""The names in `gboed_core.__all__`, and by their modules the types that those give or take."""

RESULTS = {"Comparison", "EIG", "BoundedEIG", "Run", "Measurement"}
"""The library makes these. A user reads their attributes, and needs no arguments."""

INTERNAL = {
    *("Belief.adjust", "Belief.select", "BoundedEIG.of", "SMC.doubt", "Comparison.of"),
    *("CurveModel.broadcasts", "CurveModel.slow", "EIG.join", "Gaussian.log_peak"),
    *("LinearRegression.features", "Loss.cases", "Method.resolve", "Model.select"),
    *("NestedMonteCarlo.check", "Quadrature.check", "Random.batch_shape", "Random.select"),
    *("Random.to", "Scenario.worlds", "UnknownOutliers.each", "UnknownOutliers.options"),
    *("UnknownOutliers.inlier_probability", "UnknownOutliers.soundness"),
    *("WeightedScoreMatching.at", "WideProposal.check"),
}
"""Methods and properties that only the library itself needs."""

INTRODUCTION = """# API reference

This page describes every name that `gboed_core` supports, and the types of their arguments and
results. The tests run each example after these imports:

```python
import numpy as np
import torch

import gboed_core as gb
```

As in the paper, θ is the parameter, ξ a design, y an outcome, ℓ a loss and ω its learning rate.
In the shape of an array, p is the number of parameters and dim is the number of coordinates of a
design. The EIG is in nats. A *belief* is the current distribution of θ: a prior or a posterior.
"""


def names() -> list[str]:
    return [name for topic in TOPICS.values() for name in topic.split()]


def find(name: str) -> Any:
    return resolve_name(f"gboed_core.{name}")


def members(owner: Any) -> list[str]:
    """The methods and properties to show. One that overrides another is left to its base class."""
    if not inspect.isclass(owner):
        return []
    kinds = (property, cached_property, classmethod, staticmethod)
    return [
        name
        for name, member in vars(owner).items()
        if (inspect.isfunction(member) or isinstance(member, kinds))
        and (not name.startswith("_") or name in getattr(owner, "__abstractmethods__", ()))
        and not any(hasattr(base, name) and name != "__call__" for base in owner.__bases__)
        and f"{owner.__name__}.{name}" not in INTERNAL
    ]


def page() -> str:
    contents, sections = [], []
    for topic, listed in TOPICS.items():
        links = ", ".join(f"{{py:obj}}`~gboed_core.{name}`" for name in listed.split())
        contents.append(f"- **{topic}:** {links}")
        sections += [f"## {topic}", *map(_entry, listed.split())]
    return "\n\n".join([INTRODUCTION, "\n".join(contents), *sections]) + "\n"


def _entry(name: str) -> str:
    thing = find(name)
    kind = "class" if inspect.isclass(thing) else "function"
    lines = [f".. auto{kind}:: gboed_core.{name}{'()' if thing.__name__ in RESULTS else ''}"]
    if shown := members(thing):
        lines += [f"   :members: {', '.join(shown)}", "   :undoc-members:"]
    return "\n".join(["```{eval-rst}", *lines, "```"])
