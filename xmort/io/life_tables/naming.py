"""Naming the populations and sexes of sheets and files that do not name their own."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from itertools import chain, combinations, product, takewhile
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from xmort.core.labels import SEXES
from xmort.errors import warn
from xmort.io.life_tables.headings import leftover, place_in
from xmort.io.life_tables.records import UNKNOWN, Origin, Records
from xmort.io.vocabulary.labels import without_periods
from xmort.io.vocabulary.words import (
    fold,
    role_of,
    sex_named,
    sexes_named,
    unaccented,
    without_quantity,
    without_sex,
    words_for,
)

_NUMBER = r"(?:[a-z]?\W?\d[\d\W]*[a-z]?|[a-z]|[ivx]+)"
_NUMBERED = re.compile(rf"{words_for('sheet')}? ?{_NUMBER}?")
_TABLE_NUMBER = re.compile(rf"(?i)\b{words_for('sheet')}\.? ?(?:n[or]\.? ?)?{_NUMBER}(?!\w)")
_PLAIN = re.compile(rf"{words_for('sheet', 'joiner')}|\w*\d\w*")
_LIFE_TABLE = re.compile(words_for("life_table"))
_PUNCTUATION = re.compile(r"[,;:()\[\]\n_\u2013\u2014\u3001\uff08\uff09]| - |(?<=\d)\.")
# These tell apart the years of one population, and not two populations.
_STAGES = re.compile(
    r"provis|prelim|final|revis|estim|project|hist|forecast|observ|continu|suite|period"
    r"|^(?:old|new|early|late|recent|cont|part|to|from|and)$"
)


def with_populations_named(parts: list[Records]) -> list[Records]:
    """Name the populations of sheets and files that give none, if they need telling apart."""
    aliases = {alias for records in parts for alias in records.aliases.items()}
    codes = Counter(name for name, _ in aliases)
    same = {name: code for name, code in aliases if codes[name] == 1}
    parts = [replace(r, names=[same.get(name, name) for name in r.names]) for r in parts]

    parts = _with_sheets_apart(parts)
    unnamed = [records for records in parts if records.is_unnamed]
    if not unnamed:
        return parts
    named = {name for records in parts for name in records.names} - {""}
    names = [next(iter(named)) if len(named) == 1 else ""] * len(unnamed)
    others = [records for records in parts if not records.is_unnamed]
    unlike = _unlike_titles(unnamed)

    def tells_apart(trial: list[str]) -> bool:
        is_merged = any(trial[first] == trial[second] for first, second in unlike)
        return all(trial) and not is_merged and not _clash(unnamed, trial)

    if len(named) <= 1 and not unlike and not _clash(unnamed + others, [""] * len(parts)):
        if named:
            message = f"{unnamed[0].origin} names no population, and was taken as {names[0]} too."
            warn(message)
        _warn_if_joined(unnamed)
    else:
        names = next(filter(tells_apart, _candidate_names(unnamed)), names)
    return others + [r.named(name) for r, name in zip(unnamed, names, strict=True)]


def _candidate_names(parts: list[Records]) -> list[list[str]]:
    """Ways to name each of some tables, the best first."""

    def by(name_of: Callable[[Origin], str]) -> list[str]:
        return distinctive([place_in(name := name_of(r.origin), r.values) or name for r in parts])

    titles = _names_in([records.title for records in parts])
    candidates = [
        by(lambda origin: origin.sheet),
        by(lambda origin: origin.stem),
        by(lambda origin: PurePath(origin.file).parent.name),
        [title or records.origin.sheet for title, records in zip(titles, parts, strict=True)],
        by(lambda origin: f"{origin.stem} {origin.sheet}"),
    ]
    # "Sheet 1" and "Sheet 2" are the last resort but one.
    candidates.sort(key=lambda names: all(map(_says_nothing, names)))
    by_path = by(lambda origin: " ".join([*PurePath(origin.file).parent.parts, origin.stem]))
    return [*candidates, by_path]


def _with_sheets_apart(parts: list[Records]) -> list[Records]:
    """Add the sheet's name to its populations', where sheets on different subjects share any."""
    named = [records for records in parts if records.origin.sheet and not records.is_unnamed]
    pairs = ([named[first], named[second]] for first, second in _unlike_titles(named))
    files = {
        pair[0].origin.file
        for pair in pairs
        if not set(pair[0].names).isdisjoint(pair[1].names) and _clash(pair, ["", ""])
    }
    return [
        replace(r, names=[f"{name} ({r.origin.sheet})" for name in r.names])
        if r.origin.file in files and not r.is_unnamed
        else r
        for r in parts
    ]


class _Subject(NamedTuple):
    """What a table's titles and its sheet's name are about."""

    lines: tuple[str, ...]
    name: str

    @classmethod
    def of(cls, records: Records) -> "_Subject":
        sheet = records.origin.sheet
        name = "" if _says_nothing(leftover(sheet) or "") else subject_of(sheet)
        return cls(tuple(map(subject_of, records.title.splitlines())), name)

    def beyond(self, other: "_Subject") -> set[str]:
        return {self.name, *self.lines} - {"", other.name, *other.lines}

    def is_unlike(self, other: "_Subject") -> bool:
        """Whether the titles differ in subject. An extra line may be only a remark."""
        is_reworded = len(self.lines) == len(other.lines) and set(self.lines) != set(other.lines)
        return is_reworded or bool(self.beyond(other) and other.beyond(self))


def _unlike_titles(parts: list[Records]) -> list[tuple[int, int]]:
    """Pairs of a file's sheets that have one quantity and sex, and different subjects."""
    kinds: dict[object, dict[_Subject, int]] = defaultdict(dict)
    for position, records in enumerate(parts):
        kind = (records.origin.file, *records.values, records.sex.min(), records.sex.max())
        kinds[kind].setdefault(_Subject.of(records), position)
    return [
        (subjects[first], subjects[second])
        for subjects in kinds.values()
        for first, second in combinations(subjects, 2)
        if first.is_unlike(second)
    ]


