"""The text files of the Human Mortality Database (HMD)."""

import io
import re

import numpy as np
import pandas as pd

from xmort.errors import ReadError
from xmort.io.reading.options import Settings
from xmort.io.reading.records import UNKNOWN, Origin, Records
from xmort.io.reading.vocabulary.ages import parse_age, widths_of
from xmort.io.reading.vocabulary.hmd_names import TITLE, name_in, populations_of, sex_of
from xmort.io.reading.vocabulary.quantities import QUANTITIES, quantity_in
from xmort.io.reading.vocabulary.words import basis_in, sex_in, sex_named
from xmort.io.reading.vocabulary.years import parse_period
from xmort.schema.labels import SEXES

_HEADER = re.compile(rb"^ *(?:PopName +)?Year +Age +[A-Za-z ]+(?=\r?\n)", re.MULTILINE)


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
    frame = _parsed(data[header.end() :], labels, columns)
    if frame is None:
        return None
    periods = [parse_period(str(label)) for label in frame["Year"].cat.categories]
    ages = [age for label in frame["Age"].cat.categories if (age := parse_age(str(label)))]
    if None in periods or len(ages) < len(frame["Age"].cat.categories):
        return None

    age_codes = frame["Age"].cat.codes.to_numpy()
    width = np.array(widths_of(ages))[age_codes]
    *_, earlier, before, last = (
        len(line.rstrip()) for line in (b"\n\n" + data[-1000:]).split(b"\n")
    )
    if 0 < last < before == earlier or (len(periods) == 1 and not np.isinf(width[-1])):
        raise ReadError(f"{origin} is truncated: it stops before the end of the open age group.")
    year, span = np.array(periods, dtype=np.int64).T[:, frame["Year"].cat.codes.to_numpy()]
    name, aliases = populations_of(origin.file, title)
    pooled = frame["PopName"].cat if "PopName" in labels else None
    count = len(frame)

    def records(sex: str | None, values: dict[str, str]) -> Records:
        return Records(
            origin,
            {quantity: frame[column].to_numpy() for quantity, column in values.items()},
            names=list(map(str, pooled.categories)) if pooled else [name],
            population=pooled.codes.to_numpy() if pooled else np.zeros(count, dtype=np.int64),
            sex=np.full(count, SEXES.index(sex) if sex else UNKNOWN),
            year=year,
            span=span,
            age=np.array([age.start for age in ages])[age_codes],
            width=width,
            row=np.arange(count) + data.count(b"\n", 0, header.end()) + 1,
            column=np.full(count, -1),
            is_cohort=basis_in(title) == "cohort",
            aliases={} if pooled else aliases,
        )

    if not by_sex:
        subject = title.partition("\t")[0]
        sex = sex_in(subject) or sex_named(subject.rpartition(",")[2]) or sex_of(origin.file)
        return [records(sex, dict(zip(columns, columns, strict=True)))]
    quantity = quantity_in(title[len(name_in(title)) :])
    return [records(sex_named(sex), {quantity: sex}) for sex in columns] if quantity else None


def _parsed(body: bytes, labels: list[str], columns: list[str]) -> pd.DataFrame | None:
    try:
        frame = pd.read_csv(
            io.BytesIO(body),
            sep=r"\s+",
            header=None,
            dtype={
                i: "category" if i < len(labels) else float for i in range(len(labels + columns))
            },
            na_values=["."],
            keep_default_na=False,
            quoting=3,
        )
    except ValueError:
        return None
    if frame.shape[1] != len(labels + columns) or b"\0" in body:
        return None
    frame.columns = labels + columns
    # A short row is padded with missing values, so each must have its dot.
    last = frame[columns[-1]].to_numpy()
    if np.isnan(last).any() and frame.isna().to_numpy().sum() != body.count(b" ."):
        return None
    return frame
