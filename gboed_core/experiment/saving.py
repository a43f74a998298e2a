"""An experiment as a JSON file (the format is in docs/files.md).

A file holds numbers and names, and no code. Built-in parts are rebuilt from their arguments. A
user's own are given again, and a model or loss must reproduce the values that the file keeps of it.
Every release must open the files of every release before it.
"""

import hashlib
import json
import os
from collections.abc import Iterator
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gboed_core import checks, losses, models, schedules
from gboed_core._support.files import write_atomically
from gboed_core.beliefs import Belief, Gaussian, Particles
from gboed_core.beyond.design.gradient_search import GradientSearch
from gboed_core.beyond.design.pattern_search import PatternSearch
from gboed_core.beyond.estimators import adaptive, quadrature
from gboed_core.beyond.losses import density_scores, outliers
from gboed_core.beyond.smc.fit import Fit
from gboed_core.beyond.smc.noise import NoiseForm
from gboed_core.beyond.smc.scale_mixture import ScaleMixturePrior
from gboed_core.eig import Estimator, NestedMonteCarlo
from gboed_core.experiment.annotations import applied
from gboed_core.gp_ucb import GPUCB
from gboed_core.inference import Data
from gboed_core.loop import State
from gboed_core.losses import Loss
from gboed_core.models import Model
from gboed_core.numerics import draw
from gboed_core.randomness import Random
from gboed_core.search import GridSearch, RandomDesign, RandomSearch, Search
from gboed_core.spaces import Box, Space

FORMAT, VERSION = "gboed experiment", 4
MAX_BYTES = 200 * 10**6

_BUILT_IN: dict[str, Any] = {
    "LinearRegression": models.LinearRegression,
    "LocationFinding": models.LocationFinding,
    "Pharmacokinetics": models.Pharmacokinetics,
    "NegativeLogLikelihood": losses.NegativeLogLikelihood,
    "ScoreMatching": losses.ScoreMatching,
    "WeightedScoreMatching": losses.WeightedScoreMatching,
    "DensityPower": density_scores.DensityPower,
    "OutlierMixture": density_scores.OutlierMixture,
    "UnknownOutliers": outliers.UnknownOutliers,
    "ExponentialDecay": schedules.ExponentialDecay,
    "LinearDecay": schedules.LinearDecay,
    "NestedMonteCarlo": NestedMonteCarlo,
    "Quadrature": quadrature.Quadrature,
    "WideProposal": adaptive.WideProposal,
    "VariationalEIG": adaptive.VariationalEIG,
    "RandomDesign": RandomDesign,
    "GridSearch": GridSearch,
    "RandomSearch": RandomSearch,
    "GPUCB": GPUCB,
    "PatternSearch": PatternSearch,
    "GradientSearch": GradientSearch,
}


class Saved(NamedTuple):
    """All that an experiment is. A `loss` of None stands for the recommended method."""

    model: Model
    loss: Loss | None
    seed: int
    candidates: Tensor | None
    repeats: bool
    state: State
    weights: Tensor
    annotations: Tensor
    design_names: checks.Names
    outcome_names: checks.Names
    estimator: Estimator | None = None
    search: Search | None = None


def save(path: str | os.PathLike[str], saved: Saved) -> None:
    """Write beside the target and then rename, so that the file is never half written."""
    model, belief, data = saved.model, saved.state.belief.select(0), saved.state.data
    rng = Random("fingerprint")
    theta, designs = model.prior.sample(4, rng), model.space.sample(16, rng)
    probe = {"theta": theta, "designs": designs, "y": draw(model.outcome(theta, designs), rng)}
    record = {
        "format": FORMAT,
        "version": 2,  # which earlier releases can open
        "model": _describe(model),
        "loss": _describe(saved.loss),
        "seed": saved.seed,
        "candidates": saved.candidates,
        "repeats": saved.repeats,
        "designs": data.designs[0] if data else [],
        "outcomes": data.outcomes[0] if data else [],
        "weights": saved.weights,
        "design_names": saved.design_names,
        "outcome_names": saved.outcome_names,
        "belief": None,
        "probe": probe,
        "fingerprint": dict(_fingerprint(model, saved.loss, **probe)),
    }
    parts = {"estimator": _describe(saved.estimator), "search": _describe(saved.search)}
    learnt_form = isinstance(belief, Fit) and isinstance(belief.noise_prior, NoiseForm)
    current = saved.loss is None and isinstance(belief, Fit) and not belief.outdated
    if saved.annotations.any() or current:
        more = {"annotations": saved.annotations, "noise_form": learnt_form}
        record |= {"version": 4, **parts, **more}
    elif saved.estimator is not None or saved.search is not None:
        record |= {"version": 3, **parts}
    if data and isinstance(belief, Gaussian):
        record["belief"] = {"mean": belief.mean, "scale": belief.scale}
    elif isinstance(belief, Fit):
        inflation = belief.scale_mixture.inflation_probability if belief.scale_mixture else 0.0
        more = {"agreed": belief.agreed, "noise": belief.noise, "doubt": inflation}
        record["belief"] = {"particles": belief.theta, **more}
    elif data:
        assert isinstance(belief, Particles)
        record["belief"] = {"particles": belief.theta}
    record["checksum"] = _checksum(record)
    text = "{\n" + ",\n".join(f'"{key}": {_json(value)}' for key, value in record.items()) + "\n}\n"
    if len(text) > MAX_BYTES:
        raise ValueError(f"the experiment is larger than the limit of {MAX_BYTES // 10**6} MB")
    try:
        write_atomically(Path(path).expanduser().resolve(), text.encode())
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None


