"""Which populations' paths may be added up: only those that were simulated together."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xmort.errors import DataWarning, warn
from xmort.kernels.arrays import Ints
from xmort.schema.results import settings_of
from xmort.untyped.apply import Data

_FEWEST_PATHS = 100


def dims_kept_apart(data: Data, paths: xr.DataArray, used: dict[Hashable, Ints]) -> list[Hashable]:
    """The dimensions that cannot be summed, with a warning for each.

    ``paths`` has only the positions ``used`` of ``data``, those where some member lives.
    """
    several = [dim for dim, positions in used.items() if len(positions) > 1]
    if "path" not in paths.dims:
        return []
    if isinstance(data, xr.Dataset) and "simulation_id" in data:
        ids = data["simulation_id"].isel(used, missing_dims="ignore").compute()
        # A population whose forecast failed has no paths, and the identifier 0.
        ids = ids.where(ids != 0)
        apart = [dim for dim in several if dim in ids.dims and _varies(ids, dim)]
        how = "were"
    else:
        recorded = settings_of(data).get("joint_dims") if isinstance(data, xr.Dataset) else None
        apart = [dim for dim in several if dim not in ("sex", *(recorded or ()))]
        how = "were" if recorded else "may have been"
        for dim in several:
            if dim not in apart:
                _warn_if_uncorrelated(paths, dim)
    for dim in apart:
        remedy = "of both sexes at once" if dim == "sex" else f"whose joint_dim is {dim!r}"
        warn(
            f"The paths of each `{dim}` {how} simulated independently, and adding them would "
            f"understate the risk, so each `{dim}` is valued apart. Their best estimates add up. "
            f"For the risk of the whole, pass a forecast by a model {remedy}.",
            DataWarning,
        )
    return apart


def _varies(ids: xr.DataArray, dim: Hashable) -> bool:
    return bool((ids.fillna(-np.inf).max([dim]) > ids.fillna(np.inf).min([dim])).any())


def _warn_if_uncorrelated(paths: xr.DataArray, dim: Hashable) -> None:
    """Bare paths do not record how they were made, but separate forecasts do not move together."""
    if paths.sizes["path"] < _FEWEST_PATHS:
        return
    lifespan = xr.dot(paths.isel(year=-1, missing_dims="ignore"), paths["age"], dim="age")
    lifespan = lifespan.where(lifespan.max("path") > lifespan.min("path"))
    correlation = xr.corr(lifespan.isel({dim: 0}), lifespan.isel({dim: -1}), "path")
    if (correlation < 3 / np.sqrt(paths.sizes["path"])).all():
        warn(
            f"The paths of each `{dim}` do not move together. If they come from separate "
            "forecasts, their sum understates the risk: forecast them in one call.",
            DataWarning,
        )
