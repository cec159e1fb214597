"""A valuation's workbook: writing a sheet for each table, and reading back how it was made."""

import json
from pathlib import Path

import pandas as pd

from xmort.errors import ReadError
from xmort.io.export import about
from xmort.io.options import FileOptions
from xmort.io.sheets import Sheet
from xmort.io.sources import sheets_in
from xmort.io.spreadsheets import write_tables
from xmort.report.valuation.record import FILE_COLUMNS, Record
from xmort.report.valuation.review import RISKS, STRESSES, VALUES, Review, table_of


def write_workbook(path: Path, review: Review, record: Record) -> None:
    """Tables with no rows are left out."""
    made_by = {"command": record.command, "arguments": json.dumps(record.arguments)}
    sheets = {
        "Value": table_of(review.valuation, *VALUES),
        "Membership": review.membership,
        "Change": review.changes,
        "Basis": pd.DataFrame({"step": review.steps}),
        "Experience": review.experience_table(by_age=False),
        "Experience by age": review.experience_table(by_age=True),
        "Life expectancy": review.expectancies,
        "Improvements": review.improvements,
        "Cash flows": review.cash_flows,
        "Sensitivities": review.sensitivities,
        "Stress": table_of(review.valuation, *STRESSES),
        "Risk": table_of(review.valuation, *RISKS),
        "One-year risk": table_of(review.next_year, *RISKS),
        "Members": review.members,
        "Warnings": pd.DataFrame({"warning": record.warnings}),
        "Files": record.files,
        "About": about(review.valuation.attrs | made_by),
    }
    write_tables(path, {name: sheet for name, sheet in sheets.items() if len(sheet)}, key="sheet")


def read_record(path: Path) -> tuple[Record, float]:
    """The record in a workbook, without its warnings, and the best estimate."""
    sheets = {sheet.name: sheet for sheet in sheets_in(path, FileOptions())}
    try:
        settings = dict(_as_frame(sheets["About"])[["setting", "value"]].values.tolist())
        arguments = list(map(str, json.loads(settings["arguments"])))
        files = _as_frame(sheets["Files"])[FILE_COLUMNS]
        best_estimate = _as_frame(sheets["Value"])["best_estimate"].astype(float).sum()
        return Record(settings["command"], arguments, files, []), best_estimate
    except (LookupError, TypeError, ValueError) as error:
        raise ReadError(
            f"{path} is not a workbook that `xmort value` wrote, or its sheet Value, Files or "
            "About has been changed."
        ) from error


def _as_frame(sheet: Sheet) -> pd.DataFrame:
    height, width = sheet.codes.shape
    rows = [[sheet.text(row, column) for column in range(width)] for row in range(height)]
    return pd.DataFrame(rows[1:], columns=rows[0])
