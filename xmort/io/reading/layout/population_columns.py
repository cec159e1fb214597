"""The columns, headings and titles of a sheet that can name its populations and keys."""

import unicodedata

import numpy as np

from xmort.io.life_tables.options import Settings
from xmort.io.reading.layout.labels import Values, indicator_of
from xmort.io.reading.population_keys import (
    WHOLE,
    Groups,
    LabelColumn,
    distinctive,
    groups_of,
    label_column,
    triangles,
)
from xmort.io.reading.records import Records, combined
from xmort.io.sheets import TEXT
from xmort.kernels.arrays import Bools, Ints


def groups_in(
    values: Values, labels: Records, which: Ints, used: Bools, settings: Settings
) -> Groups:
    """The population and the further keys of each ``used`` value, which has these ``labels``."""
    columns, line, group = values.columns, values.line[used], values.group[used]
    cells = [labels.age, labels.sex, labels.year, labels.span, np.nan_to_num(labels.width), which]

    def by_value(column: int) -> LabelColumn:
        names, by_line = columns.labels(column)
        if (blank := _unnamed_rows(values, column)).any():
            names, by_line = [*names, WHOLE], np.where(blank, len(names), by_line)
        return label_column(
            columns.heading(column), _respelt(names, np.bincount(by_line)), by_line[line]
        )

    def others() -> list[LabelColumn]:
        spare = [*columns["text"], *sorted(set(columns["number"]) - set(np.unique(values.column)))]
        spare += columns["unheaded year"] if columns["year"] else []
        spare += [column for column in columns["ignored"] if _names_every_row(values, column)]
        spare = [column for column in spare if column != indicator_of(values)]
        for column in spare:
            if columns.is_headed_as(column, "year") and not columns["year"]:
                parted = combined([*cells, by_value(column).codes])
                if parted.max() > combined(cells).max():
                    columns.periods(column)  # Names the unreadable year, which is no population.
        return [
            *map(by_value, spare),
            label_column("", [heading.rest or "" for heading in values.headings], group),
            label_column("", distinctive([title.rest or "" for title in values.titles]), group),
        ]

    keys = list(map(by_value, columns["key"] + columns["cause"] + columns["triangle"]))
    births = columns["births"] or (
        columns["year"] and (columns["cohort"] or columns["unheaded year"])
    )
    if births and not columns["triangle"]:
        cohort = values.columns.table.scan.sheet.plain[columns.codes(births[0])][line]
        keys += triangles(cohort, labels.year, labels.age, cells)
    headed = list(map(by_value, columns["population"] + columns["coded population"]))
    return groups_of(headed, keys, others, cells, settings)


def _names_every_row(values: Values, column: int) -> bool:
    """Whether a column that is headed as an aside, such as "status", could be a key."""
    scan, body = values.columns.table.scan, values.columns.table.body
    return bool(
        (scan.kinds[body, column] == TEXT).all() and scan.starts[scan.codes[body[0], column]] < 0
    )


def _unnamed_rows(values: Values, column: int) -> Bools:
    """Where a column gives its label on every row, the rows that it leaves blank are the total."""
    table = values.columns.table
    codes = table.scan.codes[table.body, column]
    is_blank, written = codes == 0, np.count_nonzero(codes)
    repeats = np.count_nonzero((codes[1:] == codes[:-1]) & ~is_blank[1:])
    is_dense = repeats > 0.9 * written or written > 0.6 * len(codes)
    return is_blank & is_dense & (is_blank.sum() >= 10)


def _respelt(names: list[str], counts: Ints) -> list[str]:
    """Names that differ only in case, form or a final stop all take their commonest spelling."""
    keys = [unicodedata.normalize("NFKC", name).casefold().rstrip(".") for name in names]
    usual = {keys[index]: names[index] for index in np.argsort(counts, kind="stable")}
    return [unicodedata.normalize("NFC", usual[key]) for key in keys]
