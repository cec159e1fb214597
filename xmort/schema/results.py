"""What forecasts and backtests record about themselves, and how quantities derive from them."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xmort._version import __version__
from xmort.core.labels import in_one_chunk
from xmort.core.recipe import Kind, Recipe
from xmort.errors import OptionError
from xmort.kernels.arrays import Floats
from xmort.schema.edits import without_stale_intervals
from xmort.schema.open_group import OPEN_FACTOR, with_own_factor, without_open_factors
from xmort.schema.table import as_life_table

FORMAT_VERSION = 2
_PROVENANCE = ("model", "settings", "seed", "input_digest", "changed_by")


def result_attrs(
    kind: str, *, model: object, settings: Mapping[str, Any], training: xr.DataArray
) -> dict[str, Any]:
    """The attributes of a result. NetCDF has no dicts or wide integers, hence the JSON text."""
    attrs = {
        "xmort_kind": kind,
        "xmort_version": __version__,
        "format_version": FORMAT_VERSION,
        "model": json.dumps(model),
        "settings": json.dumps(settings),
        "history": f"xmort {__version__}: {kind}",
    }
    if (seed := settings.get("seed")) is not None:
        attrs["seed"] = seed if seed < 2**63 else str(seed)
    if training.chunks is None:
        attrs["input_digest"] = digest(training)
    return attrs


def kind_of(data: object) -> str | None:
    """``"forecast"``, ``"backtest"``, ``"fit"``, ``"evaluation"``, or None for anything else."""
    return data.attrs.get("xmort_kind") if isinstance(data, xr.Dataset) else None


def settings_of(result: xr.Dataset) -> dict[str, Any]:
    """The options that made a result.

    ``joint_dims`` lists the dimensions along which paths were simulated together.
    """
    return json.loads(result.attrs.get("settings", "{}"))


def training_of(result: xr.Dataset) -> xr.DataArray:
    """The life table that a forecast or a backtest was made from."""
    if "training" not in result:
        raise OptionError("This result has lost its `training` variable, the observed years.")
    training = with_own_factor(result["training"])
    leftovers = [name for name in ("year", "origin", "horizon") if name in training.coords]
    return training.drop_vars(leftovers).rename(training_year="year").rename("dx")


def with_history(result: xr.Dataset, step: str) -> xr.Dataset:
    """``result`` with ``step`` added to the record of what was done to it."""
    attrs = Recipe.parse(result).then(step, None).to_attrs(Kind.FORECAST)
    return result.assign_attrs({name: attrs[name] for name in ("steps", "history")})


def later_steps(result: xr.Dataset) -> list[str]:
    """What was done to a result after its fit, such as ``"align"``, in order."""
    return str(result.attrs.get("history", "")).split("; ")[1:]


def describe_later_steps(result: xr.Dataset) -> str:
    """A clause to follow the description of the model; empty if there were none."""
    steps = later_steps(result)
    return f", then changed by {', '.join(steps)}" if steps else ""


def training_is_edited(result: xr.Dataset) -> bool:
    """Whether the observed years were adjusted or interpolated after the fit. Counts never are."""
    return not {"adjust", "interpolate_years"}.isdisjoint(later_steps(result))


def last_observed(forecast: xr.Dataset) -> xr.DataArray | None:
    """The checked table of the year from which a forecast starts, if it still has that."""
    if "training" not in forecast or "training_year" not in forecast.dims:
        return None
    training, origin = training_of(forecast), forecast.coords.get("origin")
    year = training["year"].values.max() if origin is None or origin.ndim else int(origin)
    return as_life_table(training.sel(year=year)) if year in training["year"].values else None


def provenance_of(result: xr.Dataset) -> dict[str, Any]:
    """The attributes that figures derived from a result keep, so that they can be repeated."""
    kept = {name: result.attrs[name] for name in _PROVENANCE if name in result.attrs}
    return kept | ({"changed_by": ", ".join(steps)} if (steps := later_steps(result)) else {})


def with_tables(result: xr.Dataset, **tables: xr.DataArray) -> xr.Dataset:
    """``result.assign(**tables)`` for checked life tables, each with its own open-group factor."""
    factors = {}
    for name, table in tables.items():
        own = OPEN_FACTOR if name == "point" else f"{name}_{OPEN_FACTOR}"
        result = result.drop_vars(own, errors="ignore")
        if OPEN_FACTOR in table.coords:
            factor = table[OPEN_FACTOR].variable
            if not (name == "paths" and "point" in tables and "path" not in factor.dims):
                factors[own] = factor
    plain = {name: without_open_factors(table) for name, table in tables.items()}
    return result.assign(plain).assign_coords(factors)


def without_paths(result: xr.Dataset) -> xr.Dataset:
    """``result`` with its point forecast, and neither paths nor bounds."""
    return result.drop_dims(["path", "level"], errors="ignore")


def digest(training: xr.DataArray) -> str:
    """A fingerprint of a result's ``training`` values and labels, whatever their order."""
    dims = sorted(training.dims, key=str)
    indexes = training.indexes
    unsorted = [d for d in dims if d in indexes and not indexes[d].is_monotonic_increasing]
    ordered = (training.sortby(unsorted) if unsorted else training).transpose(*dims)
    labels = {str(dim): [str(label) for label in ordered[dim].values] for dim in dims}
    fingerprint = hashlib.sha256(json.dumps(labels).encode())
    for values in ordered.values:
        # Missing values have many bit patterns.
        fingerprint.update(np.where(np.isnan(values), -1.0, values).astype("<f8").tobytes())
    return f"sha256:{fingerprint.hexdigest()}"


