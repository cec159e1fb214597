"""A checked life table, and the way to run an array kernel over its curves.

Shares of deaths do not say how long the open age group lives, so its hazard is extrapolated. A
table that closes before 110 keeps that group's own death rate as a factor on this hazard. In an
xarray object the factor is the coordinate ``open_factor``, with every dimension but age, so that it
follows any selection. It is there even if it is all ones, because ``xr.concat`` would give a table
without it the factors of the other. The tables of a result share their coordinates, so all but
``point`` put their name in front, as in ``training_open_factor``.
"""

import datetime
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xmort.core.checks import FIRST_AGE, check_age_groups, checked_shares, refuse_other_quantities
from xmort.core.edits import warning_when
from xmort.core.labels import (
    DEATHS,
    FACTOR_COORDS,
    OPEN_FACTOR,
    SELECT_YEAR,
    age_widths,
    credit_of,
    in_one_chunk,
    relabelled,
    sort_labels,
)
from xmort.errors import DataWarning, OptionError, TableError, warn
from xmort.kernels import lifetable, open_group
from xmort.kernels.arrays import Floats, Ints

TABLE_ATTRS = {"quantity": DEATHS, "long_name": "share of life-table deaths", "units": "1"}
ALWAYS_EXTRAPOLATED = 110
"""So few reach this age that a published rate for it is noise, or itself an extrapolation."""
LOWEST_OPEN_AGE = 80
"""The open group's extrapolated hazard is fitted to tables that close at this age or later."""

OWN_RATE = "own_open_rate"
"""In a table's attributes, its encoding and its `age_width`: one outlasts what drops the factor."""

# Above this open age, the extrapolation is within a few hundredths of a year at younger ages.
_LOSS_MATTERS_TO = 90
# All along these dimensions may have one factor. Deaths in single precision differ by this much.
_SHARING_DIMS, _SAME_DEATHS = ("age", "path", "model"), 1e-6
# Curves per call of a kernel: its temporary arrays then stay in the processor's cache.
_CURVES_AT_ONCE = 2048
_CELLS_AT_ONCE = 8_000_000


def _no_factor() -> xr.Variable:
    return xr.Variable((), 1.0)


