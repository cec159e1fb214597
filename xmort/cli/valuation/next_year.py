"""A scheme's risk over one year, with the model and the basis of its valuation."""

import json

import xarray as xr

import xmort
from xmort.cli.valuation.request import Scheme
from xmort.errors import OptionError
from xmort.schema.counts import counts_of
from xmort.schema.results import settings_of, training_of

_OF_OTHER_RISKS = ("stress", "qx_stress", "individual_deaths")


def risk_over_one_year(scheme: Scheme, n_draws: int) -> xr.Dataset:
    forecast = scheme.basis.forecast
    if forecast is None:
        raise OptionError("--one-year-risk refits a forecast, so it needs a population's tables.")
    if scheme.options.get("levels") == []:
        raise OptionError("--one-year-risk needs some --risk-levels.")
    counts, settings = counts_of(forecast), settings_of(forecast)
    return xmort.one_year_risk(
        training_of(forecast) if counts is None else counts,
        scheme.members,
        model=json.loads(forecast.attrs["model"]),
        n_draws=n_draws,
        year_weights=settings["year_weights"],
        outliers=settings["outliers"],
        **scheme.basis.recipe,
        **{name: given for name, given in scheme.options.items() if name not in _OF_OTHER_RISKS},
    )
