"""Actual against expected deaths, and the percentage of a basis that they support."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import exprel, gammaincinv

from xmort.actuarial.scales import PANDEMIC
from xmort.core.arguments import DURATION, as_argument, as_number
from xmort.core.labels import SEXES, named, population_dims, shortlist, spans
from xmort.core.recipe import Kind, kind_of
from xmort.core.result import Data, Result
from xmort.core.table import Table
from xmort.errors import DataWarning, OptionError, warn
from xmort.forecasting.refit import lets_shocks_fade
from xmort.io.dates import DateLike
from xmort.io.options import listed
from xmort.kernels.arrays import Floats, Ints
from xmort.lifetable.survival import Mortality
from xmort.members.records import Groups, Lives, Period, Spell, counts_as_frame, middle_age
from xmort.members.rows import People, Rows
from xmort.memory import require_memory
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
    "ratio_without_shocks": "actual over expected deaths outside the shock years",
}
_OWN_NAMES = {*_LONG_NAMES, "age", "single_age", "age_width", "power"}
_SUPPOSED_EXCESS = 0.1
_SAME_BASIS = 0.02
_UNUSED = {
    Lives: "date_of_birth, sex, entry_date, exit_date, died or status, date_of_death, amount",
    Groups: "age, sex, year, deaths, exposure",
}


def experience(
    records: People | xr.Dataset,
    basis: Data,
    *,
    by: str | Sequence[str] | None = None,
    bands: int | Iterable[int] = 5,
    level: float = 95,
    full_credibility: float = 1082,
    start: DateLike | None = None,
    end: DateLike | None = None,
    exclude_years: int | Iterable[int] | None = None,
    statuses: Mapping[str, str] | None = None,
    columns: Mapping[str, str] | None = None,
    dayfirst: bool | None = None,
) -> xr.Dataset:
    """Compare a scheme's deaths with those that a basis expects.

    Expected deaths are the basis's hazard, integrated over each life's time under observation.
    A study that covers shock years warns of them, with the ratio that it would have without.

    Parameters
    ----------
    records
        One row for each life: ``date_of_birth`` (or ``age`` at entry), ``sex``, ``entry_date``,
        ``exit_date``; ``died``, ``status`` or ``date_of_death``; and, optionally, ``amount``. Or
        counts, as a Dataset or in rows: ``deaths`` and ``exposure`` by ``age``, ``sex`` and
        ``year``. A column named like another dimension of ``basis`` places each row in it.
    basis
        One life table, which serves for every year; tables or counts by year; or a forecast, of
        which the observed years and the point are used.
    by
        ``"year"`` for calendar years, any column, or a list of these. Each becomes a dimension.
    bands
        The width of the age bands, or the ages at which they start.
    level
        The coverage of the intervals, in percent.
    full_credibility
        The deaths from which the scheme's own ratio counts in full. With 1,082 it is within 5% of
        the truth nine times in ten.
    start, end
        The first and last days of the study, if it is shorter than the records. With ``end``,
        an ``exit_date`` that is blank or 9999-12-31 is a life still under observation.
    exclude_years
        Calendar years whose deaths and exposure are left out.
    statuses
        What the values of ``status`` or ``died`` mean, as in ``{"DTH": "dead", "TV": "alive"}``.
        Plain words, such as Death, Active and Surrender, are known.
    columns, dayfirst
        As for :func:`value_portfolio`.

    Returns
    -------
    xarray.Dataset
        By sex: ``exposure``, ``actual``, ``expected``, their ``ratio`` with its ``lower`` and
        ``upper`` bounds, its ``credibility``, and ``credible_ratio``, which :func:`adjust` takes
        as ``qx_factor``. Each is repeated with the ending ``_by_age``, on the bands' first ``age``,
        and, given amounts, with ``_by_amount`` and ``_by_amount_and_age``. The first three also
        come ``_by_single_age``. With shock years there is ``ratio_without_shocks``. The attributes
        ``start``, ``end``, ``shock_years`` and ``excluded_years`` describe the period.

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
    is_counts = isinstance(records, xr.Dataset) and kind_of(records) is Kind.COUNTS
    people = counts_as_frame(records) if is_counts else records  # type: ignore[arg-type]
    rows = Rows(people, columns=columns, dayfirst=dayfirst, what="records", source="the records")
    result = Result.parse(basis, paths=False)
    mortality, period = _mortality(result, rows), Period.of(start, end)
    is_grouped = ("exposure" in rows or "deaths" in rows) and "entry_date" not in rows
    observed = Groups.of(rows, period) if is_grouped else Lives.of(rows, period, statuses)
    observed.check_ages(rows, *mortality.table.ages[[0, -1]].tolist())
    split, excluded = listed(by), listed(exclude_years)
    if excluded:
        excluded = as_argument(excluded, "exclude_years", whole=True).values.tolist()
    if observed.period.start is None and ("year" in split or excluded or mortality.years[1:]):
        raise OptionError(
            "The counts have no `year`, so they cannot be split by year, nor compared with a "
            "basis of several years. Add it, or select one year's table."
        )
    totals = _totals(rows, observed, mortality, split, excluded)
    rows.warn_of_unused(
        f"Those that do are {_UNUSED[type(observed)]}, the basis's dimensions and those in `by`."
    )
    pooled = totals if "year" in split else totals.sum("year")
    study = _study(pooled, _band_starts(bands, totals["single_age"].values), level, standard)
    if shocks := sorted(_shock_years(result) & {*totals["year"].values.tolist()}):
        study = study.assign(_without_shocks(totals, shocks, "year" in split))
        _warn_of_shocks(totals, shocks, excluded)
    facts = {**observed.period._asdict(), "shock_years": spans(shocks)}
    facts["excluded_years"] = spans(excluded)
    if isinstance(observed, Groups):
        facts["grouped_ages"] = spans(np.unique(observed.age[observed.width > 1]).tolist())
    attrs = {"xmort_kind": "experience", "level": level, "full_credibility": standard}
    attrs["n_records"] = int(observed.observed.sum())
    attrs |= {name: str(fact) for name, fact in facts.items() if fact not in (None, "")}
    return described(study.assign_attrs(attrs))


