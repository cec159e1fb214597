"""The tables that explain a scheme's valuation, and the workbook that holds them."""

import hashlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xmort.actuarial.portfolio import Portfolio, by_pension
from xmort.actuarial.roll_forward import Valuation
from xmort.core.labels import population_dims
from xmort.core.result import Data, Result
from xmort.errors import OptionError, no_warnings
from xmort.io.export import about
from xmort.io.spreadsheets import write_tables
from xmort.lifetable.summaries import improvement_rates, life_expectancy
from xmort.members.statuses import STATUSES
from xmort.report import record
from xmort.report.scheme_words import (
    basis_steps,
    describe_mortality,
    describe_payments,
    interest_steps,
    member_assumptions,
    start_of,
)

VALUES = ("best_estimate", "point", "duration", "convexity")
STRESSES = ("stressed", "stress_effect")
RISKS = (
    *("percentile", "value_at_risk", "value_at_risk_error"),
    *("expected_shortfall", "expected_shortfall_error"),
)
_EXPERIENCE = (
    *("exposure", "actual", "expected", "ratio", "lower", "upper"),
    *("credibility", "credible_ratio", "ratio_without_shocks"),
)
FILE_COLUMNS = ["use", "file", "sha256"]
_AGES = (55, 65, 75, 85, 95)
_PENSION_AGE = 65
_YEARS_AHEAD = (0, 5, 10, 20, 40)


@dataclass(frozen=True)
class Provenance:
    """What only the caller knows: the command, its ``files`` by use, and the warnings so far.

    ``sources`` name the files behind the parts of the basis, and ``steps`` say what else was done.
    """

    command: str | None = None
    files: Mapping[str, Iterable[Path]] = field(default_factory=dict)
    sources: dict[str, str] = field(default_factory=dict)
    steps: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def digests(self) -> pd.DataFrame:
        rows = [(use, str(p), file_digest(p)) for use, paths in self.files.items() for p in paths]
        return pd.DataFrame(rows, columns=FILE_COLUMNS)


@dataclass(frozen=True)
class Review:
    """A ``valuation`` of the ``inputs``, and tables that explain it.

    ``portfolio`` is on the central mortality. The last four are the valuation by some column, and
    what `experience`, `one_year_risk` and the roll-forward gave, if they were asked for.
    """

    inputs: Valuation
    valuation: xr.Dataset
    portfolio: Portfolio
    sensitivities: pd.DataFrame
    expectancies: pd.DataFrame
    improvements: pd.DataFrame
    provenance: Provenance
    split: xr.Dataset | None = None
    experience: xr.Dataset | None = None
    next_year: xr.Dataset | None = None
    change: xr.Dataset | None = None

    @classmethod
    def of(
        cls,
        inputs: Valuation,
        valuation: xr.Dataset,
        sensitivities: xr.Dataset,
        provenance: Provenance,
    ) -> "Review":
        with no_warnings():  # These tables would repeat those of the valuation.
            portfolio = Portfolio.of(inputs.basis.central.mortality, inputs.members, inputs.terms)
            return cls(
                inputs,
                valuation,
                portfolio,
                table_of(sensitivities, *map(str, sensitivities)),
                _expectancies(inputs.basis.mortality, portfolio),
                _improvements(portfolio),
                provenance,
            )

    @property
    def payments(self) -> str:
        return describe_payments(self.inputs.terms, start_of(self.valuation))

    @cached_property
    def basis_steps(self) -> list[str]:
        with no_warnings():
            return [
                *basis_steps(self.inputs.basis, self.provenance.sources),
                *self.provenance.steps,
            ]

    @property
    def steps(self) -> list[str]:
        """The mortality and the interest, in words."""
        mortality = describe_mortality(self.inputs.basis.mortality, self.inputs.terms)
        financial = [f"{self.payments}.", *interest_steps(self.inputs.terms)]
        return [*self.basis_steps, f"{mortality}.", *financial]

    @cached_property
    def assumptions(self) -> list[str]:
        return member_assumptions(self.portfolio, self.valuation)

    @property
    def members(self) -> pd.DataFrame:
        """The user's table between ``row`` and ``present_value``, even if it has such names."""
        members, values = self.portfolio.rows.frame, by_pension(self.valuation["policy_value"])
        ends = pd.DataFrame(
            {"row": members.index.to_flat_index(), "present_value": values}, members.index
        )
        return pd.concat([ends["row"], members, ends["present_value"]], axis=1)

    def membership(self, by: str) -> pd.DataFrame:
        """Lives, their mean age by pension, pensions and values, by ``status`` or ``sex``."""
        members = self.portfolio.members
        by_row = by_pension(self.valuation["policy_value"])
        pensions = pd.DataFrame(
            {
                "life": members.life,
                "aged": members.amount * members.lives.age,
                "pensions": members.amount,
                "value": (by_row / np.bincount(members.row, minlength=len(by_row)).clip(1))[
                    members.row
                ],
            }
        )
        labels = (
            members.status
            if by == "status"
            else self.portfolio.rows.sexes("sex", "").to_numpy()[members.row]
        )
        totals = {"life": "nunique", "aged": "sum", "pensions": "sum", "value": "sum"}
        groups, whole = (
            pensions.groupby(k).agg(totals) for k in (labels, np.full(len(labels), "all"))
        )
        if by == "status":
            groups = groups.loc[[status for status in STATUSES if status in groups.index]]
        groups = pd.concat([groups, whole if len(groups) > 1 else None]).rename(
            columns={"life": "members"}
        )
        groups.insert(1, "mean_age", groups.pop("aged") / groups["pensions"])
        groups["value_per_unit"] = groups["value"] / groups["pensions"]
        return groups.rename_axis(by).reset_index()

    @property
    def tranches(self) -> pd.DataFrame:
        members = self.portfolio.members
        pensions = pd.DataFrame({"tranche": members.tranche, "pensions": members.amount})
        table = pensions.groupby("tranche")["pensions"].agg(members="size", pensions="sum")
        return table.reset_index() if len(table) > 1 else pd.DataFrame()

    @property
    def path_cash_flows(self) -> pd.DataFrame:
        """A row for each path, and a column for each year."""
        if "path_cash_flow" not in self.valuation:
            return pd.DataFrame()
        return self.valuation["path_cash_flow"].to_series().unstack("year").reset_index()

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
        for level in sorted(
            self.valuation["level"].values if "cash_flow_lower" in self.valuation else ()
        ):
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