def load(
    path: str | os.PathLike[str],
    model: Model | None,
    loss: Loss | None,
    estimator: Estimator | None = None,
    search: Search | None = None,
) -> Saved:
    """Read a file, and never write to it."""
    try:
        return _restore(_read(Path(path).expanduser()), model, loss, estimator, search)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
    except (KeyError, IndexError, TypeError, RuntimeError) as error:
        problem = f"the file is damaged, or needs a newer release ({error!r})"
        raise ValueError(f"{os.fspath(path)}: {problem}") from error


def _read(path: Path) -> dict[str, Any]:
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"the file is larger than the limit of {MAX_BYTES // 10**6} MB")
    try:
        record = json.loads(path.read_bytes())
        _json(record)  # NaN and infinity are never written
    except ValueError as error:
        raise ValueError(f"the file is damaged, or is not a saved experiment: {error}") from None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise ValueError("this is not a saved experiment")
    if record["version"] > VERSION:
        raise ValueError(
            f"the file has format version {record['version']}, which is newer than this "
            f"release's {VERSION}: upgrade gboed"
        )
    if record.pop("checksum") != _checksum(record):
        raise ValueError("the file is damaged or has been edited: its checksum does not match")
    if record["version"] == 1:  # which kept no names
        record |= {"design_names": None, "outcome_names": None}
    if record["version"] < 3:
        record |= {"estimator": None, "search": None}
    if record["version"] < 4:
        record |= {"annotations": [[0, 0]] * len(record["weights"]), "noise_form": False}
    return record


def _restore(record: dict[str, Any], model: Any, loss: Any, estimator: Any, search: Any) -> Saved:
    model, loss = _choose("model", model, record["model"]), _choose("loss", loss, record["loss"])
    estimator = _choose("estimator", estimator, record["estimator"])
    search = _choose("search", search, record["search"])
    probe = {key: checks.numbers(key, values) for key, values in record["probe"].items()}
    for part, found in _fingerprint(model, loss, **probe):
        kept = record["fingerprint"][part]
        same = np.shape(found) == np.shape(kept) and (
            found == kept if isinstance(found, list) else np.allclose(found, kept, 1e-6, 1e-9)
        )
        if not same:
            kind = "loss" if part == "loss" else "model"
            raise ValueError(f"the experiment was saved with another {kind}: its {part} changed")

    state, weights = State(model.prior), _batch(record["weights"])
    notes = _batch(record["annotations"]).reshape(weights.shape[1], 2)
    if record["belief"] is not None:
        data = Data(_batch(record["designs"]), _batch(record["outcomes"]))
        belief = _belief(record["belief"], model, applied(model, data, notes)[1], weights)
        if isinstance(belief, Fit) and record["noise_form"]:
            belief = replace(belief, noise_prior=NoiseForm().given(data.outcomes))
        if isinstance(belief, Fit) and loss is None and record["version"] < 4:
            belief = replace(belief, outdated=True)  # Its prior for outliers was another.
        state = State(belief, data)
    settings = record["seed"], record["candidates"], record["repeats"]
    designs, outcomes = (tuple(record[f"{x}_names"] or ()) or None for x in ("design", "outcome"))
    if designs and model.space.dim > 1 and model.space.names not in (designs, None):
        raise ValueError(
            f"the experiment was saved with another model: its design's coordinates were "
            f"{list(designs)}, and are now {list(model.space.names)}"
        )
    fit = state, weights[0], notes
    return Saved(model, loss, *settings, *fit, designs, outcomes, estimator, search)


