"""Parsing an entry of the Society of Actuaries' library: XTbML, or its export as CSV or a sheet.

In an export, lines such as ``Table Name:`` describe the entry. Each table then starts with
``Table #``, has such lines of its own, and ends with a grid whose corner is ``Row\\Column``.
"""

import re
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise, product
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from xmort.errors import ReadError, warn
from xmort.io.life_tables.records import Origin
from xmort.io.sheets import Sheet
from xmort.io.values import parse_number
from xmort.io.vocabulary.labels import EARLIEST, LATEST
from xmort.io.vocabulary.words import role_of
from xmort.kernels.arrays import Floats, Ints

_SCALE = re.compile(r"scale|improv")
_NAME, _TABLE, _CORNER = "table name", "table #", "row\\column"
_TOP_ROWS = 10


@dataclass(frozen=True)
class Table:
    """One of an entry's tables."""

    description: str
    axes: list[str]
    power: str
    """The values are given per ten to this power."""
    points: Ints
    """For each value, its label on each axis."""
    values: Floats
    places: Ints
    """For each value, its row and column in the file."""

    @cached_property
    def labels(self) -> dict[str, Ints]:
        """Each cell's ``age``, ``year`` and ``cohort``. Any other axis is a ``duration``."""
        columns = self.points.T
        roles = [role_of(axis) or "" for axis in self.axes]
        are_years = [((labels >= EARLIEST) & (labels <= LATEST)).all() for labels in columns]
        if sorted(roles) == ["age", "year"] and are_years == [role == "age" for role in roles]:
            roles.reverse()  # The axes' names were swapped.
        return {
            role if role == "age" or (is_year and role in ("year", "cohort")) else "duration": found
            for role, is_year, found in zip(roles, are_years, columns, strict=True)
        }


@dataclass(frozen=True)
class Entry:
    """What one of the library's files holds."""

    origin: Origin
    identity: str
    name: str
    content: str
    description: str
    tables: list[Table]

    @property
    def is_scale(self) -> bool:
        """Whether it is filed under improvement scales."""
        return bool(_SCALE.search(self.content.lower()))

    @property
    def credit(self) -> str:
        """Its name and its number in the library."""
        return f"{self.name}, SOA table {self.identity}" if self.identity else self.name


def is_xml(data: bytes) -> bool:
    """Whether a file starts as XML does, in any encoding."""
    start = data[:200].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return start.startswith((b"<?xml", b"<XTbML", b"<!DOCTYPE XTbML"))


def xtbml_entry(origin: Origin, data: bytes) -> Entry:
    """Parse an XTbML file."""
    try:
        root = ElementTree.fromstring(data)
    except DefusedXmlException as error:
        raise ReadError(f"{origin} defines XML entities, which xmort does not expand.") from error
    except (ParseError, LookupError, ValueError) as error:
        raise ReadError(f"{origin} is damaged or truncated XML: {error}.") from error
    tables = root.findall("{*}Table")
    if not root.tag.endswith("XTbML") or not tables:
        raise ReadError(f"{origin} is XML but not XTbML. Save the table as CSV or as a workbook.")
    return Entry(
        origin,
        identity=_text(root, "TableIdentity"),
        name=_text(root, "TableName"),
        content=_text(root, "ContentType"),
        description=_text(root, "TableDescription"),
        tables=[_xml_table(origin, table) for table in tables],
    )


def _xml_table(origin: Origin, table: Element) -> Table:
    definitions = table.findall(".//{*}AxisDef")
    axes = [_text(axis, "AxisName") or axis.get("id", "") for axis in definitions]
    ends = [(_text(axis, "MinScaleValue"), _text(axis, "MaxScaleValue")) for axis in definitions]
    points, values, whole = [], [], cache(_whole)
    for outer in table.iterfind("{*}Values/{*}Axis"):
        first = outer.get("t") if len(axes) == 2 else None
        for rate in outer.iterfind(".//{*}Y"):
            texts = [rate.get("t", "")]
            if first is not None:
                texts.insert(0, first)
            elif len(axes) == 2:
                # An axis with a single label is left out of the values.
                texts = [low if low == high else texts[0] for low, high in ends]
            if len(texts) != len(axes):
                raise ReadError(f"{origin} has {len(axes)} axes; xmort reads one or two.")
            text = (rate.text or "").strip()
            value, labels = parse_number(text), tuple(map(whole, texts))
            if value is None or None in labels:
                where = ", ".join(f"{a.lower()} {t}" for a, t in zip(axes, texts, strict=True))
                cause = "a label is not whole" if None in labels else f"{text!r} is not a number"
                raise ReadError(f"{origin}, {where}: {cause}.")
            points.append(labels)
            values.append(value)
    if not values:
        raise ReadError(f"{origin} has a table with no values.")
    description, power = _text(table, "TableDescription"), _text(table, "ScalingFactor")
    places = np.column_stack([np.arange(len(values)), np.full(len(values), -1)])
    return Table(description, axes, power, np.array(points), np.array(values), places)


