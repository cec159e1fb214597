"""How a valuation moves when one assumption changes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmort.actuarial.basis.adjusting import adjust
from xmort.actuarial.interest import Interest
from xmort.actuarial.plausibility import HIGHEST_USUAL_RATE
from xmort.actuarial.portfolio.members import yearly_rises
from xmort.actuarial.portfolio.valuation import value_portfolio
from xmort.members.rows import Rows
from xmort.schema.results import without_paths
from xmort.untyped.apply import Data, with_new_forecasts

_INTEREST_STEP = 0.01
_RISE_STEP = 0.005
_IMPROVEMENT_STEP = 0.005
_QX_FACTORS = (0.9, 1.1)

Changes = Iterator[tuple[str, dict[str, Any]]]
"""Labels, each with the arguments of `value_portfolio` that differ."""


def sensitivities(
    basis: Data, members: pd.DataFrame, options: dict[str, Any], improving_from: int | None
) -> pd.DataFrame:
    """The value under each change, on the central mortality so that no sampling error enters.

    ``improving_from`` is the year of the valuation, if mortality changes with time.
    """
    if isinstance(basis, xr.Dataset):
        basis = without_paths(basis)
    plain: dict[str, Any] = options | {"data": basis, "policies": members}
    plain |= {"levels": (), "stress": (), "qx_stress": None, "individual_deaths": False}
    stresses: dict[str, Any] = {"qx_stress": list(_QX_FACTORS)}
    central = value_portfolio(**plain | stresses)
    values = {"As valued, on the central mortality": _total(central["best_estimate"])}
    for factor in _QX_FACTORS:
        stressed = central["stressed"].sel(qx_stress=factor)
        values[f"Each q {_moved(factor - 1, '%')}"] = _total(stressed)
    for label, changed in (
        *_of_mortality(basis, improving_from),
        *_of_terms(members, options, central.attrs.get("age_gap")),
    ):
        values[label] = _total(value_portfolio(**plain | changed)["best_estimate"])
    table = pd.DataFrame({"assumption": list(values), "value": list(values.values())})
    table["change"] = table["value"] - table["value"][0]
    return table.assign(relative_change=table["change"] / table["value"][0])


def _of_mortality(basis: Data, year: int | None) -> Changes:
    yield "The rates of lives 1 year younger", {"data": adjust(basis, age_shift=-1)}  # type: ignore[type-var]
    if year is None:
        return

    def faster(table: xr.DataArray) -> xr.DataArray:
        # `adjust` takes a factor by any dimension other than the year.
        apart = table.rename(year="period")
        factor = (1 - _IMPROVEMENT_STEP) ** (apart["period"] - year).clip(min=0)
        return adjust(apart, qx_factor=factor.reset_coords(drop=True)).rename(period="year")

    improved = with_new_forecasts(basis, faster) if isinstance(basis, xr.Dataset) else faster(basis)
    yield f"Yearly improvement {_moved(_IMPROVEMENT_STEP, ' point')}", {"data": improved}


def _of_terms(members: pd.DataFrame, options: dict[str, Any], age_gap: float | None) -> Changes:
    interest = Interest.of(options.get("rate"), options.get("force"))
    for step in (-_INTEREST_STEP, _INTEREST_STEP):
        yield f"Interest {_moved(step, ' point')}", {interest.name: interest.values + step}
    rows = Rows(members)
    growth = yearly_rises(rows, "growth", options["growth"])
    rises = {"growth": growth, "revaluation": yearly_rises(rows, "revaluation", growth)}
    if 0 < np.abs([*rises.values()]).max() < HIGHEST_USUAL_RATE:
        # A column with a role's own name takes that role from any other.
        higher = {role: np.where(rise == 0, 0, rise + _RISE_STEP) for role, rise in rises.items()}
        label = f"Increases, where there are any, {_moved(_RISE_STEP, ' point')}"
        yield label, {"policies": members.assign(**higher)}
    # A wider gap could need more years than the basis has.
    if age_gap is not None and age_gap >= 1:
        yield "Assumed age gap 1 year narrower", {"age_gap": age_gap - 1}


def _moved(change: float, unit: str) -> str:
    return f"{round(100 * abs(change), 6):g}{unit} {'higher' if change > 0 else 'lower'}"


def _total(values: xr.DataArray) -> float:
    return float(np.sum(values.values))
