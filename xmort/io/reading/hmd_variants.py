"""Choosing one of the forms in which an HMD download holds the same data."""

from collections import defaultdict
from pathlib import PurePath

from xmort.core.labels import shortlist
from xmort.errors import DataWarning, warn
from xmort.io.life_tables.options import Settings
from xmort.io.reading.vocabulary.hmd_names import FILE_NAME, code_of
from xmort.io.reading.vocabulary.quantities import COUNTS, quantity_in

_PREFERENCE = ("ltper", "counts", "mx", "ltcoh", "cmx", "cexposures")
_GRIDS = ("1x1", "5x1", "1x5", "5x5", "1x10", "5x10")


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
