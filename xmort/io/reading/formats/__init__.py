"""The formats of file, which are told by their first bytes.

A format is a function ``(origin, data, settings)`` in a file of its own, listed in ``FORMATS``.
It returns None if ``data`` is not in that format. Otherwise it returns ``Records``, or sheets of
cells in which ``layout`` will look for a table.
"""

from collections.abc import Callable, Sequence

from xmort.io.reading.formats import workbook
from xmort.io.reading.formats.delimited import read_text, text_sheets
from xmort.io.reading.formats.hmd import read_hmd
from xmort.io.reading.formats.netcdf import read_netcdf
from xmort.io.reading.formats.parquet import read_parquet
from xmort.io.reading.formats.r_data import read_r_data
from xmort.io.reading.formats.soa_export import with_exports_read
from xmort.io.reading.formats.stata import read_stata
from xmort.io.reading.formats.workbook import read_workbook, workbook_sheets
from xmort.io.reading.formats.xtbml import read_xtbml
from xmort.io.reading.options import Settings
from xmort.io.reading.records import Origin, Records
from xmort.io.sheets import Sheet

Format = Callable[[Origin, bytes, Settings], Sequence[Sheet | Records] | None]

FORMATS: tuple[Format, ...] = (
    read_netcdf,
    read_parquet,
    read_stata,
    read_r_data,
    read_workbook,
    read_xtbml,
    read_hmd,
    read_text,
)
"""They are tried in this order."""


def parts_of(origin: Origin, data: bytes, settings: Settings) -> Sequence[Sheet | Records]:
    """What the first format that knows ``data`` makes of it."""
    attempts = (read(origin, data, settings) for read in FORMATS)
    parts = next(parts for parts in attempts if parts is not None)
    return with_exports_read(origin, parts, settings)


def load_sheets(name: str, data: bytes) -> list[Sheet]:
    """The cells of a workbook or a text file that holds something other than a life table."""
    is_workbook = data.startswith(workbook.SIGNATURES)
    return workbook_sheets(name, data) if is_workbook else text_sheets(name, data)
