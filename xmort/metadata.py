"""The long names and units that describe a result's variables, after the CF conventions."""

from collections.abc import Hashable
from fnmatch import fnmatchcase

import xarray as xr

CONVENTIONS = "CF-1.11"

# By name or pattern; the first match counts. Calendar years have no units: CF would take
# "years since ..." for a time, which xarray then fails to open.
_DESCRIPTIONS: dict[str, tuple[str, str | None]] = {
    # Labels
    "age": ("age at the start of the age group", "year"),
    "age_width": ("width of the age group, infinite for the open one", "year"),
    "year": ("calendar year", None),
    "training_year": ("calendar year of the observed data", None),
    "origin": ("last calendar year that the model saw", None),
    "horizon": ("years after the origin", "year"),
    "select_year": ("year since selection, infinite for the ultimate rates", None),
    "*_select_age": ("end of the ages at selection that have select rates", "year"),
    "cohort": ("year of birth", None),
    "birth_year": ("year of birth", None),
    "level": ("level of the interval", "percent"),
    "percentile": ("percentile of life expectancy", "percent"),
    "path": ("number of the simulated path", None),
    "component": ("number of the component", None),
    "scope": ("part of the model that the components belong to", None),
    # Tables and counts
    "point": ("point forecast", None),
    "lower": ("lower bound of the interval", None),
    "upper": ("upper bound of the interval", None),
    "paths": ("simulated paths", None),
    "training": ("life tables that the model saw", None),
    "deaths": ("number of deaths", "1"),
    "exposure": ("person-years lived", "year"),
    "weights": ("weight of each region in the whole", "1"),
    "*open_factor": ("factor on the extrapolated hazard of the open age group", "1"),
    "point_record": ("the point forecast to which the intervals belong", "1"),
    "paths_record": ("each path's deaths at one age", "1"),
    "recipe_id": ("fingerprint of the model, its settings and the later steps", "1"),
    # What a fit did to its data
    "year_weight": ("weight of each training year", "1"),
    "ensemble_weight": ("weight of each model in the ensemble", "1"),
    "n_filled": ("missing training years that were interpolated", "1"),
    "n_zeros": ("zero deaths that were replaced", "1"),
    "n_repaired": ("point forecasts whose negative deaths were repaired", "1"),
    # Parts of a fit
    "fitted_mx": ("fitted death rate", "year-1"),
    "residuals": ("residual", "1"),
    "mean_curve": ("mean of the transformed deaths", "1"),
    "components": ("principal component", "1"),
    "scores": ("score on each principal component", "1"),
    "score_form": ("form of the model that forecasts each score", None),
    "variance_explained": ("share of the variance that each component explains", "1"),
    "common_share": ("share of the variance that the common components explain", "1"),
    "n_components": ("number of components", "1"),
    "deviance": ("Poisson deviance", "1"),
    "log_likelihood": ("Poisson log-likelihood", "1"),
    "aic": ("Akaike information criterion", "1"),
    "bic": ("Bayesian information criterion", "1"),
    "n_parameters": ("number of free parameters", "1"),
    "n_cells": ("number of cells that were fitted", "1"),
    "age_effect": ("age effect, a(x)", "1"),
    "age_loading": ("age loading, b(x)", "1"),
    "period_index": ("period index, k(t)", "1"),
    "cohort_effect": ("cohort effect, g(c)", "1"),
    "ratio": ("ratio of death rates", "1"),
    "recent_improvement": ("recent yearly fall in the log hazard", "year-1"),
    "long_run_improvement": ("long-run yearly fall in the log hazard", "year-1"),
    "long_run_rate": ("long-run rate, before the taper at old ages", "year-1"),
    "shock_excess": ("excess log hazard in the last year", "1"),
    # Errors of a backtest
    "n_origins": ("number of origins that were scored", "1"),
    "kld": ("Kullback-Leibler divergence, as in the paper", "1"),
    "jsd": ("Jensen-Shannon divergence, as in the paper", "1"),
    "kullback_leibler": ("Kullback-Leibler divergence", "1"),
    "jensen_shannon": ("Jensen-Shannon divergence", "1"),
    "log_rate_mse": ("mean squared error of log death rates", "1"),
    "*coverage": ("share inside the interval", "1"),
    "*cpd": ("distance of coverage from its nominal level", "1"),
    "interval_score": ("interval score", "1"),
    "e[0-9x]*_rmsfe": ("root mean square error of life expectancy", "year"),
    "e[0-9x]*_mafe": ("mean absolute error of life expectancy", "year"),
    "e[0-9]*_bias": ("mean error of life expectancy", "year"),
    "e[0-9]*_interval_score": ("interval score of life expectancy", "year"),
}


def described(result: xr.Dataset) -> xr.Dataset:
    """``result`` with the ``Conventions``, and any ``long_name`` and ``units`` that it lacks."""
    result = result.copy()
    result.attrs.setdefault("Conventions", CONVENTIONS)
    for name, variable in result.variables.items():
        long_name, units = _description(name)
        variable.attrs.setdefault("long_name", long_name)
        if units is not None and variable.dtype.kind in "fiu":
            variable.attrs.setdefault("units", units)
    return result


def _description(name: Hashable) -> tuple[str, str | None]:
    """A name that is not listed, such as ``sex`` or a user's ``district``, describes itself."""
    if name in _DESCRIPTIONS:
        return _DESCRIPTIONS[str(name)]
    matches = (entry for key, entry in _DESCRIPTIONS.items() if fnmatchcase(str(name), key))
    return next(matches, (str(name).replace("_", " "), None))
