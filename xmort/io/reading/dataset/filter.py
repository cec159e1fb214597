"""The options that label what has no label, and select from what has."""

import difflib
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from xmort.core.labels import SEXES, shortlist
from xmort.errors import DataWarning, OptionError, ReadError, warn
from xmort.io.life_tables.options import Settings
from xmort.io.reading.dataset.exposure import with_exposures
from xmort.io.reading.dataset.keys import with_keys_applied
from xmort.io.reading.dataset.population_names import with_populations_named
from xmort.io.reading.dataset.sexes import with_sexes_named
from xmort.io.reading.records import UNKNOWN, UNNAMED, Records
from xmort.io.reading.vocabulary.quantities import QUANTITIES, RATES
from xmort.io.reading.vocabulary.words import fold

# The longest lives are far shorter than this, so a larger "Ex" is an exposure.
_LONGEST_EXPECTANCY = 150


def apply_options(found: list[Records], settings: Settings, source_count: int) -> list[Records]:
    """Apply the options. One with a value for each source labels the sources in turn."""

    def label(given: list[str], records: Records) -> str | None:
        if len(given) == source_count:
            return given[records.origin.source]
        return given[0] if len(given) == 1 else None

    found = [_with_quantity(r, label(settings.quantities, r)) for r in _with_counts_named(found)]
    found = _of_quantities(found, settings)
    if source_count == 1 or len(settings.sexes) != source_count:
        found = with_sexes_named(found)
    found = _of_sexes([_with_sex(r, label(settings.sexes, r)) for r in found], settings.sexes)
    if source_count > 1 and len(settings.populations) == source_count:
        found = [_with_population(r, label(settings.populations, r)) for r in found]
    found = with_populations_named(found)
    if len(settings.populations) == 1:
        found = [_with_population(records, settings.populations[0]) for records in found]
    found = with_keys_applied(_of_populations(found, settings), settings)
    found = _of_years(with_exposures(found, settings), settings)
    return [_scaled(records, settings.scale) for records in found]


def _with_counts_named(found: list[Records]) -> list[Records]:
    """Take ``Dx`` and ``Ex`` for deaths and exposures, where they are not a life table's."""
    tops: dict[str, float] = {}
    for records in found:
        if len(records.values) > 2:
            return found
        for name, values in records.values.items():
            tops[name] = max(tops.get(name, 0), np.nanmax(values, initial=0))
    if "lx" in tops or not ("exposure" in tops or tops.get("ex", 0) > _LONGEST_EXPECTANCY):
        return found
    names = {} if "deaths" in tops else {"dx": "deaths"}
    names |= {} if "exposure" in tops else {"ex": "exposure"}
    return [replace(r, values={names.get(q, q): v for q, v in r.values.items()}) for r in found]


def _with_quantity(records: Records, quantity: str | None) -> Records:
    if UNNAMED not in records.values:
        return records
    if quantity is None and _ends_at_one(records):
        quantity = "qx"
    if quantity is None:
        advice = (
            records.advice
            or "Say so with quantity= (--quantity): qx, mx, lx, dx, deaths or exposure."
        )
        if records.origin.sheet:
            advice += " Or leave this sheet out with sheet= (--sheet)."
        raise ReadError(f"{records.origin} does not say what its values are. {advice}")
    return replace(records, values={quantity: records.values[UNNAMED]})


def _ends_at_one(records: Records) -> bool:
    """Whether values start small and are exactly 1 at the last age, as only ``qx`` are."""
    values, age = records.values[UNNAMED], records.age
    known = ~np.isnan(values)
    last, first = values[known & (age == age.max())], values[known & (age == age.min())]
    return bool(
        last.size and (last == 1).all() and 0 < first.max(initial=0) < 1 and np.nanmax(values) == 1
    )


def _of_quantities(found: list[Records], settings: Settings) -> list[Records]:
    wanted = set(settings.quantities)
    if not wanted:
        return found
    held = {name for records in found for name in records.values}
    if len(held) == len(wanted) == 1 and held != wanted:
        (old,), (new,) = held, wanted
        warn(f"{found[0].origin} seems to hold {old}, but was read as {new}.", DataWarning)
        return [replace(records, values={new: records.values[old]}) for records in found]
    if absent := wanted - held:
        there = ", ".join(name for name in QUANTITIES if name in held)
        raise OptionError(f"There is no {min(absent)} in the files; they hold {there}.")
    if wanted & {"deaths", "exposure"}:
        wanted |= {"deaths", "exposure"}
    cut = [replace(r, values={q: v for q, v in r.values.items() if q in wanted}) for r in found]
    return [records for records in cut if records.values]


def _with_sex(records: Records, sex: str | None) -> Records:
    if sex is None:
        return records
    return replace(records, sex=np.where(records.sex == UNKNOWN, SEXES.index(sex), records.sex))


def _of_sexes(found: list[Records], wanted: list[str]) -> list[Records]:
    unlabelled = [records for records in found if (records.sex == UNKNOWN).any()]
    if unlabelled and (wanted or any((records.sex != UNKNOWN).any() for records in found)):
        first = unlabelled[0]
        in_sheets = (
            " In a workbook, put it in the sheet's name, or choose sheets with sheet= (--sheet)."
        )
        raise ReadError(
            f"{first.place(int((first.sex == UNKNOWN).argmax()))} has no sex, as other values do. "
            "Put it in the file's name, or give one for each file, as in sex=['female', 'male'] "
            "(--sex female,male)." + (in_sheets if first.origin.sheet else "")
        )
    if not wanted:
        return found
    held = {SEXES[code] for records in found for code in np.unique(records.sex)}
    if absent := set(wanted) - held:
        there = " and ".join(sorted(held))
        raise OptionError(f"There is no table for sex={min(absent)!r}; the files hold {there}.")
    codes = [SEXES.index(sex) for sex in wanted]
    return _nonempty([records.take(np.isin(records.sex, codes)) for records in found])


def _with_population(records: Records, name: str | None) -> Records:
    return records.named(name) if name and records.is_unnamed else records


def _of_populations(found: list[Records], settings: Settings) -> list[Records]:
    if not settings.populations:
        return found
    held = sorted({name for records in found for name in records.names} - {""})
    known = {fold(alias): code for records in found for alias, code in records.aliases.items()}
    known |= {fold(name): name for name in held}
    names = set()
    for name in settings.populations:
        if name not in held and fold(name) not in known:
            raise no_population(name, {*held, *settings.streamed_past})
        names.add(name if name in held else known[fold(name)])
    return _nonempty([r.take(np.isin(r.names, list(names))[r.population]) for r in found])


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


def _of_years(found: list[Records], settings: Settings) -> list[Records]:
    first, last = settings.years
    if np.isinf([first, last]).all():
        return found
    kept = _nonempty([r.take((r.year >= first) & (r.year <= last)) for r in found])
    held = {int(year) for r in found for year in (r.year.min(), r.year.max())}
    if not kept or UNKNOWN in held:
        raise no_years(held | settings.streamed_years)
    return kept


def _scaled(records: Records, scale: float | None) -> Records:
    if scale is None:
        return records
    values = {name: v / scale if name in RATES else v for name, v in records.values.items()}
    return replace(records, values=values)


def _nonempty(found: list[Records]) -> list[Records]:
    return [records for records in found if len(records)]
