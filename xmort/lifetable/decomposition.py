"""Each age's part of a difference in life expectancy."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xmort.errors import OptionError
from xmort.kernels.lifetable import life_expectancy, survivors
from xmort.lifetable.apply import Data, DataT, along_age, named, on_tables
from xmort.lifetable.arguments import as_number, check_labels
from xmort.lifetable.closing import warn_of_low_open_age
from xmort.schema.labels import shortlist, spans
from xmort.schema.results import training_of
from xmort.schema.table import as_life_table
from xmort.validation import plain


def decompose(
    data: DataT, start: Hashable, end: Hashable, age: int = 0, *, dim: str = "year"
) -> DataT:
    """Each age's part of the change in life expectancy from one table to another.

    This is Arriaga's decomposition, averaged over both directions, so that swapping the tables
    only changes the signs. The group from x to x+n contributes ``w(x) D(x) - w(x+n) D(x+n)``,
    where D is the change in life expectancy and w the two tables' mean chance of reaching an age.

    Parameters
    ----------
    data
        A life table or a forecast, whose observed years can be used too.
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
    """
    first_age, start, end = int(as_number(age, "age", whole=True)), plain(start), plain(end)

    def contributions(table: xr.DataArray) -> xr.DataArray:
        check_labels(xr.DataArray(first_age), table, "age")
        warn_of_low_open_age(int(table["age"][-1]))
        (alive_1, left_1), (alive_2, left_2) = (
            _columns(_selected(data, table, dim, label), first_age) for label in (start, end)
        )
        from_here = (alive_1 + alive_2) / 2 * (left_2 - left_1)
        parts = from_here - from_here.shift(age=-1, fill_value=0)
        if "path" in table.dims and "path" not in parts.dims:
            # Both years are observed, and the same on every path.
            parts = parts.expand_dims(path=1)
        at = f"life expectancy at {first_age or 'birth'}"
        long_name = f"part of the change in {at}, {start} to {end}"
        return named(parts.transpose(..., "age"), "contribution", long_name, "years")

    return on_tables(data, contributions)


def _selected(data: Data, table: xr.DataArray, dim: str, label: Hashable) -> xr.DataArray:
    """The table with this label, from a forecast's observed years if need be."""
    sources = [table]
    if dim == "year" and isinstance(data, xr.Dataset) and "training" in data:
        sources.append(training_of(data))
    sources = [source for source in sources if dim in source.dims]
    if not sources:
        raise OptionError(f"There is no `{dim}` dimension to compare along: {list(table.dims)}.")
    held = [source[dim].values.tolist() for source in sources]
    for source, labels in zip(sources, held, strict=True):
        if label in labels:
            along = [dim, "horizon"] if dim == "year" else [dim]
            chosen = source.isel({dim: labels.index(label)}).drop_vars(along, errors="ignore")
            return chosen if source is table else as_life_table(chosen)
    every = [label for labels in held for label in labels]
    listed = spans(every) if dim == "year" else shortlist(map(str, every))
    raise OptionError(f"The table has no {dim} {label!r}; it has {listed}.")


def _columns(table: xr.DataArray, first_age: int) -> tuple[xr.DataArray, xr.DataArray]:
    """From ``first_age`` on, the chance of reaching each age, and the life expectancy there."""
    count, older = table.sizes["age"], {"age": slice(first_age, None)}
    alive = along_age(lambda deaths, ages, factor: survivors(deaths), table, n_ages=count).sel(
        older
    )
    first = alive.isel(age=0, drop=True).drop_vars("age_width", errors="ignore")
    left = along_age(life_expectancy, table, n_ages=count).sel(older)
    return alive / first.where(first > 0, np.nan), left
