"""DataFrames that are laid out as a spreadsheet is, with years, ages or sexes across."""

from dataclasses import replace

import pandas as pd

from xmort.io import limits
from xmort.io.reading.vocabulary.words import role_of
from xmort.io.sheets import Sheet


def frame_sheet(name: str, frame: pd.DataFrame) -> Sheet:
    """A DataFrame as it would look in a spreadsheet, with its index if that holds labels."""
    index = frame.index.to_frame(index=False)
    if only_numbers_rows(frame):
        index = index.iloc[:, :0]
    stub = ["" if level is None else str(level) for level in frame.index.names][: index.shape[1]]
    # Columns that pandas has merely numbered could pass for ages; the headings are then in a row.
    is_numbered = isinstance(frame.columns, pd.RangeIndex) and frame.columns.name is None
    has_text = any(dtype.kind not in "iuf" for dtype in frame.dtypes)
    levels = 0 if is_numbered and has_text else frame.columns.nlevels
    header = [
        [*(stub if level == levels - 1 else [""] * len(stub)), *_headings(frame, level)]
        for level in range(levels)
    ]
    columns = [part.iloc[:, i] for part in (index, frame) for i in range(part.shape[1])]
    limits.check_sheet(name, len(frame), len(columns))
    body = zip(*map(_cells, columns), strict=True)
    # A pivot's columns have a name, which alone says that they are years of birth.
    title = [["cohort"] for level in frame.columns.names if role_of(str(level)) == "cohort"]
    return replace(Sheet.from_rows(name, "", [*title, *header, *body]), added_rows=len(title))


def _headings(frame: pd.DataFrame, level: int) -> list[object]:
    cells = _cells(frame.columns.get_level_values(level).to_series())
    return ["" if str(cell).startswith("Unnamed: ") else cell for cell in cells]


def only_numbers_rows(frame: pd.DataFrame) -> bool:
    """Whether the index is the one that pandas supplies. It could pass for ages."""
    if frame.index.names != [None] or frame.index.dtype.kind not in "iu":
        return False
    roles = {role_of(str(heading)) for heading in frame.columns.get_level_values(-1)}
    return bool(roles & {"age", "year", "cohort"}) and not (frame.index > 1500).all()


def _cells(column: pd.Series) -> list[object]:
    if column.dtype.kind in "iuf":
        return column.astype(object).where(column.notna(), "").tolist()
    return [
        "" if missing else cell if type(cell) in (int, float) else str(cell)
        for cell, missing in zip(column, column.isna(), strict=True)
    ]
