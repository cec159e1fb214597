"""The mortality that a life meets from a given age and year, observed years included."""

import datetime
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from operator import methodcaller
from typing import Any, Literal

import numpy as np
import xarray as xr

from xmort.core.arguments import DURATION, Numbers, as_argument
from xmort.core.labels import (
    SELECT_AGES,
    SELECT_YEAR,
    in_one_chunk,
    place_names,
    population_dims,
    spans,
    year_step,
)
from xmort.core.recipe import Kind
from xmort.core.result import Result
from xmort.core.table import LOWEST_OPEN_AGE, Table, concat_blocks
from xmort.errors import DataWarning, OptionError, warn
from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.diagonals import Routes, cumulative_hazards, years_needed
from xmort.kernels.open_group import open_years
from xmort.validation import check_choice

Basis = Literal["cohort", "period"]
_LIFE, _OBSERVED = "distinct_life", "observed_year"
_LOWEST_SAFE_OPEN_AGE = 95
# From a lower open age, the Kannisto fit errs by more than the improvement that it brings in.
_WORTH_EXTENDING = 90


@dataclass(frozen=True)
class Mortality:
    """A life table by single age, and the observed years before it, if it is a forecast."""

    table: Table
    history: Table | None
    basis: Basis
    origin: int | None = None
    """The last observed year, for a forecast."""
    warns_of_closing: bool = True
    fitted_step: int = 1
    """How far apart a forecast's years were before they were interpolated."""
    is_projected: bool = False

    @classmethod
    def of(cls, result: Result, table: Table, basis: Basis) -> "Mortality":
        """``table`` is the result's point or its paths."""
        check_choice("basis", basis, ("cohort", "period"), OptionError)
        if result.kind is Kind.BACKTEST or (table.years.size and "horizon" in table.dims):
            raise OptionError("A backtest cannot be followed through time. Make a forecast.")
        if table.years.size and "year" not in table.dims:
            if table.deaths["year"].ndim:
                raise OptionError("`year` must be a dimension of the table, or a single year.")
            table = table.edit(lambda parts: parts.expand_dims("year"))
        if (np.diff(table.ages) != 1).any():
            raise OptionError(
                "This needs single years of age, but the table is abridged: its groups start at "
                f"{', '.join(map(str, table.ages[:4]))}, ... Split them first with "
                "mort.ungroup(), or give the command --ungroup."
            )
        if DURATION in table.dims:
            raise OptionError(f"A table's dimension cannot be called `{DURATION}`. Rename it.")
        history, settings = result.training, result.recipe.settings
        has_history = history is not None and "year" in history.dims and "year" in table.dims
        return cls(
            table,
            history if has_history else None,
            basis,
            result.origin,
            fitted_step=settings.get("year_step", 1),
            is_projected="base_year" in settings,
        )

    @property
    def years(self) -> list[int]:
        """Every year that has a table."""
        dated = [t for t in (self.table, self.history) if t is not None and "year" in t.dims]
        return sorted({year for table in dated for year in table.years.tolist()})

    @property
    def ultimate_age(self) -> int:
        """The age that nobody reaches."""
        return self.table.open_age + open_years(self.table.ages)

    @property
    def closing_advice(self) -> str:
        """What following a cohort into an early open group leaves out; empty if that is little."""
        open_age = self.table.open_age
        follows_cohort = self.basis == "cohort" and bool(self.years)
        if not (follows_cohort and LOWEST_OPEN_AGE <= open_age < _LOWEST_SAFE_OPEN_AGE):
            return ""
        advice = (
            " To follow the cohort through those ages, first call mort.extend(to_age=110), or "
            "give xmort annuity or xmort value --extend-to 110."
        )
        return (
            f"The table closes at age {open_age}, and mortality beyond it is extrapolated with no "
            f"further improvement.{advice if open_age >= _WORTH_EXTENDING else ''}"
        )

    def map(self, change: Callable[[Table], Table]) -> "Mortality":
        """The same selection made in the table and in its history."""
        history = None if self.history is None else change(self.history)
        return replace(self, table=change(self.table), history=history)

    def in_parts(
        self,
        quantity: Callable[["Mortality"], xr.DataArray],
        shaping: Iterable[xr.DataArray],
        whole: Iterable[xr.DataArray],
    ) -> xr.DataArray:
        """``quantity``, a few paths at a time if survival curves for all would fill the memory.

        There is a curve for each cell of the ``shaping`` arguments. No dimension of an argument in
        ``whole`` is split.
        """
        sizes = {dim: size for argument in shaping for dim, size in argument.sizes.items()}
        fixed = {SELECT_YEAR, *(dim for argument in whole for dim in argument.dims)}
        free = {dim: self.table.sizes[dim] for dim in population_dims(self.table.deaths)}
        cells = math.prod((free | sizes).values()) * self.table.sizes["age"]
        dim, parts = self.table.blocks([dim for dim in free if dim not in fixed], cells)
        cuts = (methodcaller("isel", part) for part in parts)
        return concat_blocks([quantity(self.map(cut)) for cut in cuts], dim)

    def start_year(self, year: Numbers | None) -> xr.DataArray:
        """``year``, or its default: the first forecast year, or a table's only year."""
        if year is not None:
            return as_argument(year, "year", whole=True)
        if self.origin is not None:
            return as_argument(self.origin + 1, "year", whole=True)
        if len(self.years) > 1:
            raise OptionError(
                f"This table has the years {spans(self.years)} and is not a forecast, so say in "
                "which the life starts, with `year`."
            )
        return as_argument(self.years[0], "year", whole=True) if self.years else xr.DataArray(0)

    def check_birth_year(self, age: xr.DataArray, year: xr.DataArray) -> None:
        """Refuse an age and a year that belong to another cohort than the table's."""
        if "birth_year" not in self.table.deaths.coords:
            return
        born, implied = xr.broadcast(self.table.deaths["birth_year"], year - age)
        if (wrong := (abs(born - implied) >= 1).values).any():
            cohort, other = born.values[wrong][0], math.floor(implied.values[wrong][0])
            raise OptionError(
                f"This table is of those born in {cohort}, but `age` and `year` "
                f"mean those born in {other}. Leave `year` out, or use the "
                "forecast itself."
            )

    def cumulative_hazard(
        self, age: xr.DataArray, year: xr.DataArray, span: xr.DataArray
    ) -> xr.DataArray:
        """The hazard met along ``duration`` (0, 1, ... years); infinite beyond ``span`` years."""
        if age.dtype.kind == "f":
            return self._between_birthdays(age, year, span)
        self._check_ages(age.values)
        age, year = (labels.reset_coords(drop=True) for labels in xr.broadcast(age, year))
        span = span.max([dim for dim in span.dims if dim not in age.dims]).broadcast_like(age)
        pairs = np.stack([age.values.ravel(), year.values.ravel()])
        (ages, years), life = np.unique(pairs, axis=1, return_inverse=True)
        longest = np.zeros(len(ages))
        np.maximum.at(longest, life.ravel(), span.transpose(*age.dims).values.ravel())
        routes = Routes(
            ages=self.table.ages,
            age=ages,
            year=years,
            span=np.minimum(longest, self.ultimate_age - ages).astype(np.int64),
            pace=int(self.basis == "cohort" and bool(self.years)),
        )
        self._check_years(routes)
        self._warn_of_early_closing(routes)
        hazards = _hazards_along(
            routes, self.table, self.history, is_forecast=self.origin is not None
        )
        if SELECT_YEAR in hazards.dims:
            hazards = _since_selection(hazards)
        if age.ndim == 1 and age.dims[0] not in hazards.dims and _is_range(life.ravel()):
            return hazards.rename({_LIFE: age.dims[0]}).assign_coords(age.coords)
        return hazards.isel({_LIFE: age.copy(data=life.reshape(age.shape))})

    def _between_birthdays(
        self, age: xr.DataArray, year: xr.DataArray, span: xr.DataArray
    ) -> xr.DataArray:
        """A life aged 65.25 spends three quarters of each year as one aged 65, the rest as 66."""
        younger, older = (
            self.cumulative_hazard(age.copy(data=whole(age.values).astype(np.int64)), year, span)
            for whole in (np.floor, np.ceil)
        )
        missing = younger.sizes[DURATION] - older.sizes[DURATION]
        older = older.pad({DURATION: (0, missing)}, constant_values=np.inf)
        # At a whole age the two are the same, and a share of 0 would turn infinity into NaN.
        share = (age % 1).where(age % 1 > 0, 0.5).reset_coords(drop=True)
        return younger * (1 - share) + older * share

    def _check_ages(self, ages: np.ndarray) -> None:
        first, last = self.table.ages[[0, -1]]
        if (outside := ages[(ages < first) | (ages > last)]).size:
            advice = " Add older ages with mort.extend(to_age=...)." if outside.max() > last else ""
            raise OptionError(
                f"Age {spans(outside)} is outside the table, which runs from {first} to "
                f"{last}+.{advice}"
            )
        coords = self.table.deaths.coords
        if SELECT_YEAR in self.table.dims and all(end in coords for end in SELECT_AGES):
            first, last = int(coords[SELECT_AGES[0]].max()), int(coords[SELECT_AGES[1]].min())
            if (outside := ages[(ages < first) | (ages > last)]).size:
                raise OptionError(
                    f"The table has select rates for ages {first} to {last}, and none for "
                    f"{spans(outside)}. Price those on its ultimate rates, with "
                    f".sel({SELECT_YEAR}=float('inf')) or --table ultimate."
                )

    def _check_years(self, routes: Routes) -> None:
        known = self.years
        missing = sorted(set(routes.years()) - set(known))
        if not (known and missing):
            return
        if routes.pace and (step := year_step(known)) > 1:
            raise OptionError(
                f"A cohort needs every calendar year, but this table moves in steps of {step} "
                "years. Fill in the others with mort.interpolate_years(), or use basis='period' "
                "with one of its years."
            )
        life = int(np.argmax(routes.last_year))
        if self.origin is not None and missing[0] > known[-1]:
            periods = math.ceil((missing[-1] - self.origin) / self.fitted_step)
            remedy = f"Forecast with horizon={periods * self.fitted_step}"
            if self.is_projected:
                remedy = f"Project the base table with to_year={missing[-1]}"
            raise OptionError(
                f"A life aged {routes.age[life]} in {routes.year[life]} needs mortality up to "
                f"{missing[-1]}, but the forecast ends in {known[-1]}. {remedy} or more."
            )
        advice = ""
        if routes.pace and missing[-1] > known[-1] and self.origin is None:
            from xmort.models.base import MIN_YEARS  # Here, because it loads numba.

            more = f"Forecast with horizon={missing[-1] - known[-1]} or more"
            if len(known) < MIN_YEARS or known[-1] > datetime.date.today().year:
                # Too few years to forecast from, or a projection already.
                years = f"base_year={known[-1]}, to_year={missing[-1]}"
                more = f"Apply improvements with mort.project(scale, {years})"
            advice = f" {more}, or hold one year's mortality fixed with basis='period'."
        elif self.origin is not None:
            if self.origin + 1 in missing and (routes.year == self.origin + 1).all():
                advice = f" Lives start in {self.origin + 1} unless you give `year`."
            if self.history is None and missing[0] <= self.origin:
                advice += " The whole forecast also has the observed years."
        raise OptionError(
            f"Mortality in {spans(missing)} is needed, but the table has only {spans(known)}."
            + advice
        )

    def _warn_of_early_closing(self, routes: Routes) -> None:
        if self.warns_of_closing and (routes.span > routes.closed_span).any():
            self.table.warn_if_open_age_is_low()
            if self.closing_advice:
                warn(self.closing_advice, DataWarning)


