"""From records to one Dataset with the dimensions population, sex, year and age."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import TypeVar

import numpy as np
import xarray as xr

from xmort.errors import DataWarning, ReadError, TooLargeError, warn
from xmort.io.reading import limits
from xmort.io.reading.records import UNKNOWN, Records
from xmort.io.reading.vocabulary.ages import OLDEST
from xmort.io.reading.vocabulary.quantities import LONG_NAMES, QUANTITIES
from xmort.io.reading.vocabulary.years import OLD_TERRITORY
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.lifetable.convert.rates import has_survivors
from xmort.schema.labels import SEXES, shortlist, spans

DIMS = ("population", "sex", "year", "age")
_Labelled = TypeVar("_Labelled", xr.DataArray, xr.Dataset)


def assemble(
    found: list[Records], notes: list[str], only: Sequence[str] = QUANTITIES
) -> xr.Dataset:
    """Put each value in its cell. A dimension that the files do not label is left out.

    Where some years end in a younger open group than others, its values stand at the age
    where it starts, and the coordinate ``open_age`` gives that age.
    """
    _check_years(found)
    found = _with_counts_ended(_up_to_last_value(found))
    ages = _age_grid(found)
    names = sorted({r.names[code] for r in found for code in _distinct(r.population)})
    sexes = _distinct(np.concatenate([_distinct(records.sex + 1) for records in found])) - 1
    years = _distinct(np.concatenate([_distinct(records.year + 1) for records in found])) - 1
    held = [name for name in only if any(name in records.values for records in found)]
    shape = (len(names), len(sexes), len(years), len(ages))
    if math.prod(shape) * len(held) > limits.ARRAY_CELLS:
        sizes = " by ".join(f"{size:,}" for size in shape)
        quantities = ", ".join(held)
        raise TooLargeError(
            f"The files hold {sizes} (populations, sexes, years, ages) for {quantities}; "
            f"the limit is {limits.ARRAY_CELLS:,} cells. Select with population=, quantity= or "
            "years=."
        )
    index = {name: position for position, name in enumerate(names)}

    def curves_of(records: Records) -> Ints:
        population = np.array([index.get(name, 0) for name in records.names])[records.population]
        sex, year = np.searchsorted(sexes, records.sex), np.searchsorted(years, records.year)
        return (population * len(sexes) + sex) * len(years) + year

    count = math.prod(shape[:-1])
    placed = _shortest_periods([(r, curves_of(r)) for r in found], count, notes)
    placed, open_age = _on_grid(placed, ages, count, notes)
    variables = {
        name: (DIMS, values.reshape(shape), _attrs(name, found[0].is_cohort))
        for name, values in _filled(placed, held, ages, count).items()
    }
    coords = {
        "population": names,
        "sex": [SEXES[code] for code in sexes],
        "year": years,
        "age": ages,
    }
    dataset = xr.Dataset(variables, coords)
    dataset.coords["age_width"] = ("age", np.append(np.diff(ages), _last_width(placed, dataset)))
    if (open_age < ages[-1]).any():
        dataset.coords["open_age"] = (DIMS[:-1], np.minimum(open_age, ages[-1]).reshape(shape[:-1]))
    is_unlabelled = [len(names) == 1, sexes[0] == UNKNOWN, years[0] == UNKNOWN]
    unlabelled = list(compress(DIMS, is_unlabelled))
    dataset = dataset.squeeze(unlabelled).drop_vars(unlabelled)
    return dataset.assign_attrs({"population": names[0]} if len(names) == 1 and names[0] else {})


Placed = list[tuple[Records, Ints]]
"""Records, each with the number of its curve: its population, sex and year."""


def _distinct(numbers: Ints) -> Ints:
    return np.flatnonzero(np.bincount(numbers))


def _attrs(name: str, is_cohort: bool) -> dict[str, str]:
    return {"quantity": name, "long_name": LONG_NAMES[name]} | (
        {"basis": "cohort"} if is_cohort else {}
    )


def _check_years(found: list[Records]) -> None:
    undated = [records for records in found if (records.year == UNKNOWN).any()]
    if undated and any((records.year != UNKNOWN).any() for records in found):
        first = undated[0]
        raise ReadError(
            f"{first.place(int((first.year == UNKNOWN).argmax()))} has no year, as other values "
            "do. Put it in a column, the title or the name of the sheet or the file."
        )


def _up_to_last_value(found: list[Records]) -> list[Records]:
    """Leave out the oldest ages if they never have a value."""
    oldest = max(records.age[_has_value(records)].max(initial=-1) for records in found)
    if oldest < 0:
        raise ReadError(f"{found[0].origin} has a table, but every value in it is missing.")
    return [kept for records in found if len(kept := records.take(records.age <= oldest))]


def _with_counts_ended(found: list[Records]) -> list[Records]:
    """Where deaths or exposures stop before the others do, their last group is open."""
    tops = {
        name: max((r.age.max() for r in found if name in r.values), default=-1)
        for name in ("deaths", "exposure")
    }
    shorter = min(tops, key=tops.__getitem__)
    if not 0 <= tops[shorter] < max(tops.values()):
        return found
    return [
        replace(r, width=np.where((r.age == tops[shorter]) & np.isnan(r.width), np.inf, r.width))
        if shorter in r.values
        else r
        for r in found
    ]


def _age_grid(found: list[Records]) -> Ints:
    """Every age that starts a group, and those whose rows are evidently lost."""
    starts = _distinct(np.concatenate([_distinct(records.age) for records in found]))
    stated = np.full(OLDEST + 1, np.inf)
    for records in found:
        is_stated = np.isfinite(records.width)
        np.minimum.at(stated, records.age[is_stated], records.width[is_stated])
    steps = np.diff(starts)
    lost: list[int] = []
    for position, (start, step) in enumerate(zip(starts[:-1], steps, strict=True)):
        # Groups do not narrow with age, so a step longer than a later one has skipped a row.
        width = stated[start] if np.isfinite(stated[start]) else steps[position:].min()
        if position == len(steps) - 1 and np.isinf(stated[start]) and position > 2:
            width = steps[position - 1]
        if 0 < width < step:
            later = steps[position + 1] if position + 1 < len(steps) else width
            lost += range(start + int(width), start + step, int(max(width, min(later, step))))
    return np.union1d(starts, lost).astype(np.int64)


def _shortest_periods(placed: Placed, count: int, notes: list[str]) -> Placed:
    """Where two periods go by one year, keep the shorter; of two territories, the later."""
    if len({span for records, _ in placed for span in _distinct(records.span).tolist()}) == 1:
        return placed
    shortest = np.full(count, OLD_TERRITORY)
    for records, curves in placed:
        np.minimum.at(shortest, curves, records.span)
    kept = []
    for records, curves in placed:
        keep = records.span == shortest[curves]
        if not keep.all():
            is_border = (records.span[~keep] == OLD_TERRITORY).all()
            what = "the later territory" if is_border else "the shorter of two periods"
            notes.append(f"{records.origin}: {what} was kept for {spans(records.year[~keep])}.")
        kept.append((records.take(keep), curves[keep]))
    return kept


def _on_grid(placed: Placed, ages: Ints, count: int, notes: list[str]) -> tuple[Placed, Ints]:
    """Leave out subtotals, such as 1-4 beside single ages, and find each curve's open age."""
    widths = np.full(OLDEST + 1, np.nan)
    widths[ages[:-1]] = np.diff(ages)
    open_age = np.full(count, OLDEST + 1)
    kept = []
    for records, curves in placed:
        is_open = np.isinf(records.width)
        subtotal = (records.width > widths[records.age]) & ~is_open
        if subtotal.any():
            starts = shortlist(map(str, _distinct(records.age[subtotal])))
            notes.append(f"{records.origin}: wider groups at ages {starts} overlap the others.")
            _warn_if_lost(records, curves, subtotal)
        dropped = subtotal
        if is_open.any() and (is_open != (records.age == ages[-1])).any():
            ends = _open_ages(records, curves, count)
            dropped |= np.where(is_open, records.age != ends[curves], records.age >= ends[curves])
            open_age = np.minimum(open_age, ends)
        kept.append((records.take(~dropped), curves[~dropped]))
    return kept, open_age


