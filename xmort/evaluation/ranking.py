"""The ranking of models, shared by ``compare_models``, the commands and the report."""

from collections.abc import Hashable, Iterable
from typing import TypeVar

import xarray as xr

_Scores = TypeVar("_Scores", xr.DataArray, xr.Dataset)


def rank_models(errors: xr.Dataset, metric: str = "kld") -> xr.Dataset:
    """An evaluation's headline figures by model, from best to worst, with their ``ranking``.

    It should come from ``evaluate(common_cases=True)``, so that no model gains by failing.
    """
    means = headline(errors, [d for d in errors.dims if d not in ("model", "horizon", "level")])
    return means.assign(ranking=ranks(means[metric])).sortby(metric)


def headline(errors: _Scores, over: Iterable[Hashable] = ()) -> _Scores:
    """The mean over horizons, and then over the dimensions ``over``."""
    for dims in ({"horizon"} & set(errors.dims), set(over)):
        errors = errors.mean(list(dims)) if dims else errors
    return errors


def ranks(error: xr.DataArray) -> xr.DataArray:
    """1 for the lowest error. Tied models share the better rank, and one with no error has none."""
    beaten_by = (error.rename(model="other") < error).sum("other")
    return (beaten_by + 1).where(error.notnull())
