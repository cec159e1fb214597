"""Telling apart the populations within one sheet."""

import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from xmort.io.reading.layout.labels import Values, indicator_of
from xmort.io.reading.vocabulary.words import fold
from xmort.kernels.arrays import Bools, Ints

Labels = tuple[list[str], Ints]
"""Distinct names, and which of them each value has."""

_WHOLE = "Total"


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
        _factorised(distinctive([title.rest or "" for title in values.titles]), values.group),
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
    codes = table.scan.codes[table.body, column]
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


def distinctive(names: list[str]) -> list[str]:
    """The names without the words that all of them share."""
    words = [name.split() for name in names]
    shared = set.intersection(*map(set, words))
    short = [" ".join(word for word in name if word not in shared) for name in words]
    return short if all(short) else names
