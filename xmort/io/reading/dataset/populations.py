"""Naming the populations of sheets and files that do not name their own."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import PurePath

import numpy as np

from xmort.errors import DataWarning, warn
from xmort.io.reading.layout.headings import leftover
from xmort.io.reading.layout.populations import distinctive
from xmort.io.reading.records import Records

_NUMBERED = re.compile(r"(?:sheet|table|tab|feuille?|tabelle|hoja)?[\d\s]*", re.IGNORECASE)
_NAMERS: tuple[Callable[[Records], str], ...] = (
    lambda records: records.origin.sheet,
    lambda records: records.origin.stem,
    lambda records: PurePath(records.origin.file).parent.name,
    lambda records: re.sub(r"\S*\d\S*", "", records.title),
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

    unnamed = [records for records in found if records.names == [""]]
    if not unnamed:
        return found
    named = {name for records in found for name in records.names} - {""}
    names = [next(iter(named)) if len(named) == 1 else ""] * len(unnamed)
    others = [records for records in found if records.names != [""]]
    if len(named) <= 1 and not _clash(unnamed + others, [""] * len(found)):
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
        names = next((t for t in trials if all(t) and not _clash(unnamed, t)), names)
    renamed = [replace(r, names=[name]) for r, name in zip(unnamed, names, strict=True)]
    return others + renamed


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
