"""``decompose``: each age's part, and each cause's, in a change of life expectancy."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import xarray as xr

from xmort.core.arguments import as_number, check_labels
from xmort.core.counts import Counts
from xmort.core.labels import named, shortlist, spans
from xmort.core.recipe import Kind, kind_of
from xmort.core.result import DataT, Result
from xmort.core.table import Table
from xmort.errors import OptionError
from xmort.kernels import lifetable
from xmort.lifetable.causes import Causes
from xmort.validation import plain

# A smaller relative change in a death rate is rounding, and cannot be shared out.
_NO_CHANGE = 1e-6


def decompose(
    data: DataT, start: Hashable, end: Hashable, age: int = 0, *, dim: str = "year"
) -> DataT:
    """Each age's part of the change in life expectancy from one table to another.

    This is Arriaga's decomposition, averaged over both directions, so that swapping the tables
    only changes the signs. The group from x to x+n contributes ``w(x) D(x) - w(x+n) D(x+n)``,
    where D is the change in life expectancy and w the two tables' mean chance of reaching an age.

    Counts by cause give parts by age and cause: each age's part is split in proportion to the
    changes in the causes' death rates.

    Parameters
    ----------
    data
        A life table, counts or a forecast, whose observed years can be used too. Counts may
        have a ``cause`` dimension.
    start, end
        Two years, or two labels of ``dim``.
    age
        The age at which life expectancy is compared.
    dim
        The dimension of the labels, such as ``"sex"`` for the gap between men and women.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        Years, at each age from ``age`` on. They add up to the life expectancy of ``end`` less that
        of ``start``. For a forecast, ``point`` and, if it has paths, ``lower`` and ``upper``.

    References
    ----------
    Arriaga (1984), Measuring and explaining the change in life expectancies. Demography 21.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=slice(1980, 2017), sex="female")
    >>> parts = table.mort.decompose(1980, 2017)
    >>> round(float(parts.sum()), 1)
    3.4
    """
    first_age, start, end = int(as_number(age, "age", whole=True)), plain(start), plain(end)
    causes = Causes.of(Counts.parse(data)) if kind_of(data) is Kind.COUNTS else None
    if causes is not None and causes.dim == dim:
        raise OptionError("Causes have no life expectancies to compare. Compare years or groups.")
    result = Result(Kind.COUNTS, causes.together().to_table()) if causes else Result.parse(data)
    past: list[Table] = [result.training] if dim == "year" and result.training is not None else []

    def contributions(table: Table) -> xr.DataArray:
        check_labels(xr.DataArray(first_age), table.deaths, "age")
        table.warn_if_open_age_is_low()
        first, second = (_with_label([table, *past], dim, label) for label in (start, end))
        (alive_1, left_1), (alive_2, left_2) = (
            _survival_and_expectancy(each, first_age) for each in (first, second)
        )
        from_here = (alive_1 + alive_2) / 2 * (left_2 - left_1)
        parts = from_here - from_here.shift(age=-1, fill_value=0)
        if causes is not None:
            shares = causes.shares(table.ages)
            by_cause = [shares.sel({dim: label}, drop=True) for label in (start, end)]
            parts = _split(parts, (first, second), by_cause, first_age).transpose(
                ..., causes.dim, "age"
            )
        if "path" in table.dims and "path" not in parts.dims:
            # Both years are observed, and the same on every path.
            parts = parts.expand_dims(path=1)
        at = f"life expectancy at {first_age or 'birth'}"
        long_name = f"part of the change in {at}, {start} to {end}"
        return named(parts.transpose(..., "age"), "contribution", long_name, "years")

    return result.derive(contributions)


def _split(
    parts: xr.DataArray, tables: tuple[Table, Table], shares: list[xr.DataArray], first_age: int
) -> xr.DataArray:
    """Each age's part by cause, from the causes' ``shares`` of the deaths in the two tables."""
    older = {"age": slice(first_age, None)}
    before, after = (table.mx().sel(older) for table in tables)
    share_before, share_after = (each.sel(older) for each in shares)
    changes, change = after * share_after - before * share_before, after - before
    has_changed = abs(change) > _NO_CHANGE * before
    # Causes can offset each other exactly. Each then counts by the years that a death costs.
    cost: Any = sum(_years_lost_per_rate(table, first_age) for table in tables) / 2
    offsetting = share_after * (parts + cost * change) - cost * changes
    return (parts * changes / change.where(has_changed)).where(has_changed, offsetting)


def _years_lost_per_rate(table: Table, first_age: int) -> xr.DataArray:
    """The fall in life expectancy for a unit rise in each group's death rate."""
    alive, left = _survival_and_expectancy(table, first_age)
    person_years = alive * left - (alive * left).shift(age=-1, fill_value=0)
    return person_years * (left + left.shift(age=-1).fillna(left)) / 2


def _with_label(tables: list[Table], dim: str, label: Hashable) -> Table:
    """The part with this label, from the first of ``tables`` that has it."""
    sources = [table for table in tables if dim in table.dims]
    if not sources:
        dims = list(tables[0].dims)
        raise OptionError(f"There is no `{dim}` dimension to compare along: {dims}.")
    held = [source.deaths[dim].values.tolist() for source in sources]
    for source, labels in zip(sources, held, strict=True):
        if label in labels:
            along = [dim, "horizon"] if dim == "year" else [dim]
            return source.isel({dim: labels.index(label)}).drop_labels(*along)
    every = [label for labels in held for label in labels]
    listed = spans(every) if dim == "year" else shortlist(map(str, every))
    raise OptionError(f"The table has no {dim} {label!r}; it has {listed}.")


def _survival_and_expectancy(table: Table, first_age: int) -> tuple[xr.DataArray, xr.DataArray]:
    """From ``first_age`` on, the chance of reaching each age, and the life expectancy there."""
    older = {"age": slice(first_age, None)}
    alive = table.per_age(lambda deaths, ages, factor: lifetable.survivors(deaths)).sel(older)
    first = alive.isel(age=0, drop=True)
    return alive / first.where(first > 0), table.per_age(lifetable.life_expectancy).sel(older)
