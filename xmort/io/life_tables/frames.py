"""A long frame of plain labels and quantities, read quickly. Any other is read as a sheet."""

import re
from collections import defaultdict
from numbers import Real
from pathlib import PurePath

import numpy as np
import pandas as pd

from xmort.io import limits
from xmort.io.formats.typed import Frame
from xmort.io.life_tables.headings import clues_in_name, clues_in_path, leftover
from xmort.io.life_tables.options import Settings
from xmort.io.life_tables.populations import LabelColumn, cells_of, grouped, label_column
from xmort.io.life_tables.records import UNKNOWN, Origin, Records, sex_code
from xmort.io.sheets import as_text
from xmort.io.values import LARGEST
from xmort.io.vocabulary import words
from xmort.io.vocabulary.labels import Period, parse_age, parse_period, widths_of, year_end_in
from xmort.io.vocabulary.words import COUNTS, EITHER_RATE, QUANTITIES, RATES, UNUSED, fold
from xmort.kernels.arrays import Floats

Labels = dict[str, list[LabelColumn]]
"""The columns that have each role."""


def long_records(origin: Origin, typed: Frame, settings: Settings) -> Records | None:
    """The records, if every column is plainly a label or a quantity and every label is readable."""
    frame = typed.data
    limits.check_sheet(origin.file, *frame.shape)
    is_long = frame.columns.nlevels == 1 and (all(frame.index.names) or not typed.has_index)
    if settings.roles or settings.headings or frame.empty or not is_long:
        return None
    frame = frame.reset_index(allow_duplicates=True) if typed.has_index else frame
    headings = list(map(str, frame.columns))
    values: dict[str, Floats] = {}
    labels: Labels = defaultdict(list)
    quantities, unused = words.quantities_of(headings), []
    spare = (UNUSED, EITHER_RATE) if set(COUNTS) <= set(quantities) else (UNUSED,)
    for heading, quantity, (_, column) in zip(headings, quantities, frame.items(), strict=True):
        role, is_number = words.role_of(heading), column.dtype.kind in "iuf"
        if is_number and (role == "ignored" or (not role and quantity in spare)):
            unused.append(heading)
        elif is_number and role in (None, "value"):
            if role or quantity not in QUANTITIES or quantity in values or _says_who(heading):
                return None
            per = words.per_in(heading) if quantity in RATES and not settings.scale else None
            values[str(quantity)] = column.to_numpy(float, na_value=np.nan) / (per or 1)
        elif not words.sex_named(heading) and (names := _labels(heading, column)):
            is_population = fold(heading) in ("population", "pop")
            labels["population" if is_population else role or "text"].append(names)
        elif role != "ignored":
            return None
    if not _is_plain([PurePath(origin.file).name, *headings], values, labels):
        return None
    if records := _labelled(origin, values, labels, settings):
        for heading in unused:
            place = f"{origin}, column {heading!r}"
            settings.ledger.pass_over(place, "not used", numbers=len(frame))
    return records


def _says_who(heading: str) -> bool:
    """Whether a heading gives more than a quantity and its scale: a name, a year or a sex."""
    rest = re.sub(r" per \d+$", "", heading)
    is_more = leftover(rest) or re.search(r"\d|\b[fmhw]\b", fold(rest)) or words.sex_in(rest)
    return len(rest) > 3 and bool(is_more)


def _labels(heading: str, column: pd.Series) -> LabelColumn | None:
    """A column of labels, if it has no gaps."""
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:
        return None
    names = [as_text(float(n)) if isinstance(n, Real) else str(n).strip() for n in distinct]
    return label_column(heading, names, codes) if codes.min() >= 0 and all(names) else None


def _is_plain(texts: list[str], values: dict[str, Floats], labels: Labels) -> bool:
    """Whether there is nothing to interpret. ``texts`` are the file's name and the headings."""
    dates = [column.names[0] for column in labels["year"] if len(values) == 1]
    names = [name for column in labels["text"] for name in column.names[:200]]
    says_more = (words.sex_named, parse_period, words.per_in, words.unit_in)
    return bool(values and len(labels["age"]) == 1) and not (
        len(labels["year"] + labels["cohort"]) > 1
        or labels["sex"][1:] + labels["year_end"] + labels["multiplier"]
        or any(fold(c.heading) == "sexo" and len(c.names) == 1 for c in labels["sex"])
        or {"deaths", "lx"} <= set(values)  # These deaths may be the life table's.
        or any((np.abs(column) > LARGEST).any() for column in values.values())
        or ("exposure" in values and any(map(year_end_in, texts + dates)))
        or any(map(words.basis_in, [texts[0], *(name for name in names if len(name) < 10)]))
        or len(fold(labels["age"][0].heading).split()) > 2
        or any(parse(name) for name in names for parse in says_more)
    )


def _labelled(
    origin: Origin, values: dict[str, Floats], labels: Labels, settings: Settings
) -> Records | None:
    named = clues_in_name(origin.sheet).over(clues_in_path(origin.file, in_folder=origin.in_folder))
    _, age_labels, at_age = labels["age"][0]
    absent = LabelColumn("", [], np.zeros_like(at_age))
    _, year_labels, at_year = [*labels["year"], *labels["cohort"], absent][0]
    _, sex_labels, at_sex = [*labels["sex"], absent][0]
    ages = list(filter(None, map(parse_age, age_labels)))
    periods = [*map(parse_period, year_labels)] or [named.period or Period(UNKNOWN)]
    sexes = words.sexes_named(sex_labels) or [named.sex or ""]
    if len(ages) < max(len(age_labels), 2) or None in periods or None in sexes:
        return None
    year, span = np.array(periods).T[:, at_year]
    records = Records.of(
        origin,
        values,
        sex=np.array(list(map(sex_code, sexes)))[at_sex],
        year=year,
        span=span,
        age=np.array([age.start for age in ages])[at_age],
        width=np.array(widths_of(ages), float)[at_age],
        row=np.arange(len(at_age)) + 1,  # As in a spreadsheet, below the headings.
        is_cohort=bool(labels["cohort"]),
    )
    keys = labels["key"] + labels["cause"] + labels["triangle"]
    others = labels["text"] + labels["ignored"]
    return grouped(records, labels["population"], keys, lambda: others, cells_of(records), settings)
