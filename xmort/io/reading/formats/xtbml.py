"""XTbML, the format of the Society of Actuaries' library of tables."""

import re
from functools import cache
from typing import cast
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from xmort.errors import ReadError
from xmort.io.reading.formats.soa_entry import Cell, Entry, Table
from xmort.io.reading.formats.soa_library import mortality_records
from xmort.io.reading.options import Settings
from xmort.io.reading.records import Origin, Records
from xmort.io.values import parse_number

_PLAIN = re.compile(r"-?[0-9]{1,9}(?:\.[0-9]+)?")


def read_xtbml(origin: Origin, data: bytes, settings: Settings) -> list[Records] | None:
    """The table in an XML file."""
    return [mortality_records(xtbml_entry(origin, data), settings)] if is_xml(data) else None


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
        tables=[_table(origin, table) for table in tables],
    )


def _table(origin: Origin, table: Element) -> Table:
    definitions = table.findall(".//{*}AxisDef")
    axes = [_text(axis, "AxisName") or axis.get("id", "") for axis in definitions]
    ends = [(_text(axis, "MinScaleValue"), _text(axis, "MaxScaleValue")) for axis in definitions]
    cells: list[Cell] = []
    whole = cache(_whole)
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
            value, labels = _number(rate.text or ""), tuple(map(whole, texts))
            if value is None or None in labels:
                where = ", ".join(f"{a.lower()} {t}" for a, t in zip(axes, texts, strict=True))
                cause = (
                    "a label is not whole" if None in labels else f"{rate.text!r} is not a number"
                )
                raise ReadError(f"{origin}, {where}: {cause}.")
            cells.append(Cell(cast("tuple[int, ...]", labels), value, len(cells)))
    if not cells:
        raise ReadError(f"{origin} has a table with no values.")
    return Table(_text(table, "TableDescription"), axes, _text(table, "ScalingFactor"), cells)


def _whole(text: str) -> int | None:
    return int(text) if re.fullmatch(r"\s*-?[0-9]{1,6}\s*", text) else None


def _number(text: str) -> float | None:
    """Nearly every value is plain, and `parse_number` takes several times as long."""
    return float(text) if _PLAIN.fullmatch(text) else parse_number(text.strip())


def _text(parent: Element, tag: str) -> str:
    return (parent.findtext(f".//{{*}}{tag}") or "").strip()
