"""Text files whose cells are divided by a separator or by spaces."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from xmort.errors import ReadError
from xmort.io.files import File
from xmort.io.options import PANDAS, FileOptions
from xmort.io.sheets import NUMBER, Sheet
from xmort.io.values import is_missing, is_number, without_currency

_SEPARATORS = ("\t", ";", "|", " ", ",", ":", "~")
_SAMPLE_LINES = 400
_LONGEST_VALUE = 50
_NOT_TABLES = {
    rb"ARROW1": "a Feather file",
    rb"\$FL[23]": "an SPSS file",
    rb"%PDF": "a PDF document",
    rb"<!doctype html|<html|<table": "a web page (a download may have asked for a login)",
    rb"CHARSET=|AXIS-VERSION=": "a PC-Axis file",
    rb'\{\s*"|\[\s*\{': "a JSON file",
    rb"<\?xml|<XTbML": "an XML file",
    rb"CDF[\1\2\5]|\x89HDF": "a NetCDF file",
}
_WORD = re.compile(r'"[^"]*"|\S+')
_PHRASE = re.compile(r"\S+(?: \S+)*")
_CELLS_IN_LINE = re.compile(r"[0-9] +[0-9]|[0-9][,;\t]\S|[,;\t][0-9]")
_CLOSING = re.compile(r".*(?::|\b(?:total|sum|source|note)).*", re.IGNORECASE)
# Digits and separators say nothing of an encoding, and would drown the words.
_WITHOUT_FIGURES = bytes.maketrans(b"0123456789.,;\t\x1a", b" " * 15)


def text_sheet(file: File, options: FileOptions) -> Sheet:
    """The one sheet of a text file."""
    if not file.data.strip():
        raise ReadError(f"{file.name} is empty.")
    for start, kind in _NOT_TABLES.items():
        if re.match(rb"(?:\xef\xbb\xbf)?\s*(?:" + start + b")", file.data, re.I):
            raise ReadError(f"{file.name} is {kind}. Save it as CSV or as a workbook. {PANDAS}")
    encoding = options.encoding or encoding_of(file.name, file.data)
    if not options.encoding and not encoding.startswith("utf") and not file.data.isascii():
        options.assumed_encodings[file.name] = encoding
    try:
        separator, rows = split_text(file.name, file.data, encoding)
        sheet = Sheet.from_rows(file.name, "", rows, separator)
    except UnicodeError as error:
        raise ReadError(
            f"{file.name} is neither text in {encoding} nor a kind of workbook that xmort reads. "
            "If it is text, give its encoding, as in encoding='cp1250' (--encoding cp1250)."
        ) from error
    sheet = replace(sheet, file_rows=file.kept_rows)
    if not file.data.rstrip(b"\0").endswith((b"\n", b"\r")):
        _check_last_row(sheet)
    return split_again(sheet)


def encoding_of(name: str, data: bytes) -> str:
    """The encoding that chardet finds in the distinct words of a file."""
    import chardet

    lines = dict.fromkeys(data.rstrip(b"\0").translate(_WITHOUT_FIGURES).split(b"\n"))
    words = b"\n".join(dict.fromkeys(b"\n".join(lines).split()))
    encoding = chardet.detect(
        words,
        encoding_era=chardet.EncodingEra.MODERN_WEB,
        max_bytes=len(words) + 1,
        prefer_superset=True,
        compat_names=False,
    )["encoding"]
    if encoding is None:
        raise ReadError(f"{name} is neither text nor a kind of workbook that xmort reads.")
    return encoding


def split_again(sheet: Sheet) -> Sheet:
    """A spreadsheet that expects another separator keeps each line of a text file in one cell."""
    if sheet.codes[:, 1:].any() or not sheet.codes.size:
        return sheet
    lines = [sheet.text(row, 0).replace("\n", " ") for row in range(len(sheet.codes))]
    if sum(bool(_CELLS_IN_LINE.search(line)) for line in lines) < len(lines) / 2:
        return sheet
    separator, rows = split_text(sheet.file, "\n".join(lines).encode(errors="replace"), "utf-8")
    return Sheet.from_rows(sheet.file, sheet.name, rows, separator)


def split_text(name: str, data: bytes, encoding: str) -> tuple[str, Iterator[list[str]]]:
    """The separator of a text file, and its rows."""
    lines = io.TextIOWrapper(io.BytesIO(data), encoding)
    sample = list(islice(lines, _SAMPLE_LINES))
    sample[:1] = [line.removeprefix("\ufeff") for line in sample[:1]]
    if sample and (stated := re.fullmatch(r'"?sep=([^"\n])"?\s*', sample[0])):
        separator, sample[0] = stated[1], "\n"
    else:
        separator = _separator_of([line[:5000] for line in sample])
    if separator == " ":
        return separator, _aligned_rows(name, [line.rstrip() for line in chain(sample, lines)])
    rows = _delimited_rows(name, chain(sample, lines), separator)
    head = list(islice(rows, 4))
    # R may write no heading over the rows' names, such as their numbers or ages.
    names = [row[0] for row in head[1:] if len(row) == len(head[0]) + 1 > 2 and row[-1]]
    is_counted = len(names) == 3 and all(re.fullmatch("[0-9]{1,4}", name) for name in names)
    if is_counted and (names == ["1", "2", "3"] or _heads_values(head[0])):
        head[0].insert(0, "")
    return separator, chain(head, rows)


def _heads_values(headings: list[str]) -> bool:
    """Whether every heading is a year or an age, so that none is left for the rows' labels."""
    return all(re.fullmatch(r"X?[0-9]+[+.]?", heading) for heading in headings)


