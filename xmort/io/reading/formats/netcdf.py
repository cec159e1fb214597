"""NetCDF files."""

from collections.abc import Sequence

from xmort.errors import ReadError
from xmort.io.archive import netcdf_in_memory
from xmort.io.reading.formats.arrays import array_parts
from xmort.io.reading.options import Settings
from xmort.io.reading.records import Origin, Records
from xmort.io.sheets import Sheet

SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF\r\n\x1a\n")


def read_netcdf(
    origin: Origin, data: bytes, settings: Settings
) -> Sequence[Sheet | Records] | None:
    """The variables of a NetCDF file that vary by age."""
    if not data.startswith(SIGNATURES):
        return None
    try:
        with netcdf_in_memory(data) as dataset:
            return array_parts(origin, dataset, settings)
    except (OSError, RuntimeError, ValueError, KeyError, AttributeError) as error:
        raise ReadError(f"{origin} is a damaged or truncated NetCDF file: {error}") from error
