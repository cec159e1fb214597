"""Actual against expected deaths, and the percentage of a basis that they support."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.special import gammaincinv

from xmort.actuarial.review.records import ObservedLives
from xmort.core.arguments import DURATION, as_argument, as_number
from xmort.core.labels import SEXES, population_dims, spans
from xmort.errors import DataWarning, OptionError, warn
from xmort.io.dates import DateLike
from xmort.kernels.arrays import Floats, Ints
from xmort.members.rows import People, Rows
from xmort.schema.results import require_point
from xmort.schema.table import as_life_table
from xmort.untyped.apply import Data, named
from xmort.untyped.survival import Mortality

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
        One life table, which serves for every year; tables by year; or a forecast, of which the
        observed years and the point are used.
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
    """
    level = as_number(level, "level", above=0)
    if not 1 < level < 100:
        raise OptionError(f"`level` is a percentage between 1 and 100, such as 95, not {level:g}.")
    standard = as_number(full_credibility, "full_credibility", above=0)
    rows = Rows(records, columns=columns, dayfirst=dayfirst, what="records", source="the records")
    mortality = _mortality(basis, rows)
    lives = ObservedLives.of(rows, mortality.table, start, end)
    if "birth_year" in mortality.table.coords and "birth_year" not in lives.places:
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
        for ending, found in (
            (suffix, whole),
            (f"{suffix}{'_and' if power else '_by'}_age", banded),
        ):
            for name, values in found.items():
                long_name = _LONG_NAMES[name] + ending.replace("_", " ").replace(" by", ", by")
                figures[name + ending] = named(values, name + ending, long_name, "1")
    widths = np.diff(starts, append=int(lives.age_at_exit[lives.observed].max()) + 1)
    attrs = {"xmort_kind": "experience", "level": level, "full_credibility": standard}
    attrs["n_records"] = int(lives.observed.sum())
    return xr.Dataset(figures, {"age_width": ("age", widths)}, attrs)


def _mortality(basis: Data, rows: Rows) -> Mortality:
    """The central table, with a `sex` dimension if the records have sexes."""
    if isinstance(basis, xr.Dataset):
        require_point(basis)
    table = as_life_table(basis["point"] if isinstance(basis, xr.Dataset) else basis)
    mortality = replace(Mortality.of(basis, table, "period"), warns_of_closing=False)
    if "sex" not in rows:
        return mortality
    sexes = np.ravel(table["sex"]).tolist() if "sex" in table.coords else ["total"]
    if sexes == ["total"]:
        sexes = [sex for sex in SEXES if sex in set(rows.sexes("sex", ""))] or list(SEXES)
    elif "total" in sexes and "total" not in set(rows.sexes("sex", "")):
        return mortality.map(lambda one: one.drop_sel(sex="total"))
    elif "sex" in table.dims:
        return mortality

    def by_sex(one: xr.DataArray) -> xr.DataArray:
        one = one.isel(sex=0, missing_dims="ignore").drop_vars("sex", errors="ignore")
        return one.expand_dims(sex=sexes)

    return mortality.map(by_sex)


def _band_starts(bands: int | Iterable[int], lives: ObservedLives) -> Ints:
    """From the band of the youngest life to that of the oldest."""
    youngest, oldest = lives.age[lives.observed].min(), lives.age_at_exit[lives.observed].max()
    given = as_argument(bands if np.isscalar(bands) else list(bands), "bands", whole=True)  # type: ignore[arg-type]
    if given.ndim:
        starts = np.unique(given)
        return np.union1d(starts[starts <= oldest], min(starts[0], int(youngest)))
    width = int(as_number(given, "bands", above=0))
    return np.arange(int(youngest) // width * width, int(oldest) + 1, width)


def _totals(rows: Rows, lives: ObservedLives, mortality: Mortality, starts: Ints) -> xr.Dataset:
    """Exposure, actual and expected deaths by band, weighted by each ``power`` of the amounts."""
    table, placed = mortality.table, list(lives.places)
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
        expected += [summed(who, ages, spent * own) for own in np.nan_to_num(met, posinf=0)]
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
    youngest = int(mortality.table["age"][0])
    cumulative = mortality.cumulative_hazard(
        xr.DataArray(youngest), xr.DataArray(years, dims="year"), xr.DataArray(np.inf)
    ).compute()
    with np.errstate(invalid="ignore"):
        return cumulative.diff(DURATION).drop_vars("age", errors="ignore").rename({DURATION: "age"})


def _figures(
    totals: xr.Dataset, power: int, level: float, standard: float, prior: xr.DataArray | float
) -> dict[str, xr.DataArray]:
    """The ratio by lives (``power`` 0) or by amounts (1), and its blend with ``prior``."""
    own = totals.isel(power=power)
    expected = own["expected"].where(own["expected"] > 0)
    # Deaths by amounts have the mean and variance of `unit` times a Poisson count.
    unit = totals["expected"].isel(power=2 * power) / expected
    count, tail = own["actual"] / unit, (1 - level / 100) / 2
    ratio = own["actual"] / expected
    lower = xr.apply_ufunc(gammaincinv, count, tail).where(count != 0, 0)
    upper = xr.apply_ufunc(gammaincinv, count + 1, 1 - tail)
    lives = totals.isel(power=0)
    effective = lives["actual"] * expected / (unit * lives["expected"])
    credibility = ((effective / standard) ** 0.5).clip(max=1).fillna(0)
    return {str(name): values for name, values in own.items()} | {
        "ratio": ratio,
        "lower": lower * unit / expected,
        "upper": upper * unit / expected,
        "credibility": credibility,
        "credible_ratio": credibility * ratio.fillna(0) + (1 - credibility) * prior,
    }
