"""One run of a Pyro program, with its sites sorted into parameters, formulas and the outcome."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from gboed_core.experiment.models import priors
from gboed_core.randomness import GLOBAL_STATE

Site = Callable[[str, Distribution], Tensor]
"""Gives a parameter its value, when told its name and its prior."""


def run(
    program: Callable[[Tensor], object],
    design: Tensor,
    outcome: str,
    site: Site,
    placeholder: float,
) -> Distribution:
    """The distribution at the site `outcome`, where the program is handed `placeholder`."""
    from pyro.poutine.messenger import Messenger
    from pyro.poutine.util import site_is_subsample

    sampled: dict[str, Distribution] = {}
    recorded: set[str] = set()

    class Sites(Messenger):
        """The handler of this run."""

    @Sites.register(type="param")
    def on_param(message: Any) -> None:
        raise ValueError(f"{message['name']!r} is a pyro.param: give it a prior, or fix it")

    @Sites.register(type="sample")
    def on_sample(message: Any) -> None:
        name, given = message["name"], message["fn"]
        if site_is_subsample(message):
            return
        # `pyro.deterministic` observes a masked Delta.
        deterministic = (
            message["is_observed"] and priors.is_delta(given) and priors.is_masked(given)
        )
        if name in sampled or (name in recorded and not deterministic):
            raise ValueError(f"the site name {name!r} is used twice: give each site its own")
        if deterministic:
            recorded.add(name)
            return
        sampled[name] = given
        if message["mask"] is not None or message["scale"] != 1:
            raise ValueError(f"the site {name!r} is masked or scaled, which is not supported")
        if name == outcome:
            message["value"] = torch.full(given.shape(), placeholder)
        elif message["is_observed"]:
            raise ValueError(f"the site {name!r} is observed, but outcome={outcome!r}")
        elif message["value"] is not None:
            raise ValueError(f"the site {name!r} is given its value by a handler: remove that")
        elif (fixed := priors.fixed_value(given)) is None:
            message["value"] = site(name, given)
        elif torch.as_tensor(getattr(given, "log_density", 0.0)).ne(0).any():
            raise ValueError(f"the Delta at {name!r} has a log_density, which is not supported")
        else:
            message["value"] = fixed

    with GLOBAL_STATE, Sites():
        program(design)
    if outcome not in sampled:
        raise ValueError(
            f"the program must have one sample site named {outcome!r}, or outcome= must name "
            f"another of {list(sampled)}"
        )
    return sampled[outcome]
