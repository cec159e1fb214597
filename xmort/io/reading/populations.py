"""Telling populations apart: within a sheet, and among sheets and files."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import PurePath

import numpy as np
import pandas as pd

from xmort.errors import DataWarning, warn
from xmort.io.reading.headings import leftover
from xmort.io.reading.labelling import Values, indicator_of
from xmort.io.reading.records import Records
from xmort.io.reading.words import fold
from xmort.kernels.arrays import Bools, Ints

Labels = tuple[list[str], Ints]
"""Distinct names, and which of them each value has."""

_WHOLE = "Total"
_NUMBERED = re.compile(r"(?:sheet|table|tab|feuille?|tabelle|hoja)?[\d\s]*", re.IGNORECASE)


def populations_in(values: Values, keys: list[np.ndarray], used: Bools) -> Labels:
    """The population of each value of a sheet.

    A column headed as the population gives it. Where values still share all their ``keys``,
    whichever other columns or headings tell them apart are added to the name.
    """
    columns = values.columns

    def by_value(column: int) -> Labels:
        names, by_line = columns.labels(column)
        if (blank := _unnamed_rows(values, column)).any():
            names, by_line = [*names, _WHOLE], np.where(blank, len(names), by_line)
        return _factorised(_respelt(names, np.bincount(by_line)), by_line[values.line])

    headed = [by_value(c) for c in columns["population"] + columns["coded population"]]
    names, codes = next((labels for labels in headed if len(labels[0]) > 1), None) or next(
        iter(headed), ([""], np.zeros(len(used), dtype=np.int64))
    )
    if len(names) == 1 and fold(names[0]) in ("total", "all", "0"):
        names = [""]
    key = _combined([codes[used], *(key[used] for key in keys)])
    if key.max(initial=-1) + 1 == len(key):
        return names, codes

    spare = [*columns["text"], *sorted(set(columns["number"]) - set(np.unique(values.column)))]
    spare += columns["unheaded year"] if columns["year"] else []
    spare = [column for column in spare if column != indicator_of(values)]
    candidates = headed + [by_value(column) for column in spare]
    for column in spare:
        if columns.is_headed_as(column, "year"):
            parted = _combined([key, by_value(column)[1][used]])
            if parted.max() > key.max() and not columns["year"]:
                columns.periods(column)  # Names the unreadable year, which is no population.
    candidates += [
        _factorised([heading.rest or "" for heading in values.headings], values.group),
        _factorised(_distinctive([title.rest or "" for title in values.titles]), values.group),
    ]
    # Row numbers tell any rows apart, but a population has rows for many ages.
    most = 2 * used.sum() / len(np.unique(keys[3][used]))
    candidates = [labels for labels in candidates if 1 < len(labels[0]) <= most]
    extended = names, codes
    while key.max() + 1 < len(key):
        trials = [_combined([key, labels[1][used]]) for labels in candidates]
        best = max(range(len(trials)), key=lambda i: trials[i].max(), default=None)
        if best is None or trials[best].max() == key.max():
            return names, codes
        clashing = np.unique(extended[1][used][np.bincount(key)[key] > 1])
        extended, key = _extended(extended, candidates.pop(best), clashing), trials[best]
    return extended


def _unnamed_rows(values: Values, column: int) -> Bools:
    """Where a column names its region on every row, a run of blanks is the whole country."""
    table = values.columns.table
    codes = table.grid.codes[table.body, column]
    repeats = np.count_nonzero((codes[1:] == codes[:-1]) & (codes[1:] > 0))
    is_dense = repeats > 0.9 * np.count_nonzero(codes)
    return (codes == 0) & is_dense & (np.count_nonzero(codes == 0) >= 10)


def _respelt(names: list[str], counts: Ints) -> list[str]:
    """Names that differ only in case, form or a final stop all take their commonest spelling."""
    keys = [unicodedata.normalize("NFKC", name).casefold().rstrip(".") for name in names]
    usual = {keys[index]: names[index] for index in np.argsort(counts, kind="stable")}
    return [unicodedata.normalize("NFC", usual[key]) for key in keys]


def _combined(keys: Sequence[np.ndarray]) -> Ints:
    """A number from 0 up for each distinct combination."""
    combined = np.zeros(len(keys[0]), dtype=np.int64)
    for key in keys:
        codes, distinct = pd.factorize(key)
        combined = combined * len(distinct) + codes
        if combined.max(initial=0) > 2**31:
            combined = pd.factorize(combined)[0]
    return pd.factorize(combined)[0]


def _factorised(names: list[str], which: Ints) -> Labels:
    codes, distinct = pd.factorize(np.array(names, dtype=object))
    return list(distinct), codes[which]


def _extended(labels: Labels, extra: Labels, clashing: Ints) -> Labels:
    """Add ``extra`` to the names of the ``clashing`` populations."""
    count = len(extra[0]) + 1
    pairs = labels[1] * count + np.where(np.isin(labels[1], clashing), extra[1] + 1, 0)
    codes, distinct = pd.factorize(pairs)
    names = []
    for pair in distinct:
        name, more = labels[0][pair // count], ["", *extra[0]][pair % count]
        names.append(f"{name} ({more})" if name and more else name or more)
    return _factorised(names, codes)


def _distinctive(names: list[str]) -> list[str]:
    """The names without the words that all of them share."""
    words = [name.split() for name in names]
    shared = set.intersection(*map(set, words))
    short = [" ".join(word for word in name if word not in shared) for name in words]
    return short if all(short) else names


_NAMERS: tuple[Callable[[Records], str], ...] = (
    lambda records: records.origin.sheet,
    lambda records: records.origin.stem,
    lambda records: PurePath(records.origin.file).parent.name,
    lambda records: re.sub(r"\S*\d\S*", "", records.title),
    lambda records: f"{records.origin.stem} {records.origin.sheet}",
)


def with_populations_named(found: list[Records]) -> list[Records]:
    """Name the populations of sheets and files that give none, if they need telling apart."""
    codes: dict[str, set[str]] = {}
    for records in found:
        for name, code in records.aliases.items():
            codes.setdefault(name, set()).add(code)
    same = {name: next(iter(options)) for name, options in codes.items() if len(options) == 1}
    found = [replace(r, names=[same.get(name, name) for name in r.names]) for r in found]

    unnamed = [records for records in found if records.names == [""]]
    if not unnamed:
        return found
    named = {name for records in found for name in records.names} - {""}
    names = [next(iter(named)) if len(named) == 1 else ""] * len(unnamed)
    others = [records for records in found if records.names != [""]]
    if len(named) <= 1 and not _clash(unnamed + others, [""] * len(found)):
        if named:
            message = f"{unnamed[0].origin} names no population, and was taken as {names[0]} too."
            warn(message, DataWarning)
    else:
        trials = [
            _distinctive([leftover(namer(records)) or namer(records) for records in unnamed])
            for namer in _NAMERS
        ]
        # "Sheet 1" and "Sheet 2" are the last resort.
        trials.sort(key=lambda trial: all(map(_NUMBERED.fullmatch, trial)))
        names = next((t for t in trials if all(t) and not _clash(unnamed, t)), names)
    renamed = [replace(r, names=[name]) for r, name in zip(unnamed, names, strict=True)]
    return others + renamed


def _clash(found: list[Records], names: list[str]) -> bool:
    """Whether two sheets or files under one name give the same quantity, sex and year."""
    owners: dict[tuple[str, str, int], object] = {}
    for records, name in zip(found, names, strict=True):
        curves = np.unique((records.year * 4 + records.sex) * 2000 + records.span).tolist()
        for quantity in records.values:
            for curve in curves:
                if owners.setdefault((name, quantity, curve), records.origin) != records.origin:
                    return True
    return False
