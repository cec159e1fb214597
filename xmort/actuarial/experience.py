"""Actual against expected deaths, and the percentage of a basis that they support."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import gammaincinv

from xmort.core.arguments import DURATION, as_argument, as_number
from xmort.core.labels import SEXES, named, population_dims, spans
from xmort.core.result import Data, Result
from xmort.core.table import Table
from xmort.errors import DataWarning, OptionError, warn
from xmort.io.dates import DateLike, Days, as_date, decimal_year, exact_age
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.lifetable.survival import Mortality
from xmort.members.rows import People, Rows
from xmort.metadata import described

_LONG_NAMES = {
    "exposure": "years under observation",
    "actual": "actual deaths",
    "expected": "expected deaths",
    "ratio": "actual over expected deaths",
    "lower": "lower end of the ratio's interval",
    "upper": "upper end of the ratio's interval",
    "credibility": "weight of the scheme's own ratio",
    "credible_ratio": "credibility-weighted ratio",
}
_DIED = {"1", "1.0", "true", "t", "yes", "y", "x", "d", "died", "dead", "death", "deceased"}
_LIVED = {"0", "0.0", "false", "f", "no", "n", "alive", "survived", "censored"}
_LARGEST_AMOUNT = 1e18
_UNUSED = (
    "Those that do are date_of_birth, sex, entry_date, exit_date, died, amount and the basis's "
    "dimensions."
)


def experience(
    records: People,
    basis: Data,
    *,
    bands: int | Iterable[int] = 5,
    level: float = 95,
    full_credibility: float = 1082,
    start: DateLike | None = None,
    end: DateLike | None = None,
    columns: Mapping[str, str] | None = None,
    dayfirst: bool | None = None,
) -> xr.Dataset:
    """Compare a scheme's deaths with those that a basis expects.

    Expected deaths are the basis's hazard, integrated over each life's time under observation.

    Parameters
    ----------
    records
        One row for each life: ``date_of_birth``, ``sex``, ``entry_date``, ``exit_date``, ``died``
        and, optionally, ``amount``. A column named like another dimension of ``basis`` places each
        life in it.
    basis
        One life table, which serves for every year; tables or counts by year; or a forecast, of
        which the observed years and the point are used.
    bands
        The width of the age bands, or the ages at which they start.
    level
        The coverage of the intervals, in percent.
    full_credibility
        The deaths from which the scheme's own ratio counts in full. With 1,082 it is within 5% of
        the truth nine times in ten.
    start, end
        The first and last days of the study, if it is shorter than the records. With ``end``,
        a blank ``exit_date`` is a life still under observation.
    columns, dayfirst
        As for :func:`value_portfolio`.

    Returns
    -------
    xarray.Dataset
        By sex: ``exposure``, ``actual``, ``expected``, their ``ratio`` with its ``lower`` and
        ``upper`` bounds, its ``credibility``, and ``credible_ratio``, which :func:`adjust` takes
        as ``qx_factor``. Each is repeated with the ending ``_by_age``, on the bands' first ``age``,
        and, given amounts, with ``_by_amount`` and ``_by_amount_and_age``.

    Examples
    --------
    >>> dates = dict(date_of_birth="1935-06-01", entry_date="2015-01-01", exit_date="2015-12-31")
    >>> records = pd.DataFrame({"sex": "M", "died": [1] * 5 + [0] * 95, **dates})
    >>> float(xmort.experience(records, xmort.datasets.usa()).ratio.sel(sex="male"))
    0.9
    """
    level = as_number(level, "level", above=0)
    if not 1 < level < 100:
        raise OptionError(f"`level` is a percentage between 1 and 100, such as 95, not {level:g}.")
    standard = as_number(full_credibility, "full_credibility", above=0)
    rows = Rows(records, columns=columns, dayfirst=dayfirst, what="records", source="the records")
    mortality = _mortality(basis, rows)
    lives = ObservedLives.of(rows, mortality.table.deaths, start, end)
    if "birth_year" in mortality.table.deaths.coords and "birth_year" not in lives.places:
        warn(
            "All lives are compared with the table of one birth cohort. Pass tables by calendar "
            "year or the forecast itself, and each follows its own.",
            DataWarning,
        )
    starts = _band_starts(bands, lives)
    by_band = _totals(rows, lives, mortality, starts)

    figures = {}
    for power, suffix in enumerate(["", "_by_amount"][: by_band.sizes["power"] // 2 + 1]):
        whole = _figures(by_band.sum("age"), power, level, standard, 1.0)
        banded = _figures(by_band, power, level, standard, whole["credible_ratio"])
        for ending, measures in (
            (suffix, whole),
            (f"{suffix}{'_and' if power else '_by'}_age", banded),
        ):
            for name, values in measures.items():
                long_name = _LONG_NAMES[name] + ending.replace("_", " ").replace(" by", ", by")
                units = "year" if name == "exposure" else "1"
                figures[name + ending] = named(values, name + ending, long_name, units)
    widths = np.diff(starts, append=int(lives.age_at_exit[lives.observed].max()) + 1)
    attrs = {"xmort_kind": "experience", "level": level, "full_credibility": standard}
    attrs["n_records"] = int(lives.observed.sum())
    return described(xr.Dataset(figures, {"age_width": ("age", widths)}, attrs))


@dataclass(frozen=True)
class ObservedLives:
    """Lives aged ``age`` at the calendar time ``entry``, and observed until ``exit``.

    ``places`` are their positions along the table's dimensions. A life that lies outside the
    study has ``exit`` equal to ``entry``, and has not ``died``.
    """

    entry: Floats
    exit: Floats
    age: Floats
    died: Bools
    age_at_exit: Floats
    amount: Floats | None
    places: dict[Hashable, Ints]

    @classmethod
    def of(
        cls, rows: Rows, table: xr.DataArray, start: DateLike | None, end: DateLike | None
    ) -> "ObservedLives":
        """Check ``rows`` against the table, and cut them to the study from ``start`` to ``end``."""
        rows.require("date_of_birth", "entry_date", "exit_date", "died")
        if repeated := rows.repeated_identifier():
            raise OptionError(repeated)
        died = _died(rows)
        born, entered, left = _dates(rows, died)
        if end is not None:
            after = as_date(end, "end") + 1
            died, left = died & (left < after), np.fmin(left, after)
        advice = "For lives still under observation, write the study's last day, or give `end`."
        try:
            rows.refuse("exit_date", np.isnat(left), "is missing")
        except OptionError as error:
            raise OptionError(f"{error} {advice}") from None
        if start is not None:
            entered = np.maximum(entered, as_date(start, "start"))
        died &= left >= entered
        if not (left > entered).any():
            raise OptionError(f"Nobody in {rows.source} is under observation for as much as a day.")
        rows.warn(
            "exit_date", left > np.datetime64("today"), "is in the future, and counts in full"
        )
        left = np.maximum(left, entered)
        records = cls(
            entry=decimal_year(entered),
            exit=decimal_year(left),
            age=exact_age(born, entered),
            died=died,
            age_at_exit=exact_age(born, left),
            amount=_amounts(rows),
            places=_places(rows, table),
        )
        records._check_ages(rows, *table["age"].values[[0, -1]].tolist())
        rows.warn_of_unused(_UNUSED)
        return records

    @property
    def observed(self) -> Bools:
        return (self.exit > self.entry) | self.died

    def spells(self) -> Iterator[tuple[int, Ints, Ints, Floats]]:
        """Each calendar year before and after the birthday: the year, lives, ages and durations."""
        observed = self.observed
        for year in range(int(self.entry[observed].min()), int(self.exit[observed].max()) + 1):
            first, last = np.maximum(self.entry, year), np.minimum(self.exit, year + 1)
            lives = np.flatnonzero(last > first)
            ages, part = np.divmod((self.age + (first - self.entry))[lives], 1)
            spent = (last - first)[lives]
            before = np.minimum(spent, 1 - part)
            for birthdays, years in enumerate((before, spent - before)):
                if (some := years > 0).any():
                    yield year, lives[some], ages[some].astype(np.int64) + birthdays, years[some]

    def _check_ages(self, rows: Rows, youngest: int, oldest: int) -> None:
        outside = (self.age < youngest) | (self.age >= oldest + 1)
        cause = f"gives an age at entry outside the ages of the basis, {youngest} to {oldest}"
        rows.refuse("date_of_birth", self.observed & outside, cause)
        cause = f"is at an age above the basis's last, {oldest}, where mortality is extrapolated"
        rows.warn("exit_date", self.observed & (self.age_at_exit > oldest + 1), cause)


def _mortality(basis: Data, rows: Rows) -> Mortality:
    """The central table, with a `sex` dimension if the records have sexes."""
    result = Result.parse(basis, paths=False)
    table = result.point.deaths
    mortality = replace(Mortality.of(result, result.point, "period"), warns_of_closing=False)
    if "sex" not in rows:
        return mortality
    sexes = np.ravel(table["sex"]).tolist() if "sex" in table.coords else ["total"]
    if sexes == ["total"]:
        sexes = [sex for sex in SEXES if sex in set(rows.sexes("sex", ""))] or list(SEXES)
    elif "total" in sexes and "total" not in set(rows.sexes("sex", "")):
        return mortality.map(lambda each: each.sel(sex=[sex for sex in sexes if sex != "total"]))
    elif "sex" in table.dims:
        return mortality

    def by_sex(unisex: Table) -> Table:
        unisex = unisex.isel({"sex": 0}).drop_labels("sex")
        return unisex.edit(lambda parts: parts.expand_dims(sex=sexes))

    return mortality.map(by_sex)


def _band_starts(bands: int | Iterable[int], lives: ObservedLives) -> Ints:
    """From the band of the youngest life to that of the oldest."""
    youngest, oldest = lives.age[lives.observed].min(), lives.age_at_exit[lives.observed].max()
    numbers = as_argument(bands if np.isscalar(bands) else list(bands), "bands", whole=True)  # type: ignore[arg-type]
    if numbers.ndim:
        starts = np.unique(numbers)
        return np.union1d(starts[starts <= oldest], min(starts[0], int(youngest)))
    width = int(as_number(numbers, "bands", above=0))
    return np.arange(int(youngest) // width * width, int(oldest) + 1, width)


def _totals(rows: Rows, lives: ObservedLives, mortality: Mortality, starts: Ints) -> xr.Dataset:
    """Exposure, actual and expected deaths by band, weighted by each ``power`` of the amounts."""
    table, placed = mortality.table.deaths, list(lives.places)
    youngest, ultimate = int(table["age"][0]), mortality.ultimate_age
    years = _years(rows, lives, mortality)
    hazard = _hazards(mortality, years)
    others = [dim for dim in population_dims(table) if dim not in placed]
    hazard = hazard.transpose(*others, *placed, "year", "age")
    labels = hazard.isel(year=0, age=0, drop=True)
    rates = hazard.values.reshape(int(np.prod(hazard.shape[: len(others)])), -1, *hazard.shape[-2:])
    place = np.zeros(len(rows), dtype=np.int64)
    for dim, positions in lives.places.items():
        place = place * table.sizes[dim] + positions
    weights = np.ones((1, len(rows))) if lives.amount is None else lives.amount ** np.c_[:3]

    def summed(who: Ints, ages: Floats | Ints, values: Floats | float) -> Floats:
        """(power, place and band)."""
        band = np.maximum(np.searchsorted(starts, ages, side="right") - 1, 0)
        cells, size = place[who] * len(starts) + band, rates.shape[1] * len(starts)
        return np.array([np.bincount(cells, weight[who] * values, size) for weight in weights])

    dead = np.flatnonzero(lives.died)
    actual = summed(dead, lives.age_at_exit[dead], 1.0).astype(float)
    exposure, expected = np.zeros(actual.shape), np.zeros((len(rates), *actual.shape))
    unknown = np.zeros(len(rows), dtype=bool)
    for year, who, ages, spent in lives.spells():
        row = years.searchsorted(year) if len(years) > 1 else 0
        met = rates[:, place[who], row, np.minimum(ages, ultimate - 1) - youngest]
        unknown[who] |= ~np.isfinite(met).all(axis=0)
        exposure += summed(who, ages, spent)
        expected += [
            summed(who, ages, spent * of_table) for of_table in np.nan_to_num(met, posinf=0)
        ]
    rows.refuse(
        "exit_date", unknown, "is at an age that nobody survives, or has no rate, in the basis"
    )

    def labelled(values: Floats) -> xr.DataArray:
        values = np.moveaxis(np.broadcast_to(values, expected.shape), 1, 0)
        shaped = values.reshape(len(weights), *labels.shape, len(starts))
        return xr.DataArray(
            shaped, {**labels.indexes, "age": starts}, ("power", *labels.dims, "age")
        )

    totals = {"exposure": exposure, "actual": actual, "expected": expected}
    return xr.Dataset({name: labelled(values) for name, values in totals.items()})


def _years(rows: Rows, lives: ObservedLives, mortality: Mortality) -> Ints:
    """The years whose tables are needed. An only table serves for all."""
    held = mortality.years
    if len(held) < 2:
        return np.array(held or [0])
    years = []
    for year, who, *_ in lives.spells():
        years.append(year)
        if year not in held:
            cause = (
                f"puts the life under observation in {year}, but the basis has only {spans(held)}. "
                "Project the basis, select one year's table, or shorten the study with `start` and "
                "`end`"
            )
            role = "entry_date" if year < held[0] else "exit_date"
            rows.refuse(role, np.isin(np.arange(len(rows)), who), cause)
    return np.unique(years)


def _hazards(mortality: Mortality, years: Ints) -> xr.DataArray:
    """By year and single age, through the open group; not finite where nobody survives."""
    youngest = int(mortality.table.ages[0])
    cumulative = mortality.cumulative_hazard(
        xr.DataArray(youngest), xr.DataArray(years, dims="year"), xr.DataArray(np.inf)
    ).compute()
    with np.errstate(invalid="ignore"):
        return cumulative.diff(DURATION).drop_vars("age", errors="ignore").rename({DURATION: "age"})


def _figures(
    totals: xr.Dataset, power: int, level: float, standard: float, prior: xr.DataArray | float
) -> dict[str, xr.DataArray]:
    """The ratio by lives (``power`` 0) or by amounts (1), and its blend with ``prior``."""
    weighted = totals.isel(power=power)
    expected = weighted["expected"].where(weighted["expected"] > 0)
    # Deaths by amounts have the mean and variance of `unit` times a Poisson count.
    unit = totals["expected"].isel(power=2 * power) / expected
    count, tail = weighted["actual"] / unit, (1 - level / 100) / 2
    ratio = weighted["actual"] / expected
    lower = xr.apply_ufunc(gammaincinv, count, tail).where(count != 0, 0)
    upper = xr.apply_ufunc(gammaincinv, count + 1, 1 - tail)
    lives = totals.isel(power=0)
    effective = lives["actual"] * expected / (unit * lives["expected"])
    credibility = ((effective / standard) ** 0.5).clip(max=1).fillna(0)
    return {str(name): values for name, values in weighted.items()} | {
        "ratio": ratio,
        "lower": lower * unit / expected,
        "upper": upper * unit / expected,
        "credibility": credibility,
        "credible_ratio": credibility * ratio.fillna(0) + (1 - credibility) * prior,
    }


def _died(rows: Rows) -> Bools:
    codes, cells = pd.factorize(rows.column("died"), use_na_sentinel=False)
    words = [str(cell).strip().lower() for cell in cells]
    died, lived = (np.array([word in known for word in words])[codes] for known in (_DIED, _LIVED))
    # Where survivors are marked too, a blank says that nobody knows.
    known = died | (lived if lived.any() else rows.blank("died"))
    rows.refuse("died", ~known, "is not yes or no: write 1 or 0")
    return died


def _dates(rows: Rows, died: Bools) -> tuple[Days, Days, Days]:
    """The dates of birth, entry and exit. A survivor's exit may be NaT."""
    entered, left = rows.dates("entry_date"), rows.dates("exit_date")
    rows.refuse("entry_date", np.isnat(entered), "is missing")
    born = rows.dates("date_of_birth", latest=entered.max())
    rows.refuse("date_of_birth", np.isnat(born), "is missing")
    rows.refuse("date_of_birth", born > entered, "is after `entry_date`")
    rows.refuse("exit_date", left < entered, "is before `entry_date`")
    rows.refuse("exit_date", np.isnat(left) & died, "is missing")
    return born, entered, left


def _amounts(rows: Rows) -> Floats | None:
    if "amount" not in rows:
        return None
    amount = rows.numbers("amount")
    rows.refuse("amount", ~(amount >= 0), "is not an amount of 0 or more")
    rows.refuse("amount", amount > _LARGEST_AMOUNT, "is too large for a pension")
    return amount


def _places(rows: Rows, table: xr.DataArray) -> dict[Hashable, Ints]:
    if table.sizes.get("sex", 1) > 1:
        rows.require("sex")
    dims = [dim for dim in population_dims(table) if dim in rows]
    selected = [name for name, label in table.coords.items() if not label.ndim and name in rows]
    places = {name: rows.positions(name, table[name]) for name in (*dims, *selected)}
    return {dim: places[dim] for dim in dims}
