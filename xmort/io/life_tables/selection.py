"""The options that label what has no label, and select from what has."""

import difflib
from collections.abc import Callable, Collection
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from xmort.core.labels import IMPROVEMENT, SEXES, shortlist, spans
from xmort.errors import OptionError, ReadError, warn
from xmort.io.ledger import Reason
from xmort.io.life_tables.advice import SAY_WHAT
from xmort.io.life_tables.keys import with_keys_applied
from xmort.io.life_tables.naming import with_populations_named, with_sexes_named
from xmort.io.life_tables.options import Settings
from xmort.io.life_tables.records import (
    NOT_ASKED_FOR,
    UNKNOWN,
    UNNAMED,
    Advice,
    Records,
    UnstatedError,
    distinct,
    nonempty,
    sex_code,
)
from xmort.io.vocabulary.words import COUNTS, QUANTITIES, RATES, fold
from xmort.kernels.arrays import Bools

# The longest lives are far shorter than this, so a larger "Ex" is an exposure.
_LONGEST_EXPECTANCY = 150
_YEAR_END = Reason("the population of years with no deaths serves at most as a year's end")
_IN_SHEETS = " In a workbook, put it in the sheet's name, or choose sheets with sheet= (--sheet)."
_LABELS = ["group", "sex", "age", "width", "year"]


def apply_options(parts: list[Records], settings: Settings, source_count: int) -> list[Records]:
    """Apply the options. One with a value for each source labels the sources in turn."""

    def label(labels: list[str], records: Records) -> str | None:
        if len(labels) == source_count:
            return labels[records.origin.source]
        return labels[0] if len(labels) == 1 else None

    if {"dx", "ex"}.isdisjoint([*settings.roles, *settings.quantities]):
        parts = _with_counts_named(parts)
    parts = [_with_quantity(r, label(settings.quantities, r), parts, settings) for r in parts]
    parts = _of_quantities(parts, settings)
    if source_count == 1 or len(settings.sexes) != source_count:
        parts = with_sexes_named(parts)
    parts = _of_sexes([_with_sex(r, label(settings.sexes, r)) for r in parts], settings)
    if source_count > 1 and len(settings.populations) == source_count:
        parts = [_with_population(r, label(settings.populations, r)) for r in parts]
    parts = with_populations_named(parts)
    if len(settings.populations) == 1:
        parts = [_with_population(records, settings.populations[0]) for records in parts]
    parts = with_keys_applied(_of_populations(parts, settings), settings)
    parts = _of_years(_with_exposures(parts, settings), settings)
    return [_scaled(records, settings.scale) for records in parts] if settings.scale else parts


def _with_counts_named(parts: list[Records]) -> list[Records]:
    """Take ``Dx`` and ``Ex`` for deaths and exposures, where they are not a life table's."""
    tops: dict[str, float] = {}
    for records in parts:
        if len(records.values) > 2:
            return parts
        for name, values in records.values.items():
            tops[name] = max(tops.get(name, 0), np.nanmax(values, initial=0))
    if "lx" in tops or not ("exposure" in tops or tops.get("ex", 0) > _LONGEST_EXPECTANCY):
        return parts
    names = {} if "deaths" in tops else {"dx": "deaths"}
    names |= {} if "exposure" in tops else {"ex": "exposure"}
    return [replace(r, values={names.get(q, q): v for q, v in r.values.items()}) for r in parts]


def _with_quantity(
    records: Records, quantity: str | None, parts: list[Records], settings: Settings
) -> Records:
    """Values that nothing names are of the stated quantity, or else ``qx`` if they end at 1."""
    if (values := records.values.get(UNNAMED)) is None:
        return records
    origin = records.origin
    if not (quantity or _ends_at_one(records)):
        sheets = (r for r in parts if r.origin.file == origin.file and UNNAMED in r.values)
        if (values > 1).any() or not any(map(_ends_at_one, sheets)):
            cause = f"{origin} does not say what its values are."
            if origin.sheet:
                cause += " To leave it out, choose the others with sheet= (--sheet)."
            raise UnstatedError(cause, records.advice or Advice(remark=SAY_WHAT))
        settings.ledger.assume(str(origin), "the values were taken for qx, as other sheets' are")
    return replace(records, values={quantity or "qx": values})


