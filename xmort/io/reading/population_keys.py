"""Telling apart the populations within one table, and its further keys, such as race."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from xmort.core.labels import RESULT_DIMS
from xmort.io.life_tables.options import Settings
from xmort.io.reading.records import combined
from xmort.io.reading.vocabulary.quantities import QUANTITIES
from xmort.io.reading.vocabulary.words import fold, role_of, words_for
from xmort.kernels.arrays import Floats, Ints

WHOLE = "Total"
TRIANGLE = "triangle"
"""The key that tells apart the two cohorts who die at one age in one year."""
_HALF = re.compile(words_for("lexis_half"))
_RESERVED = {*RESULT_DIMS, *QUANTITIES, "population", "sex", "year", "age", "status", "point"}
_RESERVED -= {"path", "model", "origin"}


class LabelColumn(NamedTuple):
    """A label for each value: the distinct names, and which of them each value has."""

    heading: str
    names: list[str]
    codes: Ints


class Groups(NamedTuple):
    """The fields of ``Records`` that give each value's population and further keys."""

    names: list[str]
    keys: dict[str, list[str]]
    population: Ints


def label_column(heading: str, names: Sequence[str], which: Ints) -> LabelColumn:
    """A column in which equal names have equal codes."""
    codes, distinct = pd.factorize(np.array(names, dtype=object))
    return LabelColumn(heading, list(distinct), codes[which])


def key_name(heading: str) -> str:
    """The dimension for a heading: ``ICD Sub-Chapter`` gives ``icd_sub_chapter``."""
    name = TRIANGLE if role_of(heading) == TRIANGLE else "_".join(fold(heading).split())
    return f"{name}_key" if name in _RESERVED else name


def groups_of(
    populations: list[LabelColumn],
    keys: list[LabelColumn],
    others: Callable[[], list[LabelColumn]],
    cells: list[np.ndarray],
    settings: Settings,
) -> Groups:
    """Group the values of a table.

    ``populations`` and ``keys`` are the columns that are headed as such. Where values still share
    all their ``cells`` (sex, year, age and so on, with age first), the ``others`` that tell them
    apart are added: as a key if they cut across the populations, or else to their names. Any
    column that ``select=`` or ``sum_over=`` names is a key.
    """
    if asked := set(map(key_name, [*settings.select, *settings.sum_over])):
        keys = keys + [c for c in populations + others() if key_name(c.heading) in asked]
        keys = list({key_name(column.heading): column for column in keys}.values())
        populations = [c for c in populations if key_name(c.heading) not in asked]
    unnamed = LabelColumn("", [""], np.zeros_like(cells[0], int))
    names = _main_column(populations, settings.populations) or unnamed
    if populations and settings.populations and not _has_any(names, settings.populations):
        # They may be asked for by a code that stands beside their names.
        names = next((c for c in others() if _has_any(c, settings.populations)), names)
    if len(names.names) == 1 and fold(names.names[0]) in ("total", "all", "0"):
        names = names._replace(names=[""])
    further: list[LabelColumn] = []
    for column in keys:
        groups = combined([names.codes, *(key.codes for key in further)])
        is_split = _count(combined([groups, column.codes])) > _count(groups)
        if is_split or key_name(column.heading) in map(key_name, settings.select):
            further.append(column)
    key = combined([names.codes, *(column.codes for column in further), *cells])
    if _count(key) < len(key):
        # Row numbers tell any rows apart, but a population has rows for many ages.
        most = 2 * len(key) / len(np.unique(cells[0]))
        spare = [column for column in populations + others() if 1 < len(column.names) <= most]
        while spare and _count(key) < len(key):
            trials = [combined([key, column.codes]) for column in spare]
            ranks = [
                (trial.max(), role_of(column.heading) != "ignored", -len(column.names))
                for trial, column in zip(trials, spare, strict=True)
            ]
            best = ranks.index(max(ranks))
            if trials[best].max() == key.max():
                break
            if _is_triangle(column := spare.pop(best)):
                further.append(column._replace(heading=TRIANGLE))
            elif _is_key(column, names):
                further.append(column)
            else:
                names = _extended(names, column, names.codes[np.bincount(key)[key] > 1])
            key = trials[best]
    if not further:
        return Groups(names.names, {}, names.codes)
    codes = combined([names.codes, *(column.codes for column in further)])
    firsts = np.unique(codes, return_index=True)[1]
    labels = [[column.names[code] for code in column.codes[firsts]] for column in (names, *further)]
    dims = [key_name(column.heading) for column in further]
    return Groups(labels[0], dict(zip(dims, labels[1:], strict=True)), codes)


def triangles(cohort: Floats, year: Ints, age: Ints, cells: list[np.ndarray]) -> list[LabelColumn]:
    """The Lexis triangle of each value, if its year of birth tells equal ``cells`` apart."""
    is_upper = (cohort == year - age - 1).astype(np.int64)
    key = combined(cells)
    is_birth_year = np.isin(year - age - cohort, (0, 1)).mean() > 0.5
    is_split = is_birth_year and _count(combined([key, is_upper])) > _count(key)
    return [LabelColumn(TRIANGLE, ["lower", "upper"], is_upper)] if is_split else []


def distinctive(names: list[str]) -> list[str]:
    """The names without the words that all of them share, as far as that leaves each a word."""
    words = [name.split() for name in names]
    shared = set.intersection(*map(set, words))
    short = [" ".join(word for word in name if word not in shared) for name in words]
    if all(short) or len(set(names)) == 1:
        return short if all(short) else names
    # "Australia" beside "South Australia": cut what all start and end with, but keep a word.
    for end in (0, -1):
        while all(len(name) > 1 for name in words) and len({name[end] for name in words}) == 1:
            for name in words:
                name.pop(end)
    return [" ".join(name) for name in words]


def _count(codes: Ints) -> int:
    return int(codes.max(initial=-1)) + 1


def _main_column(columns: list[LabelColumn], wanted: list[str]) -> LabelColumn | None:
    """The column that has the populations asked for; or else the first that has several."""
    return max(columns, key=lambda c: (_has_any(c, wanted), len(c.names) > 1), default=None)


def _has_any(column: LabelColumn, wanted: list[str]) -> bool:
    return bool(wanted) and not set(map(fold, wanted)).isdisjoint(map(fold, column.names))


def _is_triangle(column: LabelColumn) -> bool:
    """Whether a column says "lower" or "upper", or flags one of the two."""
    words = [column.heading] if set(column.names) == {"0", "1"} else column.names
    return len(column.names) == 2 and all(_HALF.fullmatch(fold(word)) for word in words)


def _is_key(column: LabelColumn, populations: LabelColumn) -> bool:
    """Whether a column's labels recur from one population to the next, as districts' do not."""
    is_named = key_name(column.heading).isidentifier() and role_of(column.heading) != "population"
    return is_named and _count(combined([populations.codes, column.codes])) >= 1.5 * len(
        column.names
    )


def _extended(labels: LabelColumn, extra: LabelColumn, clashing: Ints) -> LabelColumn:
    """Add ``extra`` to the names of the ``clashing`` populations."""
    suffixes = ["", *extra.names]
    suffix = np.where(np.isin(labels.codes, clashing), extra.codes + 1, 0)
    codes, pairs = pd.factorize(labels.codes * len(suffixes) + suffix)
    names = []
    for pair in pairs:
        name, more = labels.names[pair // len(suffixes)], suffixes[pair % len(suffixes)]
        names.append(f"{name} ({more})" if name and more else name or more)
    return label_column(labels.heading, names, codes)