def _clash(parts: list[Records], names: list[str]) -> bool:
    """Whether two sheets or files under one name give the same quantity, sex and year."""
    owners: dict[tuple[str, str, int], Origin] = {}
    for records, name in zip(parts, names, strict=True):
        curves = np.unique((records.year * 4 + records.sex) * 2000 + records.span).tolist()
        for key in product([name], records.values, curves):
            if owners.setdefault(key, records.origin) != records.origin:
                return True
    return False


def _warn_if_joined(parts: list[Records]) -> None:
    """Warn if tables taken as one population have titles or file names that suggest several."""
    firsts: dict[object, tuple[Records, _Subject]] = {}
    for records in parts:
        origin, subject = records.origin, _Subject.of(records)
        if origin.in_folder:
            subject = subject._replace(name=subject_of(place_in(origin.stem, records.values) or ""))
        first, first_subject = firsts.setdefault(tuple(records.values), (records, subject))
        extra, lacking = subject.beyond(first_subject), first_subject.beyond(subject)
        # Between the sexes, one word more may only be an unknown way to name one.
        is_same_sex = records.sex[0] == first.sex[0]
        if (extra and lacking) or (is_same_sex and any(t.count(" ") < 3 for t in extra | lacking)):
            warn(
                f"{first.origin} and {origin} have different titles or names, but were taken "
                "as one population. If they are not, read them one at a time, or pass each file "
                "with its own population= (--population)."
            )
            return