def _whole(text: str) -> int | None:
    return int(text) if re.fullmatch(r"\s*-?[0-9]{1,6}\s*", text) else None


def _text(parent: Element, tag: str) -> str:
    return (parent.findtext(f".//{{*}}{tag}") or "").strip()


def exported_entry(origin: Origin, sheet: Sheet, decimal: str | None) -> Entry | None:
    """The entry in a sheet; None if the sheet is anything else."""
    top = sheet.codes[:_TOP_ROWS, :_TOP_ROWS]
    corners = [(r, c) for r, c in np.argwhere(top).tolist() if _key(sheet, r, c) == _NAME]
    if not corners:
        return None
    left = corners[0][1]
    keys = [_key(sheet, row, left) for row in range(len(sheet.codes))]
    starts = [row for row, key in enumerate(keys) if key == _TABLE]
    if not starts or left + 1 >= sheet.codes.shape[1]:
        return None
    about = {keys[row]: sheet.text(row, left + 1) for row in range(starts[0])}
    return Entry(
        origin,
        identity=about.get("table identity", ""),
        name=about.get(_NAME, ""),
        content=about.get("content type", ""),
        description=about.get("table description", ""),
        tables=[
            _exported_table(sheet, keys, range(*rows), left, decimal)
            for rows in pairwise([*starts, len(keys)])
        ],
    )


def _key(sheet: Sheet, row: int, column: int) -> str:
    """``Row, Column (if applicable)->AxisName:`` becomes ``axisname``."""
    return sheet.text(row, column).rpartition("->")[2].strip(" :").lower()


def _exported_table(
    sheet: Sheet, keys: list[str], rows: range, left: int, decimal: str | None
) -> Table:
    heading = next((row for row in rows if keys[row] == _CORNER), rows.stop)
    right = range(left + 1, sheet.codes.shape[1])
    about = {
        keys[row]: [text for column in right if (text := sheet.text(row, column))]
        for row in range(rows.start, heading)
    }
    body = [row for row in range(heading + 1, rows.stop) if sheet.codes[row, left + 1 :].any()]
    axes = about.get("axisname") or about.get("id", [])
    if not body or len(axes) not in (1, 2):
        raise ReadError(
            f"{sheet.place(rows.start, left)}: this table lacks its values or the names of its "
            "axes. Is the file cut short?"
        )
    columns = [column for column in right if sheet.codes[heading, column]]
    columns = columns if axes[1:] else columns[:1]
    rows_of_body, unheaded = np.array(body)[:, None], np.setdiff1d(right, columns)
    if (stray := np.argwhere(sheet.codes[rows_of_body, unheaded])).size:
        place = sheet.place(body[stray[0, 0]], unheaded[stray[0, 1]])
        raise ReadError(f"{place}: this value has no heading.")
    values = sheet.values(rows_of_body, np.array(columns, dtype=np.int64), decimal).ravel()

    def label(row: int, column: int) -> int:
        value = sheet.plain[sheet.codes[row, column]]
        if not (abs(value) < 1e6 and value % 1 == 0):
            raise ReadError(f"{sheet.place(row, column)}: a whole number is needed as a label.")
        return int(value)

    across = [[label(heading, column) for column in columns]] if axes[1:] else []
    points = np.array(list(product([label(row, left) for row in body], *across)))
    places = np.array(list(product(map(sheet.file_row, body), columns)))
    description, power, stated = (
        next(iter(about.get(key, [])), "")
        for key in ("table description", "scaling factor", "maxscalevalue")
    )
    last = points[-1, 0]
    if rows.stop == len(keys) and stated.isdigit() and last < int(stated):
        warn(
            f"{sheet.label} stops at {axes[0].lower()} {last}, but says that it goes on to "
            f"{stated}. Is the file cut short?"
        )
    return Table(description, axes, power, points, values, places)
