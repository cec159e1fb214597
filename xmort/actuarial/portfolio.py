"""The value of a portfolio of annuities, and its longevity risk."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from operator import methodcaller
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmort.actuarial.book import Book
from xmort.actuarial.interest import MATURITY, Interest, Rates, warn_of_percentages
from xmort.actuarial.payments import Instalments, Timing
from xmort.actuarial.policies import Policies
from xmort.actuarial.risk import percentiles, tail_means
from xmort.errors import DataWarning, ForecastWarning, OptionError, warn
from xmort.lifetable.applying import Data, blocks, joined, named
from xmort.lifetable.arguments import Numbers, aligned, as_argument, as_number
from xmort.lifetable.mortality import DURATION, Basis, Mortality, survival
from xmort.schema.labels import population_dims
from xmort.schema.results import settings_of
from xmort.schema.table import as_life_table

_LONG_NAMES = {
    "best_estimate": "best estimate",
    "point": "value on the point forecast",
    "percentile": "value that this percentage of paths stay below",
    "value_at_risk": "percentile less the best estimate",
    "expected_shortfall": "mean value beyond the percentile, less the best estimate",
    "stressed": "best estimate with the hazard multiplied by the stress",
    "stress_effect": "stressed value less the best estimate",
    "cash_flow": "expected payments in the year",
    "path_value": "value on each path",
    "policy_value": "best estimate of each policy",
}
_RISKS = {
    False: "future mortality only; the chance of individual deaths is not included",
    True: "future mortality and the chance of individual deaths",
}


def value_portfolio(
    data: Data,
    policies: pd.DataFrame | Mapping[str, Any],
    *,
    rate: Rates | None = None,
    force: Rates | None = None,
    year: int | None = None,
    timing: Timing = "arrears",
    basis: Basis = "cohort",
    frequency: int = 1,
    growth: float = 0.0,
    multiplier: float | xr.DataArray = 1.0,
    levels: Numbers = (95, 99.5),
    stress: Numbers = 0.8,
    individual_deaths: bool = False,
    seed: int | None = None,
) -> xr.Dataset:
    """Value a portfolio of single-life annuities on every path of a forecast.

    Populations are added up only if their paths were simulated together, as the sexes are.
    Others stay apart, as a dimension of the result. Chunked data are computed at once.

    Parameters
    ----------
    data
        A forecast, or a life table, which gives a value but no risk.
    policies
        One row for each: ``age``, ``sex`` and the yearly ``amount``, and optionally ``term`` and
        ``deferral`` in years, blank for life and for none. A column named like another dimension
        of ``data`` places each policy in it.
    rate, force, year, timing, basis, frequency, growth, multiplier
        As for :func:`annuity`, with one value each, or one yield curve. ``year`` is that of the
        valuation. ``multiplier`` may vary by a dimension of ``data``, such as ``sex``.
    levels
        One-sided levels, in percent, for the risk measures.
    stress
        Further multipliers of the hazard: 0.8 is 20% lower mortality.
    individual_deaths
        Whether each path also draws the year in which each life dies. This widens the risk of a
        small portfolio, and takes time in proportion to policies times paths.
    seed
        For those draws.

    Returns
    -------
    xarray.Dataset
        ``best_estimate``, the mean over paths; ``point``; ``cash_flow`` (year); ``policy_value``
        (policy); ``stressed`` and ``stress_effect`` (stress). With paths, also ``path_value``
        (path), and ``percentile``, ``value_at_risk`` and ``expected_shortfall`` (level), the last
        two in excess of the best estimate. The attribute ``risk`` says what they include.
    """
    interest = Interest.of(rate, force)
    if set(interest.values.dims) - {MATURITY}:
        raise OptionError(f"A portfolio is valued at one `{interest.name}`, or on one yield curve.")
    growth = as_number(growth, "growth", above=-1)
    warn_of_percentages(xr.DataArray(growth), "growth")
    tails, stresses = _as_list(levels, "level", below=100), _as_list(stress, "stress")

    tables = _tables(data)
    table = next(iter(tables.values()))
    book = Book.of(
        Policies.of(policies, table), Instalments.of(frequency, timing), interest, growth
    )
    summed = _summed_dims(data, book, has_paths="path" in table.dims)
    used = methodcaller("isel", {dim: book.used[dim] for dim in book.policies.places})
    mortality = {
        name: Mortality.of(data, table, basis).map(used).map(xr.DataArray.compute)
        for name, table in tables.items()
    }
    main = next(iter(mortality.values()))
    start = main.start_year(None if year is None else as_number(year, "year", whole=True))
    scale = aligned(main.table, multiplier=as_argument(multiplier, "multiplier", above=0))
    if set(scale["multiplier"].dims) - set(population_dims(main.table)):
        raise OptionError("`multiplier` must be one number, or vary by sex or population.")
    run = _Run(book, summed, start, scale["multiplier"].reset_coords(drop=True), stresses)

    attrs: dict[str, Any] = {"timing": timing, "frequency": frequency, "basis": basis}
    attrs |= {"growth": growth, "n_policies": len(book.cell)}
    if "path" in main.table.dims:
        rng = None
        if individual_deaths:
            seed = int(np.random.default_rng().integers(2**63)) if seed is None else seed
            rng, attrs["seed"] = _generator(seed), str(seed)
        figures = run.on_paths(main, rng)
        figures |= _risk(figures["path_value"], figures["best_estimate"], tails)
        attrs["risk"] = _RISKS[bool(individual_deaths)]
    elif individual_deaths:
        raise OptionError("Individual deaths are drawn along paths. Pass a forecast that has some.")
    else:
        figures = run.on_table(main)
        attrs["risk"] = "none: there are no paths"
    if "point" in mortality:
        point = mortality["point"]
        figures["point"] = (figures if point is main else run.on_table(point))["best_estimate"]
    if main.years:
        attrs["valuation_year"] = int(start)
    valuation = _labelled(figures, book, int(start))
    single = [dim for dim, given in (("level", levels), ("stress", stress)) if not np.ndim(given)]
    valuation = valuation.isel(dict.fromkeys(single, 0), missing_dims="ignore")
    stated = {
        name: value.item() for name, value in (interest.flat | scale).items() if not value.ndim
    }
    return valuation.assign_attrs(stated | attrs)


@dataclass(frozen=True)
class _Run:
    book: Book
    summed: list[Hashable]
    year: xr.DataArray
    multiplier: xr.DataArray
    stresses: xr.DataArray

    def on_table(self, mortality: Mortality) -> dict[str, xr.DataArray]:
        hazard = self._hazard(mortality)
        return self._expected(self._alive(hazard), self._stressed(hazard))

    def on_paths(
        self, mortality: Mortality, rng: np.random.Generator | None
    ) -> dict[str, xr.DataArray]:
        table = mortality.table
        cells = table.size // table.sizes.get("year", 1) * self.book.sizes["age"]
        dim, parts = blocks(table, ["path"], cells)
        values, alive_sums, stressed_sums = [], [], []
        for part in parts:
            hazard = self._hazard(mortality.map(methodcaller("isel", part, missing_dims="ignore")))
            alive = self._alive(hazard)
            if rng is None:
                values.append(self.book.values(alive, self.summed))
            else:
                values.append(self.book.realised(alive, self.summed, rng))
            alive_sums.append(alive.sum("path", skipna=False))
            stressed_sums.append(self._stressed(hazard).sum("path", skipna=False))
        alive, stressed = (
            sum(sums[1:], sums[0]) / table.sizes["path"] for sums in (alive_sums, stressed_sums)
        )
        return self._expected(alive, stressed) | {"path_value": joined(values, dim)}

    def _hazard(self, mortality: Mortality) -> xr.DataArray:
        return mortality.cumulative_hazard(self.book.age, self.year, self.book.span())

    def _alive(self, hazard: xr.DataArray) -> xr.DataArray:
        return survival(hazard, self.multiplier)

    def _stressed(self, hazard: xr.DataArray) -> xr.DataArray:
        return self.book.values(survival(hazard, self.multiplier * self.stresses), self.summed)

    def _expected(self, alive: xr.DataArray, stressed: xr.DataArray) -> dict[str, xr.DataArray]:
        """Values are linear in survival, so mean survival gives their means over paths."""
        best = self.book.values(alive, self.summed)
        return {
            "best_estimate": best,
            "stressed": stressed,
            "stress_effect": stressed - best,
            "cash_flow": self.book.cash_flows(alive, self.summed),
            "policy_value": self.book.policy_values(alive),
        }


def _tables(data: Data) -> dict[str, xr.DataArray]:
    """The checked life tables; the first gives the best estimate."""
    if not isinstance(data, xr.Dataset):
        return {"table": as_life_table(data)}
    if "point" not in data:
        raise OptionError("Expected a life table or a forecast; this Dataset has no `point`.")
    return {name: as_life_table(data[name]) for name in ("paths", "point") if name in data}


def _summed_dims(data: Data, book: Book, *, has_paths: bool) -> list[Hashable]:
    joint = {
        "sex",
        *(settings_of(data).get("joint_dims", ()) if isinstance(data, xr.Dataset) else ()),
    }
    placed = list(book.policies.places)
    apart = [dim for dim in placed if has_paths and dim not in joint and book.sizes[dim] > 1]
    for dim in apart:
        warn(
            f"The paths of each `{dim}` were simulated independently, and adding them would "
            f"understate the risk, so each `{dim}` is valued apart. Their best estimates add up. "
            f"For the risk of the whole, forecast with a model whose joint_dim is {dim!r}.",
            DataWarning,
        )
    return [dim for dim in placed if dim not in apart]


def _risk(
    values: xr.DataArray, best: xr.DataArray, levels: xr.DataArray
) -> dict[str, xr.DataArray]:
    count = values.sizes["path"]
    if count * (100 - (highest := float(levels.max()))) < 100 - 1e-6:
        warn(
            f"Not one of {count} paths is expected beyond the {highest:g}% level, so the risk "
            "there is understated. Forecast with a larger n_draws.",
            ForecastWarning,
        )
    percentile, tail_mean = (
        xr.apply_ufunc(
            measure,
            values,
            levels,
            input_core_dims=[["path"], ["level"]],
            output_core_dims=[["level"]],
        )
        for measure in (percentiles, tail_means)
    )
    return {
        "percentile": percentile,
        "value_at_risk": percentile - best,
        "expected_shortfall": tail_mean - best,
    }


def _labelled(figures: dict[str, xr.DataArray], book: Book, year: int) -> xr.Dataset:
    if figures["best_estimate"].isnull().any():
        warn("A population's forecast failed, so values that need it are NaN.", ForecastWarning)
    flows = figures["cash_flow"].rename({DURATION: "year"})
    paying = np.flatnonzero((flows > 0).any([dim for dim in flows.dims if dim != "year"]))
    flows = flows.assign_coords(year=year + np.arange(flows.sizes["year"]))
    figures["cash_flow"] = flows.isel(year=slice(paying.max(initial=0) + 1))
    labels: dict[str, Any] = {"policy": book.policies.rows.to_flat_index().to_numpy()}
    if book.policies.identifiers is not None:
        labels["policy_id"] = ("policy", book.policies.identifiers)
    figures["policy_value"] = figures["policy_value"].assign_coords(labels)
    return xr.Dataset(
        {
            name: named(figures[name], name, long_name, "currency of the amounts")
            for name, long_name in _LONG_NAMES.items()
            if name in figures
        }
    )


def _as_list(values: Numbers, name: str, below: float = np.inf) -> xr.DataArray:
    checked = as_argument(values, name, above=0).values.ravel()
    if checked.max() >= below:
        raise OptionError(f"`{name}` is a percentage below {below:g}; got {checked.max():g}.")
    if name == "level" and checked.min() < 1:
        raise OptionError(
            f"Levels are percentages: write {100 * checked.min():g}, not {checked.min():g}."
        )
    return xr.DataArray(checked, coords={name: checked})


def _generator(seed: int) -> np.random.Generator:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise OptionError(f"`seed` must be a whole number of 0 or more; got {seed!r}.")
    return np.random.default_rng(seed)
