"""The figures of a valuation, named and labelled."""

from typing import Any

import numpy as np
import xarray as xr

from xmort.actuarial.portfolio.members import Members
from xmort.actuarial.portfolio.risk import risk_measures
from xmort.errors import ForecastWarning, warn
from xmort.schema.results import bounds
from xmort.untyped.apply import named

_LONG_NAMES = {
    "best_estimate": "best estimate",
    "point": "value on the point forecast",
    "duration": "mean time of the payments, weighted by present value",
    "convexity": "mean squared time of the payments, weighted by present value",
    "percentile": "value that this percentage of paths stay below",
    "value_at_risk": "percentile less the best estimate",
    "value_at_risk_error": "standard error of the value at risk, from the number of paths",
    "expected_shortfall": "mean value beyond the percentile, less the best estimate",
    "expected_shortfall_error": "standard error of the expected shortfall",
    "stressed": "best estimate with {stressed} multiplied by the stress",
    "stress_effect": "stressed value less the best estimate",
    "cash_flow": "expected payments in the year",
    "cash_flow_lower": "lower end of the central interval of the year's payments",
    "cash_flow_upper": "upper end of the central interval of the year's payments",
    "path_value": "value on each path",
    "policy_value": "best estimate of each policy",
}
_UNITS = {"duration": "years", "convexity": "years squared"}


def as_valuation(
    figures: dict[str, xr.DataArray], levels: xr.DataArray, members: Members, year: int
) -> xr.Dataset:
    """Add the risk measures at ``levels`` and the stresses' effects, and label everything."""
    figures, best = dict(figures), figures["best_estimate"]
    if best.isnull().any():
        warn("A population's forecast failed, so values that need it are NaN.", ForecastWarning)
    if "path_value" in figures and levels.size:
        figures |= risk_measures(figures["path_value"], best, levels)
        interval = bounds(figures["path_cash_flow"], levels.values.tolist())
        figures["cash_flow_lower"], figures["cash_flow_upper"] = interval
    stressed = figures.pop("stressed")
    if stressed.size:
        figures |= {"stressed": stressed, "stress_effect": stressed - best}
    what = "each q" if "qx_stress" in stressed.dims else "the hazard"
    valuation = xr.Dataset(
        {
            name: named(
                figures[name],
                name,
                long_name.format(stressed=what),
                _UNITS.get(name, "currency of the amounts"),
            )
            for name, long_name in _LONG_NAMES.items()
            if name in figures
        }
    )
    labels: dict[str, Any] = {"policy": members.labels.to_flat_index().to_numpy()}
    if members.identifiers is not None:
        labels["policy_id"] = ("policy", members.identifiers)
    flows = valuation["cash_flow"]
    paying = np.flatnonzero((flows > 0).any([dim for dim in flows.dims if dim != "year"]))
    labels["year"] = year + np.arange(flows.sizes["year"])
    return valuation.assign_coords(labels).isel(year=slice(paying.max(initial=0) + 1))
