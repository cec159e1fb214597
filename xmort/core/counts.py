"""Deaths and exposures, and their life tables, which are smoothed at the oldest ages."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xmort.core.labels import (
    ALL_CAUSES,
    FACTOR_COORDS,
    age_edges,
    ages_of,
    cause_names,
    closed_widths,
    credit_of,
    ending_with,
    ends_open,
    in_one_chunk,
    places,
    shortlist,
    without,
)
from xmort.core.plausibility import OLD_AGE, warn_if_cut_off, warn_if_other_sex
from xmort.core.rates import (
    check_values,
    checked_labels,
    convert,
    deaths_from_rates,
    missing_top,
    refuse,
)
from xmort.core.table import Table
from xmort.errors import DataWarning, TableError, warn
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.kernels.kannisto import fit_kannisto, kannisto_rates

COUNT_ATTRS = {
    "deaths": {"quantity": "deaths", "long_name": "number of deaths"},
    "exposure": {"quantity": "exposure", "long_name": "person-years lived"},
}

_FEW_DEATHS = 100
_ALWAYS_SMOOTHED = 95
# With fewer deaths, chance moves the open group's rate by more than extrapolation errs.
_FEWEST_OPEN_DEATHS = 10
# An open group this old is so short-lived that it can be fitted as a single year.
_SINGLE_YEAR_TOP = 110
# Where nobody died from age 80 on, the curve is fitted from here.
_FALLBACK_AGE = 50


@dataclass(frozen=True, eq=False)
class Counts:
    """Deaths and person-years lived, with the same labels, sorted years and ages, and age last.

    The last age group is open, unless the coordinate ``age_width`` says that it is not. Causes of
    death share one exposure, which is repeated for each.
    """

    deaths: xr.DataArray
    exposure: xr.DataArray
    source: str | None = None

    @classmethod
    def parse(cls, counts: xr.Dataset | xr.DataArray) -> Counts:
        """Check the labels of a Dataset's ``deaths`` and ``exposure``."""
        parsed = cls.of(counts["deaths"], counts["exposure"])
        return replace(parsed, source=credit_of(counts).get("source"))

    @classmethod
    def of(cls, deaths: object, exposure: object) -> Counts:
        """Check the labels of two arrays, and put them in the same order."""
        died, lived = (
            without(checked_labels(array, name), FACTOR_COORDS)
            for name, array in (("deaths", deaths), ("exposure", exposure))
        )
        _check_selections(died, lived)
        return cls(died, in_order_of(died, lived))

    def to_xarray(self) -> xr.Dataset:
        """The counts as users hold them."""
        counts = self.deaths.to_dataset(name="deaths").assign(exposure=self.exposure.variable)
        return counts.assign_attrs({} if self.source is None else {"source": self.source})

    def to_table(self, *, check: bool = True) -> Table:
        """The life table of :func:`from_counts`. If ``check``, an implausible one is warned of."""
        deaths, exposure = self.deaths, self.exposure
        is_by_cause = self.warn_if_by_cause()
        if "sex" in deaths.dims:
            deaths, exposure = in_one_chunk(deaths, "sex"), in_one_chunk(exposure, "sex")
        table = convert(
            _counts_block,
            deaths,
            exposure,
            add_open=not ends_open(deaths),
            name="`deaths / exposure`" if check and not is_by_cause else None,
            open_rates=_last_rate,
            check_open=not is_by_cause,
        )
        return replace(table, source=self.source)

    def warn_if_by_cause(self) -> bool:
        """Warn, and return True, if life tables would be made from single causes' deaths."""
        for name in cause_names(self.deaths):
            labels = map(str, np.ravel(self.deaths[name].values))
            if causes := [label for label in labels if not re.fullmatch(ALL_CAUSES, label)]:
                warn(
                    f"The deaths are those of a single cause ({shortlist(causes, 3)}). A life "
                    "table or a forecast made from them is of people who could die of nothing "
                    "else, and rests on a guess at the oldest ages. For the population's, add up "
                    "all causes with "
                    f"mort.aggregate({name!r}). To compare causes, use mort.standardised_rate or "
                    "mort.without_cause.",
                    DataWarning,
                )
                return True
        return False

    def with_last_group_checked(self) -> Counts:
        """Made to warn, when computed, if the open group looks like a closed one."""
        if not ends_open(self.deaths):
            return self
        ages, top = ages_of(self.deaths), self.edit(lambda array: array.isel(age=[-2, -1]))
        known = top.deaths.variable.notnull() & top.exposure.variable.notnull()
        others = [dim for dim in known.dims if dim != "age"]

        def checked(deaths: Floats, exposure: Floats) -> Floats:
            warn_if_cut_off(deaths, exposure, ages)
            return np.zeros(())

        zero = xr.apply_ufunc(
            checked,
            *(
                part.variable.where(known.all("age")).sum(others)
                for part in (top.deaths, top.exposure)
            ),
            input_core_dims=[["age"]] * 2,
            dask="parallelized",
            dask_gufunc_kwargs={"allow_rechunk": True},
            output_dtypes=[float],
        )
        return replace(self, deaths=self.deaths.copy(data=self.deaths.data + zero.data))

    def pooled(self, edges: Floats) -> Counts:
        """Summed between some of its own age ``edges``. A group is missing if any part of it is."""
        rows = np.searchsorted(age_edges(self.deaths), edges)
        labels = {"age": edges[:-1].astype(np.int64), "age_width": ("age", np.diff(edges))}

        def summed(array: xr.DataArray) -> xr.DataArray:
            return xr.apply_ufunc(
                _sums_between,
                in_one_chunk(array, "age"),
                input_core_dims=[["age"]],
                output_core_dims=[["age"]],
                exclude_dims={"age"},
                kwargs={"rows": rows},
                dask="parallelized",
                dask_gufunc_kwargs={"output_sizes": {"age": len(rows) - 1}},
                output_dtypes=[float],
                keep_attrs=True,
            ).assign_coords(labels)

        # Where nobody lived, nobody died.
        is_known = self.deaths.notnull() | (self.exposure.variable != 0)
        return replace(self, deaths=self.deaths.where(is_known, 0)).edit(summed)

    def edit(self, change: Callable[[xr.DataArray], xr.DataArray]) -> Counts:
        """The same change made to the deaths and to the exposures."""
        return replace(self, deaths=change(self.deaths), exposure=change(self.exposure))