@dataclass(frozen=True, eq=False)
class Table:
    """Life tables for any number of years and populations. Whatever is lazy stays so."""

    deaths: xr.DataArray
    """Shares of deaths with sorted years and ages, and age last. The last age group is open."""
    open_factor: xr.Variable = field(default_factory=_no_factor)
    """Multiplies the open group's extrapolated hazard. It may lack dimensions of ``deaths``."""
    own_rate: bool = False
    """Whether the factor comes from a known rate, so that losing it is worth a warning."""
    source: str | None = None
    """Whom to credit. It follows the data into results and reports."""

    def __post_init__(self) -> None:
        if not self.closes_early:
            object.__setattr__(self, "open_factor", _no_factor())
            object.__setattr__(self, "own_rate", False)

    @classmethod
    def parse(cls, array: object, *, keep_exact: bool = False, select: bool = False) -> "Table":
        """Check a user's array. Chunked values are checked when they are computed.

        ``year`` may be a dimension, a scalar or absent. A year with no values stays missing.
        ``keep_exact`` spares values that are shares already from being divided by their sum.
        ``select`` admits a select table.
        """
        if not isinstance(array, xr.DataArray):
            hint = " Pass one of its variables, such as `point`."
            raise TableError(
                f"A life table is a DataArray of deaths, not a {type(array).__name__}."
                + (hint if isinstance(array, xr.Dataset) else "")
            )
        refuse_other_quantities(array)
        array = sort_labels(array)
        if SELECT_YEAR in array.dims:
            array = _sorted_select_years(array, is_admitted=select)
        if array.sizes["age"] < 2:
            raise TableError("A life table needs at least two age groups.")
        check_age_groups(array)
        table, shares = cls.stored(array), checked_shares(array, keep_exact=keep_exact)
        if shares.dims != array.dims:
            table = replace(table, deaths=table.deaths.transpose(*shares.dims))
        return replace(table, deaths=table.deaths.copy(deep=False, data=shares.data))

    @classmethod
    def stored(cls, array: xr.DataArray) -> "Table":
        """An array with sorted ages and its open group's factor, with the values as they are."""
        deaths = array.drop_vars(["age_width", *FACTOR_COORDS], errors="ignore").copy(deep=False)
        deaths.name, deaths.attrs, deaths.encoding = None, {}, {}
        source, factor = credit_of(array).get("source"), _stored_factor(array)
        widths = array.coords.variables.get("age_width")
        was_given = OWN_RATE in (*array.attrs, *array.encoding, *getattr(widths, "attrs", ()))
        if factor is None:
            if was_given:
                _warn_of_lost_rate(int(array["age"][-1]), in_arithmetic=widths is not None)
            return cls(deaths, source=source)
        # xr.concat keeps only the first table's attributes.
        was_given |= factor.chunks is None and bool((abs(factor.values - 1) > 0).any())
        return cls(deaths, _warning_if_borrowed(factor.fillna(1.0), deaths), was_given, source)

    @classmethod
    def of_mx(cls, mx: xr.DataArray) -> "Table":
        """The inverse of :meth:`mx`, for rates that need no checks."""
        deaths = xr.apply_ufunc(
            lifetable.deaths_from_mx,
            in_one_chunk(mx.drop_vars(["age_width", *FACTOR_COORDS], errors="ignore"), "age"),
            input_core_dims=[["age"]],
            output_core_dims=[["age"]],
            kwargs={"ages": mx["age"].values},
            dask="parallelized",
            output_dtypes=[float],
            keep_attrs=False,
        )
        open_rate = mx.isel(age=-1)
        return cls(deaths).with_open_expectancy(1 / open_rate.where(open_rate > 0))

    @classmethod
    def concat(cls, tables: Sequence["Table"], dim: Hashable) -> "Table":
        """Tables with the same other labels, one after another. Missing dimensions broadcast."""
        parts = [xr.Dataset({"deaths": t.deaths, OPEN_FACTOR: t.open_factor}) for t in tables]
        # A user's own labels of the forecast years say nothing of the observed ones.
        labels = [{n for n, c in part.coords.items() if dim in c.dims} for part in parts]
        unshared = set.union(*labels) - set.intersection(*labels) - {dim}
        parts = [part.drop_vars(unshared, errors="ignore") for part in parts]
        both = xr.concat(parts, dim, "all", "minimal", compat="override", join="exact")
        return replace(
            tables[0],
            deaths=both["deaths"].transpose(..., "age"),
            open_factor=both[OPEN_FACTOR].variable,
            own_rate=any(table.own_rate for table in tables),
        )

    def to_xarray(self) -> xr.DataArray:
        """The life table as users hold it."""
        array = self.deaths.assign_coords(self.open_group_coords())
        array.name, array.encoding = "dx", self._marks
        array.attrs = TABLE_ATTRS | self.credit | self._marks
        return array

    def open_group_coords(self) -> dict[str, xr.Variable]:
        """The coordinates with which its deaths, or its ``qx``, make this table again."""
        coords = {"age_width": self.age_width}
        if self.closes_early:
            shared = set(_SHARING_DIMS).difference(self.open_factor.dims)
            sizes = {dim: size for dim, size in self.deaths.sizes.items() if dim not in shared}
            values = self.open_factor.set_dims(sizes).data
            values = np.array(values) if isinstance(values, np.ndarray) else values
            long_name = "factor on the extrapolated hazard of the open age group"
            attrs = {"long_name": long_name, "open_age": self.open_age}
            coords[OPEN_FACTOR] = xr.Variable(tuple(sizes), values, attrs)
        return coords

    @cached_property
    def ages(self) -> Ints:
        """The start of each age group."""
        return self.deaths.coords.variables["age"].values

    @property
    def open_age(self) -> int:
        return int(self.ages[-1])

    @property
    def closes_early(self) -> bool:
        """Whether the open group is young enough to keep its own rate."""
        return self.open_age < ALWAYS_EXTRAPOLATED

    @property
    def age_width(self) -> xr.Variable:
        """The coordinate that shows, later on, whether ages were sliced off."""
        attrs = {FIRST_AGE: int(self.ages[0])} if self.ages[0] else {}
        return xr.Variable("age", age_widths(self.ages), attrs | self._marks)

    @property
    def years(self) -> Ints:
        """Its one or many calendar years; none for a table that serves for every year."""
        years = self.deaths.coords.variables.get("year")
        return np.zeros(0, dtype=np.int64) if years is None else years.values.ravel()

    @property
    def is_projected(self) -> bool:
        """Whether its years run into the future, so that they cannot all have been observed."""
        return len(self.years) > 1 and bool(self.years[-1] > datetime.date.today().year)

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return self.deaths.dims

    @property
    def sizes(self) -> Mapping[Hashable, int]:
        return self.deaths.sizes

    @cached_property
    def lazy(self) -> bool:
        return self.deaths.chunks is not None

    @property
    def credit(self) -> dict[str, str]:
        """The ``source`` as an attribute."""
        return {} if self.source is None else {"source": self.source}

    @property
    def _marks(self) -> dict[str, int]:
        return {OWN_RATE: 1} if self.own_rate else {}

    def edit(self, change: Callable[[xr.Dataset], xr.Dataset]) -> "Table":
        """Select, rename, reindex or chunk the deaths and the factor together, keeping the ages."""
        both = change(xr.Dataset({"deaths": self.deaths, OPEN_FACTOR: self.open_factor}))
        factor = both[OPEN_FACTOR].variable.fillna(1.0)
        return replace(self, deaths=both["deaths"], open_factor=factor)

    def sel(self, **labels: Any) -> "Table":
        return self.edit(lambda both: both.sel(labels))

    def isel(self, positions: Mapping[Any, Any]) -> "Table":
        """By position. Dimensions that the table lacks are passed over."""
        return self.edit(lambda both: both.isel(positions, missing_dims="ignore"))

    def drop_labels(self, *names: Hashable) -> "Table":
        return replace(self, deaths=self.deaths.drop_vars(names, errors="ignore"))

    def per_curve(self, kernel: Callable[..., Floats], **options: Any) -> xr.DataArray:
        """One figure for each curve, from ``kernel(deaths, ages, factor=..., **options)``."""
        return self._apply(kernel, None, options)

    def per_age(
        self, kernel: Callable[..., Floats], ages: Ints | None = None, **options: Any
    ) -> xr.DataArray:
        """Like :meth:`per_curve`, for a figure at each of ``ages``: by default the table's."""
        figures = self._apply(kernel, self.ages if ages is None else ages, options)
        labels = {"age_width": self.age_width} if ages is None else {"age": ages}
        return xr.DataArray(figures.variable, relabelled(figures.coords, labels))

    def _apply(
        self, kernel: Callable[..., Floats], new_ages: Ints | None, options: Mapping[str, Any]
    ) -> xr.DataArray:
        ages, tail = self.ages, [] if new_ages is None else [len(new_ages)]

        def by_block(deaths: Floats, factor: Floats) -> Floats:
            curves = deaths.reshape(-1, len(ages))
            factors = np.broadcast_to(factor, deaths.shape[:-1]).ravel()
            figures = np.empty((len(curves), *tail))
            for first in range(0, len(curves), _CURVES_AT_ONCE):
                block = slice(first, first + _CURVES_AT_ONCE)
                figures[block] = kernel(curves[block], ages, factor=factors[block], **options)
            return figures.reshape((*deaths.shape[:-1], *tail))

        regrouped = new_ages is not None and new_ages is not ages
        return xr.apply_ufunc(
            by_block,
            in_one_chunk(self.deaths, "age"),
            self.open_factor,
            input_core_dims=[["age"], []],
            output_core_dims=[["age"] if tail else []],
            exclude_dims={"age"} if regrouped else set(),
            dask="parallelized",
            dask_gufunc_kwargs={"output_sizes": {"age": tail[0]}} if regrouped else None,
            output_dtypes=[float],
            keep_attrs=False,
        )

    def remade(self, kernel: Callable[..., tuple[Floats, Floats]], *by: xr.DataArray) -> "Table":
        """The table from ``kernel(deaths, factor, *by, ages=...)``: new deaths and factors.

        An argument in ``by`` may vary by age, and may add dimensions.
        """
        deaths, factor = xr.apply_ufunc(
            kernel,
            in_one_chunk(self.deaths, "age"),
            self.open_factor,
            *by,
            input_core_dims=[["age"], [], *(["age"] if "age" in each.dims else [] for each in by)],
            output_core_dims=[["age"], []],
            kwargs={"ages": self.ages},
            dask="parallelized",
            output_dtypes=[float, float],
            keep_attrs=False,
        )
        return replace(self, deaths=deaths, open_factor=factor.variable)

    def mx(self) -> xr.DataArray:
        """The central death rates, with the open group's own."""
        return self.per_age(lifetable.mx_from_deaths)

    def rates_between(self, edges: Floats) -> xr.DataArray:
        """The death rates in wider groups, whose ``edges`` are among its own."""
        starts = edges[:-1].astype(np.int64)
        return self.per_age(_pooled_rates, starts, rows=np.searchsorted(self.ages, edges))

    def life_expectancy(self, age: int) -> xr.DataArray:
        return self.per_curve(lifetable.life_expectancy_at, age=age)

    def open_expectancy(self) -> xr.DataArray:
        """Life expectancy at the open age: 1 over the open group's death rate."""
        return self.per_curve(open_group.open_expectancy)

    def with_open_expectancy(self, expectancy: xr.DataArray, *, own_rate: bool = True) -> "Table":
        """With this life expectancy at the open age, which is in the order of the table's labels.

        Where it is NaN, and in a table that closes at 110 or later, nothing changes.
        """
        if not self.closes_early:
            return self
        factor = xr.apply_ufunc(
            open_group.factor_for,
            in_one_chunk(self.deaths, "age").variable,
            expectancy.variable,
            input_core_dims=[["age"], []],
            kwargs={"ages": self.ages},
            dask="parallelized",
            output_dtypes=[float],
            keep_attrs=False,
        )
        return replace(self, open_factor=factor.fillna(self.open_factor), own_rate=own_rate)

    def pooled(self, ages: Ints) -> "Table":
        """In the groups that start at some of its ``ages``, for those alive at the first of them.

        Below 110 the new open group keeps the death rate of the ages that it pools.
        """
        if np.array_equal(ages, self.ages):
            return self
        deaths = self.per_age(_pooled_deaths, ages, starts=np.searchsorted(self.ages, ages))
        pooled = Table(deaths, source=self.source)
        if not pooled.closes_early:
            return pooled
        return pooled.with_open_expectancy(self.life_expectancy(pooled.open_age))

    def closed(self, age: int) -> "Table":
        """With the last group that starts by ``age`` as the open one."""
        if len(ages := self.ages[self.ages <= age]) < 2:
            raise OptionError(f"Pooling ages from {age} on would leave a single age group.")
        return self.pooled(ages)

    def warn_if_open_age_is_low(self) -> None:
        """For figures that depend on how long those in the open group live."""
        if self.open_age < LOWEST_OPEN_AGE:
            warn(
                f"The table closes at age {self.open_age}, too early to tell how mortality rises "
                "after it. Figures that depend on those ages are rough. Without the open group's "
                "own death rate, life expectancy can be years out.",
                DataWarning,
            )

    def blocks(
        self, dims: Iterable[Hashable], cells: int
    ) -> tuple[Hashable | None, list[dict[Hashable, slice]]]:
        """One of ``dims`` and slices of it, which keep a calculation of ``cells`` numbers small."""
        dim = max(dims, key=lambda dim: self.sizes[dim], default=None)
        if dim is None or self.lazy or cells <= _CELLS_AT_ONCE:
            return None, [{}]
        step = math.ceil(self.sizes[dim] / math.ceil(cells / _CELLS_AT_ONCE))
        return dim, [{dim: slice(first, first + step)} for first in range(0, self.sizes[dim], step)]


