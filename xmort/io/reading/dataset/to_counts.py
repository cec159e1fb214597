"""From a file's own columns to deaths and exposures."""

import xarray as xr

from xmort.errors import DataWarning, ReadError, warn
from xmort.io.reading.dataset.assemble import by_birth_year, is_by_cohort
from xmort.io.reading.dataset.gaps import (
    advice_on_unmatched_counts,
    repairable,
    within_open_group,
    years_with_values,
)
from xmort.io.reading.vocabulary.quantities import COUNTS, LONG_NAMES
from xmort.untyped.convert.rates import check_values


def counts_in(columns: xr.Dataset, name: str, advice: str) -> xr.Dataset:
    """The deaths and exposures. Either follows from the other and the death rate."""
    if "mx" in columns and "deaths" not in columns and "exposure" in columns:
        columns = columns.assign(
            deaths=(columns["mx"] * columns["exposure"]).where(columns["exposure"] != 0, 0)
        )
    elif "mx" in columns and "exposure" not in columns and "deaths" in columns:
        columns = columns.assign(
            exposure=columns["deaths"] / columns["mx"].where(columns["mx"] > 0)
        )
    if not set(COUNTS) <= set(columns.data_vars):
        held = ", ".join(map(str, columns.data_vars))
        advice = advice or "Pass the two files together. xmort.read takes life tables."
        raise ReadError(f"{name} holds {held}, and not both deaths and exposures. {advice}")
    if "open_age" in columns.coords:
        warn(
            f"{name}: some counts end in an open group at {int(columns['open_age'].min())}+, "
            "before the others do. Those years are left missing from that age on.",
            DataWarning,
        )
    arrays = [within_open_group(columns[quantity].rename(quantity)) for quantity in COUNTS]
    for array in arrays:
        check_values(array, str(array.name))
    wanted = years_with_values(arrays, None)
    if not wanted.any():
        advice = advice_on_unmatched_counts(columns)
        raise ReadError(f"{name} has no year with both deaths and exposures.{advice}")
    counts = xr.Dataset(attrs=columns.attrs)
    for quantity, array in zip(COUNTS, repairable(arrays, wanted), strict=True):
        counts[quantity] = array.drop_attrs(deep=False).assign_attrs(
            quantity=quantity, long_name=LONG_NAMES[quantity]
        )
    return by_birth_year(counts) if is_by_cohort(columns) else counts
