"""Eurostat's bulk files, which pack all of a row's labels into its first cell."""

import re
from dataclasses import replace

import numpy as np

from xmort.errors import ReadError
from xmort.io.sheets import Sheet, as_text

_PACKED_HEADING = re.compile(r"\w+(?:,\w+)+\\\w+")


def with_keys_unpacked(sheet: Sheet) -> Sheet:
    r"""Give each of ``unit,sex,age,geo\time`` a column. Other sheets are returned as they are."""
    for top in range(min(len(sheet.codes), 20)):
        if _PACKED_HEADING.fullmatch(heading := sheet.text(top, 0)):
            break
    else:
        return sheet
    count = heading.count(",") + 1
    packed, inverse = np.unique(sheet.codes[:, 0], return_inverse=True)
    cells, positions = list(sheet.cells), {"": 0}
    keys = np.zeros((len(packed), count), dtype=np.int32)
    for index, code in enumerate(packed):
        text = as_text(cells[code])
        parts = [text] if text.count(",") != count - 1 else text.partition("\\")[0].split(",")
        if len(parts) < count and code and (rows := sheet.codes[inverse == index, 1:]).any():
            row = int(np.flatnonzero(inverse == index)[rows.any(axis=1)][0])
            raise ReadError(f"{sheet.place(row, 0)}: {text!r} does not match {heading!r}.")
        for column, part in enumerate(parts):
            if part not in positions:
                positions[part] = len(cells)
                cells.append(part)
            keys[index, column] = positions[part]
    codes = np.hstack([keys[inverse], sheet.codes[:, 1:]])
    return replace(sheet, codes=codes, cells=cells, added_columns=count - 1)
