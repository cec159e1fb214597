"""The tables that explain a scheme's valuation, and the workbook that holds them."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmort.actuarial.basis import adjust
from xmort.actuarial.interest import HIGHEST_USUAL_RATE, Interest
from xmort.actuarial.members import yearly_rises
from xmort.actuarial.valuation import value_portfolio
from xmort.core.labels import population_dims
from xmort.core.result import Data, Result
from xmort.core.table import Table
from xmort.errors import OptionError, ReadError, no_warnings
from xmort.io.export import about
from xmort.io.options import FileOptions
from xmort.io.sheets import Sheet
from xmort.io.sources import sheets_in
from xmort.io.spreadsheets import write_tables
from xmort.lifetable.summaries import improvement_rates, life_expectancy
from xmort.members.rows import Rows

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
    observed = Result.parse(basis, paths=False).training
    assert observed is not None
    return observed.to_xarray().sel(year=year, drop=True)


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
    basis = Result.parse(basis, paths=False).without_paths().to_xarray()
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

    def faster(table: Table) -> Table:
        # `adjust` takes a factor by any dimension other than the year.
        apart = table.to_xarray().drop_vars("horizon", errors="ignore").rename(year="period")
        factor = (1 - _IMPROVEMENT_STEP) ** (apart["period"] - year).clip(min=0)
        adjusted = adjust(apart, qx_factor=factor.reset_coords(drop=True)).rename(period="year")
        return Table.parse(adjusted.assign_coords(table.deaths.coords))

    improved = Result.parse(basis).map(faster).to_xarray()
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


FILE_COLUMNS = ["use", "file", "sha256"]


@dataclass(frozen=True)
class Record:
    """The command with its seed, as text and word by word; its files; and the warnings it gave."""

    command: str
    arguments: list[str]
    files: pd.DataFrame
    warnings: list[str]

    @classmethod
    def of(
        cls,
        command: str,
        arguments: list[str],
        files: Mapping[str, Iterable[Path]],
        warnings: list[str],
    ) -> "Record":
        """``files`` lists those that were read for each use."""
        rows = [(use, str(path), _digest(path)) for use, paths in files.items() for path in paths]
        return cls(command, arguments, pd.DataFrame(rows, columns=FILE_COLUMNS), warnings)

    def changed_files(self, folder: Path, apart_from: str) -> list[str]:
        """Those that are missing or different, as seen from ``folder``, other than for one use."""
        return [
            file
            for use, file, digest in self.files.values
            if use != apart_from and _digest(folder / Path(file).expanduser()) != digest
        ]


def _digest(path: Path) -> str:
    """The SHA-256 digest of a file, or of all the files in a folder."""
    path = path.expanduser()
    digest = hashlib.sha256()
    for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
        if file.is_file():
            digest.update(file.read_bytes())
    return digest.hexdigest()


def write_workbook(path: Path, review: Review, record: Record) -> None:
    """Tables with no rows are left out."""
    made_by = {"command": record.command, "arguments": json.dumps(record.arguments)}
    sheets = {
        "Value": table_of(review.valuation, *VALUES),
        "Membership": review.membership,
        "Change": review.changes,
        "Basis": pd.DataFrame({"step": review.steps}),
        "Experience": review.experience_table(by_age=False),
        "Experience by age": review.experience_table(by_age=True),
        "Life expectancy": review.expectancies,
        "Improvements": review.improvements,
        "Cash flows": review.cash_flows,
        "Sensitivities": review.sensitivities,
        "Stress": table_of(review.valuation, *STRESSES),
        "Risk": table_of(review.valuation, *RISKS),
        "One-year risk": table_of(review.next_year, *RISKS),
        "Members": review.members,
        "Warnings": pd.DataFrame({"warning": record.warnings}),
        "Files": record.files,
        "About": about(review.valuation.attrs | made_by),
    }
    write_tables(path, {name: sheet for name, sheet in sheets.items() if len(sheet)}, key="sheet")


def read_record(path: Path) -> tuple[Record, float]:
    """The record in a workbook, without its warnings, and the best estimate."""
    sheets = {sheet.name: sheet for sheet in sheets_in(path, FileOptions())}
    try:
        settings = dict(_as_frame(sheets["About"])[["setting", "value"]].values.tolist())
        arguments = list(map(str, json.loads(settings["arguments"])))
        files = _as_frame(sheets["Files"])[FILE_COLUMNS]
        best_estimate = _as_frame(sheets["Value"])["best_estimate"].astype(float).sum()
        return Record(settings["command"], arguments, files, []), best_estimate
    except (LookupError, TypeError, ValueError) as error:
        raise ReadError(
            f"{path} is not a workbook that `xmort value` wrote, or its sheet Value, Files or "
            "About has been changed."
        ) from error


def _as_frame(sheet: Sheet) -> pd.DataFrame:
    height, width = sheet.codes.shape
    rows = [[sheet.text(row, column) for column in range(width)] for row in range(height)]
    return pd.DataFrame(rows[1:], columns=rows[0])
