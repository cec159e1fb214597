"""XTbML, the format of the Society of Actuaries' library of tables."""

from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from xmort.errors import ReadError
from xmort.io.reading.layout.sheet import Sheet
from xmort.io.reading.options import Settings
from xmort.io.reading.records import Origin
from xmort.io.reading.vocabulary.numbers import CellValue, parse_number
from xmort.io.reading.vocabulary.words import basis_in, role_of, sex_in
from xmort.io.reading.vocabulary.years import period_in

_OTHER_RATES = ("scale", "improv", "lapse", "termin", "claim", "recover", "remarr", "select", "adb")


def read_xtbml(origin: Origin, data: bytes, settings: Settings) -> list[Sheet] | None:
    """The table in an XML file."""
    return [xtbml_sheet(origin.file, data)] if is_xml(data) else None


def is_xml(data: bytes) -> bool:
    """Whether a file starts as XML does, in any encoding."""
    start = data[:200].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return start.startswith((b"<?xml", b"<XTbML", b"<!DOCTYPE XTbML"))


def xtbml_sheet(name: str, data: bytes) -> Sheet:
    """The rates of an XTbML file, one to a row."""
    try:
        root = ElementTree.fromstring(data)
    except DefusedXmlException as error:
        raise ReadError(f"{name} defines XML entities, which xmort does not expand.") from error
    except (ParseError, LookupError, ValueError) as error:
        raise ReadError(f"{name} is damaged or truncated XML: {error}.") from error
    tables = root.findall("{*}Table")
    if not root.tag.endswith("XTbML") or not tables:
        raise ReadError(f"{name} is XML but not XTbML. Save the table as CSV or as a workbook.")
    content = _text(root, "ContentType")
    if any(word in content.lower() for word in _OTHER_RATES):
        raise ReadError(f"{name} holds a table of the kind {content!r}, not rates of mortality.")
    axes = [
        _text(axis, "AxisName") or axis.get("id", "") for axis in root.iterfind(".//{*}AxisDef")
    ]
    roles = [role_of(axis) or "" for axis in axes]
    if len(tables) > 1 or sorted(roles) not in (["age"], ["age", "year"], ["age", "cohort"]):
        raise ReadError(
            f"{name} has the axes {', '.join(axes)}. xmort reads one table by age, or by age and "
            "calendar year; not select tables."
        )

    title = _text(root, "TableName")
    clues = [sex_in(title) or sex_in(_text(root, "TableDescription")) or ""]
    if basis_in(title) == "cohort":
        # The library also calls a projection by calendar year "generational".
        is_doubtful = "year" in roles and "generational" in title.lower()
        clues.append("period or cohort" if is_doubtful else "cohort")
    clues += [str(period.year)] if (period := period_in(title)) else []
    power = _text(root, "ScalingFactor")
    if power not in ("", *"0123456"):
        raise ReadError(f"{name} has the scaling factor {power!r}, which is not a power of ten.")
    heading = f"qx per {10 ** int(power)}" if power not in ("", "0") else "qx"
    if content.lower() == "life table":  # The library's name for a column of survivors.
        heading = "lx"
    rows: list[list[CellValue]] = [[" ".join(clues)], [*roles, heading]]
    for outer in tables[0].iterfind("{*}Values/{*}Axis"):
        for rate in outer.iterfind(".//{*}Y"):
            labels = [outer.get("t", "")] * (len(roles) == 2) + [rate.get("t", "")]
            if (value := parse_number((rate.text or "").strip())) is None:
                where = ", ".join(map(" ".join, zip(roles, labels, strict=True)))
                raise ReadError(f"{name}, {where}: {rate.text!r} is not a number.")
            rows.append([*labels, value])
    return Sheet.from_rows(name, "", rows)


def _text(parent: Element, tag: str) -> str:
    return (parent.findtext(f".//{{*}}{tag}") or "").strip()
