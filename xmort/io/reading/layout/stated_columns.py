"""Applying ``columns=``, by rewriting the headings that it names."""

from dataclasses import replace

import numpy as np

from xmort.core.labels import SEXES
from xmort.errors import ReadError
from xmort.io.life_tables.options import Settings
from xmort.io.options import option_text
from xmort.io.reading.vocabulary.quantities import QUANTITIES, UNUSED, quantity_of
from xmort.io.reading.vocabulary.words import per_in, role_of
from xmort.io.sheets import NUMBER, Sheet, as_text

_NOT_USED = "not used"


def with_stated_columns(sheet: Sheet, settings: Settings) -> Sheet:
    """Rewrite the headings that ``columns=`` names in plain words."""
    if settings.headings:
        return _with_header(sheet, settings.headings)
    if not settings.roles:
        return sheet
    cells, codes = list(sheet.cells), sheet.codes.copy()
    texts = np.array([as_text(cell) for cell in sheet.cells], dtype=object)
    folded = np.array([text.casefold() for text in texts], dtype=object)
    cells.append(_NOT_USED)
    not_used, stated = len(cells) - 1, np.zeros(codes.shape, dtype=bool)
    for role, heading in settings.roles.items():
        named = texts == heading if (texts == heading).any() else folded == heading.casefold()
        places = named[sheet.codes] & (sheet.codes > 0)
        if role in SEXES and heading.isdigit():
            places &= np.isin(sheet.codes[:50], np.flatnonzero(_have_role(texts, "sex"))).any(
                axis=0
            )
        if not places.any():
            continue
        settings.applied.add(("columns", role))
        row, column = np.argwhere(places)[0]
        # Other headings, or other labels in a column of indicators, must give way.
        is_label = places[:, column].sum() > 5 and role in QUANTITIES
        line = (slice(None), column) if is_label else (row, slice(None))
        rivals = [code for code in np.unique(sheet.codes[line]) if _claims(texts[code], role)]
        codes[line][np.isin(sheet.codes[line], rivals) & ~stated[line]] = not_used
        per = per_in(heading)
        cells.append(f"{role} per {per:.0f}" if per else role)
        codes[places], stated = len(cells) - 1, stated | places
    return replace(sheet, codes=codes, cells=cells, stated=tuple(settings.roles.items()))


def roles_option(sheet: Sheet, roles: dict[str, str]) -> str:
    """The ``columns=`` that adds ``roles`` to those that have been given."""
    return option_text("columns", dict(sheet.stated) | roles)


def _have_role(texts: np.ndarray, role: str) -> list[bool]:
    return [not text[:1].isdigit() and role_of(text) == role for text in texts]


def _claims(text: str, role: str) -> bool:
    if role in QUANTITIES:
        return quantity_of(text) == role
    if role == "value":
        return role_of(text) == role or quantity_of(text) not in (None, UNUSED)
    return role_of(text) == role and not quantity_of(text)


def _with_header(sheet: Sheet, headings: list[str]) -> Sheet:
    width = int(np.flatnonzero(sheet.codes.any(axis=0)).max(initial=0)) + 1
    if len(headings) != width:
        raise ReadError(f"`columns` has {len(headings)} names; {sheet.label} has {width} columns.")
    header = np.zeros(sheet.codes.shape[1], dtype=np.int32)
    header[:width] = len(sheet.cells) + np.arange(width)
    numbers = (sheet.kinds[sheet.codes] == NUMBER).sum(axis=1)
    first = int((numbers >= 2).argmax())
    codes = np.insert(sheet.codes, first, header, axis=0)
    if first and np.count_nonzero(codes[first - 1]) >= max(width - 1, 2):
        codes[first - 1] = 0  # The file's own headings.
    cells = [*sheet.cells, *(heading or _NOT_USED for heading in headings)]
    return replace(sheet, codes=codes, cells=cells, added_rows=1)