def concat_blocks(parts: list[Any], dim: Hashable | None) -> Any:
    """Put together what was worked out on each of `Table.blocks`."""
    if dim is None:
        return parts[0]
    return xr.concat(parts, dim, coords="minimal", compat="override", join="exact")


def _sorted_select_years(array: xr.DataArray, *, is_admitted: bool) -> xr.DataArray:
    advice = f"For its ultimate rates, take .sel({SELECT_YEAR}=float('inf'))."
    if not is_admitted:
        raise TableError(
            "This is a select table, which only the prices of contracts, `adjust`, `project` and "
            f"`save` take. {advice}"
        )
    array = array.sortby(SELECT_YEAR)
    if (years := array[SELECT_YEAR].values.tolist()) != [*range(1, len(years)), math.inf]:
        raise TableError(
            f"`{SELECT_YEAR}` must run 1, 2, ... and end in infinity, for the ultimate rates; it "
            f"runs from {years[0]} to {years[-1]}."
        )
    return array


def _pooled_deaths(deaths: Floats, ages: Ints, factor: Floats, starts: Ints) -> Floats:
    groups = np.split(deaths, starts, axis=-1)[1:]
    sums = np.stack([group.sum(axis=-1) for group in groups], axis=-1)
    if starts[0] == 0:
        return sums
    with np.errstate(invalid="ignore"):  # nobody reaches the first age
        return sums / sums.sum(axis=-1, keepdims=True)


