"""Telling apart the populations within one table, and its further keys, such as race."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from xmort.core.labels import RESULT_DIMS
from xmort.errors import warn
from xmort.io.life_tables.columns import Columns
from xmort.io.life_tables.headings import Clues
from xmort.io.life_tables.labelling import periods_in
from xmort.io.life_tables.naming import distinctive, subject_of
from xmort.io.life_tables.options import Settings
from xmort.io.life_tables.records import Records, combined, distinct, splits
from xmort.io.life_tables.value_cells import Values
from xmort.io.options import option_text
from xmort.io.sheets import TEXT
from xmort.io.vocabulary.labels import parse_period
from xmort.io.vocabulary.words import QUANTITIES, fold, is_total, role_of, words_for
from xmort.kernels.arrays import Bools, Floats, Ints

WHOLE = "Total"
TRIANGLE = "triangle"
"""The key that tells apart the two cohorts who die at one age in one year."""
_MOST_LABELS = 10
_HALF = re.compile(words_for("lexis_half"))
_RESERVED = {*RESULT_DIMS, *QUANTITIES, "population", "sex", "year", "age", "status", "point"}
_RESERVED -= {"path", "model", "origin"}


class LabelColumn(NamedTuple):
    """A label for each value: the distinct names, and which of them each value has."""

    heading: str
    names: list[str]
    codes: Ints


def label_column(heading: str, names: Sequence[str], which: Ints) -> LabelColumn:
    """A column in which equal names have equal codes."""
    codes, unique = pd.factorize(np.array(names, dtype=object))
    return LabelColumn(heading, list(unique), codes[which])


def key_name(heading: str) -> str:
    """The dimension for a heading: ``ICD Sub-Chapter`` gives ``icd_sub_chapter``."""
    name = TRIANGLE if role_of(heading) == TRIANGLE else "_".join(fold(heading).split())
    return f"{name}_key" if name in _RESERVED else name


def with_groups(
    labels: Records, values: Values, quantity: Ints, used: Bools, settings: Settings
) -> Records:
    """The ``labels`` of a sheet's ``used`` values, with their populations and further keys."""
    columns, line, group = values.columns, values.line[used], values.group[used]
    cells = [*cells_of(labels), quantity]

    def by_value(column: int) -> LabelColumn:
        names, by_line = _names_in(columns, column)
        return label_column(columns.heading(column), names, by_line[line])

    def others() -> list[LabelColumn]:
        spare = [*columns["text"], *sorted(set(columns["number"]) - set(values.used_columns))]
        spare += columns["unheaded year"] if columns["year"] else []
        spare += [column for column in columns["ignored"] if _names_every_row(columns, column)]
        spare = [column for column in spare if column != values.indicator]
        for column in [] if columns["year"] else spare:
            is_headed = role_of(columns.heading(column)) == "year"
            if is_headed and splits(combined(cells), by_value(column).codes):
                periods_in(columns, column)  # Names the unreadable year, which is no population.
        return [
            *map(by_value, spare),
            label_column("", _names_in_headings(values.headings), group),
            label_column("", distinctive([title.rest or "" for title in values.titles]), group),
        ]

    keys = list(map(by_value, columns["key"] + columns["cause"] + columns["triangle"]))
    beside_year = (columns["cohort"] or columns["unheaded year"]) if columns["year"] else []
    if (births := columns["births"] or beside_year) and not columns["triangle"]:
        cohort = columns.table.sheet.plain[columns.codes(births[0])][line]
        keys += _triangles(labels.year - labels.age - cohort, cells)
    populations = list(map(by_value, columns["population"] + columns["coded population"]))
    return grouped(labels, populations, keys, others, cells, settings)


def cells_of(records: Records) -> list[np.ndarray]:
    """The labels that no two values of one population and quantity may share, with age first."""
    return [records.age, records.sex, records.year, records.span, np.nan_to_num(records.width)]


def _names_in(columns: Columns, column: int) -> tuple[list[str], Ints]:
    """A column's names, each in its commonest spelling, and which of them each line has."""
    names, by_line = columns.labels(column)
    codes = columns.table.scan.codes[columns.table.body, column]
    is_blank, written = codes == 0, np.count_nonzero(codes)
    repeats = np.count_nonzero((codes[1:] == codes[:-1]) & ~is_blank[1:])
    # Where a column gives its label on every row, the rows that it leaves blank are the total.
    if is_blank.sum() >= 10 and (repeats > 0.9 * written or written > 0.6 * len(codes)):
        names, by_line = [*names, WHOLE], np.where(is_blank, len(names), by_line)
    bare = [unicodedata.normalize("NFKC", name).casefold().rstrip(".") for name in names]
    usual = {bare[index]: names[index] for index in np.argsort(np.bincount(by_line), kind="stable")}
    return [unicodedata.normalize("NFC", usual[name]) for name in bare], by_line


def _names_in_headings(headings: list[Clues]) -> list[str]:
    """Each heading's spare words, less those that go with its quantity, as "Number of" does."""
    spare: dict[str | None, list[set[str]]] = {}
    for heading in headings:
        spare.setdefault(heading.quantity, []).append(set((heading.rest or "").split()))
    shared = {quantity: set.intersection(*words) for quantity, words in spare.items()}
    of_all = set.intersection(*shared.values())
    return [
        " ".join(word for word in (h.rest or "").split() if word not in shared[h.quantity] - of_all)
        for h in headings
    ]


def _names_every_row(columns: Columns, column: int) -> bool:
    """Whether a column that is headed as an aside, such as "status", could be a key."""
    scan, body = columns.table.scan, columns.table.body
    is_worded = (scan.kinds[body, column] == TEXT).all()
    return bool(is_worded and scan.starts[scan.codes[body[0], column]] < 0)


