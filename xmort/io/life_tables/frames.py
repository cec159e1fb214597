"""A long frame of plain labels and quantities, read quickly. Any other is read as a sheet."""

import re
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from numbers import Real
from pathlib import PurePath

import numpy as np
import pandas as pd

from xmort.core.labels import SEXES
from xmort.io import limits
from xmort.io.formats.typed import Frame
from xmort.io.life_tables.headings import clues_in_name, clues_in_path, leftover
from xmort.io.life_tables.options import Settings
from xmort.io.life_tables.populations import LabelColumn, groups_of, label_column
from xmort.io.life_tables.records import UNKNOWN, Origin, Records
from xmort.io.sheets import as_text
from xmort.io.values import LARGEST
from xmort.io.vocabulary.labels import parse_age, parse_period, widths_of, year_end_in
from xmort.io.vocabulary.words import (
    COUNTS,
    EITHER_RATE,
    QUANTITIES,
    RATES,
    UNUSED,
    basis_in,
    fold,
    per_in,
    quantities_of,
    role_of,
    sex_in,
    sex_named,
    sexes_named,
    unit_in,
)
from xmort.kernels.arrays import Floats, Ints


def long_records(origin: Origin, typed: Frame, settings: Settings) -> Records | None:
    """The records, if every column is plainly a label or a quantity and every label is readable."""
    frame = typed.data
    limits.check_sheet(origin.file, *frame.shape)
    if settings.roles or settings.headings or frame.columns.nlevels > 1 or frame.empty:
        return None
    if typed.has_index:
        if not all(frame.index.names):
            return None
        frame = frame.reset_index(allow_duplicates=True)
    headings = list(map(str, frame.columns))
    values: dict[str, Floats] = {}
    labels: dict[str, list[LabelColumn]] = defaultdict(list)
    quantities, unused = quantities_of(headings), []
    for heading, quantity, (_, column) in zip(headings, quantities, frame.items(), strict=True):
        role, is_number = role_of(heading), column.dtype.kind in "iuf"
        if is_number and quantity and not role:
            if quantity in QUANTITIES and quantity not in values and _names_only_quantity(heading):
                per = per_in(heading) if quantity in RATES and not settings.scale else None
                values[quantity] = column.to_numpy(float, na_value=np.nan) / (per or 1)
            elif quantity == UNUSED or (quantity == EITHER_RATE and set(COUNTS) <= set(quantities)):
                unused.append(heading)
            else:
                return None
        elif role == "ignored":
            if is_number:
                unused.append(heading)
            elif found := _labels(heading, column):
                labels[role].append(found)
        else:
            is_value = (is_number and role in (None, "value")) or sex_named(heading)
            if is_value or not (found := _labels(heading, column)):
                return None
            labels[
                "population" if fold(heading) in ("population", "pop") else role or "text"
            ].append(found)
    # Beside survivors, "deaths" may be the life table's.
    is_plain = values and not ("deaths" in values and "lx" in values)
    if not is_plain or any((np.abs(column) > LARGEST).any() for column in values.values()):
        return None
    dates = [column.names[0] for column in labels["year"]] if len(values) == 1 else []
    if "exposure" in values and any(
        map(year_end_in, [PurePath(origin.file).name, *headings, *dates])
    ):
        return None
    if records := _labelled(origin, values, labels, settings):
        for heading in unused:
            settings.ledger.pass_over(
                f"{origin}, column {heading!r}", "not used", numbers=len(frame)
            )
    return records


def _names_only_quantity(heading: str) -> bool:
    rest = re.sub(r" per \d+$", "", heading)
    return len(rest) <= 3 or not (
        leftover(rest) or re.search(r"\d|\b[fmhw]\b", fold(rest)) or sex_in(rest)
    )


def _labels(heading: str, column: pd.Series) -> LabelColumn | None:
    """A column of labels, if it has no gaps."""
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:
        return None
    names = [
        as_text(float(label)) if isinstance(label, Real) else str(label).strip()
        for label in distinct
    ]
    return label_column(heading, names, codes) if codes.min() >= 0 and all(names) else None


def _labelled(
    origin: Origin,
    values: dict[str, Floats],
    labels: dict[str, list[LabelColumn]],
    settings: Settings,
) -> Records | None:
    count = len(next(iter(values.values())))
    named = clues_in_name(origin.sheet).over(clues_in_path(origin.file, in_folder=origin.in_folder))
    periods = labels["year"] + labels["cohort"]
    if len(labels["age"]) != 1 or len(periods) > 1 or len(labels["sex"]) > 1:
        return None
    if labels["year_end"] or labels["multiplier"]:
        return None
    texts = [name for column in labels["text"] for name in column.names[:200]]
    if (
        basis_in(PurePath(origin.file).name)
        or len(fold(labels["age"][0].heading).split()) > 2
        or any(map(_says_more, texts))
    ):
        return None

    def parsed(columns: list[LabelColumn], parse: Callable, otherwise: object) -> tuple[list, Ints]:
        return (
            (parse(columns[0].names), columns[0].codes)
            if columns
            else ([otherwise], np.zeros(count, int))
        )

    ages, age_codes = parsed(labels["age"], partial(_each, parse_age), None)
    years, year_codes = parsed(periods, partial(_each, parse_period), named.period or (UNKNOWN, 1))
    sexes, sex_codes = parsed(labels["sex"], sexes_named, named.sex or "")
    if None in ages or None in years or None in sexes or len(ages) < 2:
        return None
    year, span = np.array(years).T[:, year_codes]
    age, width = (
        np.array([age.start for age in ages])[age_codes],
        np.array(widths_of(ages), float)[age_codes],
    )
    sex = np.array([SEXES.index(sex) if sex else UNKNOWN for sex in sexes])[sex_codes]
    keys = labels["key"] + labels["cause"] + labels["triangle"]
    cells = [age, sex, year, span, np.nan_to_num(width)]
    others = labels["text"] + labels["ignored"]
    groups = groups_of(labels["population"], keys, lambda: others, cells, settings)
    return Records(
        origin,
        values,
        **groups._asdict(),
        sex=sex,
        year=year,
        span=span,
        age=age,
        width=width,
        row=np.arange(count) + 1,  # As in a spreadsheet, below the headings.
        column=np.full(count, -1),
        is_cohort=bool(labels["cohort"]),
    )


def _each(parse: Callable[[str], object], names: list[str]) -> list:
    return list(map(parse, names))


def _says_more(label: str) -> bool:
    """Whether a label under an unknown heading is more than a name: a sex, a year or a unit."""
    is_basis = len(label) < 10 and basis_in(label)
    return bool(
        is_basis or sex_named(label) or parse_period(label) or per_in(label) or unit_in(label)
    )
