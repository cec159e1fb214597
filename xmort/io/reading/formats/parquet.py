"""Parquet files."""

import io
from collections.abc import Sequence

from xmort.io.reading import limits
from xmort.io.reading.formats.frames import frame_parts, library, parsing
from xmort.io.reading.layout.sheet import Sheet
from xmort.io.reading.options import Settings
from xmort.io.reading.records import Origin, Records


def read_parquet(
    origin: Origin, data: bytes, settings: Settings
) -> Sequence[Sheet | Records] | None:
    """The frame in a Parquet file, within the limits on size."""
    if not data.startswith(b"PAR1"):
        return None
    parquet = library("pyarrow.parquet", origin, "a Parquet file")
    with parsing(origin, "Parquet"):
        about = parquet.read_metadata(io.BytesIO(data))
        limits.check_sheet(origin.file, about.num_rows, about.num_columns)
        size = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
        limits.check_bytes(origin.file, size, limits.FILE_BYTES, packed=len(data))
        # As dictionaries, long labels are not copied to every row.
        file = parquet.ParquetFile(io.BytesIO(data), read_dictionary=about.schema.names)
        frame = file.read(use_threads=False).to_pandas(use_threads=False)
    return frame_parts(origin, frame, settings)
