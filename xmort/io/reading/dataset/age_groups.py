"""The age groups of some records: lost rows, subtotals and open groups."""

from dataclasses import replace

import numpy as np
import pandas as pd

from xmort.core.labels import shortlist
from xmort.errors import DataWarning, ReadError, warn
from xmort.io.reading.records import Records
from xmort.io.reading.vocabulary.ages import AFTER_LAST, OLDEST
from xmort.io.reading.vocabulary.quantities import COUNTS
from xmort.kernels.arrays import Bools, Floats, Ints

Placed = list[tuple[Records, Ints]]
"""Records, each with the number of its curve: its population, sex and year."""


def distinct(numbers: Ints) -> Ints:
    """`np.unique` of small numbers that are not negative, without sorting."""
    return np.flatnonzero(np.bincount(numbers))


def up_to_last_value(found: list[Records]) -> list[Records]:
    """Leave out the oldest ages if they never have a value."""
    oldest = max(records.age[_has_value(records)].max(initial=-1) for records in found)
    if oldest < 0:
        raise ReadError(f"{found[0].origin} has a table, but every value in it is missing.")
    return [kept for records in found if len(kept := records.take(records.age <= oldest))]


def with_counts_ended(found: list[Records]) -> list[Records]:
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


def age_grid(found: list[Records]) -> Ints:
    """Every age that starts a group, and those whose rows are evidently lost."""
    starts = distinct(np.concatenate([distinct(records.age) for records in found]))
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


def on_grid(placed: Placed, ages: Ints, count: int, notes: list[str]) -> tuple[Placed, Ints]:
    """Leave out subtotals, such as 1-4 beside single ages, and find each curve's open age."""
    widths = np.full(OLDEST + 1, np.nan)
    widths[ages[:-1]] = np.diff(ages)
    open_age = np.full(count, OLDEST + 1)
    kept = []
    for records, curves in placed:
        is_open = np.isinf(records.width)
        subtotal = (records.width > widths[records.age]) & ~is_open
        if subtotal.any():
            starts = shortlist(map(str, distinct(records.age[subtotal])))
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
    is_blank = np.ones(len(records), dtype=bool)
    for values in records.values.values():
        if not (is_blank := is_blank & np.isnan(values)).any():
            break
    return ~is_blank


def _warn_if_lost(records: Records, curves: Ints, dropped: Bools) -> None:
    cells = curves * (OLDEST + 1) + records.age
    if (lost := dropped & _has_value(records) & ~np.isin(cells, cells[~dropped])).any():
        warn(
            f"{records.place(int(lost.argmax()))} starts {lost.sum()} values whose age groups are "
            "wider than the other tables'; they were left out. Read abridged tables on their own.",
            DataWarning,
        )


def with_open_groups_placed(records: Records) -> Records:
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
    curves, counted = records.curves(), is_closed & _has_value(records)
    last = np.zeros(curves.max() + 1, dtype=np.int64)
    np.maximum.at(last, curves[counted], ends[counted])
    # In a curve with no ages, "open" is all that the publisher has, and belongs to no age.
    age = np.where(is_bare, np.minimum(last[curves], OLDEST), records.age)
    cells = curves * AFTER_LAST + age
    is_spelt_too = np.isin(cells, cells[~is_closed & ~is_bare & _has_value(records)])
    is_empty = ~is_closed & ~is_bare & ~_has_value(records)
    return replace(records, age=age).take(~(is_bare & (is_spelt_too | (age == 0))) & ~is_empty)


def grids_of_counts(found: list[Records]) -> dict[str, Ints] | None:
    """The ages of the deaths and of the exposures, if either is in wider groups than the other."""
    parts = {name: [records for records in found if name in records.values] for name in COUNTS}
    if not all(parts.values()):
        return None
    grids = {name: age_grid(part) for name, part in parts.items()}
    common = np.intersect1d(grids["deaths"], grids["exposure"])
    is_abridged = len(common) > 2 and np.median(np.diff(common)) > 1
    is_finer = any((grid <= common[-1:].sum()).sum() > len(common) for grid in grids.values())
    return grids if is_abridged and is_finer else None


def regrouped(counts: Floats, ages: Ints, open_age: Ints, starts: Ints, end: float) -> Floats:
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
        f"{mended[odd[0]]} is lacking, so it was taken as that ({len(odd)} such rows).",
        DataWarning,
    )
    return replace(records, age=mended)