def _belief(kept: dict[str, Any], model: Model, data: Data, weights: Tensor) -> Belief:
    """Format 1 has particles alone. They serve as they are, until the next fit starts afresh."""
    if "particles" not in kept:
        return Gaussian(_batch(kept["mean"]), _batch(kept["scale"]))
    if "agreed" not in kept:
        return Particles(_batch(kept["particles"]))
    noise = None if kept["noise"] is None else _batch(kept["noise"])
    agreed = torch.tensor([bool(kept["agreed"])])
    scale_mixture = ScaleMixturePrior(model.prior, kept["doubt"]) if kept["doubt"] else None
    return Fit(_batch(kept["particles"]), data, agreed, weights, noise, scale_mixture)


def _batch(values: object) -> Tensor:
    return checks.numbers("the saved state", values)[None]


def _describe(x: Any) -> Any:
    """A built-in object as its name and arguments. Any other has a name alone."""
    name = getattr(x, "__name__", type(x).__name__)  # a function has its own
    if type(x) is _BUILT_IN.get(name):
        arguments = {field.name: _describe(getattr(x, field.name)) for field in fields(x)}
        if not any(isinstance(a, dict) and "arguments" not in a for a in arguments.values()):
            return {"name": name, "arguments": arguments}
    return {"name": name} if callable(x) or isinstance(x, Model | Space) else np.asarray(x).tolist()


def _built_in(x: object) -> bool:
    return "arguments" in _describe(x)


def _build(x: Any) -> Any:
    if isinstance(x, dict):
        return _BUILT_IN[x["name"]](**{key: _build(a) for key, a in x["arguments"].items()})
    return tuple(map(_build, x)) if isinstance(x, list) else x


def _choose(kind: str, given: Any, kept: Any) -> Any:
    """The part to go on with, from the caller's and the file's."""
    if kept is not None and "arguments" not in kept:
        if kind in ("model", "loss"):  # Their fingerprints are compared later.
            fits = isinstance(given, Model if kind == "model" else Loss) and not _built_in(given)
        else:
            fits = not isinstance(given, type) and _describe(given) == kept
        if not fits:
            raise ValueError(f"its {kind} is your own {kept['name']}: give it again, as {kind}=")
        return given
    built = _build(kept)
    if given is not None and _describe(given) != _describe(built):
        raise ValueError(f"it was saved with another {kind}: {built or 'the recommended one'}")
    return built


@torch.no_grad()
def _fingerprint(
    model: Model, loss: Loss | None, theta: Tensor, designs: Tensor, y: Tensor
) -> Iterator[tuple[str, Any]]:
    """What a user's own model and loss do at fixed inputs. Each part relies on those before it."""
    if not _built_in(model):
        space, named = model.space, model.parameters(model.prior.points(2))
        yield "parameters", [f"{name} {list(x.shape[1:])}" for name, x in named.items()]
        ends = torch.stack([space.low, space.high]) if isinstance(space, Box) else space.designs
        yield "design space", ends.numpy()
        values = [x.reshape(len(theta), -1) for x in model.parameters(theta).values()]
        yield "prior", _finite(torch.cat([*values, model.prior.log_prob(theta)[:, None]], 1))
        outcome = model.outcome(theta, designs)
        yield "outcome", list(outcome.event_shape)
        yield "likelihood", _finite(outcome.log_prob(y))
    if loss is not None and not _built_in(loss):
        outcome = model.outcome(theta, designs)
        # Robust losses differ most at outliers, which the draws at other designs provide.
        values = [loss.tuned(outcome, 1 + k).log_gibbs(outcome, y.roll(k, 0)) for k in (0, 1, 9)]
        yield "loss", _finite(torch.stack(values))


def _finite(x: Tensor) -> np.ndarray:
    return x.nan_to_num(-1e30, 1e30, -1e30).numpy()


def _json(value: object) -> str:
    return json.dumps(value, sort_keys=True, allow_nan=False, default=lambda array: array.tolist())


def _checksum(record: dict[str, Any]) -> str:
    """SHA-256 of the content, whatever its layout or line endings."""
    return hashlib.sha256(_json(record).encode()).hexdigest()
