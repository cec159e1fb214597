"""How a valuation moves when one assumption changes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmort.actuarial.interest import Interest
from xmort.actuarial.portfolio.valuation import value_portfolio
from xmort.lifetable.mapping import Data

_INTEREST_STEP = 0.01
_QX_FACTORS = (0.9, 1.1)


def sensitivities(
    basis: Data, members: pd.DataFrame, options: dict[str, Any], year: int
) -> pd.DataFrame:
    """The value under each change, on the central mortality so that no sampling error enters."""
    central = basis.drop_vars("paths", errors="ignore") if isinstance(basis, xr.Dataset) else basis
    plain = options | {"levels": (), "stress": (), "qx_stress": None, "individual_deaths": False}
    stressed = value_portfolio(central, members, **plain | {"qx_stress": list(_QX_FACTORS)})
    values = {"As valued, on the central mortality": _total(stressed["best_estimate"])}
    for factor in _QX_FACTORS:
        values[f"Each q {_moved(factor - 1, '%')}"] = _total(
            stressed["stressed"].sel(qx_stress=factor)
        )
    for label, tables, changes in _changes(central, options, year, stressed.attrs):
        values[label] = _total(value_portfolio(tables, members, **plain | changes)["best_estimate"])
    table = pd.DataFrame({"assumption": list(values), "value": list(values.values())})
    table["change"] = table["value"] - table["value"][0]
    return table.assign(relative_change=table["change"] / table["value"][0])


def _changes(
    central: Data, options: dict[str, Any], year: int, assumed: dict[str, Any]
) -> Iterator[tuple[str, Data, dict[str, Any]]]:
    """A label, the mortality and the options that differ."""
    interest = Interest.of(options.get("rate"), options.get("force"))
    for step in (-_INTEREST_STEP, _INTEREST_STEP):
        yield f"Interest {_moved(step, ' point')}", central, {interest.name: interest.values + step}
    if "age_gap" in assumed:
        yield "Assumed age gap 1 year wider", central, {"age_gap": assumed["age_gap"] + 1}


def _moved(change: float, unit: str) -> str:
    return f"{round(100 * abs(change), 6):g}{unit} {'higher' if change > 0 else 'lower'}"


def _total(values: xr.DataArray) -> float:
    return float(np.sum(values.values))