def _mortality(result: Result, rows: Rows) -> Mortality:
    """The central table, with a `sex` dimension if the records have sexes."""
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


def warn_of_other_basis(study: xr.Dataset, basis: Data) -> None:
    """A ratio to one table is wrong for another, such as the same one projected or age-rated.

    The study does not say in which years its exposure lies. So its expected deaths may be anywhere
    between those on the basis's lightest and heaviest rates in its period. A basis that lacks
    some of those years cannot be checked.
    """
    if "grouped_ages" in study.attrs or "start" not in study.attrs:
        return
    result = Result.parse(basis, paths=False)
    mortality = replace(Mortality.of(result, result.point, "period"), warns_of_closing=False)
    years = np.arange(int(study.attrs["start"][:4]), int(study.attrs["end"][:4]) + 1)
    if not np.isin(years, mortality.years).all():
        return
    hazard = _hazards(mortality, years).rename(age="single_age").squeeze(drop=True)
    ages = mortality.table.ages[0] + np.arange(hazard.sizes["single_age"])
    hazard = hazard.assign_coords(single_age=ages).reset_coords(drop=True)
    exposure, expected = (study[f"{name}_by_single_age"] for name in ("exposure", "expected"))
    others = [dim for dim in hazard.dims if dim not in exposure.dims]
    deaths = exposure * hazard.min(others), exposure * hazard.max(others), expected
    low, high, own = (float(each.where(np.isfinite(deaths[1])).sum()) for each in deaths)
    if not low * (1 - _SAME_BASIS) <= own <= high * (1 + _SAME_BASIS):
        bound = f"at least {low:,.1f}" if own < low else f"at most {high:,.1f}"
        warn(
            f"The study expects {own:,.1f} deaths, but this scheme's basis expects {bound} of the "
            "same lives, so the study's ratio does not fit it. Make the study on the `mortality` "
            "of the same Scheme without `experience`.",
            DataWarning,
        )


# Deaths and exposure, by year and single age.


