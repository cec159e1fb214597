"""``compare_models``: which model did best in a backtest, and whether that could be chance.

The second part of the file is the model confidence set, with a test for overlapping forecasts.
Two models differ if t tests reject both for their errors and for the logarithms of those;
the second guards against skewed losses. The variance is the equal-weighted-cosine estimate over the
origins (Lazarus, Lewis, Stock and Watson, 2018). The p-value is exact under a Gaussian benchmark,
as in Mueller and Watson (2022): here, errors add up one shock a year, which all populations share.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from itertools import combinations
from typing import NamedTuple, TypeVar

import numpy as np
import xarray as xr

from xmort.core.recipe import Recipe
from xmort.errors import ForecastWarning, OptionError, warn
from xmort.evaluation.metrics import metric_named
from xmort.evaluation.scoring import AgeRange, case_metrics
from xmort.forecasting.totals import is_total, without_total_sex
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.validation import check_choice, whole_number

_Scores = TypeVar("_Scores", xr.DataArray, xr.Dataset)

FEWEST_ORIGINS = 5
FEWEST_INDEPENDENT = 2
# There is one cosine for every two independent origins, up to this. More would add little power.
_MOST_COSINES = 8
# The autocorrelation of the benchmark's shocks: a margin for errors that outlast the overlap.
_MEMORY = 0.3
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(64)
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
        Dimensions to average over, such as ``"sex"``. Any others are compared one by one. The
        total of the sexes or of the regions is left out of an average of its parts.
    confidence
        The level of the model confidence set, in percent.
    seed
        Has no effect: the test draws no random numbers.

    Returns
    -------
    xarray.Dataset
        ``error``, the metric averaged over origins and then over horizons; ``skill``, one minus
        its ratio to the baseline's; ``ranking``, 1 for the best; ``p_value`` and
        ``in_confidence_set``; ``share_won``, the share of origins from which the model did best;
        ``n_cases``; and ``n_independent``, the number of independent origins
        that the overlapping forecasts are worth. With fewer than two of those, or five origins,
        there is no test: ``p_value`` is NaN, no model is excluded, and a warning says so. A model
        without intervals has no figures for a metric of intervals, and is not in the set.

    References
    ----------
    Hansen, Lunde and Nason (2011), The model confidence set. Econometrica 79.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=slice(1970, 2010), sex="male")
    >>> tested = table.mort.backtest(
    ...     ["naive", "lee-carter"], origins=range(1990, 2010), horizon=2, levels=()
    ... )
    >>> tested.mort.compare_models(metric="ex_mafe")["n_cases"].item()
    39
    """
    metrics = cases_to_compare(backtest, metric, ages)
    return compare_cases(metrics, baseline=baseline, over=over, confidence=confidence, seed=seed)


def compare_cases(
    metrics: xr.Dataset,
    *,
    baseline: str | None = None,
    over: str | Iterable[str] = (),
    confidence: float = 90,
    seed: int = 0,
) -> xr.Dataset:
    """:func:`compare_models`, from what :func:`cases_to_compare` returned."""
    metric = str(next(iter(metrics)))
    labels = [str(label) for label in metrics["model"].values]
    if baseline is not None:
        check_choice("baseline", baseline, labels, OptionError)
    pooled = _pooled_dims(metrics[metric], over)
    if not (isinstance(confidence, int | float | np.number) and 1 < confidence < 100):
        raise OptionError(f"`confidence` is a percentage such as 90, not {confidence!r}.")
    seed = whole_number("seed", seed, least=0, error=OptionError)

    cases, taking_part = _common_cases(_without_totals(metrics, pooled).compute(), metric)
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
        "share_won": (_share_won(cases, pooled), "share of origins with the lowest error"),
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


def rank_models(errors: xr.Dataset, metric: str = "kld") -> xr.Dataset:
    """An evaluation's headline figures by model, from best to worst, with their ``ranking``.

    It should come from ``evaluate(common_cases=True)``, so that no model gains by failing.
    """
    means = headline(errors, [d for d in errors.dims if d not in ("model", "horizon", "level")])
    return means.assign(ranking=ranks(means[metric])).sortby(metric)


