"""Putting two results, or a result and a table, on the same populations and ages."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xmort.core.labels import RESULT_DIMS, shortlist, spans
from xmort.errors import DataWarning, OptionError, warn
from xmort.kernels.arrays import Ints
from xmort.kernels.lifetable import life_expectancy_at
from xmort.schema.open_group import without_open_factors
from xmort.schema.table import as_life_table, label_table
from xmort.untyped.apply import along_age
from xmort.untyped.open_group import with_open_expectancy
from xmort.validation import listed, whole_number

AgeRange = tuple[int | None, int | None] | None

_NOT_POPULATIONS = ("year", "age", "training_year", *RESULT_DIMS)


def on_shared_populations(
    first: xr.Dataset, second: xr.Dataset, names: tuple[str, str]
) -> tuple[xr.Dataset, xr.Dataset]:
    """Both, cut to the populations that they share; a warning names those that ``first`` loses."""
    labelled = [name for name in ("sex", "population") if name in {*first.coords, *second.coords}]
    for dim in dict.fromkeys([*first.dims, *second.dims, *labelled]):
        if dim in _NOT_POPULATIONS:
            continue
        ours, theirs = _labels(first, dim), _labels(second, dim)
        if not (ours and theirs):
            if len(ours or theirs) > 1:
                having, lacking = names if ours else names[::-1]
                raise OptionError(
                    f"There is a `{dim}` dimension in {having} but none in {lacking}. Select the "
                    f"matching {dim} first."
                )
            first, second = (d.squeeze(dim) if dim in d.dims else d for d in (first, second))
            continue
        shared = [label for label in ours if label in theirs]
        if not shared:
            raise OptionError(
                f"No {dim} is shared: {names[0]} has {shortlist(map(str, ours))}, and {names[1]} "
                f"has {shortlist(map(str, theirs))}."
            )
        if lost := [str(label) for label in ours if label not in theirs]:
            warn(f"Left out, for want of a match in {names[1]}: {shortlist(lost)}.", DataWarning)
        wanted = shared if dim in first.dims and dim in second.dims else shared[0]
        first, second = (_select(data, dim, wanted) for data in (first, second))
    return first, second


def shared_ages(first: Ints, second: Ints) -> Ints:
    """The finest age groups into which both can be pooled."""
    ages = np.intersect1d(first, second)
    if len(ages) < 2:
        raise OptionError(
            f"Ages {first[0]} to {first[-1]} and ages {second[0]} to {second[-1]} do not have two "
            "age groups in common."
        )
    return ages


def pooled(table: xr.DataArray, ages: Ints) -> xr.DataArray:
    """``table`` in the groups that start at ``ages``, for those alive at the first of them."""
    own = table["age"].values
    if np.array_equal(own, ages):
        return table
    belongs = np.searchsorted(ages, own, side="right")[:, None] - 1 == np.arange(len(ages))
    groups = xr.DataArray(belongs.astype(float), {"age": own, "group": ages})
    sums = xr.dot(table.drop_vars("age_width"), groups, dim="age", optimize=True)
    shares = without_open_factors(sums / sums.sum("group", skipna=False))
    grouped = as_life_table(label_table(shares.rename(group="age")))
    return with_open_expectancy(grouped, along_age(life_expectancy_at, table, age=ages[-1]))


def chosen_ages(starts: Ints, ages: AgeRange) -> slice:
    """The positions of the age groups from the first of ``ages`` to the last, inclusive."""
    ends = [None, None] if ages is None else listed(ages)
    if len(ends) != 2 or isinstance(ages, range):
        raise OptionError(f"`ages` is the first and last age, such as (55, 89), not {ages!r}.")
    first, last = (
        default if end is None else whole_number("ages", end, least=0, error=OptionError)
        for end, default in zip(ends, starts[[0, -1]].tolist(), strict=True)
    )
    if first > last:
        raise OptionError(f"`ages` runs backwards, from {first} to {last}.")
    if first not in starts or not (last in starts or last + 1 in starts or last > starts[-1]):
        raise OptionError(
            f"Ages {first} to {last} are not whole age groups of this table, whose groups start at "
            f"{spans(starts)}."
        )
    return slice(int(np.searchsorted(starts, first)), int(np.searchsorted(starts, last, "right")))


def ages_label(data: xr.Dataset, ages: AgeRange) -> dict[str, str]:
    """The attribute that records a choice of ``ages``, such as ``55-89`` or ``65+``."""
    if ages is None:
        return {}
    starts = data["age"].values
    chosen = chosen_ages(starts, ages)
    end = f"-{starts[chosen.stop] - 1}" if chosen.stop < len(starts) else "+"
    return {"ages": f"{starts[chosen.start]}{end}"}


def _labels(data: xr.Dataset, dim: Hashable) -> list[object]:
    return np.ravel(data[dim].values).tolist() if dim in data.coords or dim in data.dims else []


def _select(data: xr.Dataset, dim: Hashable, wanted: object) -> xr.Dataset:
    # Selecting everything would copy the paths.
    return data if dim not in data.dims or _labels(data, dim) == wanted else data.sel({dim: wanted})