def _expectancies(basis: Data, portfolio: Portfolio) -> pd.DataFrame:
    """At several ages now, and at 65 for later cohorts, as far as the basis reaches."""
    year = portfolio.clock.year
    lives = [(age, year) for age in _AGES] + [(_PENSION_AGE, year + wait) for wait in (10, 20)]
    if not portfolio.moves_with_time:
        basis, lives = _fixed_table(basis, portfolio.clock.table_year), lives[: len(_AGES)]
    tables = []
    for age, start in lives:
        with suppress(OptionError):
            expectancy = life_expectancy(basis, age, basis="cohort", year=start)  # type: ignore[type-var]
            if isinstance(expectancy, xr.DataArray):
                expectancy = expectancy.to_dataset(name="point")
            elif "level" in expectancy.dims:
                expectancy = expectancy.sel(level=expectancy["level"].values.max())
            ends = [end for end in ("lower", "upper") if end in expectancy]
            names = {end: f"{end}_{float(expectancy['level']):g}" for end in ends}
            expectancy = expectancy.rename(names | {"point": "life_expectancy"}).reset_coords(
                drop=True
            )
            tables.append(
                expectancy.expand_dims(life=1).assign(age=("life", [age]), year=("life", [start]))
            )
    if not tables:
        return pd.DataFrame()
    places = population_dims(portfolio.result.point.deaths)
    frame = xr.concat(tables, "life").to_dataframe([*places, "life"]).reset_index()
    labels = [*places, "age", "year"]
    return frame[[*labels, *frame.columns.difference([*labels, "life"], sort=False)]]


def _improvements(portfolio: Portfolio) -> pd.DataFrame:
    """The mean yearly fall in the death rate, with a column for each of a few periods."""
    if not portfolio.moves_with_time:
        return pd.DataFrame()
    point = portfolio.result.point.to_xarray()
    first, last = max(portfolio.clock.year, int(point["year"][0])), int(point["year"][-1])
    years = np.unique(np.minimum(first + np.array(_YEARS_AHEAD), last))
    if len(years) < 2:
        return pd.DataFrame()
    rates = improvement_rates(point.sel(year=years))
    rates = rates.sel(age=np.intersect1d(_AGES, rates["age"])).to_series().unstack("year")
    return rates.set_axis([f"{a} to {b}" for a, b in pairwise(years)], axis=1).reset_index()


def _fixed_table(basis: Data, year: int) -> Data:
    """The one table of a period basis, without its year."""
    if "year" not in basis.dims:
        return basis.drop_vars("year", errors="ignore")
    if basis.sizes["year"] == 1:
        return basis.isel(year=0, drop=True)
    if year in basis["year"]:
        return basis.sel(year=year, drop=True)
    observed = Result.parse(basis, paths=False).training
    assert observed is not None
    return observed.to_xarray().sel(year=year, drop=True)


def file_digest(path: Path) -> str:
    """The SHA-256 digest of a file, or of all the files in a folder."""
    path = path.expanduser()
    digest = hashlib.sha256()
    for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
        if file.is_file():
            digest.update(file.read_bytes())
    return digest.hexdigest()


def write_workbook(path: Path, review: Review) -> None:
    """Tables with no rows are left out."""
    provenance = review.provenance
    made_by = {"command": provenance.command} if provenance.command else {}
    sheets = {
        "Value": table_of(review.valuation, *VALUES),
        "Value by group": table_of(review.split, *VALUES),
        "Statuses": review.membership("status"),
        "Membership": review.membership("sex"),
        "Tranches": review.tranches,
        "Change": review.changes,
        "Basis": pd.DataFrame({"step": review.steps}),
        "Assumptions": pd.DataFrame({"assumption": review.assumptions}),
        "Experience": review.experience_table(by_age=False),
        "Experience by age": review.experience_table(by_age=True),
        "Life expectancy": review.expectancies,
        "Improvements": review.improvements,
        "Cash flows": review.cash_flows,
        "Cash flows by path": review.path_cash_flows,
        "Sensitivities": review.sensitivities,
        "Stress": table_of(review.valuation, *STRESSES),
        "Risk": table_of(review.valuation, *RISKS),
        "One-year risk": table_of(review.next_year, "point", "drift", "best_estimate", *RISKS),
        "Members": review.members,
        "Warnings": pd.DataFrame({"warning": provenance.warnings}),
        "Files": provenance.digests,
        "About": about(review.valuation.attrs | made_by),
        record.SHEET: record.record_sheet(review.inputs),
    }
    write_tables(path, {name: sheet for name, sheet in sheets.items() if len(sheet)}, key="sheet")
