"""The files of the Human Mortality Database (HMD): what their names say, and which to read."""

import re
from collections import defaultdict
from pathlib import PurePath

from xmort.core.labels import shortlist
from xmort.errors import DataWarning, warn
from xmort.io.life_tables.options import Settings
from xmort.io.vocabulary.words import COUNTS, quantity_in

FILE_NAME = re.compile(
    r"(?:(?P<code>[a-z][a-z0-9_-]{1,11}(?=\.)|(?-i:[A-Z][A-Z0-9_]{1,11}))[._])?"
    r"(?P<kind>(?P<sex>[fmb])lt(?:per|coh)|deaths|c?exposures|c?mx)_(?P<grid>[15]x(?:10|1|5))"
    r"(?![0-9])",
    re.IGNORECASE,
)
_POPULATION_NAME = re.compile(r"(?:(?P<code>[A-Z][A-Z0-9_]{2,11})\.)?Population5?\.txt")
TITLE = re.compile(
    r"\W*(?:(?P<name>[^\t]+?) ?[,;] ?)?\"?(?:life ?tables|deaths|exposure to risk|death rates) "
    r"\((?:period |cohort )?[15]x\d+\)",
    re.IGNORECASE,
)
_SEXES = {"f": "female", "m": "male", "b": "total"}
_PREFERENCE = ("ltper", "counts", "mx", "ltcoh", "cmx", "cexposures")
_GRIDS = ("1x1", "5x1", "1x5", "5x5", "1x10", "5x10")


def code_of(file: str) -> str:
    """The population's code in ``JPN.fltper_1x1.txt`` or ``JPN/STATS/fltper_1x1.txt``."""
    path = PurePath(file)
    match = FILE_NAME.match(path.name) or _POPULATION_NAME.match(path.name)
    if match and not match["code"] and path.parent.name == "STATS":
        return path.parent.parent.name
    return (match["code"] or "") if match else ""


def name_in(title: str) -> str:
    """The population in a title such as ``Japan, Life tables (period 1x1), Females``."""
    match = TITLE.match(title[:300])
    return (match["name"] or "") if match else ""


def sex_of(file: str) -> str | None:
    """The sex in a name such as ``fltper_1x1.txt``."""
    match = FILE_NAME.match(PurePath(file).name)
    return _SEXES[match["sex"].lower()] if match and match["sex"] else None


def populations_of(file: str, title: str) -> tuple[str, dict[str, str]]:
    """The label for a file's population, and the other name that it goes by."""
    code = code_of(file)
    name = name_in(title).removeprefix(f"{code}: ")
    return code or name, {name: code} if code and name else {}


def best_files(names: list[str], settings: Settings) -> list[str]:
    """HMD's downloads hold the same data in many forms. Choose one, before unpacking any.

    Period life tables come first, then deaths with exposures, then rates; and finer ages and
    years before coarser. Other collections of files are returned whole.
    """
    forms: dict[tuple[str, str], list[str]] = defaultdict(list)
    for name in names:
        if match := FILE_NAME.match(PurePath(name).name):
            kind = match["kind"].lower()[bool(match["sex"]) :]
            kind = "counts" if kind in ("deaths", "exposures") else kind
            forms[kind, match["grid"].lower()].append(name)
    if not forms or (
        len(forms) == 1 and not any("STATS" in PurePath(name).parts for name in names)
    ):
        return _of_populations(names, settings)

    wants_counts = settings.purpose == "counts" or bool(set(COUNTS) & set(settings.quantities))

    def rank(form: tuple[str, str]) -> tuple[bool, bool, int, int]:
        kind, grid = form
        asked = kind == "counts" or not wants_counts
        lone_counts = kind == "counts" and len({_kind(name) for name in forms[form]}) < 2
        return not asked, lone_counts, _PREFERENCE.index(kind), _GRIDS.index(grid)

    kind, grid = min(forms, key=rank)
    chosen, counts = forms[kind, grid], forms.get(("counts", grid), [])
    if kind == "ltper" and len(set(map(_kind, counts))) == 2:
        settings.spare_counts.extend(counts)
    codes = {code_of(name) for files in forms.values() for name in files} - {""}
    if (lost := codes - set(map(code_of, chosen))) and all(map(code_of, chosen)):
        warn(
            f"The files of {shortlist(sorted(lost))} were left out: none is of the kind of "
            f"{PurePath(chosen[0]).name}.",
            DataWarning,
        )
    # The same populations may come both in files of their own and pooled in one.
    return _of_populations([name for name in chosen if code_of(name)] or chosen, settings)


def _kind(name: str) -> str | None:
    return quantity_in(PurePath(name).name)


def _of_populations(names: list[str], settings: Settings) -> list[str]:
    codes, wanted = {code_of(name) for name in names}, set(settings.populations)
    return (
        [name for name in names if code_of(name) in wanted] if wanted and wanted <= codes else names
    )
