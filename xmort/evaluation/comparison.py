"""``compare_models``: which model did best in a backtest, and whether that could be chance."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from xmort.errors import OptionError
from xmort.evaluation.metrics import metric_named
from xmort.evaluation.ranking import ranks
from xmort.evaluation.scoring import case_metrics
from xmort.kernels.arrays import Floats
from xmort.validation import check_choice, whole_number

_FEWEST_ORIGINS = 5
_RESAMPLES = 1000


def compare_models(
    backtest: xr.Dataset,
    *,
    baseline: str | None = None,
    metric: str = "kld",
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
    over
        Dimensions to average over, such as ``"sex"``. Any others are compared one by one.
    confidence
        The level of the model confidence set, in percent.
    seed
        Fixes the resampling behind that set.

    Returns
    -------
    xarray.Dataset
        ``error``, the metric averaged over origins and then over horizons; ``skill``, one minus
        its ratio to the baseline's; ``ranking``, 1 for the best; ``p_value`` and
        ``in_confidence_set``, from the test of Hansen, Lunde and Nason; and ``n_cases``. With
        fewer than five origins there is no test: ``p_value`` is NaN and no model is excluded.
    """
    cases = _common_cases(backtest, metric)
    labels = [str(label) for label in cases["model"].values]
    baseline = labels[0] if baseline is None else baseline
    check_choice("baseline", baseline, labels, OptionError)
    pooled = _pooled_dims(cases, over)
    if not (isinstance(confidence, int | float | np.number) and 1 < confidence < 100):
        raise OptionError(f"`confidence` is a percentage such as 90, not {confidence!r}.")
    seed = whole_number("seed", seed, least=0, error=OptionError)

    cases = cases.compute()
    n_cases = cases.isel(model=0, drop=True).count(["origin", "horizon", *pooled])
    if not n_cases.any():
        raise OptionError(
            "No forecast of an observed year was completed by every model. See the backtest's "
            "`status`, and leave out the models that failed."
        )
    shares = _shares_of_error(cases, metric, pooled)
    error = shares.sum("origin", min_count=1)
    reference = error.isel(model=labels.index(baseline), drop=True)
    p_value = xr.apply_ufunc(
        _p_values,
        shares,
        input_core_dims=[["origin", "model"]],
        output_core_dims=[["model"]],
        kwargs={"seed": seed},
        vectorize=True,
    )
    variables = {
        "error": (error, metric_named(metric).description),
        "skill": (
            (1 - error / reference).where(error != reference, 0),
            f"skill against {baseline}",
        ),
        "ranking": (ranks(error), "rank, from 1 for the lowest error"),
        "p_value": (p_value, "p-value of the model confidence set"),
        "in_confidence_set": (~(p_value < (100 - confidence) / 100), f"in the {confidence}% set"),
        "n_cases": (n_cases, "forecasts that every model completed"),
    }
    return xr.Dataset(
        {
            name: a.drop_attrs().assign_attrs(long_name=text)
            for name, (a, text) in variables.items()
        },
        attrs={"metric": metric, "baseline": baseline, "confidence": confidence, "seed": seed},
    ).transpose("model", ...)


def _common_cases(backtest: xr.Dataset, metric: str) -> xr.DataArray:
    metrics = case_metrics(backtest)
    if metrics.sizes.get("model", 1) < 2:
        raise OptionError("A comparison needs a backtest of at least two models.")
    errors = [
        name
        for name in map(str, metrics)
        if metric_named(name).best == "lowest" and not name.endswith("cpd")
    ]
    check_choice("metric to rank by", metric, errors, OptionError)
    cases = metrics[metric].drop_vars("year", errors="ignore")
    cases = cases.expand_dims([dim for dim in ("origin", "horizon") if dim not in cases.dims])
    return cases.where(cases.notnull().all("model")).sortby("origin")


def _pooled_dims(cases: xr.DataArray, over: str | Iterable[str]) -> list[str]:
    """A dimension that was selected down to one label has nothing left to average."""
    wanted = list(over) if isinstance(over, Iterable) and not isinstance(over, str) else [over]
    selected = [name for name, labels in cases.coords.items() if labels.ndim == 0]
    names = [str(n) for n in (*cases.dims, *selected) if n not in ("model", "origin", "horizon")]
    for dim in wanted:
        check_choice("dimension to average over", dim, names or ["(none)"], OptionError)
    return [name for name in names if name in wanted and name in cases.dims]


def _shares_of_error(cases: xr.DataArray, metric: str, pooled: list[str]) -> xr.DataArray:
    """Each origin's part of the headline error, so that the test and the ranks agree."""
    if np.isinf(cases).any():
        raise OptionError(f"`{metric}` is infinite where a forecast has no deaths. Use `kld`.")
    means = cases.mean("origin")
    finished = means.copy(data=metric_named(metric).finish(means.values, np.empty(0)))
    totals = cases.sum("origin")
    shares = finished * cases / totals.where(totals > 0, 1) / means.count("horizon")
    headline = finished.mean("horizon")
    return shares.sum(["horizon", *pooled], min_count=1) / headline.count(pooled)


def _p_values(losses: Floats, seed: int) -> Floats:
    """From (origin, model). Origins are resampled in blocks, since their forecasts overlap."""
    from arch.bootstrap import MCS

    losses = losses[~np.isnan(losses[:, 0])]
    if len(losses) < _FEWEST_ORIGINS:
        return np.full(losses.shape[1], np.nan)
    # The test divides by the spread of each difference, which identical models lack.
    distinct, copies = np.unique(losses, axis=1, return_inverse=True)
    if distinct.shape[1] == 1:
        return np.ones(losses.shape[1])
    test = MCS(distinct, size=0.1, reps=_RESAMPLES, seed=seed)
    # A model that loses by the same amount at every origin is infinitely far behind.
    with np.errstate(divide="ignore", invalid="ignore"):
        test.compute()
    return test.pvalues["Pvalue"].sort_index().to_numpy()[copies.ravel()]
