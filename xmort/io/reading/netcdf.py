"""NetCDF files."""

from pathlib import Path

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