def _ends_at_one(records: Records) -> bool:
    """Whether values start small and are exactly 1 at the last age, as only ``qx`` are."""
    values, age = records.values[UNNAMED], records.age
    known = ~np.isnan(values)
    last, first = values[known & (age == age.max())], values[known & (age == age.min())]
    return set(last) == {1} and 0 < first.max(initial=0) < 1 and bool(np.nanmax(values) == 1)


def _of_quantities(parts: list[Records], settings: Settings) -> list[Records]:
    wanted = set(settings.quantities)
    if not wanted or settings.purpose == "scale":
        return parts
    held = {name for records in parts for name in records.values}
    if len(held) == len(wanted) == 1 and held != wanted:
        (old,), (new,) = held, wanted
        warn(f"{parts[0].origin} seems to hold {old}, but was read as {new}.")
        return [replace(records, values={new: records.values[old]}) for records in parts]
    if absent := wanted - held:
        there = ", ".join(name for name in QUANTITIES if name in held)
        raise OptionError(f"There is no {min(absent)} in the files; they hold {there}.")
    if wanted & set(COUNTS):
        wanted |= set(COUNTS)
    kept = nonempty(
        replace(r, values={q: r.values[q] for q in wanted & {*r.values}}) for r in parts
    )
    people = set().union(*map(_people, kept))
    for records in parts:
        if others := {q: values for q, values in records.values.items() if q not in wanted}:
            # That matters if no other quantity is left of a population or a sex.
            is_lost = not _people(records) <= people
            reason = Reason(f"`quantity` leaves out {', '.join(others)}", is_lost)
            replace(records, values=others).without(True, reason, settings.ledger)
    return kept


def _people(records: Records) -> set[tuple[str, int]]:
    return set(product(records.names, distinct(records.sex + 1).tolist()))


def _with_sex(records: Records, sex: str | None) -> Records:
    return replace(records, sex=np.where(records.sex == UNKNOWN, sex_code(sex), records.sex))


def _of_sexes(parts: list[Records], settings: Settings) -> list[Records]:
    wanted = settings.sexes
    unlabelled = [records for records in parts if (records.sex == UNKNOWN).any()]
    if unlabelled and (wanted or any((records.sex != UNKNOWN).any() for records in parts)):
        first = unlabelled[0]
        raise ReadError(
            f"{first.place(int((first.sex == UNKNOWN).argmax()))} has no sex, as other values do. "
            "Put it in the file's name, or give one for each file, as in sex=['female', 'male'] "
            "(--sex female,male)." + (_IN_SHEETS if first.origin.sheet else "")
        )
    if not wanted:
        return parts
    held = {SEXES[code] for records in parts for code in np.unique(records.sex)}
    if absent := set(wanted) - held:
        there = " and ".join(sorted(held))
        raise OptionError(f"There is no table for sex={min(absent)!r}; the files hold {there}.")
    codes = [SEXES.index(sex) for sex in wanted]
    return _asked_for(parts, lambda records: np.isin(records.sex, codes), settings)


def _with_population(records: Records, name: str | None) -> Records:
    return records.named(name) if name and records.is_unnamed else records


def _of_populations(parts: list[Records], settings: Settings) -> list[Records]:
    if not settings.populations:
        return parts
    held = sorted({name for records in parts for name in records.names} - {""})
    known = {fold(alias): code for records in parts for alias, code in records.aliases.items()}
    known |= {fold(name): name for name in held}
    names = set()
    for name in settings.populations:
        if name not in held and fold(name) not in known:
            raise no_population(name, {*held, *settings.streamed_past})
        names.add(name if name in held else known[fold(name)])
    return _asked_for(parts, lambda r: np.isin(r.names, [*names])[r.population], settings)