def _totals(
    rows: Rows, observed: Lives | Groups, mortality: Mortality, by: list[str], excluded: list[int]
) -> xr.Dataset:
    """Exposure, actual and expected deaths, weighted by each ``power`` of the amounts."""
    table = mortality.table.deaths
    places = _places(rows, table)
    groups = {name: _groups(rows, name) for name in by if name not in ("year", *table.dims)}
    splits = {str(dim): at for dim, at in places.items()} | {n: g[0] for n, g in groups.items()}
    rows.check_tranches_agree(rows.lives(), splits)
    studied = _years(rows, observed, mortality, excluded)
    others = [dim for dim in population_dims(table) if dim not in places]
    hazard = _hazards(mortality, studied).transpose(*others, *places, "year", "age")
    labels = hazard.isel(year=0, age=0, drop=True)
    rates = hazard.values.reshape(math.prod(hazard.shape[: len(others)]), -1, *hazard.shape[-2:])

    youngest = int(observed.first_age[observed.observed].min())
    ages = np.arange(youngest, observed.last_age[observed.observed].max() + 1)
    axes = {name: names for name, (_, names) in groups.items()}
    axes |= {"year": studied, "single_age": ages}
    place = np.zeros(len(rows), dtype=np.int64)
    for dim, positions in places.items():
        place = place * table.sizes[dim] + positions
    series = place
    for positions, names in groups.values():
        series = series * len(names) + positions
    weights = np.ones((1, len(rows))) if observed.amount is None else observed.amount ** np.c_[:3]
    size = rates.shape[1] * math.prod(map(len, axes.values()))
    require_memory(64 * len(rates) * len(weights) * size, "This study", "Split it by less.")

    def summed(who: Ints, year: Ints | int, age: Ints, values: Floats) -> Floats:
        """(power, cell)."""
        cells = series[who] * len(studied) + studied.searchsorted(year)
        cells = cells * len(ages) + np.minimum(age, ages[-1]) - youngest
        return np.array([np.bincount(cells, weight[who] * values, size) for weight in weights])

    exposure, expected = np.zeros((len(weights), size)), np.zeros((len(rates), len(weights), size))
    unknown = np.zeros(len(rows), dtype=bool)
    for spell in (spell for spell in observed.spells() if spell.year not in excluded):
        in_year = rates[:, :, studied.searchsorted(spell.year) if rates.shape[2] > 1 else 0]
        met = _rates_met(in_year, place[spell.rows], spell, int(table["age"][0]))
        unknown[spell.rows] |= ~np.isfinite(met).all(axis=0)
        cell = spell.rows, spell.year, middle_age(spell.age, spell.width)
        exposure += summed(*cell, spell.exposure)
        expected += [summed(*cell, spell.exposure * rate) for rate in np.nan_to_num(met, posinf=0)]
    cause = "is at an age that nobody survives, or has no rate, in the basis"
    rows.refuse("exit_date" if isinstance(observed, Lives) else "age", unknown, cause)

    who, year, age, count = observed.deaths()
    # A death on 1 January of a year in which nobody is exposed goes with the exposure before it.
    exposed_in = np.where(np.isin(year, studied), year, year - 1)
    kept = ~np.isin(year, excluded) & ~np.isin(exposed_in, excluded)
    nearest = np.clip(exposed_in[kept], studied[0], studied[-1])
    actual = summed(who[kept], nearest, age[kept], count[kept]).astype(float)

    def labelled(values: Floats) -> xr.DataArray:
        values = np.moveaxis(np.broadcast_to(values, expected.shape), 1, 0)
        shaped = values.reshape(len(weights), *labels.shape, *map(len, axes.values()))
        return xr.DataArray(shaped, {**labels.indexes, **axes}, ("power", *labels.dims, *axes))

    totals = {"exposure": exposure, "actual": actual, "expected": expected}
    return xr.Dataset({name: labelled(values) for name, values in totals.items()})


def _places(rows: Rows, table: xr.DataArray) -> dict[Hashable, Ints]:
    if table.sizes.get("sex", 1) > 1:
        rows.require("sex")
    dims = [dim for dim in population_dims(table) if dim in rows]
    selected = [name for name, label in table.coords.items() if not label.ndim and name in rows]
    places = {name: rows.positions(name, table[name]) for name in (*dims, *selected)}
    if "birth_year" in table.coords and "birth_year" not in dims:
        warn(
            "All lives are compared with the table of one birth cohort. Pass tables by calendar "
            "year or the forecast itself, and each follows its own.",
            DataWarning,
        )
    return {dim: places[dim] for dim in dims}


