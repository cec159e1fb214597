"""Further keys, such as race or cause of death: selecting from them and adding up over them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from xmort.errors import DataWarning, OptionError, warn
from xmort.io.reading.dataset.duplicates import check_unique
from xmort.io.reading.options import Settings, option_text
from xmort.io.reading.population_keys import TRIANGLE, WHOLE, key_name
from xmort.io.reading.records import Records, combined
from xmort.io.reading.vocabulary.quantities import COUNTS
from xmort.io.reading.vocabulary.words import is_total, role_of
from xmort.kernels.arrays import Ints
from xmort.schema.labels import shortlist


def with_keys_applied(found: list[Records], settings: Settings) -> list[Records]:
    """Apply ``select=`` and ``sum_over=``, and give all the records the keys that remain."""
    for name, labels in settings.select.items():
        found = _selected(found, _key_named(name, found), labels)
    for name in settings.sum_over:
        found = _summed(found, _key_named(name, found))
    for key, labels in _labels(found).items():
        if key == TRIANGLE:
            found = _summed(found, key)
            settings.notes.append("The Lexis triangles were added up.")
        elif settings.purpose == "table" and len(labels) > 1 and _is_cause(found, key):
            found = _summed(found, key)
            one = next(label for label in labels if not is_total(label))
            warn(
                f"{found[0].origin} divides its deaths by {key}, and the life table is of all of "
                f"them together. To say so, pass {option_text('sum_over', key)}; for one alone, "
                f"{option_text('select', {key: one})}.",
                DataWarning,
            )
    for key, labels in _labels(found).items():
        found = [new for records in found for new in _with_key(records, key, labels)]
    return found


def _labels(found: list[Records]) -> dict[str, list[str]]:
    """Each key's labels, as far as they have records."""
    held: dict[str, set[str]] = {}
    for records in found:
        for key, labels in records.keys.items():
            held.setdefault(key, set()).update(labels[i] for i in np.unique(records.population))
    return {key: sorted(labels) for key, labels in held.items()}


def _key_named(name: str, found: list[Records]) -> str:
    keys = _labels(found)
    if (key := key_name(name)) not in keys:
        there = f"The keys are: {shortlist(keys)}." if keys else "The files have none."
        raise OptionError(
            f"There is no further key {name!r}. {there} Populations are picked with population= "
            "(--population)."
        )
    return key


def _selected(found: list[Records], key: str, wanted: list[str]) -> list[Records]:
    held = _labels(found)[key]
    known = {label.casefold(): label for label in held} | dict(zip(held, held, strict=True))
    labels = [known.get(label, known.get(label.casefold())) for label in wanted]
    if None in labels or not labels:
        raise OptionError(
            f"`select` cannot find {wanted} in {key}, which has: {shortlist(held, 12)}."
        )
    kept = [
        r.take(np.array([label in labels for label in r.keys[key]])[r.population])
        if key in r.keys
        else r
        for r in found
    ]
    return [records for records in kept if len(records)]


def _summed(found: list[Records], key: str) -> list[Records]:
    """Without ``key``: its own total if it has one, or else the sum, where a gap stays a gap."""
    if total := next(filter(is_total, _labels(found)[key]), None):
        return [_without(records, key) for records in _selected(found, key, [total])]
    _warn_of_a_total(found, key)
    is_cause = _is_cause(found, key)
    # Causes compete for the same people: their rates add up, and their exposures do not.
    added = ("deaths", "mx") if is_cause else COUNTS
    summed = []
    for records in found:
        if key not in records.keys:
            summed.append(records)
            continue
        check_unique(records, combined([_cells(records), records.population]))
        cells = _cells(_without(records, key))
        values: dict[str, Any] = {}
        for name, parts in records.values.items():
            if name in added:
                values[name] = np.bincount(cells, parts)
            elif name == "exposure":
                values[name] = pd.Series(parts).groupby(cells).max().to_numpy()
        if values:
            summed.append(_without(records, key).holding(values, ~pd.Index(cells).duplicated()))
    if not any(name in added for records in summed for name in records.values):
        one = option_text("select", {key: _labels(found)[key][0]})
        raise OptionError(
            f"{found[0].origin} has no counts to add up over {key}. Pick one, as in {one}."
        )
    return summed


def _warn_of_a_total(found: list[Records], key: str) -> None:
    """A total under an unknown name would be counted twice."""
    records = next((r for r in found if key in r.keys and "deaths" in r.values), None)
    if records is None or len(set(records.keys[key])) < 3:
        return
    deaths, cells = np.nan_to_num(records.values["deaths"]), _cells(_without(records, key))
    label = records.keys[key][np.bincount(records.population, deaths).argmax()]
    is_own = (np.array(records.keys[key]) == label)[records.population]
    excess = np.bincount(cells, np.where(is_own, deaths, -deaths))
    if np.abs(excess).sum() < 0.02 * deaths[is_own].sum():
        warn(
            f"{records.origin}: {label!r} has as many deaths as the rest of {key} together, and "
            f"was added to them. If it is their total, pass {option_text('select', {key: label})} "
            "instead.",
            DataWarning,
        )


def _cells(records: Records) -> Ints:
    return combined([records.curves(), records.age, np.nan_to_num(records.width)])


def _without(records: Records, key: str) -> Records:
    keys = {name: labels for name, labels in records.keys.items() if name != key}
    groups = list(zip(records.names, *keys.values(), strict=True))
    first = {group: position for position, group in reversed(list(enumerate(groups)))}
    merged = np.array([first[group] for group in groups])
    return replace(records, keys=keys, population=merged[records.population])


def _is_cause(found: list[Records], key: str) -> bool:
    """Whether a key divides the deaths and not the people: by its name, or by its exposures."""
    if role := role_of(key):
        return role == "cause"
    exposed = [records for records in found if "exposure" in records.values]
    return bool(exposed) and all(
        key not in r.keys
        or pd.Series(r.values["exposure"]).groupby(_cells(_without(r, key))).nunique().max() <= 1
        for r in exposed
    )


def _with_key(records: Records, key: str, labels: list[str]) -> list[Records]:
    """Records that lack a key are its total. An exposure, though, serves each cause."""
    if key in records.keys:
        return [records]
    is_shared = set(records.values) == {"exposure"} and role_of(key) != "key"
    ours = labels if is_shared else [next(filter(is_total, labels), WHOLE)]
    return [
        replace(records, keys=records.keys | {key: [label] * len(records.names)}) for label in ours
    ]
