"""What the file names and titles of the Human Mortality Database (HMD) say."""

import re
from pathlib import PurePath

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
