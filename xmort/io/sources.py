"""The front end of every reader: from a path or a DataFrame to sheets of cells."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from xmort.errors import OptionError, ReadError
from xmort.io.files import File, Unpacker
from xmort.io.formats import typed, workbook
from xmort.io.formats.text import text_sheet
from xmort.io.formats.typed import Frame
from xmort.io.options import FileOptions
from xmort.io.sheets import Sheet, as_text

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame


def sheets_in(source: Source, options: FileOptions) -> Iterator[Sheet]:
    """The sheets of a file, a folder, an archive or a DataFrame, each with its account open."""
    tables: Iterable[Sheet | Frame]
    if isinstance(source, pd.DataFrame):
        tables = [Frame("the DataFrame", "", source, has_index=any(source.index.names))]
    elif isinstance(source, str | os.PathLike):
        files = typed.with_parts_joined(Unpacker(options).files_at(Path(source)))
        tables = (table for file in files for table in tables_in(file, options))
    else:
        raise OptionError(f"Give the name of a file or a DataFrame, not a {type(source).__name__}.")
    for table in tables:
        sheet = table.sheet(options) if isinstance(table, Frame) else table
        sheet = _with_header(sheet, options.headings) if options.headings else sheet
        options.ledger.account(sheet)
        yield sheet


def _with_header(sheet: Sheet, names: list[str]) -> Sheet:
    def heading(name: str, own: str) -> str:
        if own:  # It may state a unit.
            raise ReadError(
                f"{sheet.label} has headings, such as {own!r}. Give `columns` as a mapping from "
                "each role to its heading."
            )
        return str(name)

    # Dates and amounts hold digits, whichever way they are written.
    has_digit = np.array([bool(re.search(r"\b[0-9]", as_text(cell))) for cell in sheet.cells])
    is_row = has_digit[sheet.codes].any(axis=1) & (np.count_nonzero(sheet.codes, axis=1) > 1)
    return sheet.with_header(names, is_row, heading)


def tables_in(file: File | Frame, options: FileOptions) -> Iterable[Sheet | Frame]:
    """What a file holds. Its format is told by its first bytes."""
    if isinstance(file, Frame):
        return [file]
    if file.data.startswith(workbook.SIGNATURES):
        return workbook.sheets_of(file, options)
    if file.data.startswith(typed.PARQUET):
        return [typed.parquet_frame(file)]
    if typed.STATA.match(file.data):
        return [typed.stata_frame(file)]
    if typed.R_DATA.match(file.data):
        return typed.r_frames(file, options)
    return [text_sheet(file, options)]
