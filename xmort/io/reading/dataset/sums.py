"""Adding up counts over a further key, so that nobody is counted twice."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from xmort.errors import DataWarning, OptionError, warn
from xmort.io.options import option_text
from xmort.io.reading.dataset.duplicates import check_unique
from xmort.io.reading.population_keys import TRIANGLE
from xmort.io.reading.records import Records, combined
from xmort.io.reading.vocabulary.causes import covers_all_diseases
from xmort.io.reading.vocabulary.quantities import COUNTS
from xmort.io.reading.vocabulary.words import is_total, may_be_total, role_of
from xmort.kernels.arrays import Ints


def total_among(labels: list[str], found: list[Records], key: str) -> str | None:
    """The label that stands for all the others, by its words and its counts."""
    named = [label for label in labels if is_total(label) or covers_all_diseases(label)]
    counted = [r for name in COUNTS for r in found if key in r.keys and name in r.values]
    if len(named) == 1 or not counted:
        return next(iter(named), None)
    largest, is_the_rest = _largest(counted[0], key)
    if named:
        return largest if largest in named else named[0]
    # "All cancers" may be the largest of some causes, and not their total.
    if may_be_total(largest) and (is_the_rest or not is_cause(found, key)):
        return largest
    if is_the_rest and len(labels) > 2:
        warn(
            f"{counted[0].origin}: {largest!r} is as large as the rest of {key} together, and was "
            f"added to them. If it is their total, pass {option_text('select', {key: largest})} "
            "instead.",
            DataWarning,
        )
    return None


def _largest(records: Records, key: str) -> tuple[str, bool]:
    """The label with the highest counts, and whether they are the sum of the others'."""
    counts = np.nan_to_num(next(records.values[name] for name in COUNTS if name in records.values))
    labels = np.array(records.keys[key], dtype=object)[records.population]
    label = str(pd.Series(counts).groupby(labels).sum().idxmax())
    excess = np.bincount(_cells(without(records, key)), np.where(labels == label, counts, -counts))
    return label, bool(np.abs(excess).sum() < 0.02 * counts[labels == label].sum())


def added_up(records: Records, key: str, *, shares_exposure: bool) -> Records:
    """The sums over ``key``, where a gap stays a gap. What cannot be added is left out."""
    check_unique(records, combined([_cells(records), records.population]))
    whole = without(records, key)
    cells = _cells(whole)
    # Causes compete for the same people: their rates add up, and their exposures do not.
    added = ("deaths", "mx") if shares_exposure else COUNTS
    values: dict[str, Any] = {}
    for name, parts in records.values.items():
        if name in added:
            values[name] = np.bincount(cells, parts)
        elif name == "exposure":
            values[name] = pd.Series(parts).groupby(cells).max().to_numpy()
    if values and key != TRIANGLE:
        _check_parts(records, key, cells, expects_all="exposure" in values and not shares_exposure)
    elif "exposure" in values and _repeats_exposure(records, key):
        warn(
            f"{records.origin}: both Lexis triangles have the same exposure, and they were added "
            "up. If each gives the whole year's, it is now counted twice: keep it in a file of "
            "its own, with one row for each age.",
            DataWarning,
        )
    return whole.holding(values, ~pd.Index(cells).duplicated())


def _check_parts(records: Records, key: str, cells: Ints, *, expects_all: bool) -> None:
    """Refuse parts in different age groups, and warn of ages that some parts lack."""
    curves, parts = without(records, key).curves(), np.bincount(cells)[cells]
    is_short = parts < pd.Series(parts).groupby(curves).transform("max").to_numpy()
    if not is_short.any():
        return
    starts = combined([curves, records.age])[is_short]
    is_unlike = pd.Series(cells[is_short]).groupby(starts).transform("nunique").to_numpy() > 1
    index = int(np.flatnonzero(is_short)[is_unlike.argmax()])
    label = records.keys[key][records.population[index]]
    if is_unlike.any():
        raise OptionError(
            f"{records.place(index)}: the labels of {key} have different age groups from age "
            f"{records.age[index]}, and cannot be added up. Pick one, as in "
            f"{option_text('select', {key: label})}."
        )
    if expects_all:
        warn(
            f"{records.place(index)}: {label!r} has age {records.age[index]}, which other labels "
            f"of {key} lack. {len(np.unique(cells[is_short]))} sums are of only some labels.",
            DataWarning,
        )


def without(records: Records, key: str) -> Records:
    """The same records, with one population for those that differ only in ``key``."""
    keys = {name: labels for name, labels in records.keys.items() if name != key}
    groups = list(zip(records.names, *keys.values(), strict=True))
    first = {group: position for position, group in reversed(list(enumerate(groups)))}
    merged = np.array([first[group] for group in groups])
    return replace(records, keys=keys, population=merged[records.population])


def is_cause(found: list[Records], key: str) -> bool:
    """Whether a key divides the deaths and not the people: by its name, or by its exposures."""
    if (role := role_of(key)) not in (None, "ignored"):
        return role == "cause"
    exposed = [records for records in found if "exposure" in records.values]
    return bool(exposed) and all(key not in r.keys or _repeats_exposure(r, key) for r in exposed)


def _repeats_exposure(records: Records, key: str) -> bool:
    cells = _cells(without(records, key))
    return bool(pd.Series(records.values["exposure"]).groupby(cells).nunique().max() <= 1)


def _cells(records: Records) -> Ints:
    return combined([records.curves(), records.age, np.nan_to_num(records.width)])
