"""Naming the populations of sheets and files that do not name their own."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from itertools import combinations
from pathlib import PurePath

import numpy as np

from xmort.errors import DataWarning, warn
from xmort.io.reading.layout.headings import leftover
from xmort.io.reading.population_keys import distinctive
from xmort.io.reading.records import Records
from xmort.io.reading.vocabulary.words import fold
from xmort.io.reading.vocabulary.years import without_periods

_NUMBERED = re.compile(
    r"(?:sheet|table|tab|t|data|feuille?|tabell?[ea]?|hoja|blad|foglio)?[\W\d_]*", re.IGNORECASE
)
# These tell apart the years of one population, and not two populations.
_STAGES = re.compile(
    r"provis|prelim|final|revis|estim|project|hist|forecast|observ|continu|suite|period|^(?:old|new|early|late|recent|cont|part|to|from|and)$"
)


def _without_numbers(text: str) -> str:
    return re.sub(r"\w*\d\w*|[\u2013\u2014]", " ", without_periods(text))


_NAMERS: tuple[Callable[[Records], str], ...] = (
    lambda records: records.origin.sheet,
    lambda records: records.origin.stem,
    lambda records: PurePath(records.origin.file).parent.name,
    lambda records: _without_numbers(records.title),
    lambda records: f"{records.origin.stem} {records.origin.sheet}",
)


def with_populations_named(found: list[Records]) -> list[Records]:
    """Name the populations of sheets and files that give none, if they need telling apart."""
    codes: dict[str, set[str]] = {}
    for records in found:
        for name, code in records.aliases.items():
            codes.setdefault(name, set()).add(code)
    same = {name: next(iter(options)) for name, options in codes.items() if len(options) == 1}
    found = [replace(r, names=[same.get(name, name) for name in r.names]) for r in found]

    unnamed = [records for records in found if records.is_unnamed]
    if not unnamed:
        return found
    named = {name for records in found for name in records.names} - {""}
    names = [next(iter(named)) if len(named) == 1 else ""] * len(unnamed)
    others = [records for records in found if not records.is_unnamed]
    unlike = _unlike_titles(unnamed)

    def tells_apart(trial: list[str]) -> bool:
        is_merged = any(trial[first] == trial[second] for first, second in unlike)
        return all(trial) and not is_merged and not _clash(unnamed, trial)

    if len(named) <= 1 and not unlike and not _clash(unnamed + others, [""] * len(found)):
        if named:
            message = f"{unnamed[0].origin} names no population, and was taken as {names[0]} too."
            warn(message, DataWarning)
    else:
        trials = [
            distinctive([leftover(namer(records)) or namer(records) for records in unnamed])
            for namer in _NAMERS
        ]
        # "Sheet 1" and "Sheet 2" are the last resort.
        trials.sort(key=lambda trial: all(map(_NUMBERED.fullmatch, trial)))
        names = next(filter(tells_apart, trials), names)
    return others + [r.named(name) for r, name in zip(unnamed, names, strict=True)]


def _unlike_titles(found: list[Records]) -> list[tuple[int, int]]:
    """Pairs of sheets with one quantity and sex, whose titles each have a line of their own."""
    kinds: dict[object, dict[frozenset[str], int]] = defaultdict(dict)
    for position, records in enumerate(found):
        if sheet := records.origin.sheet:
            lines = [] if _NUMBERED.fullmatch(leftover(sheet) or "") else [sheet]
            subject = frozenset(filter(None, map(_subject, lines + records.title.split("\n"))))
            kind = (records.origin.file, *records.values, records.sex.min(), records.sex.max())
            kinds[kind].setdefault(subject, position)
    return [
        (titles[first], titles[second])
        for titles in kinds.values()
        for first, second in combinations(titles, 2)
        if first - second and second - first
    ]


def _clash(found: list[Records], names: list[str]) -> bool:
    """Whether two sheets or files under one name give the same quantity, sex and year."""
    owners: dict[tuple[str, str, int], object] = {}
    for records, name in zip(found, names, strict=True):
        curves = np.unique((records.year * 4 + records.sex) * 2000 + records.span).tolist()
        for quantity in records.values:
            for curve in curves:
                if owners.setdefault((name, quantity, curve), records.origin) != records.origin:
                    return True
    return False


@lru_cache(maxsize=1 << 12)
def _subject(line: str) -> str:
    """A title without its years, sexes and quantities."""
    words = fold(leftover(_without_numbers(line)) or "").split()
    return " ".join(word for word in words if not _STAGES.search(word))
