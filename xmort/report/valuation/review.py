"""The tables behind a valuation's workbook and page."""

from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmort.actuarial.portfolio.valuation import value_portfolio
from xmort.core.labels import population_dims
from xmort.errors import OptionError, no_warnings
from xmort.lifetable.summaries import improvement_rates, life_expectancy
from xmort.members.rows import Rows
from xmort.report.valuation.sensitivities import sensitivities
from xmort.schema.results import training_of
from xmort.untyped.apply import Data

VALUES = ("best_estimate", "point", "duration", "convexity")
STRESSES = ("stressed", "stress_effect")
RISKS = (
    *("percentile", "value_at_risk", "value_at_risk_error"),
    *("expected_shortfall", "expected_shortfall_error"),
)
_EXPERIENCE = (
    *("exposure", "actual", "expected", "ratio", "lower", "upper"),
    *("credibility", "credible_ratio"),
)
_AGES = (55, 65, 75, 85, 95)
_PENSION_AGE = 65
_YEARS_AHEAD = (0, 5, 10, 20, 40)


@dataclass(frozen=True)
class Review:
    """A valuation of ``members`` on ``basis``, and tables that explain it.

    ``steps`` say how the basis was built. ``experience``, ``next_year`` and ``change`` are what
    `experience`, `one_year_risk` and `explain_change` gave, if they were asked for.
    """

    valuation: xr.Dataset
    basis: Data
    members: pd.DataFrame
    membership: pd.DataFrame
    expectancies: pd.DataFrame
    improvements: pd.DataFrame
    sensitivities: pd.DataFrame
    steps: list[str] = field(default_factory=list)
    experience: xr.Dataset | None = None
    next_year: xr.Dataset | None = None
    change: xr.Dataset | None = None

    @classmethod
    def of(cls, basis: Data, members: pd.DataFrame, options: dict[str, Any]) -> "Review":
        """Value the members with the ``options`` of `value_portfolio`; levels are lists."""
        valuation = value_portfolio(basis, members, **options)
        if unplaced := [dim for dim in valuation["policy_value"].dims if dim != "policy"]:
            raise OptionError(
                f"The tables differ by {unplaced[0]}, but the members have no such column. Add "
                "one, or pick one population."
            )
        year, values = int(valuation["year"][0]), valuation["policy_value"].values
        # These tables would repeat the warnings of the valuation.
        with no_warnings():
            return cls(
                valuation=valuation,
                basis=basis,
                members=_with_values(members, values),
                membership=_membership(members, values),
                expectancies=_expectancies(basis, options, year),
                improvements=_improvements(basis, options, year),
                sensitivities=sensitivities(
                    basis, members, options, year if _moves_with_time(basis, options) else None
                ),
            )

    def experience_table(self, *, by_age: bool) -> pd.DataFrame:
        """Actual and expected deaths by lives, and below them by amounts if there are any."""
        if self.experience is None:
            return pd.DataFrame()
        endings = ("_by_age", "_by_amount_and_age") if by_age else ("", "_by_amount")
        tables = {
            by: table_of(self.experience, *(name + ending for name in _EXPERIENCE)).rename(
                columns={name + ending: name for name in _EXPERIENCE}
            )
            for by, ending in zip(("lives", "amounts"), endings, strict=True)
            if f"actual{ending}" in self.experience
        }
        return pd.concat(tables, names=["by"]).reset_index("by")

    @property
    def changes(self) -> pd.DataFrame:
        """The previous value, and then each step's change and the value that it leads to."""
        if self.change is None:
            return pd.DataFrame()
        totals = self.change.sum([dim for dim in self.change.dims if dim != "step"], skipna=False)
        first = {"step": ["previous value"], "change": np.nan, "value": float(totals["before"])}
        return pd.concat([pd.DataFrame(first), table_of(totals, "change", "value")])

    @property
    def cash_flows(self) -> pd.DataFrame:
        flows = self.valuation[["cash_flow"]]
        for level in sorted(self.valuation.indexes.get("level", ())):
            for end in ("lower", "upper"):
                bound = self.valuation[f"cash_flow_{end}"]
                flows[f"{end}_{level:g}"] = bound.sel(level=level, drop=True)
        return table_of(flows, *map(str, flows))


