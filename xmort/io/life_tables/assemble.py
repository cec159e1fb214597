"""From records to one Dataset with the dimensions population, sex, year and age."""

import math
import operator
import re
from collections.abc import Sequence
from functools import reduce
from itertools import compress
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xmort.core.labels import SEXES, spans
from xmort.core.rates import has_survivors
from xmort.errors import ReadError
from xmort.io import limits
from xmort.io.ledger import Ledger, Reason
from xmort.io.life_tables.age_groups import (
    Placed,
    age_grid,
    grids_of_counts,
    on_grid,
    regrouped,
    up_to_last_value,
    with_counts_ended,
)
from xmort.io.life_tables.options import Settings
from xmort.io.life_tables.records import UNKNOWN, Advice, Records, UnstatedError, distinct
from xmort.io.options import option_text
from xmort.io.vocabulary.labels import OLD_TERRITORY, OLDEST
from xmort.io.vocabulary.words import COUNTS, LONG_NAMES, QUANTITIES
from xmort.kernels.arrays import Bools, Floats, Ints

DIMS = ("population", "sex", "year", "age")
_LATEST_FIRST_AGE = 70
_Labelled = TypeVar("_Labelled", xr.DataArray, xr.Dataset)


def assemble(
    parts: list[Records], settings: Settings, only: Sequence[str] = QUANTITIES
) -> xr.Dataset:
    """Put each value in its cell. A dimension that the files do not label is left out.

    Where some years end in a younger open group than others, its values stand at the age
    where it starts, and the coordinate ``open_age`` gives that age.
    """
    _check_years(parts)
    ledger = settings.ledger
    parts = with_counts_ended(up_to_last_value(parts, ledger))
    grids = grids_of_counts(parts)
    ages = np.intersect1d(grids["deaths"], grids["exposure"]) if grids else age_grid(parts)
    groups = {dim: _group_labels(parts, dim) for dim in ["population", *parts[0].keys]}
    sexes = distinct(np.concatenate([distinct(records.sex + 1) for records in parts])) - 1
    years = distinct(np.concatenate([distinct(records.year + 1) for records in parts])) - 1
    held = [name for name in only if any(name in records.values for records in parts)]
    coords: dict[str, Any] = {
        **groups,
        "sex": [SEXES[code] for code in sexes],
        "year": years,
        "age": ages,
    }
    dims, shape = list(coords), [len(labels) for labels in coords.values()]
    limits.check_arrays(dict(zip(dims, shape, strict=True)), held)

    def curves_of(records: Records) -> Ints:
        group = np.zeros(len(records.names), dtype=np.int64)
        for dim, labels in groups.items():
            index = {str(label): position for position, label in enumerate(labels)}
            of_records = records.keys.get(dim, records.names)
            group *= len(labels)
            group += np.array([index.get(label, 0) for label in of_records])
        sex, year = np.searchsorted(sexes, records.sex), np.searchsorted(years, records.year)
        return (group[records.population] * len(sexes) + sex) * len(years) + year

    count = math.prod(shape[:-1])
    placed = _shortest_periods([(r, curves_of(r)) for r in parts], count, ledger)
    if grids:
        settings.notes.append(
            "Deaths and exposures were added up to the age groups that they share."
        )
        placed, open_age, arrays = _in_common_groups(placed, grids, ages, count, ledger)
    else:
        placed, open_age = on_grid(placed, ages, count, ledger)
        arrays = _filled(placed, held, ages, count)
    variables = {
        name: (dims, values.reshape(shape), _attrs(name, parts[0].is_cohort))
        for name, values in arrays.items()
    }
    dataset = xr.Dataset(variables, coords)
    dataset.coords["age_width"] = ("age", np.append(np.diff(ages), _last_width(placed, dataset)))
    if (open_age < ages[-1]).any():
        dataset.coords["open_age"] = (dims[:-1], np.minimum(open_age, ages[-1]).reshape(shape[:-1]))
    unlabelled = [dim for dim, labels in groups.items() if len(labels) == 1]
    unlabelled += compress(["sex", "year"], [sexes[0] == UNKNOWN, years[0] == UNKNOWN])
    dataset = dataset.squeeze(unlabelled).drop_vars(unlabelled)
    names = groups["population"]
    return dataset.assign_attrs({"population": names[0]} if len(names) == 1 and names[0] else {})


