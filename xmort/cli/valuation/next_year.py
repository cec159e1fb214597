"""A scheme's risk over one year, with the model and the basis of its valuation."""

import json

import xarray as xr

import xmort
from xmort.cli.valuation.request import Scheme
from xmort.errors import OptionError
from xmort.schema.counts import counts_of
from xmort.schema.results import later_steps, settings_of, training_of

_OF_OTHER_RISKS = ("stress", "qx_stress", "individual_deaths")


def risk_over_one_year(scheme: Scheme, n_draws: int) -> xr.Dataset:
    from xmort.models.descriptions import resolve_model

    forecast = scheme.basis.forecast
    if forecast is None:
        raise OptionError("--one-year-risk refits a forecast, so it needs a population's tables.")
    if scheme.options.get("levels") == []:
        raise OptionError("--one-year-risk needs some --risk-levels.")
    counts, settings = counts_of(forecast), settings_of(forecast)
    model = resolve_model(json.loads(forecast.attrs["model"]))
    unrepeatable = {"align", "adjust", "interpolate_years"}
    if counts is None and model.needs_counts:
        unrepeatable |= {"ungroup", "extend"}
    if steps := [step for step in later_steps(forecast) if step in unrepeatable]:
        raise OptionError(
            "--one-year-risk refits the model to yearly data as they were observed, so it cannot "
            f"repeat this forecast, which was changed after its fit by {steps[0]}."
        )
    return xmort.one_year_risk(
        training_of(forecast) if counts is None else counts,
        scheme.members,
        model=model,
        n_draws=n_draws,
        year_weights=settings["year_weights"],
        outliers=settings["outliers"],
        **scheme.basis.recipe,
        **{name: given for name, given in scheme.options.items() if name not in _OF_OTHER_RISKS},
    )