def _pooled_rates(deaths: Floats, ages: Ints, factor: Floats, rows: Ints) -> Floats:
    ax = lifetable.ax_from_deaths(deaths, ages, factor)
    lived = lifetable.person_years(deaths, ax, ages)
    died, lived = (np.add.reduceat(a[..., : rows[-1]], rows[:-1], axis=-1) for a in (deaths, lived))
    # Where nobody is left alive, the rate is that at which qx is 1.
    return np.divide(died, lived, out=1 / ax[..., rows[:-1]], where=lived != 0)


def _stored_factor(array: xr.DataArray) -> xr.Variable | None:
    """Find this table's open-age factor. One for another open age does not count."""
    coords = array.coords.variables
    by_dim = {"path": "paths", "training_year": "training"}
    owners = [array.name, *(owner for dim, owner in by_dim.items() if dim in array.dims)]
    for name in (*(f"{owner}_{OPEN_FACTOR}" for owner in owners), *FACTOR_COORDS):
        if (factor := coords.get(name)) is not None:
            open_age = coords["age"].values[-1]
            is_for_table = factor.attrs.get("open_age", open_age) == open_age
            # `concat` and `unstack` may have copied it to every age.
            factor = factor.isel(age=-1) if "age" in factor.dims else factor
            return xr.Variable(factor.dims, factor.data) if is_for_table else None
    return None