def _groups(rows: Rows, name: str) -> tuple[Ints, np.ndarray]:
    """Each row's position among the sorted values of a column, and those values."""
    if name in _OWN_NAMES:
        advice = "The variables that end in _by_age have the age bands: see `bands`."
        raise OptionError(f"`by` cannot be {name!r}, which is a name in the result. {advice}")
    if name not in rows:
        held = ", ".join(map(str, rows.frame.columns))
        raise OptionError(f"`by` is 'year' or a column, not {name!r}: {rows.source} has {held}.")
    column = rows.column(name)
    rows.refuse(name, (column.isna() | column.eq("")).to_numpy(), "is missing")
    if column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(str).str.strip()
    positions, values = pd.factorize(column, sort=True)
    names = np.array(values.tolist())
    return positions, names if names.dtype.kind in "biuf" else names.astype(str)


def _years(rows: Rows, observed: Lives | Groups, mortality: Mortality, excluded: list[int]) -> Ints:
    """The calendar years of the study, which a basis by year must have."""
    held, years = mortality.years, set()
    for spell in (spell for spell in observed.spells() if spell.year not in excluded):
        years.add(spell.year)
        if len(held) > 1 and spell.year not in held:
            cause = (
                f"puts the row under observation in {spell.year}, but the basis has only "
                f"{spans(held)}. Project the basis, select one year's table, or shorten the study "
                "with `start` and `end`"
            )
            is_needing = np.isin(np.arange(len(rows)), spell.rows)
            if isinstance(observed, Groups):
                rows.refuse("year", is_needing, cause)
            if spell.year > held[0]:
                rows.refuse("exit_date", is_needing & ~rows.blank("exit_date"), cause)
            rows.refuse("entry_date", is_needing, cause)
    if not years:
        raise OptionError(f"`exclude_years` leaves no exposure in {rows.source}.")
    return np.array(sorted(years))


def _hazards(mortality: Mortality, years: Ints) -> xr.DataArray:
    """By year and single age, through the open group; not finite where nobody survives."""
    if len(mortality.years) < 2:  # An only table serves for all years.
        years = np.array(mortality.years or [0])
    youngest = int(mortality.table.ages[0])
    cumulative = mortality.cumulative_hazard(
        xr.DataArray(youngest), xr.DataArray(years, dims="year"), xr.DataArray(np.inf)
    ).compute()
    with np.errstate(invalid="ignore"):
        return cumulative.diff(DURATION).drop_vars("age", errors="ignore").rename({DURATION: "age"})


def _rates_met(hazard: Floats, place: Ints, spell: Spell, youngest: int) -> Floats:
    """The death rates (table, row) of a spell, from ``hazard`` (table, place, age).

    That of an age group is the table's own: its deaths there over its years lived there.
    """
    n_ages = hazard.shape[-1]
    first = np.minimum(spell.age - youngest, n_ages - 1)
    if np.all(spell.width == 1):
        return hazard[:, place, first]
    after = np.minimum(first + spell.width, n_ages).astype(np.int64)
    hazard = np.pad(hazard, ((0, 0), (0, 0), (1, 1)), constant_values=((0, 0), (0, 0), (0, np.inf)))
    # Past an infinite hazard, the differences of the cumulative one are NaN.
    hazard = np.nan_to_num(hazard, nan=np.inf, posinf=np.inf)
    alive = np.exp(-hazard[..., :-1].cumsum(axis=-1))
    to_live = (alive * exprel(-hazard[..., 1:]))[..., ::-1].cumsum(axis=-1)[..., ::-1]
    died, lived = (each[:, place, first] - each[:, place, after] for each in (alive, to_live))
    with np.errstate(invalid="ignore", divide="ignore"):
        return died / lived


# Ratios, intervals and credibility.


