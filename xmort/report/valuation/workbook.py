"""A valuation's workbook: a sheet for each table."""

from pathlib import Path

import pandas as pd

from xmort.io.export import about
from xmort.io.spreadsheets import write_tables
from xmort.report.valuation.record import Record
from xmort.report.valuation.review import RISKS, STRESSES, VALUES, Review


def write_workbook(path: Path, review: Review, record: Record) -> None:
    sheets = {
        "Value": review.table(*VALUES),
        "Membership": review.membership,
        "Basis": pd.DataFrame({"step": review.steps}),
        "Life expectancy": review.expectancies,
        "Improvements": review.improvements,
        "Cash flows": review.cash_flows,
        "Sensitivities": review.sensitivities,
        "Stress": review.table(*STRESSES),
        "Risk": review.table(*RISKS),
        **review.studies,
        "Members": review.members,
        "Warnings": pd.DataFrame({"warning": record.warnings}),
        "Files": record.files,
        "About": about(review.valuation.attrs | {"command": record.command}),
    }
    write_tables(path, {name: sheet for name, sheet in sheets.items() if len(sheet)}, key="sheet")