def _sums_between(counts: Floats, rows: Ints) -> Floats:
    if ((counts < 0) | np.isinf(counts)).any():
        raise TableError("Some deaths or exposures are negative or infinite.")
    return np.add.reduceat(counts[..., : rows[-1]], rows[:-1], axis=-1, dtype=float)


def pooled_counts(counts: xr.DataArray, ages: Ints) -> xr.DataArray:
    """Deaths, exposures or weights, summed over the groups that start at some of their ``ages``."""
    if np.array_equal(counts["age"].values, ages):
        return counts
    positions = np.arange(counts.sizes["age"])
    groups = np.split(positions, np.searchsorted(counts["age"].values, ages))[1:]
    sums = [counts.variable.isel(age=group).sum("age", min_count=1) for group in groups]
    pooled = xr.Variable.concat(sums, "age").transpose(*counts.dims)
    coords = counts.isel(age=0, drop=True).coords
    return xr.DataArray(pooled, coords, attrs=counts.attrs).assign_coords(age=ages)


def from_counts(deaths: xr.DataArray, exposure: xr.DataArray) -> xr.DataArray:
    """Make a life table from deaths and the person-years lived.

    The oldest ages are smoothed by the method of the Human Mortality Database. A Kannisto
    curve is fitted to each year by Poisson likelihood from age 80. It replaces the observed
    rates from the first of those ages with at most 100 deaths in either sex, and from 95 at
    the latest. An open group that starts before 110 keeps its own rate, if it has at least 10
    deaths.

    Parameters
    ----------
    deaths, exposure
        Counts with the same labels: an ``age`` dimension of group starts, and any others. The
        last group is open, unless an ``age_width`` coordinate says that it is not. Chunked
        input stays lazy. The exposure may lack a ``cause`` dimension.

    Returns
    -------
    xarray.DataArray
        Shares of deaths that sum to 1 over age. A year with no values stays missing. Below
        age 80, a rate with no exposure is interpolated with a warning.

    References
    ----------
    Wilmoth and others, Methods Protocol for the Human Mortality Database, version 6.

    Examples
    --------
    >>> mx = xmort.datasets.usa().sel(year=2017, sex="male").mort.close(100).mort.life_table().mx
    >>> exposure = xr.full_like(mx, 50_000).drop_attrs()
    >>> table = xmort.from_counts(exposure * mx.values, exposure)
    >>> round(float(table.mort.life_expectancy(65)))
    18
    """
    return Counts.of(deaths, exposure).to_table().to_xarray()


def _check_selections(deaths: xr.DataArray, exposure: xr.DataArray) -> None:
    """A selection leaves its label behind, which shows whose counts these are."""
    for name, of_deaths in deaths.coords.variables.items():
        of_exposure = exposure.coords.variables.get(name)
        if of_exposure is None or of_deaths.ndim or of_exposure.ndim:
            continue
        if not of_deaths.equals(of_exposure):
            message = (
                f"Deaths are for {name}={of_deaths.values}, but exposures for {of_exposure.values}."
            )
            if name == "sex":
                raise TableError(f"{message} Select the same sex of both.")
            warn(
                f"{message} If that is meant, drop the label with drop_vars({name!r}).", DataWarning
            )