def _band_starts(bands: int | Iterable[int], ages: Ints) -> Ints:
    """From the band of the youngest age to that of the oldest."""
    numbers = as_argument(bands if np.isscalar(bands) else list(bands), "bands", whole=True)  # type: ignore[arg-type]
    if numbers.ndim:
        starts = np.unique(numbers)
        return np.union1d(starts[starts <= ages[-1]], min(starts[0], ages[0]))
    width = int(as_number(numbers, "bands", above=0))
    return np.arange(ages[0] // width * width, ages[-1] + 1, width)


def _study(totals: xr.Dataset, starts: Ints, level: float, standard: float) -> xr.Dataset:
    """The figures for all ages, for the bands from ``starts``, and for single ages."""
    ages = totals["single_age"]
    ends = np.append(starts[1:], ages[-1] + 1)
    first, after = (xr.DataArray(edges, {"age": starts}) for edges in (starts, ends))
    in_band = (ages >= first) & (ages < after)
    by_band = totals.map(lambda total: xr.dot(total, in_band, dim="single_age"))
    figures = _named(totals.isel(power=0).data_vars, "_by_single_age")
    for power, ending in _weightings(totals):
        whole = _figures(by_band.sum("age"), power, level, standard, 1.0)
        banded = _figures(by_band, power, level, standard, whole["credible_ratio"])
        figures |= _named(whole, ending)
        figures |= _named(banded, "_by_amount_and_age" if power else "_by_age")
    in_order = sorted(figures, key=lambda name: name.endswith("_by_single_age"))
    return xr.Dataset(figures, {"age_width": ("age", ends - starts)})[in_order]


def _weightings(totals: xr.Dataset) -> list[tuple[int, str]]:
    """The powers of the amounts by which ratios are given, and their variables' endings."""
    return [(0, ""), (1, "_by_amount")][: totals.sizes["power"]]


def _named(measures: Mapping[Any, xr.DataArray], ending: str) -> dict[str, xr.DataArray]:
    words = ending.replace("_", " ").replace(" by", ", by")
    return {
        name + ending: named(
            values, name + ending, _LONG_NAMES[name] + words, "year" if name == "exposure" else "1"
        )
        for name, values in measures.items()
    }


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


# Shock years.


def _shock_years(basis: Result) -> set[int]:
    """The years that the basis's forecast down-weighted, and the pandemic's if it did not look."""
    weights, outliers = basis.records.get("year_weight"), basis.recipe.settings.get("outliers")
    if weights is None:
        return {*PANDEMIC}
    years = np.atleast_1d(weights["training_year"])
    lowest = weights.min([dim for dim in weights.dims if dim != "training_year"])
    has_looked = outliers == "auto" or (outliers is None and lets_shocks_fade(basis.recipe))
    unjudged = {*PANDEMIC} - {*years.tolist()} if has_looked else {*PANDEMIC}
    return unjudged | {*years[np.atleast_1d(lowest < 1)].tolist()}


def _ratio(totals: xr.Dataset, dims: Iterable[Hashable]) -> xr.DataArray:
    sums = totals.sum(list(dims))
    return sums["actual"] / sums["expected"].where(sums["expected"] > 0)


def _without_shocks(
    totals: xr.Dataset, shocks: list[int], by_year: bool
) -> dict[str, xr.DataArray]:
    ordinary = totals.where(~totals["year"].isin(shocks), 0)
    ratio = _ratio(ordinary, ["single_age"] if by_year else ["year", "single_age"])
    figures: dict[str, xr.DataArray] = {}
    for power, ending in _weightings(totals):
        figures |= _named({"ratio_without_shocks": ratio.isel(power=power)}, ending)
    return figures


def _warn_of_shocks(totals: xr.Dataset, shocks: list[int], excluded: list[int]) -> None:
    """With the ratio that a valuation would take: by amounts, if there are any."""
    power, _ = _weightings(totals)[-1]
    totals = totals.isel(power=power)
    dims = [dim for dim in totals.dims if dim != "sex"]

    def in_words(ratio: xr.DataArray) -> str:
        if "sex" not in ratio.dims:
            return f"{ratio.item():.1%}"
        return shortlist(f"{sex} {value:.1%}" for sex, value in ratio.to_series().dropna().items())

    ordinary = totals.drop_sel(year=shocks)
    effect = f"The ratio by {'amounts' if power else 'lives'} ({in_words(_ratio(totals, dims))})"
    if ordinary.sizes["year"]:
        effect += (
            f" is, without them: {in_words(_ratio(ordinary, dims))}. Leave them out "
            f"with exclude_years={sorted({*excluded, *shocks})}."
        )
    else:
        effect += (
            " rests on them alone, so their effect cannot be measured. For scale only: had they "
            f"{_SUPPOSED_EXCESS:.0%} more deaths than usual, and the basis none of those, it would "
            f"be without them: {in_words(_ratio(totals, dims) / (1 + _SUPPOSED_EXCESS))}. Add "
            "other years."
        )
    warn(
        f"The study covers the shock years {spans(shocks)}, and a percentage fitted to it keeps "
        f"for good any extra deaths that the basis does not expect. {effect}",
        DataWarning,
    )
