"""Counts: a Dataset of ``deaths`` and ``exposure``, and those that a result carries."""

import xarray as xr

from xmort.schema.open_group import without_open_factors
from xmort.schema.results import kind_of

COUNT_ATTRS = {
    "deaths": {"quantity": "deaths", "long_name": "number of deaths"},
    "exposure": {"quantity": "exposure", "long_name": "person-years lived"},
}
WEIGHTS = "weights"
"""The variable in which a result keeps the user's weights, or what is left of its exposures."""
WEIGHT_ATTRS = {"long_name": "weight of each region in the whole"}


def is_counts(data: object) -> bool:
    """Whether ``data`` is a Dataset of deaths and exposures, other than a result that has some."""
    return isinstance(data, xr.Dataset) and set(COUNT_ATTRS) <= set(data) and not kind_of(data)


def counts_of(result: xr.Dataset) -> xr.Dataset | None:
    """The counts, by ``year``, that a forecast or a backtest was made from; None if it was not."""
    if not set(COUNT_ATTRS) <= set(result) or "training_year" not in result.dims:
        return None
    counts = without_open_factors(result[list(COUNT_ATTRS)])
    leftovers = [name for name in ("year", "origin", "horizon") if name in counts.coords]
    counts = counts.drop_vars(leftovers).rename(training_year="year")
    counts.attrs = {}
    return counts