def horizon_needed(ages: Ints, age: float, term: float = math.inf, *, delay: int = 0) -> int:
    """The forecast horizon that follows a life from ``age`` for ``term`` years.

    ``ages`` are the table's. The life starts ``delay`` years after the first forecast year.
    """
    youngest, open_age = ages[[0, -1]].tolist()
    return delay + int(years_needed(max(math.floor(age), youngest), term, open_age))


def on_mortality(
    result: Result, basis: Basis, quantity: Callable[[Mortality], xr.DataArray]
) -> Any:
    """``quantity`` of a life table, or its point and interval for a forecast."""
    return result.derive(lambda table: quantity(Mortality.of(result, table, basis)))


def survival(hazard: xr.DataArray, multiplier: xr.DataArray | float = 1.0) -> xr.DataArray:
    """The chance of outliving a cumulative hazard."""
    return xr.apply_ufunc(_survival, hazard, multiplier, dask="parallelized", output_dtypes=[float])


def _survival(hazard: Floats, multiplier: Floats) -> Floats:
    exponent = hazard * -multiplier
    # Many cells lie beyond a span, and the exponential is several times slower on infinities.
    np.exp(exponent, out=exponent, where=exponent != -np.inf)
    return np.maximum(exponent, 0, out=exponent)


def _is_range(positions: np.ndarray) -> bool:
    return bool((positions == np.arange(len(positions))).all())