def _open_ages(records: Records, curves: Ints, count: int) -> Ints:
    """The start of each curve's open group. One that finer groups overlap is only a subtotal."""
    has_value = _has_value(records)
    order = 2 * records.age + ~np.isinf(records.width)
    oldest = np.full(count, -1)
    np.maximum.at(oldest, curves[has_value], order[has_value])
    return np.where(oldest % 2 == 0, oldest // 2, OLDEST + 1)


def _has_value(records: Records) -> Bools:
    return ~np.logical_and.reduce([np.isnan(values) for values in records.values.values()])


def _warn_if_lost(records: Records, curves: Ints, dropped: Bools) -> None:
    cells = curves * (OLDEST + 1) + records.age
    if (lost := dropped & _has_value(records) & ~np.isin(cells, cells[~dropped])).any():
        warn(
            f"{records.place(int(lost.argmax()))} starts {lost.sum()} values whose age groups are "
            "wider than the other tables'; they were left out. Read abridged tables on their own.",
            DataWarning,
        )


def _filled(placed: Placed, held: list[str], ages: Ints, count: int) -> dict[str, Floats]:
    arrays = {name: np.full(count * len(ages), np.nan) for name in held}
    position = np.zeros(OLDEST + 1, dtype=np.int64)
    position[ages] = np.arange(len(ages))
    located = [(r, curves * len(ages) + position[r.age]) for r, curves in placed]
    for records, cells in located:
        _check_unique(records, cells)
        for name in set(held) & set(records.values):
            values, before = records.values[name], arrays[name][cells]
            if not np.isnan(before).all():
                differs = np.abs(before - values) > 1e-12 * np.abs(values)
                if differs.any():
                    raise _conflict(located, records, cells, int(differs.argmax()), name)
                values = np.where(np.isnan(values), before, values)
            arrays[name][cells] = values
    return arrays


def _labels(records: Records, index: int) -> str:
    sex, year = records.sex[index], records.year[index]
    labels = [records.names[records.population[index]], SEXES[sex] * bool(sex != UNKNOWN)]
    labels += [f"year {year}" * bool(year != UNKNOWN), f"age {records.age[index]}"]
    return ", ".join(filter(None, labels))


def _check_unique(records: Records, cells: Ints) -> None:
    if (np.diff(cells) > 0).all():
        return
    order = np.argsort(cells, kind="stable")
    if (repeats := np.flatnonzero(np.diff(cells[order]) == 0)).size:
        earliest = repeats[order[repeats + 1].argmin()]
        first, second = order[earliest], order[earliest + 1]
        raise ReadError(
            f"{records.place(second)} is a duplicate: row {records.row[first] + 1} already gives a "
            f"value for {_labels(records, first)}. Remove one, or name the column that tells them "
            "apart with columns= (--columns), as in columns={'sex': 'Sexo'}."
        )


def _conflict(located: Placed, records: Records, cells: Ints, index: int, name: str) -> ReadError:
    other, theirs = next((r, c) for r, c in located if name in r.values and cells[index] in c)
    return ReadError(
        f"{records.place(index)} and {other.place(int((theirs == cells[index]).argmax()))} are "
        f"duplicates with different values of {name} for {_labels(records, index)}. Read them one "
        "at a time, or label them with population= or sex=."
    )


def _last_width(placed: Placed, dataset: xr.Dataset) -> float:
    """The last group is open unless its ``qx`` is below 1, or its label gives it an end."""
    ages = dataset["age"].values
    stated = np.concatenate([r.width[r.age == ages[-1]] for r, _ in placed])
    closed = stated[np.isfinite(stated)]
    if "qx" not in dataset:
        return closed.min() if closed.size and not np.isinf(stated).any() else np.inf
    if not has_survivors(dataset["qx"]):
        return np.inf
    return closed.min() if closed.size else ages[-1] - ages[-2] if len(ages) > 1 else 1


def is_by_cohort(columns: xr.Dataset) -> bool:
    """Whether the years are years of birth."""
    return any(array.attrs.get("basis") == "cohort" for array in columns.data_vars.values())


def by_birth_year(data: _Labelled) -> _Labelled:
    """``data`` with its years named as years of birth, so that nothing takes them for periods."""
    return data.rename(year="birth_year") if "year" in data.dims else data
