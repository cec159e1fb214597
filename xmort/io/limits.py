"""How much input xmort takes before it refuses."""

import math

from xmort.errors import TooLargeError

FILE_BYTES = 500 * 10**6
"""One file, as it is on disk or once unpacked."""
BLOCK_BYTES = 4 * 10**6
"""Files are read in blocks of this size. Longer text is filtered by the options as it is read."""
STREAMED_BYTES = 20 * 10**9
"""A text file that is filtered so. What is kept of it must be within ``FILE_BYTES``."""
R_BYTES = 200 * 10**6
"""R data, unpacked. Parsing it takes many times its size."""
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
            f"{name} {verb} more than the limit of {limit / 1e6:,.0f} MB. If it is text with a row "
            "for each age, pick a part with population= or years=, and name any unusual headings "
            "of their columns with columns=. Otherwise, split it."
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
            f"{SHEET_CELLS:,} cells. Delete stray cells, or split the file. From text with a row "
            "for each age, pick a part with population= or years=."
        )


def check_arrays(sizes: dict[str, int], quantities: list[str]) -> None:
    """Refuse arrays that are too large to assemble."""
    if math.prod(sizes.values()) * len(quantities) > ARRAY_CELLS:
        shape = " by ".join(f"{size:,}" for size in sizes.values())
        raise TooLargeError(
            f"The files hold {shape} ({', '.join(sizes)}) for {', '.join(quantities)}; the limit "
            f"is {ARRAY_CELLS:,} cells. Select with population=, quantity= or years=."
        )