def _is_value(text: str) -> bool:
    text = text.strip(' "\t\n')
    is_short = 0 < len(text) < _LONGEST_VALUE
    return is_short and (is_number(text) or is_missing(text) or is_number(without_currency(text)))


def _separator_of(lines: list[str]) -> str:
    """The likeliest separator that leaves a value on its own in most lines."""
    # What is inside quotation marks divides nothing.
    lines = [
        re.sub(r'"[^"]*"', lambda match: "0" if _is_value(match[0]) else "a", line)
        for line in lines[:40] + lines[40::8]
    ]

    def splits(line: str, separator: str) -> bool:
        if separator != " ":
            return separator in line and any(map(_is_value, line.split(separator)))
        words = line.split()
        # A comma that is not inside a number is the separator itself.
        loose = any("," in word and (word[-1] == "," or not _is_value(word)) for word in words)
        return len(words) > 1 and not loose and any(map(_is_value, words))

    scores = {mark: sum(splits(line, mark) for line in lines) for mark in _SEPARATORS}
    commas = Counter(line.count(",") for line in lines if splits(line, ","))
    headers = [line for line in lines if re.search(r"[^\d\s,],\S|\S,[^\d\s,]", line)]
    if commas and any(line.count(",") == commas.most_common(1)[0][0] for line in headers):
        scores[" "] *= scores[","] < scores[" "] / 2  # The commas are no decimal marks.
    if not (best := max(scores.values())):
        return max(",;\t", key="".join(lines).count)
    return next(mark for mark in _SEPARATORS if scores[mark] >= 0.7 * best)


