"""Further keys, such as race or cause of death: selecting from them, and adding up over them.

Nobody is counted twice: a key's own total is used, and causes share one exposure.
"""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from xmort.core.labels import names_causes, shortlist
from xmort.errors import OptionError, warn
from xmort.io import limits
from xmort.io.ledger import Ledger, Reason
from xmort.io.life_tables.assemble import check_unique
from xmort.io.life_tables.options import Settings
from xmort.io.life_tables.populations import TRIANGLE, WHOLE, key_name
from xmort.io.life_tables.records import NOT_ASKED_FOR, Records, combined, nonempty, splits
from xmort.io.options import option_text
from xmort.io.vocabulary.words import COUNTS, fold, is_total, may_be_total, role_of, words_for
from xmort.kernels.arrays import Ints

_CODE = r"([A-Z])(?:(\d\d)\.?(\d)?)?"
_RANGE = re.compile(rf"(?<![A-Za-z0-9]){_CODE}(?: ?[-\u2013] ?{_CODE})?(?![A-Za-z0-9])")
_ONLY_CODES = re.compile(r"[A-Z](?:[^A-Za-z]+[A-Z]?)*")
_RESIDUAL = re.compile(rf"\b{words_for('residual')}\b")


def with_keys_applied(parts: list[Records], settings: Settings) -> list[Records]:
    """Apply ``select=`` and ``sum_over=``, and give all the records the keys that remain."""
    ledger, summed = settings.ledger, set(map(key_name, settings.sum_over))
    for key in set(_labels(parts)) - summed if settings.purpose == "counts" else ():
        if _is_cause(parts, key):
            parts = [_with_every_cause(r, key, settings) if key in r.keys else r for r in parts]
    for name, labels in settings.select.items():
        parts = _selected(parts, _key_named(name, parts), labels, NOT_ASKED_FOR, ledger)
    for name in settings.sum_over:
        parts = _summed(parts, _key_named(name, parts), ledger)
    for key, labels in _labels(parts).items():
        if key == TRIANGLE:
            parts = _summed(parts, key, ledger)
            settings.notes.append("The Lexis triangles were added up.")
        elif settings.purpose == "table" and len(labels) > 1 and _is_cause(parts, key):
            parts = _summed(parts, key, ledger)
            one = next((label for label in labels if not is_total(label)), labels[0])
            warn(
                f"{parts[0].origin} divides its deaths by {key}, and the life table is of all of "
                f"them together. To say so, pass {option_text('sum_over', key)}; for one alone, "
                f"{option_text('select', {key: one})}."
            )
    for key, labels in _labels(parts).items():
        parts = [new for records in parts for new in _with_key(records, key, labels)]
    return parts


def _labels(parts: list[Records]) -> dict[str, list[str]]:
    """Each key's labels, as far as they have records."""
    held: dict[str, set[str]] = {}
    for records in parts:
        for key, labels in records.keys.items():
            held.setdefault(key, set()).update(labels[i] for i in np.unique(records.population))
    return {key: sorted(labels) for key, labels in held.items()}


def _key_named(name: str, parts: list[Records]) -> str:
    keys = _labels(parts)
    if (key := key_name(name)) not in keys:
        there = f"The keys are: {shortlist(keys)}." if keys else "The files have none."
        raise OptionError(
            f"There is no further key {name!r}. {there} Populations are picked with population= "
            "(--population)."
        )
    return key


def _selected(
    parts: list[Records], key: str, wanted: list[str], reason: Reason, ledger: Ledger
) -> list[Records]:
    held = _labels(parts)[key]
    known = {label.casefold(): label for label in held} | dict(zip(held, held, strict=True))
    labels = {known.get(label, known.get(label.casefold(), label)) for label in wanted}
    if not labels or not labels <= set(held):
        raise OptionError(
            f"`select` cannot find {wanted} in {key}, which has: {shortlist(held, 12)}."
        )
    return nonempty(
        r.without(key in r.keys and ~np.isin(r.keys[key], [*labels])[r.population], reason, ledger)
        for r in parts
    )


def _summed(parts: list[Records], key: str, ledger: Ledger) -> list[Records]:
    """Without ``key``: its own total if it has one, or else the sum."""
    labels = _labels(parts)[key]
    if total := _total_among(labels, parts, key):
        reason = Reason(f"the parts of {key} were not needed, since it has the total {total!r}")
        return [_without_key(r, key) for r in _selected(parts, key, [total], reason, ledger)]
    is_shared = _is_cause(parts, key)
    if is_shared and (nested := _nested_causes(labels)):
        text = f"these causes lie within others, and were not added again: {shortlist(nested)}"
        parts = _selected(parts, key, sorted(set(labels) - set(nested)), Reason(text, True), ledger)
    summed = [
        _added_up(r, key, ledger, shares_exposure=is_shared) if key in r.keys else r for r in parts
    ]
    needed = {"deaths", "mx"} if is_shared else set(COUNTS)
    if all(needed.isdisjoint(records.values) for records in summed):
        one = option_text("select", {key: labels[0]})
        raise OptionError(
            f"{parts[0].origin} has no counts to add up over {key}. Pick one, as in {one}."
        )
    return nonempty(summed)