def in_order_of(deaths: xr.DataArray, exposure: xr.DataArray) -> xr.DataArray:
    """The exposures with the labels of the deaths, repeated for each cause of death."""
    for dim in {*cause_names(deaths)} & {*deaths.dims} - {*exposure.dims}:
        exposure = exposure.drop_vars([dim], errors="ignore").expand_dims({dim: deaths[dim].values})
    if set(deaths.dims) != set(exposure.dims):
        raise TableError(
            f"Deaths have the dimensions {list(deaths.dims)}, but exposures {list(exposure.dims)}. "
            "Only causes of death, along a dimension named `cause`, share an exposure."
        )
    for dim in deaths.dims:
        of_deaths, of_exposure = deaths.get_index(dim), exposure.get_index(dim)
        if of_deaths.equals(of_exposure):
            continue
        if len(odd := of_deaths.symmetric_difference(of_exposure, sort=False)):
            raise TableError(
                f"Deaths and exposures must have the same `{dim}` labels, but only one of them "
                f"has {shortlist(map(str, odd))}. Select what they share."
            )
        exposure = exposure.isel({dim: of_exposure.get_indexer(of_deaths)})
    return ending_with(exposure, *deaths.dims)


def _last_rate(deaths: xr.DataArray, exposure: xr.DataArray) -> xr.DataArray:
    died, lived = deaths.isel(age=-1), exposure.isel(age=-1)
    return died.where(died >= _FEWEST_OPEN_DEATHS) / lived.where(lived > 0)


def _counts_block(deaths: xr.DataArray, exposure: xr.DataArray, ages: Ints) -> Floats:
    check_values(deaths, "deaths")
    check_values(exposure, "exposure")
    died, lived, starts = deaths.values, exposure.values, ages_of(deaths)
    known = np.isfinite(died) & np.isfinite(lived)
    young = known & (starts < OLD_AGE)
    swapped = died.sum(axis=-1, where=young) > lived.sum(axis=-1, where=young)
    refuse(
        young & swapped[..., None],
        deaths,
        "There are more deaths than person-years",
        " Are the two swapped, or the exposures in thousands?",
    )
    warn_if_other_sex(deaths, exposure)
    rates = np.divide(died, lived, out=np.full(died.shape, np.nan), where=lived > 0)
    if (barren := known & (died.sum(axis=-1, where=known) == 0)[..., None]).any():
        message = f"Years with no deaths at all are left missing: {places(barren, deaths)}."
        warn(message, DataWarning)
        rates[barren] = np.nan
    if (high := young & (rates > 1)).any():
        warn(f"Death rates are above 1 before old age at {places(high, deaths)}.", DataWarning)

    fitted = (starts >= OLD_AGE) & ((starts < ages[-1]) | (starts >= _SINGLE_YEAR_TOP))
    if fitted.sum() >= 2:
        curve = _old_age_curve(died, lived, starts, fitted)
        replaced = _smoothed_ages(deaths, fitted) | (missing_top(~known) & (starts >= OLD_AGE))
        replaced &= np.isfinite(curve)
        replaced &= np.isfinite(rates).any(axis=-1, keepdims=True)
        if (supplied := replaced & ~known & (starts < ages[-1])).any():
            warn(
                f"Missing counts were replaced by a Kannisto curve: {places(supplied, deaths)}.",
                DataWarning,
            )
        rates = np.where(replaced, curve, rates)
    return deaths_from_rates(rates, deaths, ages)


def _old_age_curve(died: Floats, lived: Floats, ages: Ints, fitted: Bools) -> Floats:
    middles = ages + closed_widths(ages) / 2
    parameters = fit_kannisto(died[..., fitted], lived[..., fitted], middles[fitted])
    wider = (ages >= _FALLBACK_AGE) & (ages <= ages[fitted][-1])
    if (failed := np.isnan(parameters[..., 0])).any():
        parameters[failed] = fit_kannisto(
            died[failed][:, wider], lived[failed][:, wider], middles[wider]
        )
    return kannisto_rates(parameters, middles)


def _smoothed_ages(deaths: xr.DataArray, fitted: Bools) -> Bools:
    ages = ages_of(deaths)
    few = fitted & (deaths.values <= _FEW_DEATHS)
    if "sex" in deaths.dims:
        few = np.logical_or.reduce(few, axis=deaths.get_axis_num("sex"), keepdims=True)
    return np.logical_or.accumulate(few | (ages >= _ALWAYS_SMOOTHED), axis=-1)