def _hazards_along(
    routes: Routes, table: Table, history: Table | None, *, is_forecast: bool
) -> xr.DataArray:
    """The cumulative hazard of each route, by life and duration; lazy if the table is.

    Years that ``table`` lacks come from ``history``. A table with no year serves for every year.
    """
    timeless = "year" not in table.dims
    table = table.edit(lambda parts: parts.expand_dims(year=[0])) if timeless else table
    sources = _deaths_and_factors(table, "year")
    core_dims, years = [["year", "age"], ["year"]], [table.years.tolist()]
    if history is not None and (earlier := sorted({*routes.years()} - {*years[0]})):
        sources += _deaths_and_factors(history.sel(year=earlier), _OBSERVED)
        core_dims += [[_OBSERVED, "age"], [_OBSERVED]]
        years.append(earlier)
    return xr.apply_ufunc(
        _hazards_kernel,
        place_names(table.deaths, [dim for dim in population_dims(table.deaths) if dim != "path"]),
        *(in_one_chunk(source, *core) for source, core in zip(sources, core_dims, strict=True)),
        input_core_dims=[[], *core_dims],
        output_core_dims=[[_LIFE, DURATION]],
        kwargs={
            "years": years,
            "routes": routes,
            "timeless": timeless,
            "may_have_failed": is_forecast or timeless,
        },
        dask="parallelized",
        dask_gufunc_kwargs={
            "output_sizes": {_LIFE: len(routes.age), DURATION: int(routes.span.max()) + 1}
        },
        output_dtypes=[float],
        keep_attrs=False,
    )