def with_sexes_named(parts: list[Records]) -> list[Records]:
    """Read ``H`` beside ``F``, and "Persons" beside "Females" and "Males".

    On its own, such a word could as well be a code or a part of the country.
    """
    if not any((records.sex == UNKNOWN).all() for records in parts):
        return parts
    words = [fold(records.origin.sheet or records.origin.stem).split() for records in parts]
    lone = {name[0] for name in words if len(name) == 1 and sex_named(name[0]) in SEXES[:2]}
    letters = sorted(lone | set("fmhwk").intersection(chain(*words)))
    by_letter = dict(zip(letters, sexes_named(letters), strict=True))
    if len(letters) == 2 and set(by_letter.values()) == {"female", "male"}:
        parts = [
            _of_sex(records, next(filter(None, map(by_letter.get, name)), None))
            # "M" was taken as male, until "H" showed it to be for mujeres.
            if (records.sex == UNKNOWN).all() or ("h" in letters and np.ptp(records.sex) == 0)
            else records
            for records, name in zip(parts, words, strict=True)
        ]
    held = {SEXES[code] for r in parts for code in np.unique(r.sex) if code != UNKNOWN}
    if not {"female", "male"} <= held:
        return parts
    return [
        _of_sex(records, "total")
        if (records.sex == UNKNOWN).all() and "total" in map(sex_named, name)
        else records
        for records, name in zip(parts, words, strict=True)
    ]


def _of_sex(records: Records, sex: str | None) -> Records:
    return replace(records, sex=np.full(len(records), SEXES.index(sex))) if sex else records


def _says_nothing(name: str) -> bool:
    """Whether a sheet's name only numbers it, as "Sheet 2", "Table 1a" and "B" do."""
    return bool(_NUMBERED.fullmatch(fold(name)))


@lru_cache(maxsize=1 << 12)
def subject_of(line: str) -> str:
    """A line of a title, folded, without what differs between one population's tables."""
    words = [word for phrase in _phrases(line) for word in without_sex(fold(phrase)).split()]
    return " ".join(word for word in words if not _STAGES.search(word))


def _names_in(titles: list[str]) -> list[str]:
    """For each title, the phrases that the others do not all have, such as "New Mexico"."""
    phrases = [dict.fromkeys(_phrases(title)) for title in titles]
    shared = set.intersection(*map(set, phrases))
    words = [" ".join(p for p in phrased if p not in shared).split() for phrased in phrases]
    # Capitalised words that all names start or end with are part of them, as "New" is.
    for _ in ("start", "end"):
        same = takewhile(lambda column: len(set(column)) == 1, zip(*words, strict=False))
        plain = [n + 1 for n, column in enumerate(same) if not column[0][0].isupper()]
        words = [name[max(plain, default=0) :][::-1] for name in words]
    return [" ".join(name) for name in words]


@lru_cache(maxsize=1 << 12)
def _phrases(title: str) -> list[str]:
    """The runs of words that could name a population."""
    phrases = []
    for part in _PUNCTUATION.split(_TABLE_NUMBER.sub(",", without_periods(title[:5000]))):
        words = _without_life_table(part).split()
        kept = [
            word if _is_name(word, before, after) else "\n"
            for before, word, after in zip(["", *words], words, [*words[1:], ""], strict=False)
        ]
        phrases += [phrase.strip(" -.") for phrase in " ".join(kept).split("\n")]
    return list(filter(None, phrases))


def _without_life_table(text: str) -> str:
    bare = unaccented(text).lower()
    if len(bare) == len(text) and (match := _LIFE_TABLE.search(bare)):
        return f"{text[: match.start()]} {text[match.end() :]}"
    return text


def _is_name(word: str, before: str, after: str) -> bool:
    folded = fold(word)
    if folded.isdigit():
        return role_of(before) in ("population", "key")  # As in "Region 2".
    if folded in ("of", "in") and before[:1].isupper() and after[:1].isupper():
        return not _PLAIN.fullmatch(fold(before)) and bool(without_quantity(fold(before)).strip())
    is_plain = all(map(_PLAIN.fullmatch, folded.split()))
    return not is_plain and bool(without_sex(without_quantity(folded)).strip())


def distinctive(names: list[str]) -> list[str]:
    """The names without the words that all of them share, as far as that leaves each a word."""
    words = [name.split() for name in names]
    shared = set.intersection(*map(set, words))
    short = [" ".join(word for word in name if word not in shared) for name in words]
    if all(short) or len(set(names)) == 1:
        return short if all(short) else names
    # "Australia" beside "South Australia": cut what all start and end with, but keep a word.
    for end in (0, -1):
        while all(len(name) > 1 for name in words) and len({name[end] for name in words}) == 1:
            for name in words:
                name.pop(end)
    return [" ".join(name) for name in words]
