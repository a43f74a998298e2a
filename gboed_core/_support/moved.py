"""The import paths and names of earlier releases, kept alive here. New code uses the new ones."""

import sys
from functools import partial, wraps
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from operator import attrgetter
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

MOVED = {
    # A module, or after a colon one name of a module, relative to gboed_core.
    "beliefs:Widened": "beyond.smc.scale_mixture:ScaleMixturePrior",
    "beyond.ascent": "beyond.design.gradient_search",
    "beyond.calibration": "beyond.losses.calibration",
    "beyond.fit": "beyond.smc.fit",
    "beyond.information": "beyond.estimators.information",
    "beyond.smc:SMC": "beyond.smc.sampler:SMC",
    "beyond.smc.checked": "beyond.smc.sampler",
    "calibration": "beyond.losses.calibration",
    "custom": "experiment.models.custom",
    "explore.browser": "bench.browser",
    "explore.latency": "bench.latency",
    "gradient_search": "beyond.design.gradient_search",
    "inference:UpdateRule": "paper.update_rules:UpdateRule",
    "observations": "io.observations",
    "paper.batch": "batch.workers",
    "paper.beyond": "paper.exact_protocol",
    "paper.claims": "report.claims",
    "paper.config": "paper.jobs",
    "paper.hardware": "report.hardware",
    "paper.parameters": "batch.parameters",
    "paper.plots": "report.plots",
    "paper.project": "batch.project",
    "paper.searches": "paper.race",
    "paper.store": "batch.store",
    "paper.style": "report.style",
    "paper.tables": "report.tables",
    "plots": "experiment.plots",
    "quadrature": "beyond.estimators.quadrature",
    "recommended": "beyond.recommended",
    "robust_losses": "beyond.losses.density_scores",
    "saving": "experiment.saving",
    "sheets": "io.sheets",
    "smc": "beyond.smc.sampler",
    "summaries": "experiment.summaries",
    "svi": "bench.svi",
    "vectorise": "experiment.models.vectorise",
}
RENAMED = {
    # A class, and the old and new name of a method, or of an argument that it keeps as a field.
    "beyond.estimators.information:Information": ("table", "terms"),
    "beyond.losses.outliers:UnknownOutliers": ("soundness", "inlier_probability"),
    "beyond.smc.sampler:SMC": ("doubt", "inflation_probability"),
    "beyond.smc.fit:Fit": ("widened", "scale_mixture"),
    "beyond.smc.scale_mixture:ScaleMixturePrior": ("doubt", "inflation_probability"),
}
_PREFIX = "gboed_core."
_NEW = {_PREFIX + old: _PREFIX + new for old, new in MOVED.items()}


class _Finder(MetaPathFinder, Loader):
    """Answers an old path with the very module that is at the new one."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _NEW else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_NEW[module.__name__])


def _attribute(module: str, name: str) -> object:
    if new := _NEW.get(f"{module}:{name}") or _NEW.get(f"{module}.{name}"):
        return resolve_name(new)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


def _keep_old_name(cls: Any, old: str, new: str) -> None:
    if callable(getattr(cls, new, None)):
        setattr(cls, old, getattr(cls, new))
        return
    initialise = cls.__init__

    @wraps(initialise)
    def with_old_name(self: object, *args: object, **kwargs: object) -> None:
        if old in kwargs:  # It takes precedence, since `dataclasses.replace` passes both.
            kwargs[new] = kwargs.pop(old)
        initialise(self, *args, **kwargs)

    cls.__init__ = with_old_name
    setattr(cls, old, property(attrgetter(new)))


def install() -> None:
    """A moved module is not imported until its old path is used."""
    for path, names in RENAMED.items():
        _keep_old_name(resolve_name(_PREFIX + path), *names)
    sys.meta_path.insert(0, _Finder())
    for module in ("gboed_core", *(old.partition(":")[0] for old in _NEW if ":" in old)):
        vars(import_module(module))["__getattr__"] = partial(_attribute, module)