def _warning_if_borrowed(factor: xr.Variable, deaths: xr.DataArray) -> xr.Variable:
    """``factor``, which warns, when computed, if it is that of only the first of joined tables.

    ``xr.concat(coords="minimal")`` does that. Tables with different deaths never have one factor
    otherwise, except forecasts of one population, which all carry on its latest.
    """
    for dim in [d for d in deaths.dims if d not in (*factor.dims, *_SHARING_DIMS)]:
        last = deaths.variable.isel(age=-1)
        is_borrowed = (last.max([dim]) > last.min([dim]) * (1 + _SAME_DEATHS)) & (factor != 1)
        if dim not in ("sex", "population"):
            is_borrowed = is_borrowed & ~_is_carried_on(factor, deaths)
        message = (
            f"The coordinate `open_factor` does not vary by {dim}, so the death rate of each open "
            f"group follows that of the first {dim}. To keep their own, join tables with "
            'xr.concat(..., coords="all").'
        )
        factor = factor + warning_when(is_borrowed, message)
    return factor


def _is_carried_on(factor: xr.Variable, deaths: xr.DataArray) -> xr.Variable:
    """Where a factor is a forecast's, which is the same from year to year."""
    for dim in ("horizon", "year"):
        if factor.sizes.get(dim, 0) > 1:
            return (factor == factor.shift({dim: 1})) | (factor == factor.shift({dim: -1}))
    return xr.Variable((), "origin" in deaths.coords)


def _warn_of_lost_rate(open_age: int, *, in_arithmetic: bool) -> None:
    """Arithmetic drops a coordinate on which two arrays disagree, and so does a mean."""
    lost = f"The death rate of the open group, {open_age}+, was lost"
    if in_arithmetic and open_age <= _LOSS_MATTERS_TO:
        warn(
            f"{lost} in arithmetic on tables, so it is extrapolated. To keep it, do the arithmetic "
            "on mort.life_table().mx and pass the result to xmort.from_mx.",
            DataWarning,
        )
    elif not in_arithmetic and open_age < ALWAYS_EXTRAPOLATED:
        warn(
            f"{lost} with the coordinate `open_factor`, so it is extrapolated. To keep it, drop "
            "other coordinates by name, with drop_vars, and not all of them with reset_coords.",
            DataWarning,
        )