def table_of(result: xr.Dataset | None, *names: str) -> pd.DataFrame:
    """A column for each dimension, then one for each of the variables ``names`` that is there."""
    if result is None or not (held := [name for name in names if name in result]):
        return pd.DataFrame()
    figures = result[held].reset_coords(drop=True)
    if not figures.dims:
        return pd.DataFrame({name: [values.item()] for name, values in figures.items()})
    return figures.to_dataframe().reset_index()


def point_of(basis: Data) -> xr.DataArray:
    return basis["point"] if isinstance(basis, xr.Dataset) else basis


def _with_values(members: pd.DataFrame, values: np.ndarray) -> pd.DataFrame:
    """``members`` between the columns ``row`` and ``present_value``, even if it has such names."""
    ends = pd.DataFrame({"row": members.index, "present_value": values}, members.index)
    return pd.concat([ends["row"], members, ends["present_value"]], axis=1)


def _membership(members: pd.DataFrame, values: np.ndarray) -> pd.DataFrame:
    rows = Rows(members)
    each = pd.DataFrame({"members": 1, "pensions": rows.numbers("amount"), "value": values})
    by_sex = each.groupby(rows.sexes("sex", blank="").to_numpy()).sum()
    groups = pd.concat([by_sex if len(by_sex) > 1 else None, by_sex.sum().to_frame("all").T])
    groups["value_per_unit"] = groups["value"] / groups["pensions"]
    return groups.astype({"members": int}).rename_axis("sex").reset_index()


def _expectancies(basis: Data, options: dict[str, Any], year: int) -> pd.DataFrame:
    """At several ages now, and at 65 for later cohorts, as far as the basis reaches."""
    lives = [(age, year) for age in _AGES] + [(_PENSION_AGE, year + wait) for wait in (10, 20)]
    if not _moves_with_time(basis, options):
        basis, lives = _fixed_table(basis, options, year), lives[: len(_AGES)]
    tables = []
    for age, start in lives:
        with suppress(OptionError):
            found = life_expectancy(basis, age, basis="cohort", year=start)  # type: ignore[type-var]
            if isinstance(found, xr.DataArray):
                found = found.to_dataset(name="point")
            elif "level" in found.dims:
                found = found.sel(level=found["level"].values.max())
            ends = [end for end in ("lower", "upper") if end in found]
            names = {end: f"{end}_{float(found['level']):g}" for end in ends}
            found = found.rename(names | {"point": "life_expectancy"}).reset_coords(drop=True)
            tables.append(
                found.expand_dims(life=1).assign(age=("life", [age]), year=("life", [start]))
            )
    if not tables:
        return pd.DataFrame()
    places = population_dims(point_of(basis))
    frame = xr.concat(tables, "life").to_dataframe([*places, "life"]).reset_index()
    labels = [*places, "age", "year"]
    return frame[[*labels, *frame.columns.difference([*labels, "life"], sort=False)]]


def _improvements(basis: Data, options: dict[str, Any], year: int) -> pd.DataFrame:
    """The mean yearly fall in the death rate, with a column for each of a few periods."""
    if not _moves_with_time(basis, options):
        return pd.DataFrame()
    point = point_of(basis)
    first, last = max(year, int(point["year"][0])), int(point["year"][-1])
    years = np.unique(np.minimum(first + np.array(_YEARS_AHEAD), last))
    if len(years) < 2:
        return pd.DataFrame()
    rates = improvement_rates(point.sel(year=years))
    rates = rates.sel(age=np.intersect1d(_AGES, rates["age"])).to_series().unstack("year")
    return rates.set_axis([f"{a} to {b}" for a, b in pairwise(years)], axis=1).reset_index()


def _moves_with_time(basis: Data, options: dict[str, Any]) -> bool:
    return options.get("basis", "cohort") == "cohort" and basis.sizes.get("year", 1) > 1


def _fixed_table(basis: Data, options: dict[str, Any], year: int) -> Data:
    """The one table of a period basis, without its year."""
    if "year" not in basis.dims:
        return basis.drop_vars("year", errors="ignore")
    if basis.sizes["year"] == 1:
        return basis.isel(year=0, drop=True)
    year = options.get("year") or year
    if year in basis["year"]:
        return basis.sel(year=year, drop=True)
    return training_of(basis).sel(year=year, drop=True)  # type: ignore[arg-type]