def _group_labels(parts: list[Records], dim: str) -> Any:
    """The sorted labels of the population or of a further key, whose numbers stay numbers."""
    labels = {r.keys.get(dim, r.names)[code] for r in parts for code in distinct(r.population)}
    is_numbered = dim != "population" and all(
        re.fullmatch("0|[1-9][0-9]{0,8}", text) for text in labels
    )
    return sorted(map(int, labels)) if is_numbered else sorted(labels)


def _in_common_groups(
    placed: Placed, grids: dict[str, Ints], ages: Ints, count: int, ledger: Ledger
) -> tuple[Placed, Ints, dict[str, Floats]]:
    """Deaths and exposures in the age groups that they share, and the records of the wider."""
    by_quantity, open_ages, arrays = {}, {}, {}
    for name, grid in grids.items():
        counted = [(records, curves) for records, curves in placed if name in records.values]
        by_quantity[name], open_ages[name] = on_grid(counted, grid, count, ledger)
    wider = by_quantity[min(grids, key=lambda name: len(grids[name]))]
    is_last = any(grid[-1] == ages[-1] and grid.size == ages.size for grid in grids.values())
    end = ages[-1] + _last_width(wider, xr.Dataset(coords={"age": ages})) if is_last else np.inf
    for name, grid in grids.items():
        counts = _filled(by_quantity[name], [name], grid, count)[name].reshape(count, len(grid))
        arrays[name] = regrouped(counts, grid, open_ages[name], ages, end)
    open_age = np.minimum(*open_ages.values())
    return wider if is_last else [], ages[np.searchsorted(ages, open_age, "right") - 1], arrays


def _attrs(name: str, is_cohort: bool) -> dict[str, str]:
    return {"quantity": name, "long_name": LONG_NAMES[name]} | (
        {"basis": "cohort"} if is_cohort else {}
    )


def _check_years(parts: list[Records]) -> None:
    undated = [records for records in parts if (records.year == UNKNOWN).any()]
    if undated and any((records.year != UNKNOWN).any() for records in parts):
        first = undated[0]
        raise ReadError(
            f"{first.place(int((first.year == UNKNOWN).argmax()))} has no year, as other values "
            "do. Put it in a column, the title or the name of the sheet or the file."
        )


def _shortest_periods(placed: Placed, count: int, ledger: Ledger) -> Placed:
    """Where two periods go by one year, keep the shorter; of two territories, the later."""
    if len({span for records, _ in placed for span in distinct(records.span).tolist()}) == 1:
        return placed
    shortest = np.full(count, OLD_TERRITORY)
    for records, curves in placed:
        np.minimum.at(shortest, curves, records.span)
    kept = []
    for records, curves in placed:
        is_longer = records.span != shortest[curves]
        is_border = (records.span[is_longer] == OLD_TERRITORY).all()
        what = "the later territory" if is_border else "the shorter of two periods"
        reason = Reason(f"{what} was kept for {spans(records.year[is_longer])}")
        kept.append((records.without(is_longer, reason, ledger), curves[~is_longer]))
    return kept


def _filled(placed: Placed, held: list[str], ages: Ints, count: int) -> dict[str, Floats]:
    arrays = {name: np.full(count * len(ages), np.nan) for name in held}
    is_begun = {name: np.zeros(count, dtype=bool) for name in held}
    position = np.zeros(OLDEST + 1, dtype=np.int64)
    position[ages] = np.arange(len(ages))
    located = [(r, curves * len(ages) + position[r.age]) for r, curves in placed]
    for (records, cells), (_, curves) in zip(located, placed, strict=True):
        check_unique(records, cells)
        curves = distinct(curves)
        for name in set(held) & set(records.values):
            values = records.values[name]
            if is_begun[name][curves].any():
                before = arrays[name][cells]
                if (differs := np.abs(before - values) > 1e-12 * np.abs(values)).any():
                    raise _conflict(located, records, cells, int(differs.argmax()), name)
                values = np.where(np.isnan(values), before, values)
            arrays[name][cells], is_begun[name][curves] = values, True
    return arrays