def _since_selection(hazards: xr.DataArray) -> xr.DataArray:
    """The cumulative hazard of a life that spends each year on that select year's table."""

    def in_turn(cumulative: Floats) -> Floats:
        years = np.arange(cumulative.shape[-1])
        tables = np.clip(years - 1, 0, cumulative.shape[-2] - 1)
        before, after = (
            cumulative[..., tables, np.maximum(years - 1, 0)],
            cumulative[..., tables, years],
        )
        return (after - np.where(np.isinf(before), 0, before)).cumsum(axis=-1)

    return xr.apply_ufunc(
        in_turn,
        in_one_chunk(hazards, SELECT_YEAR),
        input_core_dims=[[SELECT_YEAR, DURATION]],
        output_core_dims=[[DURATION]],
        dask="parallelized",
        output_dtypes=[float],
    )


def _deaths_and_factors(table: Table, year_dim: str) -> list[xr.DataArray]:
    factor = table.open_factor
    by_year = xr.DataArray(factor.set_dims({**factor.sizes, "year": table.sizes["year"]}))
    return [
        array.rename(year=year_dim) if year_dim != "year" else array
        for array in (table.deaths, by_year)
    ]


def _hazards_kernel(
    places: np.ndarray,
    *sources: Floats,
    years: list[list[int]],
    routes: Routes,
    timeless: bool,
    may_have_failed: bool,
) -> Floats:
    """``sources`` are the deaths and the open-group factors of the table, then of its history."""
    held = {
        year: (deaths[..., position, :], factors[..., position])
        for deaths, factors, labels in zip(sources[::2], sources[1::2], years, strict=True)
        for position, year in enumerate(labels)
    }
    tables, factors = (
        {year: held[0 if timeless else year][part] for year in routes.years()} for part in (0, 1)
    )
    # A population whose forecast failed has no years at all, and stays missing.
    failed = np.asarray(np.isnan(sources[0][..., 0]).all(axis=-1) & may_have_failed)
    for year, deaths in tables.items():
        if (absent := np.isnan(deaths[..., 0]) & ~failed).any():
            place = np.broadcast_to(places, absent.shape)[absent][0]
            raise OptionError(
                f"Mortality in {year} is needed, but it is missing from {place or 'the table'}."
            )
    hazards = cumulative_hazards(tables, factors, routes)
    shape = (*failed.shape, *hazards.shape[-2:])
    if failed.any() or hazards.shape != shape:
        return np.where(failed[..., None, None], np.nan, hazards)
    return hazards
