"""From records to one Dataset by population, sex, year and age, on one set of age groups."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xmort.core.labels import SEXES, spans
from xmort.core.rates import has_survivors
from xmort.errors import ReadError, warn
from xmort.io import limits
from xmort.io.ledger import Ledger, Reason
from xmort.io.life_tables.options import Settings
from xmort.io.life_tables.records import UNKNOWN, Advice, Records, UnstatedError, distinct, nonempty
from xmort.io.options import option_text
from xmort.io.vocabulary.labels import AFTER_LAST, OLD_TERRITORY, OLDEST
from xmort.io.vocabulary.words import COUNTS, LONG_NAMES, QUANTITIES
from xmort.kernels.arrays import Floats, Ints

DIMS = ("population", "sex", "year", "age")
_LATEST_FIRST_AGE = 70
_Labelled = TypeVar("_Labelled", xr.DataArray, xr.Dataset)
_BLANK = Reason("these ages have no values")
_SUBTOTAL = Reason("wider age groups overlap the others")
_WIDER = Reason(
    "values whose age groups are wider than the other tables' were left out",
    matters=True,
    advice="Read abridged tables on their own.",
)
_BARE_OPEN = Reason("an open group with no age was not needed")

Placed = list[tuple[Records, Ints]]
"""Records, each with the number of its curve: its population, sex and year."""


def assemble(
    parts: list[Records], settings: Settings, only: Sequence[str] = QUANTITIES
) -> xr.Dataset:
    """Put each value in its cell. A dimension that the files do not label is left out.

    Where some years end in a younger open group than others, its values stand at the age
    where it starts, and the coordinate ``open_age`` gives that age.
    """
    _check_years(parts)
    ledger = settings.ledger
    parts = _with_counts_ended(_up_to_last_value(parts, ledger))
    grids = _grids_of_counts(parts)
    ages = np.intersect1d(grids["deaths"], grids["exposure"]) if grids else _age_grid(parts)
    groups = {dim: _group_labels(parts, dim) for dim in ["population", *parts[0].keys]}
    sexes = distinct(np.concatenate([distinct(records.sex + 1) for records in parts])) - 1
    years = distinct(np.concatenate([distinct(records.year + 1) for records in parts])) - 1
    held = [name for name in only if any(name in records.values for records in parts)]
    coords: dict = groups | {"sex": [SEXES[code] for code in sexes], "year": years, "age": ages}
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
        placed, open_age = _on_grid(placed, ages, count, ledger)
        arrays = _filled(placed, held, ages, count)
    dataset = xr.Dataset({q: (dims, v.reshape(shape)) for q, v in arrays.items()}, coords)
    basis = {"basis": "cohort"} if parts[0].is_cohort else {}
    for name in arrays:
        dataset.variables[name].attrs = {"quantity": name, "long_name": LONG_NAMES[name]} | basis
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
    is_numbered = all(re.fullmatch("0|[1-9][0-9]{0,8}", text) for text in labels)
    return sorted(map(int, labels)) if is_numbered and dim != "population" else sorted(labels)


def _in_common_groups(
    placed: Placed, grids: dict[str, Ints], ages: Ints, count: int, ledger: Ledger
) -> tuple[Placed, Ints, dict[str, Floats]]:
    """Deaths and exposures in the age groups that they share, and the records of the wider."""
    by_quantity, open_ages, arrays = {}, {}, {}
    for name, grid in grids.items():
        counted = [(records, curves) for records, curves in placed if name in records.values]
        by_quantity[name], open_ages[name] = _on_grid(counted, grid, count, ledger)
    wider = by_quantity[min(grids, key=lambda name: len(grids[name]))]
    is_last = any(grid[-1] == ages[-1] and grid.size == ages.size for grid in grids.values())
    end = ages[-1] + _last_width(wider, xr.Dataset(coords={"age": ages})) if is_last else np.inf
    for name, grid in grids.items():
        counts = _filled(by_quantity[name], [name], grid, count)[name].reshape(count, len(grid))
        if numbers := int(np.count_nonzero(~np.isnan(counts[:, grid >= end]))):
            ledger.give_up(name, Reason(f"the other counts stop before age {end:.0f}"), numbers)
        arrays[name] = _regrouped(counts, grid, open_ages[name], ages, end)
    open_age = np.minimum(*open_ages.values())
    return wider if is_last else [], ages[np.searchsorted(ages, open_age, "right") - 1], arrays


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
    ages = columns["age"].values
    has_value = np.logical_or.reduce([~np.isnan(array.values) for array in columns.values()])
    has_value = (has_value.any(-2) if "year" in columns.dims else has_value).reshape(-1, len(ages))
    firsts = ages[has_value.argmax(axis=1)[has_value.any(axis=1)]]
    late = firsts[(firsts > firsts.min(initial=OLDEST)) & (firsts <= _LATEST_FIRST_AGE)]
    are_many = 4 * len(late) >= len(firsts) > 0 and set(COUNTS).isdisjoint(columns.data_vars)
    start = late.max() if are_many else min(firsts, default=ages[0])
    if start == ages[0]:
        return columns
    numbers = int(sum(array.count() for array in columns.sel(age=ages < start).values()))
    tables = "some tables" if numbers else "all"
    text = f"ages below {start} were left out, since {tables} lack them"
    advice = "To have a table whole, read it alone, with population= or sex=."
    ledger.give_up(name, Reason(text, bool(numbers), advice), numbers)
    return columns.sel(age=ages >= start)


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


def _up_to_last_value(parts: list[Records], ledger: Ledger) -> list[Records]:
    """Leave out the oldest ages if they never have a value."""
    oldest = max(records.age[records.has_value()].max(initial=-1) for records in parts)
    if oldest < 0:
        raise ReadError(f"{parts[0].origin} has a table, but every value in it is missing.")
    return nonempty(records.without(records.age > oldest, _BLANK, ledger) for records in parts)


def _with_counts_ended(parts: list[Records]) -> list[Records]:
    """Where deaths or exposures stop before the others do, their last group is open."""
    tops = {q: max((r.age.max() for r in parts if q in r.values), default=-1) for q in COUNTS}
    shorter = min(tops, key=tops.__getitem__)
    if not 0 <= tops[shorter] < max(tops.values()):
        return parts
    return [
        replace(r, width=np.where((r.age == tops[shorter]) & np.isnan(r.width), np.inf, r.width))
        if shorter in r.values
        else r
        for r in parts
    ]


def _age_grid(parts: list[Records]) -> Ints:
    """Every age that starts a group, and those whose rows are evidently lost."""
    starts = distinct(np.concatenate([distinct(records.age) for records in parts]))
    stated = np.full(OLDEST + 1, np.inf)
    for records in parts:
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


def _on_grid(placed: Placed, ages: Ints, count: int, ledger: Ledger) -> tuple[Placed, Ints]:
    """Leave out subtotals, such as 1-4 beside single ages, and find each curve's open age."""
    widths = np.full(OLDEST + 1, np.nan)
    widths[ages[:-1]] = np.diff(ages)
    open_age = np.full(count, OLDEST + 1)
    kept = []
    for records, curves in placed:
        is_open = np.isinf(records.width)
        dropped, reason = (records.width > widths[records.age]) & ~is_open, _SUBTOTAL
        if dropped.any():
            cells = curves * (OLDEST + 1) + records.age
            is_lost = dropped & records.has_value() & ~np.isin(cells, cells[~dropped])
            reason = _WIDER if is_lost.any() else _SUBTOTAL
        if is_open.any() and (is_open != (records.age == ages[-1])).any():
            ends = _open_ages(records, curves, count)
            dropped |= np.where(is_open, records.age != ends[curves], records.age >= ends[curves])
            open_age = np.minimum(open_age, ends)
        kept.append((records.without(dropped, reason, ledger), curves[~dropped]))
    return kept, open_age


