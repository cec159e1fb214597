"""The text files of the Human Mortality Database (HMD), and what their names mean."""

import io
import re
from collections import defaultdict
from pathlib import PurePath

import numpy as np
import pandas as pd

from xmort.errors import DataWarning, ReadError, warn
from xmort.io.reading.ages import parse_age, widths_of
from xmort.io.reading.options import Request
from xmort.io.reading.quantities import QUANTITIES, quantity_in
from xmort.io.reading.records import UNKNOWN, Origin, Records
from xmort.io.reading.words import basis_in, sex_in, sex_named
from xmort.io.reading.years import parse_period
from xmort.schema.labels import SEXES, shortlist

_NAME = re.compile(
    r"(?:(?P<code>[a-z][a-z0-9_-]{1,11})\.)?"
    r"(?P<kind>(?P<sex>[fmb])lt(?:per|coh)|deaths|c?exposures|c?mx)_(?P<grid>[15]x(?:10|1|5))"
    r"(?![0-9])",
    re.IGNORECASE,
)
_POPULATION_NAME = re.compile(r"(?:(?P<code>[A-Z][A-Z0-9_]{2,11})\.)?Population5?\.txt")
_TITLE = re.compile(
    r"\W*(?:(?P<name>[^\t]+?) ?[,;] ?)?\"?(?:life tables|deaths|exposure to risk|death rates) "
    r"\((?:period |cohort )?[15]x\d+\)",
    re.IGNORECASE,
)
_HEADER = re.compile(rb"^ *(?:PopName +)?Year +Age +[A-Za-z ]+(?=\r?\n)", re.MULTILINE)
_SEXES = {"f": "female", "m": "male", "b": "total"}
_PREFERENCE = ("ltper", "counts", "mx", "ltcoh", "cmx", "cexposures")
_GRIDS = ("1x1", "5x1", "1x5", "5x5", "1x10", "5x10")


def code_of(file: str) -> str:
    """The population's code in ``JPN.fltper_1x1.txt`` or ``JPN/STATS/fltper_1x1.txt``."""
    path = PurePath(file)
    match = _NAME.match(path.name) or _POPULATION_NAME.match(path.name)
    if match and not match["code"] and path.parent.name == "STATS":
        return path.parent.parent.name
    return (match["code"] or "") if match else ""


def name_in(title: str) -> str:
    """The population in a title such as ``Japan, Life tables (period 1x1), Females``."""
    match = _TITLE.match(title[:300])
    return (match["name"] or "") if match else ""


def sex_of(file: str) -> str | None:
    """The sex in a name such as ``fltper_1x1.txt``."""
    match = _NAME.match(PurePath(file).name)
    return _SEXES[match["sex"].lower()] if match and match["sex"] else None


def populations_of(file: str, title: str) -> tuple[str, dict[str, str]]:
    """The label for a file's population, and the other name that it goes by."""
    code, name = code_of(file), name_in(title)
    return code or name, {name: code} if code and name else {}


def best_files(names: list[str], request: Request) -> list[str]:
    """HMD's downloads hold the same data in many forms. Choose one, before unpacking any.

    Period life tables come first, then deaths with exposures, then rates; and finer ages and
    years before coarser. Other collections of files are returned whole.
    """
    forms: dict[tuple[str, str], list[str]] = defaultdict(list)
    for name in names:
        if match := _NAME.match(PurePath(name).name):
            kind = match["kind"].lower()[bool(match["sex"]) :]
            kind = "counts" if kind in ("deaths", "exposures") else kind
            forms[kind, match["grid"].lower()].append(name)
    if not forms or (
        len(forms) == 1 and not any("STATS" in PurePath(name).parts for name in names)
    ):
        return _of_populations(names, request)

    def rank(form: tuple[str, str]) -> tuple[bool, bool, int, int]:
        kind, grid = form
        asked = kind == "counts" or not {"deaths", "exposure"} & set(request.quantities)
        lone_counts = kind == "counts" and len({_kind(name) for name in forms[form]}) < 2
        return not asked, lone_counts, _PREFERENCE.index(kind), _GRIDS.index(grid)

    chosen = forms[min(forms, key=rank)]
    codes = {code_of(name) for files in forms.values() for name in files} - {""}
    if (lost := codes - set(map(code_of, chosen))) and all(map(code_of, chosen)):
        warn(
            f"The files of {shortlist(sorted(lost))} were left out: none is of the kind of "
            f"{PurePath(chosen[0]).name}.",
            DataWarning,
        )
    # The same populations may come both in files of their own and pooled in one.
    return _of_populations([name for name in chosen if code_of(name)] or chosen, request)


def _kind(name: str) -> str | None:
    return quantity_in(PurePath(name).name)


def _of_populations(names: list[str], request: Request) -> list[str]:
    codes, wanted = {code_of(name) for name in names}, set(request.populations)
    return (
        [name for name in names if code_of(name) in wanted] if wanted and wanted <= codes else names
    )


def read_hmd(origin: Origin, data: bytes) -> list[Records] | None:
    """Read a file that is as HMD publishes it, quickly. Anything else gives None.

    The general reader gives the same result more slowly, and names any cell that is wrong.
    """
    header = _HEADER.search(data[:1000])
    if not header:
        return None
    headings = header[0].decode().split()
    labels = headings[: headings.index("Age") + 1]
    columns = headings[len(labels) :]
    title = data[: header.start()].decode("utf-8", "replace").strip()
    by_sex = all(heading in ("Female", "Male", "Total") for heading in columns)
    known = by_sex or all(heading in QUANTITIES for heading in columns)
    if not known or len(set(headings)) < len(headings) or not _TITLE.match(title) or "\n" in title:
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
