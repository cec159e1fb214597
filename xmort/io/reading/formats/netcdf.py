"""NetCDF files."""

from pathlib import Path

import xarray as xr

from xmort.errors import ReadError
from xmort.io.reading.formats.typed import array_sheet
from xmort.io.reading.layout.sheet import Sheet
from xmort.io.reading.options import Settings
from xmort.io.reading.records import Origin

SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF\r\n\x1a\n")


def is_archive(path: Path) -> bool:
    """Whether ``path`` is a result that xmort saved."""
    try:
        with path.open("rb") as file:
            if not file.read(8).startswith(SIGNATURES):
                return False
        import netCDF4

        with netCDF4.Dataset(path.resolve()) as dataset:
            return "xmort_kind" in dataset.ncattrs()
    except OSError:
        return False


def read_netcdf(origin: Origin, data: bytes, settings: Settings) -> list[Sheet] | None:
    """The variables of a NetCDF file that vary by age."""
    if not data.startswith(SIGNATURES):
        return None
    import netCDF4

    try:
        store = xr.backends.NetCDF4DataStore(netCDF4.Dataset("table", memory=data))
        with xr.open_dataset(store, decode_timedelta=False) as dataset:
            return [array_sheet(origin.file, dataset)]
    except (OSError, RuntimeError, ValueError, KeyError, AttributeError) as error:
        raise ReadError(f"{origin} is a damaged or truncated NetCDF file: {error}") from error