def bounds(draws: xr.DataArray, levels: Sequence[float]) -> tuple[xr.DataArray, xr.DataArray]:
    """The central intervals of ``draws`` along ``path``, at ``levels`` in percent."""
    both = xr.apply_ufunc(
        _quantiles_of_paths,
        in_one_chunk(draws, "path"),
        input_core_dims=[["path"]],
        output_core_dims=[["level"]],
        kwargs={"probabilities": bound_probabilities(levels)},
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"level": 2 * len(levels)}},
    ).transpose("level", ...)
    lower, upper = both[: len(levels)], both[len(levels) :]
    return lower.assign_coords(level=list(levels)), upper.assign_coords(level=list(levels))


def bound_probabilities(levels: Sequence[float]) -> Floats:
    """Those of the lower bounds, then those of the upper bounds."""
    tails = (1 - np.asarray(levels, dtype=float) / 100) / 2
    return np.concatenate([tails, 1 - tails])


def _quantiles_of_paths(draws: Floats, *, probabilities: Floats) -> Floats:
    # Imported here so that reading a result's settings does not load numba.
    from xmort.kernels.quantiles import quantiles

    by_path = np.moveaxis(draws, -1, 0).reshape(1, draws.shape[-1], -1)
    return quantiles(by_path, probabilities)[:, 0].T.reshape(*draws.shape[:-1], len(probabilities))


def require_point(result: xr.Dataset) -> None:
    if "point" not in result:
        hint = " Of a life table's columns, pass `dx`." if "dx" in result else ""
        if "deaths" in result and "exposure" in result:
            hint = " Make counts a life table with xmort.from_counts(data.deaths, data.exposure)."
        raise OptionError(
            f"Expected a life table or a forecast; this Dataset has no `point`.{hint}"
        )


def can_bound(result: xr.Dataset) -> bool:
    """Whether a result still has the paths and the levels that an interval needs."""
    return "paths" in result and "path" in result.dims and "level" in result.coords


def bounds_like(result: xr.Dataset, draws: xr.DataArray) -> dict[str, xr.DataArray]:
    """``lower`` and ``upper`` of ``draws`` at the result's levels, or at its one selected level."""
    lower, upper = bounds(draws, np.atleast_1d(result["level"].values).tolist())
    if result["level"].ndim == 0:
        lower, upper = lower.squeeze("level"), upper.squeeze("level")
    return {"lower": lower, "upper": upper}


def derive(result: xr.Dataset, quantity: Callable[[xr.DataArray], xr.DataArray]) -> xr.Dataset:
    """Apply ``quantity`` to a result's life tables; intervals come path by path, or not at all."""
    require_point(result)
    result = without_stale_intervals(result)

    def of(name: str) -> xr.DataArray:
        return without_open_factors(quantity(result[name]))

    derived = {name: of(name) for name in ("point", "observed") if name in result}
    if can_bound(result):
        for name, bound in bounds_like(result, of("paths")).items():
            derived[name] = bound.assign_attrs(derived["point"].attrs)
    return xr.Dataset(derived, attrs=provenance_of(result))
