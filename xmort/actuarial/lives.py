"""The chance that one life, or a pair, keeps a contract running."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr

from xmort.core.arguments import DURATION
from xmort.core.labels import SEXES
from xmort.errors import OptionError
from xmort.kernels.arrays import Floats
from xmort.untyped.survival import Mortality, survival
from xmort.validation import check_choice

TwoLives = Literal["joint", "last_survivor"]
"""Whether a contract on two lives runs until the first death or the second."""
OPPOSITE_SEX = {"female": "male", "male": "female", "total": "total"}


@dataclass(frozen=True)
class Partner:
    """A second life: its sex, and whether the contract needs both lives or either."""

    sex: str | None
    status: TwoLives

    @classmethod
    def of(cls, age: object, sex: str | None, status: TwoLives | None) -> "Partner | None":
        """Check the arguments that describe a second life; None if there is none."""
        if age is None:
            if sex is not None or status is not None:
                raise OptionError("`status` and `partner_sex` need a second life: `partner_age`.")
            return None
        if status is None:
            raise OptionError(
                "With `partner_age`, give status='joint' (until the first death) or "
                "status='last_survivor' (until the second)."
            )
        check_choice("status", status, ("joint", "last_survivor"), OptionError)
        if sex is not None:
            check_choice("partner_sex", sex, (*SEXES, "opposite"), OptionError)
        return cls(sex, status)

    def positions(self, table: xr.DataArray) -> xr.DataArray | None:
        """Where on ``sex`` the partner of each sex is; None if the two share one table."""
        held = table["sex"].values.ravel().tolist() if "sex" in table.coords else []
        if self.sex is None:
            if len(held) > 1:
                raise OptionError("Give `partner_sex`: 'female', 'male', 'total' or 'opposite'.")
            return None
        wanted = [OPPOSITE_SEX[sex] if self.sex == "opposite" else self.sex for sex in held]
        if not held or not set(wanted) <= set(held):
            raise OptionError(
                f"partner_sex={self.sex!r} is not in this table, which has "
                f"{' and '.join(held) or 'no `sex`'}. Price on a table of both sexes, and select "
                "the first life's sex from the result."
            )
        if len(held) == 1:
            return None
        return xr.DataArray([held.index(sex) for sex in wanted], coords={"sex": held})


def status_survival(
    mortality: Mortality,
    partner: Partner | None,
    arguments: dict[str, xr.DataArray],
    span: xr.DataArray,
) -> xr.DataArray:
    """The chance, along ``duration``, that the lives still meet the contract's condition."""
    year = arguments["year"]
    factors = [arguments[name] for name in ("multiplier", "qx_stress") if name in arguments]
    first = _survival(mortality.cumulative_hazard(arguments["age"], year, span), *factors)
    if partner is None:
        return first
    positions = partner.positions(mortality.table)

    def of_partner(array: xr.DataArray) -> xr.DataArray:
        if positions is None or "sex" not in array.dims:
            return array
        return array.isel(sex=positions.values).assign_coords(sex=positions["sex"].values)

    hazard = mortality.map(of_partner).cumulative_hazard(arguments["partner_age"], year, span)
    second = _survival(hazard, *map(of_partner, factors))
    count = max(first.sizes[DURATION], second.sizes[DURATION])
    first, second = (
        life.pad({DURATION: (0, count - life.sizes[DURATION])}, constant_values=np.float64(0))
        for life in (first, second)
    )
    return first * second if partner.status == "joint" else first + second * (1 - first)


def stress_qx(hazard: Floats, factor: Floats | float, axis: int = -1) -> Floats:
    """A cumulative hazard with each year's q replaced by min(factor * q, 1). A q of 1 stays 1."""
    with np.errstate(invalid="ignore", divide="ignore"):
        qx = -np.expm1(-np.diff(hazard, axis=axis, prepend=0))
        stressed = -np.log1p(-np.minimum(factor * qx, 1)).cumsum(axis=axis)
    return np.where(np.isinf(hazard), np.inf, stressed)


def _survival(
    hazard: xr.DataArray, multiplier: xr.DataArray, qx_stress: xr.DataArray | None = None
) -> xr.DataArray:
    if qx_stress is None:
        return survival(hazard, multiplier)
    stressed = xr.apply_ufunc(
        lambda scaled, factor: stress_qx(scaled, np.asarray(factor)[..., None]),
        hazard * multiplier,
        qx_stress,
        input_core_dims=[[DURATION], []],
        output_core_dims=[[DURATION]],
        dask="parallelized",
        output_dtypes=[float],
    )
    return survival(stressed)
