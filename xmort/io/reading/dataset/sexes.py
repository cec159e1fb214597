"""Inferring the sex from sibling sheets' and files' names, such as H beside F."""

from dataclasses import replace

import numpy as np

from xmort.core.labels import SEXES
from xmort.io.reading.records import UNKNOWN, Records
from xmort.io.reading.vocabulary.words import fold, sex_named, sexes_named


def with_sexes_named(found: list[Records]) -> list[Records]:
    """Read ``H`` beside ``F``, and "Persons" beside "Females" and "Males".

    On its own, such a word could as well be a code or a part of the country.
    """
    if not any((records.sex == UNKNOWN).all() for records in found):
        return found
    words = [fold(records.origin.sheet or records.origin.stem).split() for records in found]
    letters = sorted({word for name in words for word in name if word in list("fmhwk")})
    by_letter = dict(zip(letters, sexes_named(letters), strict=True))
    if len(letters) == 2 and set(by_letter.values()) == {"female", "male"}:
        found = [
            _of_sex(records, next(filter(None, map(by_letter.get, name)), None))
            # "M" was taken as male, until "H" showed it to be for mujeres.
            if (records.sex == UNKNOWN).all() or ("h" in letters and np.ptp(records.sex) == 0)
            else records
            for records, name in zip(found, words, strict=True)
        ]
    held = {SEXES[code] for r in found for code in np.unique(r.sex) if code != UNKNOWN}
    if not {"female", "male"} <= held:
        return found
    return [
        _of_sex(records, "total")
        if (records.sex == UNKNOWN).all() and "total" in map(sex_named, name)
        else records
        for records, name in zip(found, words, strict=True)
    ]


def _of_sex(records: Records, sex: str | None) -> Records:
    return replace(records, sex=np.full(len(records), SEXES.index(sex))) if sex else records
