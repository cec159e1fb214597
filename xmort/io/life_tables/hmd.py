"""The Human Mortality Database (HMD): its text files, their names, and which of them to read."""

import csv
import io
import re
from collections import defaultdict
from functools import partial
from pathlib import PurePath

import numpy as np
import pandas as pd

from xmort.core.labels import shortlist
from xmort.errors import ReadError, warn
from xmort.io.life_tables.options import Settings
from xmort.io.life_tables.records import Origin, Records, combined, sex_code
from xmort.io.vocabulary.labels import parse_age, parse_period, widths_of
from xmort.io.vocabulary.words import COUNTS, QUANTITIES, basis_in, quantity_in, sex_in, sex_named
from xmort.kernels.arrays import Ints

_HEADER = re.compile(rb"^ *(?:PopName +)?Year +Age +[A-Za-z ]+(?=\r?\n)", re.MULTILINE)
_LABEL_BYTES = 16
FILE_NAME = re.compile(
    r"(?:(?P<code>[a-z][a-z0-9_-]{1,11}(?=\.)|(?-i:[A-Z][A-Z0-9_]{1,11}))[._])?"
    r"(?P<kind>(?P<sex>[fmb])lt(?:per|coh)|deaths|c?exposures|c?mx)_(?P<grid>[15]x(?:10|1|5))"
    r"(?![0-9])",
    re.IGNORECASE,
)
_POPULATION_NAME = re.compile(r"(?:(?P<code>[A-Z][A-Z0-9_]{2,11})\.)?Population5?\.txt")
TITLE = re.compile(
    r"\W*(?:(?P<name>[^\t]+?) ?[,;] ?)?\"?(?:life ?tables|deaths|exposure to risk|death rates) "
    r"\((?:period |cohort )?[15]x\d+\)",
    re.IGNORECASE,
)
_SEXES = {"f": "female", "m": "male", "b": "total"}
_PREFERENCE = ("ltper", "counts", "mx", "ltcoh", "cmx", "cexposures")
_GRIDS = ("1x1", "5x1", "1x5", "5x5", "1x10", "5x10")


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
    ending = (b"\n\n" + data[-1000:]).split(b"\n")[-3:]
    earlier, before, last = (len(line.rstrip()) for line in ending)
    if 0 < last < before == earlier or (len(periods) == 1 and not np.isinf(width[-1])):
        raise ReadError(f"{origin} is truncated: it stops before the end of the open age group.")
    year, span = np.array(periods, dtype=np.int64).T[:, year_codes]
    name, aliases = populations_of(origin.file, title)
    names, population = found.get("PopName", ([name], 0))
    records = partial(
        Records.of,
        origin,
        names=names,
        population=population,
        year=year,
        span=span,
        age=np.array([age.start for age in ages])[age_codes],
        width=width,
        row=np.arange(len(year)) + data.count(b"\n", 0, header.end()) + 1,
        is_cohort=basis_in(title) == "cohort",
        aliases={} if "PopName" in found else aliases,
    )
    if not by_sex:
        subject = title.partition("\t")[0]
        sex = sex_in(subject) or sex_named(subject.rpartition(",")[2]) or sex_of(origin.file)
        return [records({name: rows[name] for name in columns}, sex=sex_code(sex))]
    if not (quantity := quantity_in(title[len(name_in(title)) :])):
        return None
    return [records({quantity: rows[sex]}, sex=sex_code(sex.lower())) for sex in columns]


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
    gaps = (np.isnan(found[name]).sum() for name in columns)
    is_whole = not np.isnan(found[columns[-1]]).any() or body.count(b" .") == sum(gaps)
    return found if is_whole else None


def _distinct(labels: np.ndarray) -> tuple[list[str], Ints]:
    """The distinct labels, and which of them each row has."""
    words = np.ascontiguousarray(labels).view(np.uint64).reshape(len(labels), -1)
    codes = combined(list(words.T))
    names = np.empty(codes.max() + 1, dtype=labels.dtype)
    names[codes] = labels
    return [name.decode() for name in names], codes


def code_of(file: str) -> str:
    """The population's code in ``JPN.fltper_1x1.txt`` or ``JPN/STATS/fltper_1x1.txt``."""
    path = PurePath(file)
    match = FILE_NAME.match(path.name) or _POPULATION_NAME.match(path.name)
    if match and not match["code"] and path.parent.name == "STATS":
        return path.parent.parent.name
    return (match["code"] or "") if match else ""


def name_in(title: str) -> str:
    """The population in a title such as ``Japan, Life tables (period 1x1), Females``."""
    match = TITLE.match(title[:300])
    return (match["name"] or "") if match else ""


def sex_of(file: str) -> str | None:
    """The sex in a name such as ``fltper_1x1.txt``."""
    match = FILE_NAME.match(PurePath(file).name)
    return _SEXES[match["sex"].lower()] if match and match["sex"] else None


def populations_of(file: str, title: str) -> tuple[str, dict[str, str]]:
    """The label for a file's population, and the other name that it goes by."""
    code = code_of(file)
    name = name_in(title).removeprefix(f"{code}: ")
    return code or name, {name: code} if code and name else {}


def best_files(names: list[str], settings: Settings) -> list[str]:
    """HMD's downloads hold the same data in many forms. Choose one, before unpacking any.

    Period life tables come first, then deaths with exposures, then rates; and finer ages and
    years before coarser. Other collections of files are returned whole.
    """
    forms: dict[tuple[str, str], list[str]] = defaultdict(list)
    for name in names:
        if match := FILE_NAME.match(PurePath(name).name):
            kind = match["kind"].lower()[bool(match["sex"]) :]
            kind = "counts" if kind in ("deaths", "exposures") else kind
            forms[kind, match["grid"].lower()].append(name)
    is_download = any("STATS" in PurePath(name).parts for name in names)
    if not forms or (len(forms) == 1 and not is_download):
        return _of_populations(names, settings)

    wants_counts = settings.purpose == "counts" or bool(set(COUNTS) & set(settings.quantities))

    def has_both_counts(grid: str) -> bool:
        return len({quantity_in(PurePath(n).name) for n in forms.get(("counts", grid), [])}) >= 2

    def rank(form: tuple[str, str]) -> tuple[bool, bool, int, int]:
        kind, grid = form
        asked = kind == "counts" or not wants_counts
        lone_counts = kind == "counts" and not has_both_counts(grid)
        return not asked, lone_counts, _PREFERENCE.index(kind), _GRIDS.index(grid)

    kind, grid = min(forms, key=rank)
    chosen = forms[kind, grid]
    if kind == "ltper" and has_both_counts(grid):
        settings.spare_counts.extend(forms["counts", grid])
    codes = {code_of(name) for files in forms.values() for name in files} - {""}
    if (lost := codes - set(map(code_of, chosen))) and all(map(code_of, chosen)):
        warn(
            f"The files of {shortlist(sorted(lost))} were left out: none is of the kind of "
            f"{PurePath(chosen[0]).name}."
        )
    # The same populations may come both in files of their own and pooled in one.
    return _of_populations([name for name in chosen if code_of(name)] or chosen, settings)


def _of_populations(names: list[str], settings: Settings) -> list[str]:
    wanted = [name for name in names if code_of(name) in settings.populations]
    return wanted if wanted and set(map(code_of, wanted)) == set(settings.populations) else names
