"""The result of `compare`: plain tables, with summaries, paired differences and learning curves."""

from __future__ import annotations

import math
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gboed_core import checks
from gboed_core.batch.store import Runs
from gboed_core.study.measures import CONDITIONAL, PREDICTIVE, SUMMARY

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

COLUMNS = (
    *("method", "scenario", "replication", "step", "design", "outcome", "eig"),
    *("diverged", "converged", "seconds", "omega", "seed"),
)
"""Those of the tables that are not metrics."""

Pair = tuple[Hashable, Hashable]
"""The names of a method and of a scenario."""


class UnreliableRunsWarning(UserWarning):
    """Some runs of `compare` diverged, did not converge, or have no finite score.

    They stay in the results, where the columns `diverged` and `converged` of `runs` mark them.

    Examples
    --------
    To make it an error:

    >>> import warnings
    >>> warnings.simplefilter("error", gb.UnreliableRunsWarning)
    """


def interval(values: np.ndarray, level: float = 0.95) -> dict[str, float]:
    """The mean, its standard error and Student's interval. One NaN makes them all NaN."""
    from scipy.special import stdtrit  # slow to import

    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level!r}")
    with np.errstate(invalid="ignore"):
        n, mean = len(values), float(values.mean())
        se = float(values.std(ddof=1)) / math.sqrt(n) if n > 1 else math.nan
    reach = float(stdtrit(max(n - 1, 1), (1 + level) / 2)) * se
    return {"mean": mean, "se": se, "lower": mean - reach, "upper": mean + reach}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of `compare`: the runs of each method in each scenario.

    Attributes
    ----------
    runs : DataFrame
        A row for each run, with each metric after its last step.
    steps : DataFrame
        A row for each step of a run: its design, outcome and estimated EIG, and each metric. The
        metrics are NaN within a batch, before its last step.
    parameters : DataFrame
        A row for each parameter after each fit: its true value, and its posterior's mean, sd,
        median and central 90% interval.
    settings : DataFrame
        A row for each method in each scenario, with the settings that made its runs.
    metrics : list of str
        The names of the metrics: "rmse", "mmd", "nll", "coverage", "parameter_error",
        "parameter_coverage", "spce", "snmc", and any of your own.

    Examples
    --------
    >>> import tempfile
    >>> model = gb.LinearRegression()
    >>> methods = {
    ...     "prior": "prior only",
    ...     "random": gb.Method(gb.NegativeLogLikelihood(), "random"),
    ... }
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     results = gb.compare(
    ...         model, methods, steps=3, replications=4, store=folder
    ...     )
    >>> results.summary("nll")["method"].tolist()
    ['prior', 'random']
    >>> bool(results.differences("prior", "rmse")["difference"].item() < 0)
    True
    >>> results.curves("nll")["step"].tolist()
    [1, 2, 3, 1, 2, 3]
    >>> axes = results.plot_curves("nll")
    """

    runs: DataFrame
    steps: DataFrame
    parameters: DataFrame
    settings: DataFrame
    metrics: list[str]
    _arrays: Mapping[Pair, Runs]
    _fitted: tuple[int, ...]

    @classmethod
    def of(
        cls,
        arrays: Mapping[Pair, Runs],
        settings: Mapping[Pair, Mapping[str, Any]],
        metrics: list[str],
        parameters: list[str],
        fitted: tuple[int, ...],
    ) -> Comparison:
        import pandas as pd

        tables: list[list[DataFrame]] = [[], [], [], []]
        for pair, runs in arrays.items():
            parts = (*_tables(runs, metrics, parameters, fitted), pd.DataFrame([settings[pair]]))
            parts[0][["omega", "seed"]] = settings[pair]["omega"], settings[pair]["seed"]
            for table, part in zip(tables, parts, strict=True):
                for k, title in enumerate(("method", "scenario")):
                    names = [each[k] for each in arrays]  # Mixed names are not cast to one type.
                    kind = None if len({*map(type, names)}) == 1 else object
                    part.insert(k, title, pd.Series([pair[k]] * len(part), dtype=kind))
                table.append(part)
        _warn_of_unreliable(arrays)
        joined = [pd.concat(table, ignore_index=True) for table in tables]
        return cls(joined[0].astype({"seed": int}), *joined[1:], metrics, arrays, fitted)  # type: ignore[call-arg]

    def summary(self, metrics: str | Sequence[str] | None = None, level: float = 0.95) -> DataFrame:
        """The mean of each metric after the last step, over the replications.

        A mean is NaN if any of its runs diverged: such runs are counted, and never dropped.

        Parameters
        ----------
        metrics : str or list of str, optional
            By default, all that are defined in each scenario.
        level : float
            The confidence level of Student's interval for the mean.

        Returns
        -------
        DataFrame
            A row for each scenario, method and metric: its `mean`, standard error `se`, interval
            from `lower` to `upper`, and the numbers of `replications` and of those that `diverged`.

        Raises
        ------
        ValueError
            If a metric is unknown, or the level is not between 0 and 1.
        """
        return _frame(
            {"scenario": scenario, "method": method, "metric": name}
            | interval(values[:, -1], level)
            | {"replications": len(values), "diverged": self._diverged(method, scenario)}
            for method, scenario, name, values in self._values(metrics)
        )

    def differences(
        self,
        baseline: Hashable = ...,
        metrics: str | Sequence[str] | None = None,
        level: float = 0.95,
    ) -> DataFrame:
        """Each other method's metrics minus those of a baseline, after the last step.

        The runs are paired by replication, which usually gives narrower intervals than `summary`.

        Parameters
        ----------
        baseline : optional
            The name of a method. By default, the first.
        metrics, level
            As for `summary`.

        Returns
        -------
        DataFrame
            A row for each scenario, method and metric: the mean `difference`, its standard error
            `se`, and its interval from `lower` to `upper`.

        Raises
        ------
        ValueError
            If there is only one method, a name is unknown, or the level is not between 0 and 1.
        """
        methods = list(dict.fromkeys(method for method, _ in self._arrays))
        baseline = methods[0] if baseline is ... else baseline
        checks.one_of("baseline", baseline, *methods)
        if len(methods) == 1:
            raise ValueError("there is only one method, and so no difference")
        final = {(m, s, name): values[:, -1] for m, s, name, values in self._values(metrics)}
        return _frame(
            {"scenario": scenario, "method": method, "baseline": baseline, "metric": name}
            | interval(values - final[baseline, scenario, name], level)
            for (method, scenario, name), values in final.items()
            if method != baseline
        ).rename(columns={"mean": "difference"})

    def curves(self, metrics: str | Sequence[str] | None = None, level: float = 0.95) -> DataFrame:
        """The mean of each metric after each step, or after each batch of steps.

        Parameters
        ----------
        metrics, level
            As for `summary`.

        Returns
        -------
        DataFrame
            A row for each scenario, method, metric and `step`, with its `mean`, `se`, `lower` and
            `upper` as in `summary`.

        Raises
        ------
        ValueError
            If a metric is unknown, or the level is not between 0 and 1.
        """
        return _frame(
            {"scenario": scenario, "method": method, "metric": name, "step": step}
            | interval(column, level)
            for method, scenario, name, values in self._values(metrics)
            for step, column in zip(self._fitted, values.T, strict=True)
        )

    def plot_curves(self, metric: str = "nll", level: float = 0.95) -> list[Axes]:
        """Draw each method's learning curve, with a panel for each scenario.

        Parameters
        ----------
        metric : str
            The metric to draw.
        level : float
            The confidence level of the band about each curve.

        Returns
        -------
        list of matplotlib.axes.Axes
            The panels.

        Raises
        ------
        ValueError
            If the metric is unknown, or the level is not between 0 and 1.
        """
        from gboed_core.study import plots  # Matplotlib is slow to import.

        curves: dict[Hashable, dict[Hashable, DataFrame]] = {}
        for method, scenario, _, values in self._values([metric]):
            curve = _frame(interval(column, level) for column in values.T)
            curves.setdefault(scenario, {})[method] = curve.assign(step=self._fitted)
        return plots.learning_curves(curves, metric)

    def _values(self, metrics: Any) -> Iterator[tuple[Hashable, Hashable, str, np.ndarray]]:
        """Each metric (R, fits) of each method in each scenario: by default, where it applies."""
        names = (
            self.metrics if metrics is None else [metrics] if isinstance(metrics, str) else metrics
        )
        for name in names:
            checks.one_of("metric", name, *self.metrics)
        for (method, scenario), runs in self._arrays.items():
            alike = [each["metrics"] for pair, each in self._arrays.items() if pair[1] == scenario]
            for name in names:
                k = self.metrics.index(name)
                applies = name not in CONDITIONAL or not all(
                    np.isnan(x[..., k]).all() for x in alike
                )
                if applies or metrics is not None:
                    yield method, scenario, name, runs["metrics"][..., k]

    def _diverged(self, method: Hashable, scenario: Hashable) -> int:
        return int(self._arrays[method, scenario]["diverged"].sum())

    def _overview(self) -> DataFrame:
        rows: dict[Pair, dict[str, Any]] = {}
        for method, scenario, name, values in self._values(None):
            row = rows.setdefault((method, scenario), {"scenario": scenario, "method": method})
            row[name] = "{mean:.3g} ({se:.2g})".format(**interval(values[:, -1]))
        return _frame(rows.values()).fillna("")

    def _caption(self) -> str:
        count, steps = len(next(iter(self._arrays.values()))["metrics"]), self._fitted[-1]
        return f"Mean (standard error) after {steps} steps, over {count} replications"

    def __repr__(self) -> str:
        return f"{self._caption()}\n{self._overview().to_string(index=False)}"

    def _repr_html_(self) -> str:
        """Names are escaped, and the classes keep MathJax off any $ sign."""
        table = self._overview().to_html(index=False, border=0)
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{self._caption()}</p>{table}</div>'


def _frame(rows: Any) -> DataFrame:
    import pandas as pd  # slow to import

    return pd.DataFrame(rows if isinstance(rows, dict) else list(rows))


def _tables(
    runs: Runs, metrics: list[str], names: list[str], fitted: tuple[int, ...]
) -> tuple[DataFrame, ...]:
    """The rows that one method in one scenario adds to `runs`, `steps` and `parameters`."""
    count, steps, ends = len(runs["metrics"]), fitted[-1], np.array(fitted)
    final = {"replication": np.arange(count)} | dict(
        zip(metrics, runs["metrics"][:, -1].T, strict=True)
    )
    final |= {"diverged": runs["diverged"], "converged": runs["converged"] == 1}
    final["seconds"] = runs["seconds"]

    replication, step = np.indices((count, steps)).reshape(2, -1)
    each = {"replication": replication, "step": step + 1}
    for title, name in (("design", "designs"), ("outcome", "outcomes"), ("eig", "eig")):
        columns: Any = runs[name].reshape(count * steps, -1).T if name in runs else []
        each |= {
            title if len(columns) == 1 else f"{title}_{k}": x for k, x in enumerate(columns, 1)
        }
    scores = np.full((count, steps, len(metrics)), np.nan)
    scores[:, ends - 1] = runs["metrics"]
    each |= dict(zip(metrics, scores.reshape(count * steps, -1).T, strict=True))

    replication, fit, k = np.indices((count, len(ends), len(names))).reshape(3, -1)
    posterior = {"replication": replication, "step": ends[fit], "parameter": np.array(names)[k]}
    posterior |= dict(zip(SUMMARY, runs["parameters"].reshape(len(k), -1).T, strict=True))
    return _frame(final), _frame(each), _frame(posterior)


def _warn_of_unreliable(arrays: Mapping[Pair, Runs]) -> None:
    lines = []
    for (method, scenario), runs in arrays.items():
        scored = np.isfinite(runs["metrics"][:, -1, : len(PREDICTIVE)]).all(1)
        counts = {
            "diverged, as the loss or the model gave NaN or infinity": runs["diverged"],
            "ended with a fit that did not converge": runs["converged"] == 0,
            "have a score that is not finite": ~scored & ~runs["diverged"],
        }
        lines += [
            f"{rows.sum()} of {len(rows)} runs of {method!r} in {scenario!r} {what}"
            for what, rows in counts.items()
            if rows.any()
        ]
    if lines:
        warnings.warn("; ".join(lines), UnreliableRunsWarning, stacklevel=4)
