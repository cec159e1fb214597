"""Refusing two values for one cell."""

import numpy as np

from xmort.core.labels import SEXES
from xmort.errors import ReadError
from xmort.io.options import option_text
from xmort.io.reading.dataset.age_groups import Placed
from xmort.io.reading.records import UNKNOWN, Records
from xmort.kernels.arrays import Ints


def _labels(records: Records, index: int) -> str:
    group, sex, year = records.population[index], records.sex[index], records.year[index]
    labels = [records.names[group], *(labels[group] for labels in records.keys.values())]
    labels += [SEXES[sex] if sex != UNKNOWN else "", f"year {year}" if year != UNKNOWN else ""]
    return ", ".join(filter(None, [*labels, f"age {records.age[index]}"]))


def check_unique(records: Records, cells: Ints) -> None:
    """Refuse the first record whose cell an earlier one has."""
    if (np.diff(cells) > 0).all():
        return
    order = np.argsort(cells, kind="stable")
    if not (repeats := np.flatnonzero(np.diff(cells[order]) == 0)).size:
        return
    earliest = repeats[order[repeats + 1].argmin()]
    first, second = order[earliest], order[earliest + 1]
    if records.row[first] == records.row[second]:
        other = f"column {records.column[first] + 1}"
        advice = records.advice or "Give the two different headings, or remove one."
    else:
        other = f"row {records.row[first] + 1}"
        count = f" ({len(repeats):,} values clash)" if len(repeats) > 1 else ""
        advice = f"Remove one, or add a column that tells them apart{count}."
        clashing = {records.names[code] for code in np.unique(records.population[order[repeats]])}
        if sound := sorted(set(records.names) - clashing):
            advice += (
                f" Other populations can be read, as with {option_text('population', sound[0])}."
            )
    raise ReadError(
        f"{records.place(second)} is a duplicate: {other} already gives a value for "
        f"{_labels(records, first)}. {advice}"
    )


def conflict(located: Placed, records: Records, cells: Ints, index: int, name: str) -> ReadError:
    """The error for two files or sheets that disagree about a cell."""
    other, theirs = next((r, c) for r, c in located if name in r.values and cells[index] in c)
    sheet = records.origin.sheet
    how = f", as with {option_text('sheet', sheet)}" if sheet else ""
    return ReadError(
        f"{records.place(index)} and {other.place(int((theirs == cells[index]).argmax()))} are "
        f"duplicates with different values of {name} for {_labels(records, index)}. Read them one "
        f"at a time{how}, or label them with population= or sex=."
    )
