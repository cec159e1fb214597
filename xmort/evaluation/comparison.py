"""``compare_models``: which model did best in a backtest, and whether that could be chance."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from xmort.errors import ForecastWarning, OptionError, warn
from xmort.evaluation.confidence_set import FEWEST_ORIGINS, confidence_set
from xmort.evaluation.matching import AgeRange
from xmort.evaluation.metrics import metric_named
from xmort.evaluation.ranking import headline, ranks
from xmort.evaluation.scoring import case_metrics
from xmort.kernels.arrays import Bools, Floats
from xmort.schema.results import settings_of
from xmort.validation import check_choice, whole_number

# With fewer independent origins than this, even a much worse model usually stays in the set.
_ENOUGH_INDEPENDENT = 4
_CASE_DIMS = ["origin", "horizon"]


def compare_models(
    backtest: xr.Dataset,
    *,
    baseline: str | None = None,
    metric: str = "kld",
    ages: AgeRange = None,
    over: str | Iterable[str] = (),
    confidence: float = 90,
    seed: int = 0,
) -> xr.Dataset:
    """Rank a backtest's models on the cases that all of them completed.

    Parameters
    ----------
    backtest
        What :func:`backtest` returned, with two or more models. A lazy one is computed.
    baseline
        The model that skill is measured against. By default, the first.
    metric
        An error that :func:`evaluate` reports, such as ``"kld"``, ``"e65_mafe"`` or
        ``"interval_score"``. Coverage and bias rank nothing, since misses can cancel.
    ages
        The first and last age to score, as for :func:`evaluate`.
    over
        Dimensions to average over, such as ``"sex"``. Any others are compared one by one.
    confidence
        The level of the model confidence set, in percent.
    seed
        Has no effect: the test draws no random numbers.

    Returns
    -------
    xarray.Dataset
        ``error``, the metric averaged over origins and then over horizons; ``skill``, one minus
        its ratio to the baseline's; ``ranking``, 1 for the best; ``p_value`` and
        ``in_confidence_set``; ``n_cases``; and ``n_independent``, the number of independent origins
        that the overlapping forecasts are worth. With fewer than two of those, or five origins,
        there is no test: ``p_value`` is NaN, no model is excluded, and a warning says so. A model
        without intervals has no figures for a metric of intervals, and is not in the set.
    """
    metrics = _checked_metrics(backtest, metric, ages)
    labels = [str(label) for label in metrics["model"].values]
    if baseline is not None:
        check_choice("baseline", baseline, labels, OptionError)
    pooled = _pooled_dims(metrics[metric], over)
    if not (isinstance(confidence, int | float | np.number) and 1 < confidence < 100):
        raise OptionError(f"`confidence` is a percentage such as 90, not {confidence!r}.")
    seed = whole_number("seed", seed, least=0, error=OptionError)

    cases, taking_part = _common_cases(metrics.compute(), metric)
    rivals = [label for label, takes in zip(labels, taking_part, strict=True) if takes]
    baseline = rivals[0] if baseline is None else baseline
    if baseline not in rivals:
        raise OptionError(f"The baseline {baseline!r} has no intervals. Choose from {rivals}.")
    means = cases.mean("origin")
    by_horizon = means.copy(data=metric_named(metric).finish(means.values, np.empty(0)))
    error = headline(by_horizon, pooled)
    reference = error.isel(model=labels.index(baseline), drop=True)
    p_value, n_independent = _test(cases, taking_part, metric, pooled)
    kept = ~(p_value < (100 - confidence) / 100)
    _warn_if_undecided(p_value.isel(model=taking_part), kept, n_independent)
    n_cases = cases.isel(model=labels.index(baseline), drop=True).count(_CASE_DIMS + pooled)
    variables = {
        "error": (error, metric_named(metric).description),
        "skill": (
            (1 - error / reference).where(error != reference, 0),
            f"skill against {baseline}",
        ),
        "ranking": (ranks(error), "rank, from 1 for the lowest error"),
        "p_value": (p_value, "p-value of the model confidence set"),
        "in_confidence_set": (
            kept & xr.Variable("model", taking_part),
            f"in the {confidence}% set",
        ),
        "n_cases": (n_cases, "forecasts that every model completed"),
        "n_independent": (n_independent, "independent origins that those forecasts are worth"),
    }
    options = {"metric": metric, "baseline": baseline, "confidence": confidence, "seed": seed}
    return xr.Dataset(
        {
            name: a.drop_attrs().assign_attrs(long_name=text)
            for name, (a, text) in variables.items()
        },
        attrs=options | metrics.attrs,
    ).transpose("model", ...)


def _checked_metrics(backtest: xr.Dataset, metric: str, ages: AgeRange) -> xr.Dataset:
    """``metric`` by origin and horizon, and whether each forecast was ``made``."""
    metrics = case_metrics(backtest, ages)
    if metrics.sizes.get("model", 1) < 2:
        raise OptionError("A comparison needs a backtest of at least two models.")
    errors = [
        name
        for name in map(str, metrics)
        if metric_named(name).best == "lowest" and not name.endswith("cpd")
    ]
    check_choice("metric to rank by", metric, errors, OptionError)
    metrics = metrics[[metric]].assign(made=metrics[errors[0]].notnull())
    metrics = metrics.drop_vars("year", errors="ignore")
    if "horizon" not in metrics.coords and "horizon" not in metrics.dims:
        # Its label was dropped, so allow for the longest overlap that it can have.
        metrics.coords["horizon"] = settings_of(backtest).get("horizon", 1)
    return metrics.expand_dims([d for d in _CASE_DIMS if d not in metrics.dims]).sortby("origin")


def _common_cases(metrics: xr.Dataset, metric: str) -> tuple[xr.DataArray, Bools]:
    """The losses in the cases that all completed, and which models have this metric at all."""
    cases, made = metrics[metric], metrics["made"]
    has_metric, has_forecasts = (
        known.any([dim for dim in known.dims if dim != "model"]).values
        for known in (cases.notnull(), made)
    )
    taking_part = has_metric | ~has_forecasts
    if has_metric.any() and taking_part.sum() < 2:
        raise OptionError(f"`{metric}` needs at least two models with intervals. Use `kld`.")
    cases = cases.where(cases.isel(model=taking_part).notnull().all("model"))
    if not cases.notnull().any():
        raise OptionError(
            "No forecast of an observed year was completed by every model. See the backtest's "
            "`status`, and leave out the models that failed."
        )
    if np.isinf(cases).any():
        raise OptionError(
            f"`{metric}` is infinite where a forecast has no deaths. Use `kld`, or leave out "
            "those ages with `ages`."
        )
    return cases, taking_part


def _pooled_dims(cases: xr.DataArray, over: str | Iterable[str]) -> list[str]:
    """A dimension that was selected down to one label has nothing left to average."""
    wanted = list(over) if isinstance(over, Iterable) and not isinstance(over, str) else [over]
    selected = [name for name, labels in cases.coords.items() if labels.ndim == 0]
    names = [str(n) for n in (*cases.dims, *selected) if n not in ("model", "origin", "horizon")]
    for dim in wanted:
        check_choice("dimension to average over", dim, names or ["(none)"], OptionError)
    return [name for name in names if name in wanted and name in cases.dims]


def _test(
    cases: xr.DataArray, taking_part: Bools, metric: str, pooled: list[str]
) -> tuple[xr.DataArray, xr.DataArray]:
    """The p-values by model, and the number of independent origins."""
    origins, horizons = cases["origin"].values, cases["horizon"].values
    power = np.log2(metric_named(metric).finish(np.array(2.0), np.empty(0)))

    def test(losses: Floats) -> tuple[Floats, float]:
        losses = losses.reshape(*losses.shape[:3], -1)[taking_part]
        reached = ~np.isnan(losses[0]).all(axis=0)
        weights = reached / np.maximum(reached.sum(axis=0), 1)  # as in `headline`
        found = confidence_set(losses, origins, horizons, weights, float(power))
        p_values = np.full(len(taking_part), np.nan)
        p_values[taking_part] = found.p_values
        return p_values, found.n_independent

    return xr.apply_ufunc(
        test,
        cases,
        input_core_dims=[["model", *_CASE_DIMS, *pooled]],
        output_core_dims=[["model"], []],
        vectorize=True,
    )


def _warn_if_undecided(p_value: xr.DataArray, kept: xr.DataArray, worth: xr.DataArray) -> None:
    """Say when no model was dropped for want of origins, and not because they are alike."""
    weak = (worth < _ENOUGH_INDEPENDENT) | p_value.isnull().all("model")
    undecided = (weak & kept.all("model") & (worth > 0)).values
    if undecided.any():
        where = "" if undecided.all() else f" in {undecided.sum()} of {undecided.size} comparisons"
        warn(
            f"These origins cannot tell the models apart{where}: their forecasts are worth only "
            f"{worth.values[undecided].max():.1f} independent origins, so every model stays in the "
            f"confidence set and the ranking may be chance. Use at least {FEWEST_ORIGINS} origins, "
            f"spread over {_ENOUGH_INDEPENDENT + 1} times the horizon, or a shorter horizon.",
            ForecastWarning,
        )
