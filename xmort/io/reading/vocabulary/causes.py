"""Causes of death that contain one another, as the ICD-10 codes in their labels show."""

import re
from collections.abc import Iterable

from xmort.io.reading.vocabulary.words import fold, words_for

_CODE = r"([A-Z])(?:(\d\d)\.?(\d)?)?"
_RANGE = re.compile(rf"(?<![A-Za-z0-9]){_CODE}(?: ?[-\u2013] ?{_CODE})?(?![A-Za-z0-9])")
_ONLY_CODES = re.compile(r"[A-Z](?:[^A-Za-z]+[A-Z]?)*")
_RESIDUAL = re.compile(rf"\b{words_for('residual')}\b")


def covers_all_diseases(label: str) -> bool:
    """Whether a label's codes are those of all causes, as ``A00-Y89`` are."""
    everything = _codes("A00-R99, V01-Y09")
    return _codes(label) & everything == everything


def nested_causes(labels: Iterable[str]) -> list[str]:
    """The labels whose codes all lie within wider ones', as ``C50`` does in ``C00-D48``."""
    codes = {label: found for label in labels if (found := _codes(label))}
    nested, counted = [], 0
    for label in sorted(codes, key=lambda label: -codes[label].bit_count()):
        if not codes[label] & ~counted:
            nested.append(label)
        counted |= codes[label]
    return nested


def _codes(label: str) -> int:
    """A bit for each code of four characters. "Other (C00-C97)" has not all that it names."""
    if _RESIDUAL.search(fold(label)):
        return 0
    bits = 0
    for match in _RANGE.finditer(label[:200]):
        first, last = match.groups()[:3], match.groups()[3:] if match[4] else match.groups()[:3]
        # Among words, a letter alone is no chapter: "Hepatitis B".
        if first[1] or _ONLY_CODES.fullmatch(label[:50]):
            start, end = _position(first, "0"), _position(last, "9")
            bits |= (1 << max(end - start + 1, 0)) - 1 << start
    return bits


def _position(code: tuple[str | None, ...], filler: str) -> int:
    letter, *digits = (part or "" for part in code)
    return 1000 * (ord(letter) - ord("A")) + int("".join(digits).ljust(3, filler))
