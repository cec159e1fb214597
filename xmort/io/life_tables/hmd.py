"""The text files of the Human Mortality Database (HMD)."""

import csv
import io
import re

import numpy as np
import pandas as pd

from xmort.core.labels import SEXES
from xmort.errors import ReadError
from xmort.io.life_tables.hmd_files import TITLE, name_in, populations_of, sex_of
from xmort.io.life_tables.options import Settings
from xmort.io.life_tables.records import UNKNOWN, Origin, Records, combined
from xmort.io.vocabulary.labels import parse_age, parse_period, widths_of
from xmort.io.vocabulary.words import QUANTITIES, basis_in, quantity_in, sex_in, sex_named
from xmort.kernels.arrays import Ints

_HEADER = re.compile(rb"^ *(?:PopName +)?Year +Age +[A-Za-z ]+(?=\r?\n)", re.MULTILINE)
_LABEL_BYTES = 16


def read_hmd(origin: Origin, data: bytes, settings: Settings) -> list[Records] | None:
    """Read a file that is as HMD publishes it, quickly. Anything else gives None.

    The general reader gives the same result more slowly, and names any cell that is wrong.
    """
    header = _HEADER.search(data[:1000])
    if not header or settings.roles or settings.headings or settings.decimal:
        return None
    headings = header[0].decode().split()
    labels = headings[: headings.index("Age") + 1]
    columns = headings[len(labels) :]
    title = data[: header.start()].decode("utf-8", "replace").strip()
    by_sex = all(heading in ("Female", "Male", "Total") for heading in columns)
    known = by_sex or all(heading in QUANTITIES for heading in columns)
    if not known or len(set(headings)) < len(headings) or not TITLE.match(title) or "\n" in title:
        return None
    rows = _parsed(data[header.end() :], labels, columns)
    if rows is None:
        return None
    found = {name: _distinct(rows[name]) for name in labels}
    (years, year_codes), (age_labels, age_codes) = found["Year"], found["Age"]
    periods, ages = list(map(parse_period, years)), list(filter(None, map(parse_age, age_labels)))
    is_cut = any(len(name) == _LABEL_BYTES for names, _ in found.values() for name in names)
    if None in periods or len(ages) < len(age_labels) or is_cut:
        return None

    width = np.array(widths_of(ages))[age_codes]
    *_, earlier, before, last = (
        len(line.rstrip()) for line in (b"\n\n" + data[-1000:]).split(b"\n")
    )
    if 0 < last < before == earlier or (len(periods) == 1 and not np.isinf(width[-1])):
        raise ReadError(f"{origin} is truncated: it stops before the end of the open age group.")
    year, span = np.array(periods, dtype=np.int64).T[:, year_codes]
    name, aliases = populations_of(origin.file, title)
    count = len(year)
    names, population = found.get("PopName", ([name], np.zeros(count, dtype=np.int64)))

    def records(sex: str | None, values: dict[str, str]) -> Records:
        return Records(
            origin,
            {quantity: rows[column] for quantity, column in values.items()},
            names=names,
            population=population,
            sex=np.full(count, SEXES.index(sex) if sex else UNKNOWN),
            year=year,
            span=span,
            age=np.array([age.start for age in ages])[age_codes],
            width=width,
            row=np.arange(count) + data.count(b"\n", 0, header.end()) + 1,
            column=np.full(count, -1),
            is_cohort=basis_in(title) == "cohort",
            aliases={} if "PopName" in found else aliases,
        )

    if not by_sex:
        subject = title.partition("\t")[0]
        sex = sex_in(subject) or sex_named(subject.rpartition(",")[2]) or sex_of(origin.file)
        return [records(sex, dict(zip(columns, columns, strict=True)))]
    quantity = quantity_in(title[len(name_in(title)) :])
    return [records(sex_named(sex), {quantity: sex}) for sex in columns] if quantity else None


def _parsed(body: bytes, labels: list[str], columns: list[str]) -> dict[str, np.ndarray] | None:
    """The columns, if each row has all its cells and every value is a number."""
    # Labels are parsed faster as bytes of a fixed length than as text or as categories.
    dtypes = dict.fromkeys(labels, f"S{_LABEL_BYTES}") | dict.fromkeys(columns, "f8")
    if b"\0" in body or not body.isascii():
        return None
    try:
        frame = pd.read_csv(
            io.BytesIO(body),
            sep=r"\s+",
            header=None,
            dtype=dict(enumerate(dtypes.values())),
            na_values=["."],
            keep_default_na=False,
            quoting=csv.QUOTE_NONE,
            low_memory=False,
        )
    except ValueError:
        return None
    if frame.shape[1] != len(dtypes):
        return None
    found = {name: np.asarray(frame[i], dtype) for i, (name, dtype) in enumerate(dtypes.items())}
    # A short row is padded with missing values, so each must have its dot.
    is_whole = not np.isnan(found[columns[-1]]).any() or body.count(b" .") == sum(
        np.isnan(found[name]).sum() for name in columns
    )
    return found if is_whole else None


def _distinct(labels: np.ndarray) -> tuple[list[str], Ints]:
    """The distinct labels, and which of them each row has."""
    words = np.ascontiguousarray(labels).view(np.uint64).reshape(len(labels), -1)
    codes = combined(list(words.T))
    names = np.empty(codes.max() + 1, dtype=labels.dtype)
    names[codes] = labels
    return [name.decode() for name in names], codes