def headline(errors: _Scores, over: Iterable[Hashable] = ()) -> _Scores:
    """The mean over horizons, and then over the dimensions ``over``."""
    over = set(over)
    errors = _without_totals(errors, over)
    for dims in ({"horizon"} & set(errors.dims), over):
        errors = errors.mean(list(dims)) if dims else errors
    return errors


def _without_totals(errors: _Scores, dims: Iterable[Hashable]) -> _Scores:
    """A total is no further population: its errors repeat those of its parts."""
    for dim in dims:
        if dim == "sex":
            errors = without_total_sex(errors)
        elif sum(parts := [not is_total(label) for label in errors[dim].values]) > 1:
            errors = errors if all(parts) else errors.isel({dim: parts})
    return errors


def _share_won(cases: xr.DataArray, pooled: list[str]) -> xr.DataArray:
    """Models that tie at an origin share it."""
    by_origin = cases.mean(["horizon", *pooled])
    is_best = (by_origin == by_origin.min("model")).where(by_origin.notnull())
    return (is_best / is_best.sum("model", min_count=1)).mean("origin")


def ranks(error: xr.DataArray) -> xr.DataArray:
    """1 for the lowest error. Tied models share the better rank, and one with no error has none."""
    beaten_by = (error.rename(model="other") < error).sum("other")
    return (beaten_by + 1).where(error.notnull())


def cases_to_compare(backtest: xr.Dataset, metric: str, ages: AgeRange) -> xr.Dataset:
    """``metric`` by origin and horizon, and whether each forecast was ``completed``."""
    metrics = case_metrics(backtest, ages)
    if metrics.sizes.get("model", 1) < 2:
        raise OptionError("A comparison needs a backtest of at least two models.")
    errors = [
        name
        for name in map(str, metrics)
        if metric_named(name).best == "lowest" and not name.endswith("cpd")
    ]
    check_choice("metric to rank by", metric, errors, OptionError)
    metrics = metrics[[metric]].assign(completed=metrics[errors[0]].notnull())
    metrics = metrics.drop_vars("year", errors="ignore")
    if "horizon" not in metrics.coords and "horizon" not in metrics.dims:
        # Its label was dropped, so allow for the longest overlap that it can have.
        metrics.coords["horizon"] = Recipe.parse(backtest).settings.get("horizon", 1)
    return metrics.expand_dims([d for d in _CASE_DIMS if d not in metrics.dims]).sortby("origin")


