"""Parquet files."""

import io
import re
from collections.abc import Sequence
from urllib.parse import unquote

from xmort.io import limits
from xmort.io.reading.formats.frames import frame_parts, library, parsing
from xmort.io.reading.options import Settings
from xmort.io.reading.records import Origin, Records
from xmort.io.sheets import Sheet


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
        paths = [about.schema.column(index).path for index in range(about.num_columns)]
        file = parquet.ParquetFile(io.BytesIO(data), read_dictionary=paths)
        frame = file.read(use_threads=False).to_pandas(use_threads=False)
    # The parts of a partitioned data set have some of their labels in their folders' names.
    pairs = re.findall(r"[/\\](\w+)=([^/\\]+)(?=[/\\])", origin.file)
    labels = {name: unquote(label) for name, label in pairs if name not in frame}
    return frame_parts(origin, frame.assign(**labels), settings)
