"""The age groups of some records: lost rows, mistyped ages, subtotals and open groups."""

from dataclasses import replace

import numpy as np
import pandas as pd

from xmort.errors import DataWarning, ReadError, warn
from xmort.io.ledger import Ledger, Reason
from xmort.io.life_tables.records import Records, distinct, nonempty
from xmort.io.vocabulary.labels import AFTER_LAST, OLDEST
from xmort.io.vocabulary.words import COUNTS
from xmort.kernels.arrays import Floats, Ints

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


def up_to_last_value(parts: list[Records], ledger: Ledger) -> list[Records]:
    """Leave out the oldest ages if they never have a value."""
    oldest = max(records.age[records.has_value()].max(initial=-1) for records in parts)
    if oldest < 0:
        raise ReadError(f"{parts[0].origin} has a table, but every value in it is missing.")
    return nonempty(records.without(records.age > oldest, _BLANK, ledger) for records in parts)


def with_counts_ended(parts: list[Records]) -> list[Records]:
    """Where deaths or exposures stop before the others do, their last group is open."""
    tops = {
        name: max((r.age.max() for r in parts if name in r.values), default=-1)
        for name in ("deaths", "exposure")
    }
    shorter = min(tops, key=tops.__getitem__)
    if not 0 <= tops[shorter] < max(tops.values()):
        return parts
    return [
        replace(r, width=np.where((r.age == tops[shorter]) & np.isnan(r.width), np.inf, r.width))
        if shorter in r.values
        else r
        for r in parts
    ]


def age_grid(parts: list[Records]) -> Ints:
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


def on_grid(placed: Placed, ages: Ints, count: int, ledger: Ledger) -> tuple[Placed, Ints]:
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


def grids_of_counts(parts: list[Records]) -> dict[str, Ints] | None:
    """The ages of the deaths and of the exposures, if either is in wider groups than the other."""
    counted = {name: [records for records in parts if name in records.values] for name in COUNTS}
    if not all(counted.values()):
        return None
    grids = {name: age_grid(counted[name]) for name in COUNTS}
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
