"""What the titles of sheets and files are about, once their years, sexes and numbers are gone."""

import re
from functools import lru_cache
from itertools import takewhile

from xmort.io.reading.vocabulary.quantities import without_quantity
from xmort.io.reading.vocabulary.words import fold, role_of, unaccented, without_sex, words_for
from xmort.io.reading.vocabulary.years import without_periods

_NUMBER = r"(?:[a-z]?\W?\d[\d\W]*[a-z]?|[a-z]|[ivx]+)"
_NUMBERED = re.compile(rf"{words_for('sheet')}? ?{_NUMBER}?")
_PLAIN = re.compile(rf"{words_for('sheet', 'joiner')}|\w*\d\w*")
_LIFE_TABLE = re.compile(words_for("life_table"))
_PUNCTUATION = re.compile(r"[,;:()\[\]\n_\u2013\u2014\u3001\uff08\uff09]| - |(?<=\d)\.")
# These tell apart the years of one population, and not two populations.
_STAGES = re.compile(
    r"provis|prelim|final|revis|estim|project|hist|forecast|observ|continu|suite|period"
    r"|^(?:old|new|early|late|recent|cont|part|to|from|and)$"
)


def says_nothing(name: str) -> bool:
    """Whether a sheet's name only numbers it, as "Sheet 2", "Table 1a" and "B" do."""
    return bool(_NUMBERED.fullmatch(fold(name)))


@lru_cache(maxsize=1 << 12)
def subject_of(line: str) -> str:
    """A line of a title, folded, without what differs between one population's tables."""
    words = [word for phrase in _phrases(line) for word in without_sex(fold(phrase)).split()]
    return " ".join(word for word in words if not _STAGES.search(word))


def names_in(titles: list[str]) -> list[str]:
    """For each title, the phrases that the others do not all have, such as "New Mexico"."""
    phrases = [_phrases(title) for title in titles]
    shared = set.intersection(*map(set, phrases))
    words = [" ".join(dict.fromkeys(p for p in own if p not in shared)).split() for own in phrases]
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
    for part in _PUNCTUATION.split(without_periods(title[:5000])):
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
    return not _PLAIN.fullmatch(folded) and bool(without_sex(without_quantity(folded)).strip())