def _common_cases(metrics: xr.Dataset, metric: str) -> tuple[xr.DataArray, Bools]:
    """The losses in the cases that all completed, and which models have this metric at all."""
    cases, completed = metrics[metric], metrics["completed"]
    has_metric, has_forecasts = (
        known.any([dim for dim in known.dims if dim != "model"]).values
        for known in (cases.notnull(), completed)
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
        tested = confidence_set(losses, origins, horizons, weights, float(power))
        p_values = np.full(len(taking_part), np.nan)
        p_values[taking_part] = tested.p_values
        return p_values, tested.n_independent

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


class ConfidenceSet(NamedTuple):
    p_values: Floats
    """By model, which is in the set at any level above 1 - p. NaN if there is no test."""
    n_independent: float
    """How many independent origins the overlapping ones are worth."""


def confidence_set(
    losses: Floats, origins: Ints, horizons: Ints, weights: Floats, power: float = 1
) -> ConfidenceSet:
    """Test losses (model, origin, horizon, population), which are NaN in the same cases for all.

    A model's error is the sum of ``weights`` (horizon, population) times its mean loss over origins
    to the ``power``, which is 0.5 for a root mean square.
    """
    used = ~np.isnan(losses[0]).all(axis=(1, 2))
    if not used.any():
        return ConfidenceSet(np.full(len(losses), np.nan), 0.0)
    scored, origins = ~np.isnan(losses[0, used]), origins[used]
    distinct, copies = np.unique(np.nan_to_num(losses[:, used]), axis=0, return_inverse=True)
    distinct += 1e-100  # a perfect model has a logarithm too
    in_mean = scored / np.maximum(scored.sum(axis=0), 1)
    means = (distinct * in_mean).sum(axis=1)
    parts = weights * means**power
    errors = parts.sum(axis=(1, 2))
    shares = parts / errors[:, None, None]
    # How much each origin moves each model's log error: the delta method.
    relative = distinct / np.where(means > 0, means, 1)[:, None] - 1
    influence = power * np.einsum("mohp,ohp,mhp->mo", relative, in_mean, shares)

    whole, centred = _benchmark(origins, horizons, in_mean, shares.mean(axis=0))
    n_independent = np.linalg.norm(whole, axis=1).sum() ** 2 / (whole.sum(axis=0) ** 2).sum()
    if len(origins) < FEWEST_ORIGINS or n_independent < FEWEST_INDEPENDENT:
        return ConfidenceSet(np.full(len(losses), np.nan), n_independent)
    cosines = _cosines(len(origins), min(round(n_independent / 2), _MOST_COSINES))
    root = _covariance_root(np.vstack([whole.sum(axis=0), cosines @ centred]))
    on_log_scale = influence @ cosines.T
    scales = (np.log(errors), on_log_scale), (errors, errors[:, None] * on_log_scale)
    pairs = {
        (better, worse): max(
            _p_value(value[worse] - value[better], waves[worse] - waves[better], root)
            for value, waves in scales
        )
        for better, worse in combinations(np.argsort(errors), 2)
    }
    return ConfidenceSet(_eliminate(pairs, len(errors))[copies.ravel()], n_independent)


def _benchmark(
    origins: Ints, horizons: Ints, in_mean: Floats, shares: Floats
) -> tuple[Floats, Floats]:
    """(origin, year): each year's shock in each origin's part of the error, whole and centred.

    The error h years after the origin is the sum of those h years' shocks, over sqrt(h).
    """
    ahead = np.arange(origins.min(), origins.max() + horizons.max()) + 1 - origins[:, None, None]
    shocks = ((ahead > 0) & (ahead <= horizons[:, None])) / np.sqrt(horizons[:, None])
    whole = np.einsum("ohp,hp,ohy->oy", in_mean, shares, shocks, optimize=True)
    mean_shocks = np.einsum("ohp,ohy->hpy", in_mean, shocks, optimize=True)
    return whole, whole - np.tensordot(in_mean * shares, mean_shocks)


def _cosines(length: int, count: int) -> Floats:
    return np.cos(np.pi * np.outer(np.arange(1, count + 1), np.arange(length) + 0.5) / length)


def _covariance_root(loadings: Floats) -> Floats:
    """R such that R.T @ R is the covariance of the (sum, year) weighted sums of the shocks."""
    years = np.arange(loadings.shape[1])
    correlation = _MEMORY ** np.abs(years[:, None] - years)
    return np.asarray(np.linalg.qr((loadings @ np.linalg.cholesky(correlation)).T, mode="r"))


def _p_value(gap: float, waves: Floats, root: Floats) -> float:
    """The chance that z[0]**2 / sum(z[1:]**2) > gap**2 / sum(waves**2) under the benchmark.

    That quadratic form has one positive eigenvalue, so Craig's integral for the normal tail gives
    it: the mean over t in (0, pi/2) of prod(1 + ratio / sin(t)**2) ** -0.5.
    """
    square, spread = gap**2, waves @ waves
    if square == 0 or spread < 1e-12 * square:
        return float(square == 0)
    form = np.append(spread / square, np.full(root.shape[1] - 1, -1.0))
    *negative, positive = np.linalg.eigvalsh((root * form) @ root.T)
    ratios = np.abs(np.array(negative) / positive)
    sines = np.sin((_NODES + 1) * np.pi / 4)
    return float(((1 + ratios[:, None] / sines**2) ** -0.5).prod(axis=0) @ _NODE_WEIGHTS / 2)


def _eliminate(pairs: dict[tuple[int, int], float], n_models: int) -> Floats:
    """Drop the loser of the clearest pair in turn, with Bonferroni's bound over the pairs left."""
    p_values, highest = np.ones(n_models), 0.0
    while pairs:
        clearest = min(pairs, key=pairs.__getitem__)
        p_values[clearest[1]] = highest = max(highest, min(len(pairs) * pairs[clearest], 1))
        pairs = {pair: p for pair, p in pairs.items() if clearest[1] not in pair}
    return p_values