def _delimited_rows(name: str, lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    # An open quotation mark swallows this last line, which otherwise makes an empty row.
    reader = csv.reader(chain(lines, ["\n"]), delimiter=separator, skipinitialspace=True)
    above: list[str] = []
    start = line = 0
    try:
        for cells in reader:
            start, line = line, reader.line_num
            if line - start > 1 and (line - start > 100 or _holds_row(cells, above, separator)):
                break
            above = cells
            yield cells
        else:
            if not above or (len(above) == 1 and line - start == 2):  # At most a closing note.
                return
    except csv.Error as error:
        if reader.line_num - (start := line) == 1:
            raise ReadError(f"{name}, row {line + 1} cannot be split up: {error}.") from error
    raise ReadError(
        f"{name}, row {start + 1}: a quotation mark is never closed, and takes in the rows below. "
        "Close it or remove it."
    )


def _holds_row(cells: list[str], above: list[str], separator: str) -> bool:
    """Whether a cell that spans lines has taken in as many cells and numbers as a row has."""
    inside = separator.join(cell for cell in cells if "\n" in cell)
    pieces = inside.replace("\n", separator).split(separator)
    numbers = sum(is_number(piece.strip()) for piece in pieces)
    is_as_wide = inside.count(separator) >= max(len(cells), len(above), 2) - 1
    return is_as_wide and numbers >= max(sum(map(is_number, above)) - 1, 1)


def _check_last_row(sheet: Sheet) -> None:
    """Refuse a file that stops, with no end of line, in a row shorter than those above it."""
    if sheet.lengths is None or len(rows := np.flatnonzero(sheet.lengths)[-20:]) < 2:
        return
    *above, last = rows[sheet.lengths[rows] >= min(sheet.lengths[rows[-1]], 2)]
    has_number = sheet.kinds[sheet.codes[[*above[-1:], last]]] == NUMBER
    is_row = has_number.any(axis=1).all() or (sheet.codes[above, 0] == sheet.codes[last, 0]).any()
    is_short = above and sheet.lengths[last] < sheet.lengths[above].min()
    if is_short and is_row and not _CLOSING.fullmatch(sheet.text(last, 0)):
        raise ReadError(
            f"{sheet.label} is truncated: it stops in the middle of row {sheet.file_row(last) + 1}."
        )


def _aligned_rows(name: str, lines: list[str]) -> Iterator[list[str]]:
    """Rows whose cells are divided by spaces. Titles stay in one piece."""
    written = [line for line in lines[:_SAMPLE_LINES] if line]
    ends_in_label = sum(_is_value(line.split()[-1]) for line in written) < len(written) / 10

    def is_data(cells: list[str]) -> bool:
        return sum(map(_is_value, cells)) > 1 if ends_in_label else _is_value(cells[-1])

    sample = [line for line in written if is_data(line.split())]

    def usual_width(pattern: re.Pattern[str]) -> tuple[int, int]:
        counts = Counter(len(pattern.findall(line)) for line in sample)
        return counts.most_common(1)[0] if counts else (0, 0)

    # Labels such as "85 and over" hold spaces; then two spaces or more divide the cells.
    words, phrases = usual_width(_WORD), usual_width(_PHRASE)
    glued = any(
        len(parts := phrase.split()) > 1 and all(map(_is_value, parts)) and len(parts[-1]) != 3
        for line in sample[-50:]
        for phrase in _PHRASE.findall(line)
    )
    pattern = _PHRASE if 1 < phrases[0] <= words[0] and not glued else _WORD
    width = max((len(pattern.findall(line)) for line in sample[len(sample) // 4 :]), default=0)
    width = max(min(width, usual_width(pattern)[0] + 3), 1)
    full_length = -1
    for number, line in enumerate(lines, start=1):
        cells = [cell.strip('"') for cell in pattern.findall(line)]
        if len(cells) != width and len(spaced := _WORD.findall(line)) == width:
            cells = [cell.strip('"') for cell in spaced]
        is_prose = full_length < 0 and bool(re.search(r"[,:;] ", line))
        is_heading = full_length < 0 and not is_prose and not re.search(r"\d[.,]\d", line)
        if len(cells) == width:
            full_length = len(line) if is_data(cells) else full_length
            yield [line] if is_prose and not is_data(cells) else cells
        elif len(cells) == width - 1 > 1 and is_heading:
            yield ["", *cells]  # No heading stands over the rows' names.
        elif (
            is_heading or is_prose or len(cells) < 2 or sum(map(_is_value, cells)) <= len(cells) / 2
        ):
            yield [line]
        elif len(cells) < width and len(line) == full_length and line[0].isspace():
            yield [""] * (width - len(cells)) + cells
        else:
            is_cut = number == len(lines) and len(cells) < width
            cause = " The file is truncated." if is_cut else ""
            raise ReadError(
                f"{name}, row {number} has {len(cells)} cells where the others have {width}.{cause}"
            )
