"""Text files whose cells are divided by a separator or by spaces."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from xmort.errors import ReadError
from xmort.io.reading.formats.encodings import encoding_of
from xmort.io.reading.options import Settings
from xmort.io.reading.records import Origin
from xmort.io.sheets import Sheet
from xmort.io.values import is_missing, is_number

_SEPARATORS = ("\t", ";", "|", " ", ",", ":", "~")
_SAMPLE_LINES = 400
_NOT_TABLES = {
    rb"ARROW1": "a Feather file",
    rb"\$FL[23]": "an SPSS file",
    rb"%PDF": "a PDF document",
    rb"<!doctype html|<html|<table": "a web page (a download may have asked for a login)",
    rb"CHARSET=|AXIS-VERSION=": "a PC-Axis file",
    rb'\{\s*"|\[\s*\{': "a JSON file",
}
_WORD = re.compile(r'"[^"]*"|\S+')
_PHRASE = re.compile(r"\S+(?: \S+)*")


def split_text(name: str, data: bytes) -> tuple[str, Iterator[list[str]]]:
    """The separator of a text file, and its rows."""
    lines = io.TextIOWrapper(io.BytesIO(data), encoding_of(name, data), errors="replace")
    sample = list(islice(lines, _SAMPLE_LINES))
    if sample and (stated := re.fullmatch(r'"?sep=([^"\n])"?\s*', sample[0])):
        separator, sample[0] = stated[1], "\n"
    else:
        separator = _separator_of([line[:5000] for line in sample])
    if separator == " ":
        return separator, _aligned_rows(name, [line.rstrip() for line in chain(sample, lines)])
    is_ended = data.rstrip(b"\0").endswith((b"\n", b"\r"))
    rows = _delimited_rows(name, chain(sample, lines), separator, is_ended)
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
    return bool(text) and (is_number(text) or is_missing(text))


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
    if not (best := max(scores.values())):
        return max(",;\t", key="".join(lines).count)
    return next(mark for mark in _SEPARATORS if scores[mark] >= 0.7 * best)


def _delimited_rows(
    name: str, lines: Iterable[str], separator: str, is_ended: bool
) -> Iterator[list[str]]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    before: list[str] = []
    row: list[str] = []
    line = 0
    try:
        for cells in reader:
            if reader.line_num - line > 100:
                raise ReadError(f"{name}, row {line + 1}: a quotation mark is never closed.")
            before, row, line = row, cells, reader.line_num
            yield cells
    except csv.Error as error:
        raise ReadError(f"{name}, row {line + 1} cannot be split into cells: {error}.") from error
    cut_short = len(row) < len(before) and not is_ended
    if cut_short and row and _is_value(row[0]) and _is_value(before[-1]):
        raise ReadError(f"{name} is truncated: it stops in the middle of row {line}.")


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


def text_sheets(name: str, data: bytes) -> list[Sheet]:
    """The one sheet of a text file."""
    if not data.strip():
        raise ReadError(f"{name} is empty.")
    for start, kind in _NOT_TABLES.items():
        if re.match(rb"(?:\xef\xbb\xbf)?\s*(?:" + start + b")", data, re.I):
            raise ReadError(f"{name} is {kind}. Save the table as CSV or as a workbook.")
    return [split_again(_text_sheet(name, "", data))]


def _text_sheet(file: str, name: str, data: bytes) -> Sheet:
    separator, rows = split_text(file, data)
    return Sheet.from_rows(file, name, rows, separator)


def split_again(sheet: Sheet) -> Sheet:
    """A spreadsheet that expects another separator keeps each line of a text file in one cell."""
    if sheet.codes[:, 1:].any() or not sheet.codes.size:
        return sheet
    lines = [sheet.text(row, 0).replace("\n", " ") for row in range(len(sheet.codes))]
    if sum(bool(re.search(r"[0-9](?:[,;\t]| +)[0-9]", line)) for line in lines) < len(lines) / 2:
        return sheet
    return _text_sheet(sheet.file, sheet.name, "\n".join([*lines, ""]).encode())


def read_text(origin: Origin, data: bytes, settings: Settings) -> list[Sheet]:
    """Any file that no other format claims."""
    return text_sheets(origin.file, data)
