"""Stata's dta files."""

import io
import re
from collections.abc import Sequence

import pandas as pd

from xmort.io import limits
from xmort.io.reading.formats.frames import frame_parts, parsing
from xmort.io.reading.options import Settings
from xmort.io.reading.records import Origin, Records
from xmort.io.reading.vocabulary.quantities import quantity_of
from xmort.io.reading.vocabulary.words import role_of
from xmort.io.sheets import Sheet

# Before version 13: the release, the order of bytes, and the constants 1 and 0.
_SIGNATURE = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00")


def read_stata(origin: Origin, data: bytes, settings: Settings) -> Sequence[Sheet | Records] | None:
    """The frame in a Stata file. A variable's label stands in for a name that says nothing."""
    if not _SIGNATURE.match(data):
        return None
    with parsing(origin, "Stata data"), pd.read_stata(io.BytesIO(data), iterator=True) as file:
        labels = file.variable_labels()
        most = limits.SHEET_CELLS // max(len(labels), 1)
        # pandas refuses to give two codes one label.
        is_distinct = all(len(set(n.values())) == len(n) for n in file.value_labels().values())
        frame = file.read(most + 1, convert_categoricals=is_distinct).reset_index(drop=True)
    stated = set(settings.roles.values())
    better = {
        name: text
        for name, text in labels.items()
        if _is_known(text) and not _is_known(name) and name not in stated
    }
    return frame_parts(origin, frame.rename(columns=better), settings)


def _is_known(heading: str) -> bool:
    return bool(quantity_of(heading) or role_of(heading) not in (None, "value"))
