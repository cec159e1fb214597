"""How much input xmort takes before it refuses."""

from xmort.errors import TooLargeError

FILE_BYTES = 500 * 10**6
"""One file, as it is on disk or once unpacked."""
ZIP_BYTES = 4 * 10**9
"""A zip archive on disk. Only the members that are needed are unpacked."""
UNPACKED_BYTES = 2 * 10**9
"""Everything that is read from one folder or zip archive."""
PACKING_RATIO = 250
"""Unpacked size over packed size, for files that unpack to more than ``SMALL_BYTES``."""
SMALL_BYTES = 20 * 10**6
SHEET_CELLS = 60 * 10**6
"""Rows times columns of one file or sheet."""
ARRAY_CELLS = 100 * 10**6
"""Cells of the assembled arrays, over all quantities."""


def check_bytes(name: str, size: int, limit: int, *, packed: int | None = None) -> None:
    """Refuse ``size`` bytes, which may unpack from ``packed`` bytes, if they are too many."""
    if size > limit:
        verb = "holds" if packed is None else "unpacks to"
        raise TooLargeError(
            f"{name} {verb} more than the limit of {limit / 1e6:,.0f} MB. Split it, or download "
            "only the populations that you need."
        )
    if packed is not None and size > max(SMALL_BYTES, PACKING_RATIO * packed):
        raise TooLargeError(
            f"{name} unpacks to more than {PACKING_RATIO} times its size, which is the limit. "
            "If it really holds a table, unpack it first."
        )


def check_sheet(name: str, rows: int, columns: int) -> None:
    """Refuse a grid that is too large to load."""
    if rows * columns > SHEET_CELLS:
        raise TooLargeError(
            f"{name} spans at least {rows:,} rows and {columns:,} columns; the limit is "
            f"{SHEET_CELLS:,} cells. Delete stray cells, or split the file."
        )
