"""The steps from a forecast to a basis, for those who must take them again with other forecasts."""

from typing import Any

import xarray as xr

from xmort.actuarial.basis.adjusting import adjust
from xmort.actuarial.basis.matching import Adjustment, by_sex_or_age
from xmort.actuarial.basis.projection import project
from xmort.errors import OptionError
from xmort.untyped.apply import Data


def basis_from(
    data: Data,
    *,
    base: xr.DataArray | None = None,
    base_year: int | None = None,
    qx_factor: Adjustment | None = None,
    age_shift: Adjustment | None = None,
    to_year: int | None = None,
) -> Data:
    """``base``, adjusted and then projected with ``data``; without one, ``data`` adjusted."""
    if base is None and base_year is not None:
        raise OptionError("`base_year` is the year of `base`: give both.")
    given = {"qx_factor": qx_factor, "age_shift": age_shift}
    changes = {name: value for name, value in given.items() if value is not None}
    parts = data, base, *(by_sex_or_age(value, name) for name, value in changes.items())
    if {"female", "male"} in map(_sexes, parts):
        data, base = _without_total(data), _without_total(base)
    if base is None:
        return adjust(data, **changes) if changes else data  # type: ignore[type-var]
    table = adjust(base, **changes) if changes else base
    return project(table, data, base_year=base_year, to_year=to_year)


def _sexes(values: Any) -> set[str]:
    return set(getattr(values, "indexes", {}).get("sex", ()))


def _without_total(data: Any) -> Any:
    """Members are valued by their own sex, so a total beside the two plays no part."""
    return data.drop_sel(sex="total") if _sexes(data) == {"female", "male", "total"} else data
