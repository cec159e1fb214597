"""Naming the populations of sheets and files that do not name their own."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from itertools import combinations
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from xmort.errors import DataWarning, warn
from xmort.io.reading.layout.headings import leftover, place_in
from xmort.io.reading.population_keys import distinctive
from xmort.io.reading.records import Origin, Records
from xmort.io.reading.vocabulary.titles import names_in, says_nothing, subject_of


def _by_origin(namer: Callable[[Origin], str]) -> Callable[[list[Records]], list[str]]:
    def names(found: list[Records]) -> list[str]:
        return distinctive([place_in(n := namer(r.origin), r.values) or n for r in found])

    return names


def _by_title(found: list[Records]) -> list[str]:
    names = names_in([records.title for records in found])
    return [name or records.origin.sheet for name, records in zip(names, found, strict=True)]


_NAMERS = (
    _by_origin(lambda origin: origin.sheet),
    _by_origin(lambda origin: origin.stem),
    _by_origin(lambda origin: PurePath(origin.file).parent.name),
    _by_title,
    _by_origin(lambda origin: f"{origin.stem} {origin.sheet}"),
)
_BY_PATH = _by_origin(lambda origin: " ".join([*PurePath(origin.file).parent.parts, origin.stem]))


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
        _warn_if_joined(unnamed)
    else:
        trials = [namer(unnamed) for namer in _NAMERS]
        # "Sheet 1" and "Sheet 2" are the last resort.
        trials.sort(key=lambda trial: all(map(says_nothing, trial)))
        names = next(filter(tells_apart, [*trials, _BY_PATH(unnamed)]), names)
    return others + [r.named(name) for r, name in zip(unnamed, names, strict=True)]


class _Subject(NamedTuple):
    """What a table's titles and its sheet's name are about."""

    lines: tuple[str, ...]
    name: str

    @classmethod
    def of(cls, records: Records) -> "_Subject":
        sheet = records.origin.sheet
        name = "" if says_nothing(leftover(sheet) or "") else subject_of(sheet)
        return cls(tuple(map(subject_of, records.title.splitlines())), name)

    def beyond(self, other: "_Subject") -> set[str]:
        return {self.name, *self.lines} - {"", other.name, *other.lines}

    def is_unlike(self, other: "_Subject") -> bool:
        """Whether the titles differ in subject. An extra line may be only a remark."""
        is_reworded = len(self.lines) == len(other.lines) and set(self.lines) != set(other.lines)
        return is_reworded or bool(self.beyond(other) and other.beyond(self))


def _unlike_titles(found: list[Records]) -> list[tuple[int, int]]:
    """Pairs of a file's sheets that have one quantity and sex, and different subjects."""
    kinds: dict[object, dict[_Subject, int]] = defaultdict(dict)
    for position, records in enumerate(found):
        kind = (records.origin.file, *records.values, records.sex.min(), records.sex.max())
        kinds[kind].setdefault(_Subject.of(records), position)
    return [
        (subjects[first], subjects[second])
        for subjects in kinds.values()
        for first, second in combinations(subjects, 2)
        if first.is_unlike(second)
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
    """Warn if tables taken as one population have titles or file names that suggest several."""
    firsts: dict[object, tuple[Records, _Subject]] = {}
    for records in found:
        origin, subject = records.origin, _Subject.of(records)
        if origin.in_folder:
            subject = subject._replace(name=subject_of(place_in(origin.stem, records.values) or ""))
        first, theirs = firsts.setdefault(tuple(records.values), (records, subject))
        ours, others = subject.beyond(theirs), theirs.beyond(subject)
        # Between the sexes, one word more may only be an unknown way to name one.
        is_same_sex = records.sex[0] == first.sex[0]
        if (ours and others) or (is_same_sex and any(t.count(" ") < 3 for t in ours | others)):
            warn(
                f"{first.origin} and {origin} have different titles or names, but were taken "
                "as one population. If they are not, read them one at a time, or pass each file "
                "with its own population= (--population).",
                DataWarning,
            )
            return