def _with_key(records: Records, key: str, labels: list[str]) -> list[Records]:
    """Records that lack a key are its total. An exposure, though, serves each cause."""
    if key in records.keys:
        return [records]
    is_shared = set(records.values) == {"exposure"} and role_of(key) != "key"
    served = labels if is_shared else [next(filter(is_total, labels), WHOLE)]
    return [
        replace(records, keys=records.keys | {key: [label] * len(records.names)})
        for label in served
    ]


def _with_every_cause(records: Records, key: str, settings: Settings) -> Records:
    """A record of each cause wherever any has one. Files leave out the rows with few deaths."""
    check_unique(records, records.cells())
    whole = _without_key(records, key)
    cells = whole.cells()
    causes, cause = np.unique(np.array(records.keys[key])[records.population], return_inverse=True)
    firsts = np.unique(cells, return_index=True)[1]
    if splits(combined([whole.curves(), whole.age]), cells):
        return records  # The causes are in different age groups.
    limits.check_arrays({"rows": len(firsts), key: len(causes)}, list(records.values))
    asked = [c for name, cs in settings.select.items() if key_name(name) == key for c in cs]
    is_part = np.array([not _is_all_causes(c) for c in causes.tolist()])
    is_part &= np.isin(np.char.lower(causes), np.char.lower(asked or causes))
    values = {}
    for name, numbers in records.values.items():
        grid = np.full((len(firsts), len(causes)), np.nan)
        grid[cells, cause] = numbers
        largest = np.fmax.reduce(grid, axis=1, keepdims=True)
        is_lacking = np.isnan(grid) & ~np.isnan(largest)
        if name == "exposure":
            grid = np.where(is_lacking, largest, grid)
        elif name == "deaths" and (is_lacking := is_lacking & is_part).any():
            grid[is_lacking] = 0
            filled = shortlist(causes[is_lacking.any(axis=0)], 3)
            warn(
                f"{records.origin}: {is_lacking.sum():,} counts of deaths are absent or "
                f"suppressed, and were taken as 0, in these causes: {filled}."
            )
        values[name] = grid.ravel()
    every = whole.holding(values, np.repeat(firsts, len(causes)))
    keys = {name: np.repeat(labels, len(causes)).tolist() for name, labels in whole.keys.items()}
    keys[key] = causes.tolist() * len(whole.names)
    return replace(
        every,
        names=np.repeat(whole.names, len(causes)).tolist(),
        keys={name: keys[name] for name in records.keys},
        population=every.population * len(causes) + np.tile(np.arange(len(causes)), len(firsts)),
    )


def single_causes(parts: list[Records]) -> dict[str, str]:
    """The label of each key that is left with one cause of death, other than all of them."""
    return {
        key: labels[0]
        for key, labels in _labels(parts).items()
        if names_causes(key) and len(labels) == 1 and not _is_all_causes(labels[0])
    }


def _is_all_causes(label: str) -> bool:
    return is_total(label) or _covers_all_diseases(label)


def warn_of_one_cause(place: str, heading: str, causes: list[str]) -> None:
    """Warn of a table of a single cause of death, which would pass for one of all deaths."""
    if len(causes) == 1 and not _is_all_causes(causes[0]):
        warn(
            f"{place} has only the cause {causes[0]!r}, and the life table is of that alone. To "
            f"say so, pass {option_text('select', {heading: causes[0]})}."
        )


def _total_among(labels: list[str], parts: list[Records], key: str) -> str | None:
    """The label that stands for all the others, by its words and its counts."""
    named = [label for label in labels if _is_all_causes(label)]
    counted = [r for name in COUNTS for r in parts if key in r.keys and name in r.values]
    if len(named) == 1 or not counted:
        return next(iter(named), None)
    largest, is_the_rest = _largest(counted[0], key)
    if named:
        return largest if largest in named else named[0]
    # "All cancers" may be the largest of some causes, and not their total.
    if may_be_total(largest) and (is_the_rest or not _is_cause(parts, key)):
        return largest
    if is_the_rest and len(labels) > 2:
        warn(
            f"{counted[0].origin}: {largest!r} is as large as the rest of {key} together, and was "
            f"added to them. If it is their total, pass {option_text('select', {key: largest})} "
            "instead."
        )
    return None


