"""Further keys, such as race or cause of death: selecting from them and adding up over them."""

from dataclasses import replace

import numpy as np

from xmort.core.labels import shortlist
from xmort.errors import DataWarning, OptionError, warn
from xmort.io.life_tables.options import Settings
from xmort.io.options import option_text
from xmort.io.reading.dataset.sums import added_up, is_cause, total_among, without
from xmort.io.reading.population_keys import TRIANGLE, WHOLE, key_name
from xmort.io.reading.records import Records
from xmort.io.reading.vocabulary.causes import nested_causes
from xmort.io.reading.vocabulary.quantities import COUNTS
from xmort.io.reading.vocabulary.words import is_total, role_of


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
        elif settings.purpose == "table" and len(labels) > 1 and is_cause(found, key):
            found = _summed(found, key)
            one = next((label for label in labels if not is_total(label)), labels[0])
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
    labels = {known.get(label, known.get(label.casefold())) for label in wanted}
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
    """Without ``key``: its own total if it has one, or else the sum."""
    labels = _labels(found)[key]
    if total := total_among(labels, found, key):
        return [without(records, key) for records in _selected(found, key, [total])]
    is_shared = is_cause(found, key)
    if is_shared and (nested := nested_causes(labels)):
        found = _selected(found, key, sorted(set(labels) - set(nested)))
        warn(
            f"{found[0].origin}: these causes lie within others, and were not added again: "
            f"{shortlist(nested)}.",
            DataWarning,
        )
    summed = [added_up(r, key, shares_exposure=is_shared) if key in r.keys else r for r in found]
    needed = {"deaths", "mx"} if is_shared else set(COUNTS)
    if all(needed.isdisjoint(records.values) for records in summed):
        one = option_text("select", {key: labels[0]})
        raise OptionError(
            f"{found[0].origin} has no counts to add up over {key}. Pick one, as in {one}."
        )
    return [records for records in summed if records.values]


def _with_key(records: Records, key: str, labels: list[str]) -> list[Records]:
    """Records that lack a key are its total. An exposure, though, serves each cause."""
    if key in records.keys:
        return [records]
    is_shared = set(records.values) == {"exposure"} and role_of(key) != "key"
    ours = labels if is_shared else [next(filter(is_total, labels), WHOLE)]
    return [
        replace(records, keys=records.keys | {key: [label] * len(records.names)}) for label in ours
    ]