def grouped(
    records: Records,
    populations: list[LabelColumn],
    keys: list[LabelColumn],
    others: Callable[[], list[LabelColumn]],
    cells: list[np.ndarray],
    settings: Settings,
) -> Records:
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
    names = _main_column(populations, others, settings.populations)
    names = names or LabelColumn("", [""], np.zeros_like(cells[0], int))
    further: list[LabelColumn] = []
    for column in keys:
        is_split = splits(combined([c.codes for c in (names, *further)]), column.codes)
        if is_split or key_name(column.heading) in map(key_name, settings.select):
            further.append(column)
    cell = combined([*(column.codes for column in (names, *further)), *cells])
    for column, clashing in _telling_apart(cell, cells[0], lambda: populations + others()):
        if _is_triangle(column):
            further.append(column._replace(heading=TRIANGLE))
        elif _is_key(column, names):
            further.append(column)
        else:
            names = _extended(names, column, names.codes[clashing])
    if not further:
        return replace(records, names=names.names, population=names.codes)
    codes = combined([column.codes for column in (names, *further)])
    firsts = np.unique(codes, return_index=True)[1]
    main, *labels = ([c.names[code] for code in c.codes[firsts]] for c in (names, *further))
    by_key = {key_name(c.heading): of_key for c, of_key in zip(further, labels, strict=True)}
    return replace(records, names=main, keys=by_key, population=codes)


def _telling_apart(
    cell: Ints, ages: Ints, others: Callable[[], list[LabelColumn]]
) -> Iterator[tuple[LabelColumn, Bools]]:
    """The columns that part values which share a cell, the best first, each with those values."""
    if _count(cell) == len(cell):
        return
    # Row numbers tell any rows apart, but a population has rows for many ages.
    most = 2 * len(cell) / len(distinct(ages))
    spare = [column for column in others() if 1 < len(column.names) <= most]
    while spare and _count(cell) < len(cell):
        trials = [combined([cell, column.codes]) for column in spare]
        ranks = [
            (trial.max(), role_of(column.heading) != "ignored", -len(column.names))
            for trial, column in zip(trials, spare, strict=True)
        ]
        best = ranks.index(max(ranks))
        if trials[best].max() == cell.max():
            return
        yield spare.pop(best), np.bincount(cell)[cell] > 1
        cell = trials[best]


def _triangles(lag: Floats, cells: list[np.ndarray]) -> list[LabelColumn]:
    """Each value's Lexis triangle, from its year less its age and its year of birth."""
    is_upper = (lag == 1).astype(np.int64)
    is_split = np.isin(lag, (0, 1)).mean() > 0.5 and splits(combined(cells), is_upper)
    return [LabelColumn(TRIANGLE, ["lower", "upper"], is_upper)] if is_split else []


def _count(codes: Ints) -> int:
    return int(codes.max(initial=-1)) + 1


def _main_column(
    columns: list[LabelColumn], others: Callable[[], list[LabelColumn]], wanted: list[str]
) -> LabelColumn | None:
    """The column that has the populations asked for; or else the first that has several."""
    names = max(columns, key=lambda c: (_has_any(c, wanted), len(c.names) > 1), default=None)
    if names and wanted and not _has_any(names, wanted):
        # They may be asked for by a code that stands beside their names.
        names = next((column for column in others() if _has_any(column, wanted)), names)
    is_whole = names and len(names.names) == 1 and fold(names.names[0]) in ("total", "all", "0")
    return None if is_whole else names


def _has_any(column: LabelColumn, wanted: list[str]) -> bool:
    return bool(wanted) and not set(map(fold, wanted)).isdisjoint(map(fold, column.names))


def _is_triangle(column: LabelColumn) -> bool:
    """Whether a column says "lower" or "upper", or flags one of the two."""
    words = [column.heading] if set(column.names) == {"0", "1"} else column.names
    return len(column.names) == 2 and all(_HALF.fullmatch(fold(word)) for word in words)


def _is_key(column: LabelColumn, populations: LabelColumn) -> bool:
    """Whether a column's labels recur between populations, or are years with a total: no places."""
    is_named = key_name(column.heading).isidentifier() and role_of(column.heading) != "population"
    recurs = _count(combined([populations.codes, column.codes])) >= 1.5 * len(column.names)
    are_years = 2 * sum(bool(parse_period(name)) for name in column.names) >= len(column.names)
    return is_named and (recurs or (are_years and any(map(is_total, column.names))))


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


def warn_if_rows_joined(values: Values, records: Records, used: Bools) -> None:
    """Warn if the ``records`` of the ``used`` values join years with different titles or labels."""
    subjects = [subject_of(title.rest or "") for title in values.titles]
    population = np.full(len(subjects), -1)
    population[values.group[used]] = records.population
    firsts: dict[object, str] = {}
    for subject, *kind in zip(subjects, population, values.nearest("quantity"), strict=True):
        first = firsts.setdefault(tuple(kind), subject) if subject and kind[0] >= 0 else subject
        if first != subject:
            warn(
                f"{records.origin}: the tables headed {first!r} and {subject!r} were taken as one "
                "population. If they are not, put each in a sheet or a file of its own."
            )
            return
    for column in (c for c in values.columns["text"] if c != values.indicator):
        labels, by_line = values.columns.labels(column)
        if len(labels) <= _MOST_LABELS and len(set(map(subject_of, labels)) - {""}) > 1:
            codes, series = by_line[values.line[used]], combined([records.population, records.sex])
            if splits(series, codes) and not splits(records.curves(), codes):
                option = option_text("select", {values.columns.heading(column): labels[0]})
                warn(
                    f"{records.origin}: the rows of {labels[0]!r} and {labels[1]!r} were taken as "
                    f"years of one population. If they are not, pass {option}."
                )
                return