def no_population(name: str, held: Collection[str]) -> OptionError:
    """The error for a population that is not among those ``held``, with the nearest ones."""
    near = sorted(other for other in held if fold(name) in fold(other))
    near = near or difflib.get_close_matches(name, held) or sorted(held)
    there = f"Did you mean one of: {shortlist(near, 8)}?" if near else "The files name none."
    return OptionError(f"There is no population {name!r}. {there}")


def no_years(held: Collection[int]) -> OptionError:
    """The error for years that are not among those ``held``."""
    there = "no years" if min(held) == UNKNOWN else f"{min(held)} to {max(held)}"
    return OptionError(f"None of the years asked for is in the files, which hold {there}.")


def _of_years(parts: list[Records], settings: Settings) -> list[Records]:
    first, last = settings.years
    if np.isinf([first, last]).all():
        return parts
    kept = _asked_for(parts, lambda r: (r.year >= first) & (r.year <= last), settings)
    held = {int(year) for r in parts for year in (r.year.min(), r.year.max())}
    if not kept or UNKNOWN in held:
        raise no_years(held | settings.streamed_years)
    return kept


def _scaled(records: Records, scale: float) -> Records:
    rates = {q: v / scale for q, v in records.values.items() if q in (*RATES, IMPROVEMENT)}
    return replace(records, values=records.values | rates)


def _asked_for(
    parts: list[Records], is_wanted: Callable[[Records], Bools], settings: Settings
) -> list[Records]:
    return nonempty(r.without(~is_wanted(r), NOT_ASKED_FOR, settings.ledger) for r in parts)


def _with_exposures(parts: list[Records], settings: Settings) -> list[Records]:
    """E(x, t) = (P(x, t) + P(x, t + 1)) / 2, where P(x, t) is the population on 1 January."""
    counted = [records for records in parts if records.counted_on and "exposure" in records.values]
    if not counted:
        return parts
    start = f"{counted[0].origin} counts the population at the turn of the year"
    others = [records for records in parts if set(records.values) != {"exposure"}]
    if settings.purpose == "columns" or not others:
        warn(f"{start}; xmort.read_counts turns it into person-years, given the deaths.")
        return parts
    # Where the borders changed, a year ends on the old territory, which has the longer span.
    counts = pd.concat(map(_frame, counted)).sort_values("span").groupby(_LABELS)["count"].last()
    needed = np.unique(np.concatenate([records.year for records in others]))
    needed = needed[(needed >= settings.years[0]) & (needed <= settings.years[1])]
    converted, alone = [], set()
    for records in counted:
        records = records.without(~np.isin(records.year, needed), _YEAR_END, settings.ledger)
        ends = _frame(records).assign(year=records.year + records.counted_on)
        other_end = counts.reindex(pd.MultiIndex.from_frame(ends[_LABELS])).to_numpy()
        count = records.values["exposure"]
        alone |= set(records.year[np.isnan(other_end) & ~np.isnan(count)].tolist())
        exposure = np.where(np.isnan(other_end), count, (count + other_end) / 2)
        converted.append(replace(records, values=records.values | {"exposure": exposure}))
    message = f"{start}. The exposure is the mean of the counts at each year's two ends"
    if alone:
        years = f" ({spans(alone)})" if UNKNOWN not in alone else ""
        message += f", or the one count where the other is lacking{years}"
    warn(f"{message}.")
    return [records for records in parts if records not in counted] + nonempty(converted)


def _frame(records: Records) -> pd.DataFrame:
    groups = ["\n".join(group) for group in zip(records.names, *records.keys.values(), strict=True)]
    frame = pd.DataFrame({name: getattr(records, name) for name in ("sex", "age", "year", "span")})
    return frame.assign(
        group=np.array(groups, dtype=object)[records.population],
        width=np.nan_to_num(records.width),
        count=records.values["exposure"],
    )