def _last_width(placed: Placed, dataset: xr.Dataset) -> float:
    """The last group is open unless its ``qx`` is below 1, or its label gives it an end."""
    ages = dataset["age"].values
    stated = np.concatenate([[], *(r.width[r.age == ages[-1]] for r, _ in placed)])
    closed = stated[np.isfinite(stated)]
    if "qx" not in dataset:
        return closed.min() if closed.size and not np.isinf(stated).any() else np.inf
    if not has_survivors(dataset["qx"]):
        return np.inf
    return closed.min() if closed.size else ages[-1] - ages[-2] if len(ages) > 1 else 1


def from_first_age(columns: xr.Dataset, name: str, ledger: Ledger) -> xr.Dataset:
    """Without the young ages that are blank, as they are in tables of pensioners.

    Where many of the series of rates start later than the others, all start with the latest.
    """
    ages, has_value = columns["age"].values, _has_value(columns)
    firsts = ages[has_value.argmax(axis=1)[has_value.any(axis=1)]]
    late = firsts[(firsts > firsts.min(initial=OLDEST)) & (firsts <= _LATEST_FIRST_AGE)]
    are_many = 4 * len(late) >= len(firsts) > 0 and set(COUNTS).isdisjoint(columns.data_vars)
    start = late.max() if are_many else min(firsts, default=ages[0])
    if start == ages[0]:
        return columns
    numbers = int(sum(array.count() for array in columns.sel(age=ages < start).values()))
    text = (
        f"ages below {start} were left out, since {'some tables' if numbers else 'all'} lack them"
    )
    advice = "To have a table whole, read it alone, with population= or sex=."
    ledger.give_up(name, Reason(text, bool(numbers), advice), numbers)
    return columns.sel(age=ages >= start)


def _has_value(columns: xr.Dataset) -> Bools:
    """For each series and age, whether any year has a value of any quantity."""
    arrays = (array.notnull() for array in columns.values())
    known = reduce(operator.or_, (a.any("year") if "year" in a.dims else a for a in arrays))
    return known.values.reshape(-1, columns.sizes["age"])


def is_by_cohort(columns: xr.Dataset) -> bool:
    """Whether the years are years of birth."""
    return any(array.attrs.get("basis") == "cohort" for array in columns.data_vars.values())


def by_birth_year(data: _Labelled) -> _Labelled:
    """``data`` with its years named as years of birth, so that nothing takes them for periods."""
    return data.rename(year="birth_year") if "year" in data.dims else data


def check_unique(records: Records, cells: Ints) -> None:
    """Refuse the first record whose cell an earlier one has."""
    if (np.diff(cells) > 0).all() or not (is_repeat := pd.Index(cells).duplicated()).any():
        return
    second = int(is_repeat.argmax())
    first = int((cells == cells[second]).argmax())
    is_across = records.row[first] == records.row[second]
    other = f"column {records.column[first] + 1}" if is_across else f"row {records.row[first] + 1}"
    cause = (
        f"{records.place(second)} is a duplicate: {other} already gives a value for "
        f"{records.describe(first)}."
    )
    if is_across:
        advice = Advice(remark="Give the two different headings, or remove one.")
        raise UnstatedError(cause, records.advice or advice)
    count = f" ({is_repeat.sum():,} values clash)" if is_repeat.sum() > 1 else ""
    cause += f" Remove one, or add a column that tells them apart{count}."
    clashing = {records.names[code] for code in distinct(records.population[is_repeat])}
    if sound := sorted(set(records.names) - clashing):
        cause += f" Other populations can be read, as with {option_text('population', sound[0])}."
    raise ReadError(cause)


def _conflict(located: Placed, records: Records, cells: Ints, index: int, name: str) -> ReadError:
    """The error for two files or sheets that disagree about a cell."""
    other, other_cells = next((r, c) for r, c in located if name in r.values and cells[index] in c)
    sheet = records.origin.sheet
    how = f", as with {option_text('sheet', sheet)}" if sheet else ""
    earlier = other.place(int((other_cells == cells[index]).argmax()))
    return ReadError(
        f"{records.place(index)} and {earlier} are duplicates with different values of {name} for "
        f"{records.describe(index)}. Read them one at a time{how}, or label them with population= "
        "or sex=."
    )
