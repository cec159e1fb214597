"""Completing the rates of cohorts that are still alive from period tables."""

import numpy as np
import xarray as xr

from xmort.errors import OptionError
from xmort.kernels.lifetable import qx_from_mx
from xmort.lifetable.arguments import DURATION, aligned, check_labels
from xmort.lifetable.convert.rates import convert_qx
from xmort.lifetable.survival import Mortality, survival
from xmort.schema.table import sort_labels


def cohort_qx(observed: object, born: xr.DataArray) -> xr.DataArray:
    """The observed ``qx`` of these cohorts at the closed ages, in memory; NaN where unknown."""
    if isinstance(observed, xr.Dataset):
        observed = observed.get("qx", observed.get("mx"))
    quantity = isinstance(observed, xr.DataArray) and observed.attrs.get("quantity", observed.name)
    if not isinstance(observed, xr.DataArray) or quantity not in ("qx", "mx"):
        raise OptionError(
            "`observed` must be a DataArray named `qx` or `mx`, or a Dataset that has one, as "
            "xmort.read_table gives for a cohort file."
        )
    if observed.attrs.get("basis") == "cohort" and "year" in observed.dims:
        observed = observed.rename(year="birth_year")
    if "birth_year" not in observed.dims:
        raise OptionError(f"`observed` needs a `birth_year` dimension; it has {observed.dims}.")
    rates = sort_labels(observed).transpose(..., "age").compute()
    if (np.diff(rates["age"]) != 1).any():
        raise OptionError("`observed` needs single years of age.")
    check_labels(born, rates, "birth_year")
    ends_open = "age_width" not in rates.coords or np.isinf(rates["age_width"][-1])
    rates = rates.sel(birth_year=born).reset_coords(drop=True).drop_attrs()
    if quantity == "mx":
        # The kernel takes the last age for an open group.
        padded = np.concatenate([rates.values, rates.values[..., -1:]], axis=-1)
        ages = np.append(rates["age"], rates["age"][-1] + 1)
        rates = rates.copy(data=qx_from_mx(padded, ages)[..., :-1])
    return rates.isel(age=slice(-1)) if ends_open else rates


def completed(
    own_qx: xr.DataArray, mortality: Mortality, born: xr.DataArray, ages: np.ndarray
) -> xr.DataArray:
    """Shares of deaths at ``ages``: by ``own_qx`` where it is known, and else by ``mortality``."""
    known = aligned(mortality.table, observed=own_qx)["observed"].reindex(age=ages[:-1])
    age, open_age = known["age"], int(ages[-1])
    others = [dim for dim in known.dims if dim not in born.dims]
    first_unknown = age.where(known.isnull(), open_age).min(others)
    start = first_unknown.clip(min=mortality.years[0] - born).astype(int)
    # A cohort that needs no period table is followed for one year, which is then not used.
    followed = start.clip(max=open_age - 1)
    year = (born + followed).where(start < open_age, mortality.years[0])
    hazard = mortality.cumulative_hazard(followed, year, open_age - followed)
    elapsed = (age - followed).clip(min=0)
    before, after = (hazard.isel({DURATION: elapsed + more}) for more in (0, 1))
    period_qx = (1 - survival(after - before.where(before != np.inf, 0))).where(age >= start)
    qx = known.where(known.notnull(), period_qx).transpose(..., "age")
    return convert_qx(qx.rename("qx").drop_attrs().assign_coords(age_width=xr.ones_like(age)))
