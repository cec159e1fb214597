"""Known members, written in generated layouts, are read right or refused, and never wrong."""

import csv
import datetime
import os
import random
import warnings

import numpy as np
import pandas as pd
import xlsxwriter

import xmort
from xmort.members.rows import Rows

LAYOUTS = int(os.environ.get("XMORT_LAYOUTS", "120"))
HEADINGS = {
    "id": ["id", "Member No.", "Policy ID", "Ref"],
    "date_of_birth": ["date_of_birth", "DOB", "Date of birth", "Annuitant Date of Birth"],
    "age": ["age", "Age (years)", "annuitant_age"],
    "sex": ["sex", "Gender", "Sex (M/F)"],
    "amount": ["amount", "Pension", "Annual pension (£ p.a.)", "Amount of Annuity"],
    "growth": ["growth", "Increase %", "Escalation (% p.a.)", "Pension increase"],
    "spouse_share": ["spouse_share", "Spouse %", "Spouse fraction"],
    "retirement_age": ["NRA", "Normal retirement age"],
}
SEXES = [
    ("F", "M"),
    ("female", "male"),
    ("Femme", "Homme"),
    ("F", "H"),
    ("M", "H"),
    ("W", "M"),
    ("Mujer", "Hombre"),
    ("weiblich", "männlich"),
    ("女", "男"),
]
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %B %Y", "%Y%m%d", None]
EXTRAS = {"Name": "Doe, J.", "Postcode": "LS1 4AB", "Salary": 31000, "Notes": 'a "b"\nc'}


def known_members(rng):
    count = rng.randint(8, 20)
    born = [
        datetime.date(1940, 1, 25) + datetime.timedelta(rng.randrange(9000)) for _ in range(count)
    ]
    born[0] = datetime.date(1950, 3, 25)
    return {
        "id": [f"A{number}" for number in range(count)],
        "date_of_birth": born,
        "age": [2025 - day.year for day in born],
        "sex": [0, 1, *(rng.randrange(2) for _ in range(count - 2))],
        "amount": [round(rng.uniform(300, 40000), rng.choice([0, 2])) for _ in range(count)],
        "growth": [
            rng.choice([0, 0.001, 0.002] if count % 4 == 0 else [0, 0.025, 0.03]) for _ in born
        ],
        "spouse_share": [rng.choice([0, 0.5, 0.6]) for _ in born],
        "retirement_age": [rng.choice([60, 65]) for _ in born],
    }


def sheet_rows(rng, members, roles, style, *, is_typed):
    """The header and the rows of one sheet, in a spelling of its own."""
    sexes, dates, decimal = style
    grouped, currency = rng.random() < 0.4, rng.choice(["", "", "£", "EUR "])
    columns = {}
    for role in roles:
        heading, cells = rng.choice(HEADINGS[role]), members[role]
        if role == "sex":
            cells = [sexes[code] for code in cells]
        elif role == "date_of_birth" and dates:
            cells = [day.strftime(dates) for day in cells]
        elif role in ("growth", "spouse_share") and rng.random() < 0.3:
            cells = [f"{100 * cell:g}%".replace(".", decimal) for cell in cells]
        elif "%" in heading:
            cells = [round(100 * cell, 6) for cell in cells]
        elif role == "amount" and (grouped or currency):
            marks = str.maketrans(",.", ".,") if decimal == "," else {}
            form = ",.2f" if grouped else ".2f"
            cells = [currency + f"{cell:{form}}".translate(marks) for cell in cells]
        columns[heading] = cells
    for heading in rng.sample(list(EXTRAS), rng.randrange(3)):
        columns[heading] = [EXTRAS[heading]] * len(members["id"])
    header = rng.sample(list(columns), len(columns))
    rows = [list(row) for row in zip(*map(columns.get, header), strict=True)]
    if is_typed:
        return [header, *rows]
    if rng.random() < 0.3:
        rows.insert(rng.randrange(len(rows)), [])
    total = [sum(members["amount"]) if h in HEADINGS["amount"] else "" for h in header]
    total[total.index("")] = "Total"
    title = rng.choice([[], [["Scheme A"], []], [["Members at 30 June", 2025]]])
    footer = rng.choice([[], [], [total], [[], ["Source: the administrator"]]])
    return [*title, header, *rows, *footer]


def write(rng, members, path):
    """Write the members. Returns the source, the options that it needs, and the roles in it."""
    roles = [rng.choice(["age", "date_of_birth"]), "sex", "amount"]
    roles += rng.sample(["id", "growth", "spouse_share", "retirement_age"], rng.randrange(5))
    form = rng.choice(["text", "text", "text", "workbook", "sheets", "parquet", "frame"])
    style = rng.choice(SEXES), rng.choice(DATES), rng.choice(".,")
    if form in ("parquet", "frame"):
        header, *rows = sheet_rows(rng, members, roles, style, is_typed=True)
        frame = pd.DataFrame(rows, columns=header)
        return frame if form == "frame" else frame.to_parquet(path) or path, {}, roles
    if form == "text":
        encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16"])
        with path.open("w", encoding=encoding, newline="") as file:
            writer = csv.writer(file, delimiter=rng.choice(",;\t|"))
            for row in sheet_rows(rng, members, roles, style, is_typed=False):
                writer.writerow(
                    f"{c:.12g}".replace(".", style[2]) if isinstance(c, float) else c for c in row
                )
        return path, {}, roles
    parts = [slice(None)] if form == "workbook" else [slice(4), slice(4, None)]
    with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yyyy"}) as book:
        book.add_worksheet("Notes").write_row(0, 0, ["Table", 1])
        for number, part in enumerate(parts):
            some = {role: cells[part] for role, cells in members.items()}
            sheet, margin = book.add_worksheet(f"Part {number}"), rng.randrange(2)
            for at, row in enumerate(sheet_rows(rng, some, roles, style, is_typed=False)):
                sheet.write_row(at, margin, row)
    return path, {"sheet": [1, 2]} if form == "sheets" else {}, roles


def as_valued(rows, role):
    if role == "sex":
        return (rows.positions("sex", xmort.datasets.usa().sex)).tolist()
    if role == "date_of_birth":
        return rows.dates(role).tolist()
    if role == "id":
        return rows.identifiers().tolist()
    values = (
        rows.fractions(role, 0, 1) if role in ("growth", "spouse_share") else rows.numbers(role)
    )
    return np.round(values, 9).tolist()


def test_generated_layouts_are_right_or_refused(tmp_path):
    refused = {}
    for seed in range(LAYOUTS):
        members = known_members(rng := random.Random(seed))
        source, options, roles = write(rng, members, tmp_path / "members")
        try:
            with warnings.catch_warnings(action="ignore", category=xmort.DataWarning):
                rows = Rows(xmort.read_policies(source, **options))
                read = {role: as_valued(rows, role) for role in roles}
        except xmort.XmortError as error:
            refused[seed] = str(error)
        else:
            assert read == {role: members[role] for role in roles}, seed
    print(len(refused), "refused:", refused)
    assert len(refused) <= 0.05 * LAYOUTS