def _largest(records: Records, key: str) -> tuple[str, bool]:
    """The label with the highest counts, and whether they are the sum of the others'."""
    counts = np.nan_to_num(next(records.values[name] for name in COUNTS if name in records.values))
    labels = np.array(records.keys[key], dtype=object)[records.population]
    label = str(pd.Series(counts).groupby(labels).sum().idxmax())
    cells = _without_key(records, key).cells()
    excess = np.bincount(cells, np.where(labels == label, counts, -counts))
    return label, bool(np.abs(excess).sum() < 0.02 * counts[labels == label].sum())


def _added_up(records: Records, key: str, ledger: Ledger, *, shares_exposure: bool) -> Records:
    """The sums over ``key``, where a gap stays a gap. What cannot be added is left out."""
    check_unique(records, records.cells())
    whole = _without_key(records, key)
    cells = whole.cells()
    # Causes compete for the same people: their rates add up, and their exposures do not.
    added = ("deaths", "mx") if shares_exposure else COUNTS
    values: dict[str, Any] = {}
    for name, parts in records.values.items():
        if name in added:
            values[name] = np.bincount(cells, parts)
        elif name == "exposure":
            values[name] = pd.Series(parts).groupby(cells).max().to_numpy()
        else:
            reason = Reason(f"{name} cannot be added up over {key}")
            replace(records, values={name: parts}).without(True, reason, ledger)
    if values and key != TRIANGLE:
        _check_parts(records, key, cells, expects_all="exposure" in values and not shares_exposure)
    elif "exposure" in values and _repeats_exposure(records, key):
        warn(
            f"{records.origin}: both Lexis triangles have the same exposure, and they were added "
            "up. If each gives the whole year's, it is now counted twice: keep it in a file of "
            "its own, with one row for each age."
        )
    return whole.holding(values, ~pd.Index(cells).duplicated())


def _check_parts(records: Records, key: str, cells: Ints, *, expects_all: bool) -> None:
    """Refuse parts in different age groups, and warn of ages that some parts lack."""
    curves, parts = _without_key(records, key).curves(), np.bincount(cells)[cells]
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
            f"of {key} lack. {len(np.unique(cells[is_short]))} sums are of only some labels."
        )


def _without_key(records: Records, key: str) -> Records:
    """The same records, with one population for those that differ only in ``key``."""
    keys = {name: labels for name, labels in records.keys.items() if name != key}
    groups = list(zip(records.names, *keys.values(), strict=True))
    first = {group: position for position, group in reversed(list(enumerate(groups)))}
    merged = np.array([first[group] for group in groups])
    return replace(records, keys=keys, population=merged[records.population])


def _is_cause(parts: list[Records], key: str) -> bool:
    """Whether a key divides the deaths and not the people: by its name, or by its exposures."""
    if (role := role_of(key)) not in (None, "ignored"):
        return role == "cause"
    exposed = [records for records in parts if "exposure" in records.values]
    return bool(exposed) and all(key not in r.keys or _repeats_exposure(r, key) for r in exposed)


def _repeats_exposure(records: Records, key: str) -> bool:
    cells = _without_key(records, key).cells()
    return bool(pd.Series(records.values["exposure"]).groupby(cells).nunique().max() <= 1)


def _covers_all_diseases(label: str) -> bool:
    """Whether a label's codes are those of all causes, as ``A00-Y89`` are."""
    everything = _codes("A00-R99, V01-Y09")
    return _codes(label) & everything == everything


def _nested_causes(labels: Iterable[str]) -> list[str]:
    """The labels whose codes all lie within wider ones', as ``C50`` does in ``C00-D48``."""
    codes = {label: bits for label in labels if (bits := _codes(label))}
    nested, counted = [], 0
    for label in sorted(codes, key=lambda label: -codes[label].bit_count()):
        if not codes[label] & ~counted:
            nested.append(label)
        counted |= codes[label]
    return nested


def _codes(label: str) -> int:
    """A bit for each code of four characters. "Other (C00-C97)" has not all that it names."""
    if _RESIDUAL.search(fold(label)):
        return 0
    bits = 0
    for match in _RANGE.finditer(label[:200]):
        first, last = match.groups()[:3], match.groups()[3:] if match[4] else match.groups()[:3]
        # Among words, a letter alone is no chapter: "Hepatitis B".
        if first[1] or _ONLY_CODES.fullmatch(label[:50]):
            start, end = _position(first, "0"), _position(last, "9")
            bits |= (1 << max(end - start + 1, 0)) - 1 << start
    return bits


def _position(code: tuple[str | None, ...], filler: str) -> int:
    letter, *digits = (part or "" for part in code)
    return 1000 * (ord(letter) - ord("A")) + int("".join(digits).ljust(3, filler))
