"""Naming the populations of sheets and files that do not name their own."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from itertools import combinations
from pathlib import PurePath

import numpy as np

from xmort.errors import DataWarning, warn
from xmort.io.reading.layout.headings import leftover
from xmort.io.reading.population_keys import distinctive
from xmort.io.reading.records import Origin, Records
from xmort.io.reading.vocabulary.titles import names_in, says_nothing, subject_of


def _by_origin(namer: Callable[[Origin], str]) -> Callable[[list[Records]], list[str]]:
    return lambda found: distinctive([leftover(n := namer(r.origin)) or n for r in found])


_NAMERS = (
    _by_origin(lambda origin: origin.sheet),
    _by_origin(lambda origin: origin.stem),
    _by_origin(lambda origin: PurePath(origin.file).parent.name),
    lambda found: names_in([records.title for records in found]),
    _by_origin(lambda origin: f"{origin.stem} {origin.sheet}"),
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
    unlike = _unlike_titles(unnamed, lambda origin: origin.file)

    def tells_apart(trial: list[str]) -> bool:
        is_merged = any(trial[first] == trial[second] for first, second in unlike)
        return all(trial) and not is_merged and not _clash(unnamed, trial)

    if len(named) <= 1 and not unlike and not _clash(unnamed + others, [""] * len(found)):
        if named:
            message = f"{unnamed[0].origin} names no population, and was taken as {names[0]} too."
            warn(message, DataWarning)
        _warn_if_joined(unnamed)
    else:
        trials = [namer(unnamed) for namer in _NAMERS]
        # "Sheet 1" and "Sheet 2" are the last resort.
        trials.sort(key=lambda trial: all(map(says_nothing, trial)))
        names = next(filter(tells_apart, trials), names)
    return others + [r.named(name) for r, name in zip(unnamed, names, strict=True)]


def _unlike_titles(found: list[Records], within: Callable[[Origin], str]) -> list[tuple[int, int]]:
    """Pairs of tables with one quantity and sex, whose titles each have a line of their own."""
    kinds: dict[object, dict[frozenset[str], int]] = defaultdict(dict)
    for position, records in enumerate(found):
        sheet = records.origin.sheet
        lines = [] if says_nothing(leftover(sheet) or "") else [sheet]
        subject = frozenset(filter(None, map(subject_of, lines + records.title.split("\n"))))
        kind = (within(records.origin), *records.values, records.sex.min(), records.sex.max())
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


def _warn_if_joined(found: list[Records]) -> None:
    """Files are joined because the caller passed them together, but their titles may belie it."""
    if unlike := _unlike_titles(found, lambda origin: ""):
        first, second = (found[position] for position in unlike[0])
        warn(
            f"{first.origin} and {second.origin} have different titles, but were taken as years "
            "of one population. If they are not, label each with population= (--population).",
            DataWarning,
        )