def _open_ages(records: Records, curves: Ints, count: int) -> Ints:
    """The start of each curve's open group. One that finer groups overlap is only a subtotal."""
    has_value = records.has_value()
    order = 2 * records.age + ~np.isinf(records.width)
    oldest = np.full(count, -1)
    np.maximum.at(oldest, curves[has_value], order[has_value])
    return np.where(oldest % 2 == 0, oldest // 2, OLDEST + 1)


def with_open_groups_placed(records: Records, ledger: Ledger) -> Records:
    """Start each open group that has no number where the curve's last group with a value ends."""
    if not (is_bare := records.age == AFTER_LAST).any():
        return records
    is_closed = ~np.isinf(records.width)
    if len(starts := distinct(records.age[is_closed])) < 2:
        raise ReadError(
            f"{records.place(int(is_bare.argmax()))}: no ages come before this open group."
        )
    following = np.append(starts, 2 * starts[-1] - starts[-2])
    ends = following[np.minimum(np.searchsorted(starts, records.age) + 1, len(starts))]
    ends = np.where(np.isfinite(records.width), records.age + records.width, ends).astype(np.int64)
    curves, counted = records.curves(), is_closed & records.has_value()
    last = np.zeros(curves.max() + 1, dtype=np.int64)
    np.maximum.at(last, curves[counted], ends[counted])
    # In a curve with no ages, "open" is all that the publisher has, and belongs to no age.
    age = np.where(is_bare, np.minimum(last[curves], OLDEST), records.age)
    cells = curves * AFTER_LAST + age
    is_spelt_too = np.isin(cells, cells[~is_closed & ~is_bare & records.has_value()])
    is_empty = ~is_closed & ~is_bare & ~records.has_value()
    dropped = (is_bare & (is_spelt_too | (age == 0))) | is_empty
    return replace(records, age=age).without(dropped, _BARE_OPEN, ledger)


def _grids_of_counts(parts: list[Records]) -> dict[str, Ints] | None:
    """The ages of the deaths and of the exposures, if either is in wider groups than the other."""
    counted = {name: [records for records in parts if name in records.values] for name in COUNTS}
    if not all(counted.values()):
        return None
    grids = {name: _age_grid(counted[name]) for name in COUNTS}
    common = np.intersect1d(grids["deaths"], grids["exposure"])
    is_abridged = len(common) > 2 and np.median(np.diff(common)) > 1
    is_finer = any((grid <= common[-1:].sum()).sum() > len(common) for grid in grids.values())
    return grids if is_abridged and is_finer else None


def _regrouped(counts: Floats, ages: Ints, open_age: Ints, starts: Ints, end: float) -> Floats:
    """Counts by curve and age, added up to groups from each of ``starts``, until ``end``."""
    counts = np.where(ages > open_age[:, None], 0, counts)[:, ages < end]
    return np.add.reduceat(counts, np.searchsorted(ages, starts), axis=-1)


def with_ages_mended(records: Records) -> Records:
    """Where rows run 78, 70, 80, and there is another 70 but no 79, take the age to be 79."""
    age = records.age
    odd = np.flatnonzero((age[2:] == age[:-2] + 2) & (age[1:-1] != age[:-2] + 1)) + 1
    if not odd.size:
        return records
    cells = records.curves() * (AFTER_LAST + 1) + age
    due = cells[odd - 1] + 1
    is_repeat = pd.Index(cells).duplicated(keep=False)[odd] & ~np.isin(due, cells)
    is_amid = (cells[odd + 1] == due + 1) & (cells[odd] - age[odd] == due - age[odd - 1] - 1)
    if not (odd := odd[is_repeat & is_amid & np.isnan(records.width[odd])]).size:
        return records
    mended = age.copy()
    mended[odd] = age[odd - 1] + 1
    warn(
        f"{records.place(odd[0])}: the age {age[odd[0]]} comes twice, and stands where "
        f"{mended[odd[0]]} is lacking, so it was taken as that ({len(odd)} such rows)."
    )
    return replace(records, age=mended)


def check_complete(records: Records) -> None:
    """Refuse a file whose last year stops at a younger age than all its others reach."""
    age, sex, year = records.age, records.sex, records.year
    if records.is_cohort or np.isinf(records.width[-1]) or age[-1] == age.max():
        return
    peers = records.population == records.population[-1]
    last_row = records.row == records.row[-1]
    curve = year * 4 + sex
    cut = peers & np.isin(curve, curve[last_row])
    if age[-1] >= 80:
        peers &= np.isin(sex, sex[last_row])
    others = pd.Series(age[peers & ~cut]).groupby(curve[peers & ~cut]).max()
    if len(others) and age[cut].max() == age[-1] < others.min():
        raise ReadError(
            f"{records.origin} is truncated: it stops on row {records.row[-1] + 1} at age "
            f"{age[-1]}, but its earlier tables go on to age {others.min()}."
        )
