"""A known curve, written in generated layouts, is read right or refused, and never wrong."""

import csv
import datetime
import os
import random
import warnings

import pandas as pd
import pytest
import xlsxwriter

import xmort

LAYOUTS = int(os.environ.get("XMORT_LAYOUTS", "200"))
DAYS = [datetime.date(2025, 6, 30), datetime.date(2025, 5, 2), datetime.date(2025, 4, 25)]
MATURITIES = [[1, 2, 5, 10, 30], [0.5, 1, 1.5, 2, 2.5, 3], list(range(1, 41)), [1, 5, 20]]
TENORS = [
    ("Maturity", lambda years: years),
    ("Laufzeit", lambda years: years),
    ("Term (months)", lambda years: int(12 * years)),
    ("Tenor", lambda years: f"{years:g}Y" if years % 1 == 0 else f"{12 * years:g}M"),
    ("Maturity", lambda years: f"{years:g} years"),
]
UNITS = [("", 1), ("", 100), (" (%)", 100), (" in bp", 10_000), ("", "%")]


def layout(rng, curve):
    """A title, the rows of a table, and the options that pick ``curve`` from them."""
    (heading, tenor), (unit, scale) = rng.choice(TENORS), rng.choice(UNITS)
    shape = rng.choice(["one", "named", "dated", "long"])
    spelling = rng.choice(["%Y-%m-%d", "%d/%m/%Y", "%d %b %Y", "%m/%d/%Y"])
    names = {"one": [f"Spot rate{unit}"], "named": ["EUR", "GBP", "USD"]}.get(shape)
    names = names or [day.strftime(spelling) for day in DAYS]
    options = {"one": {}, "named": {"column": "EUR"}}.get(shape, {"date": DAYS[0]})

    def cell(rate):
        return f"{100 * rate:.4g}%" if scale == "%" else round(rate * scale, 8)

    order = rng.sample(range(len(names)), len(names))
    years = rng.sample(list(curve), len(curve)) if rng.random() < 0.2 else list(curve)
    title = f"Zero-coupon curve{unit}" if unit or rng.random() < 0.3 else ""
    if shape == "long":
        rows = [[names[n], tenor(y), cell(curve[y] + n / 500)] for n in order for y in years]
        columns = rng.sample(range(3), 3)
        rows = [[row[at] for at in columns] for row in [["Date", heading, f"Rate{unit}"], *rows]]
        return title, rows, options
    rows = [[tenor(y), *(cell(curve[y] + n / 500) for n in order)] for y in years]
    rows.insert(0, [heading, *(names[n] for n in order)])
    return title, [*map(list, zip(*rows, strict=True))] if rng.random() < 0.5 else rows, options


def write(rng, title, rows, path):
    form = rng.choice(["text", "text", "workbook", "frame"])
    if form == "frame" and not title:
        return pd.DataFrame(rows[1:], columns=rows[0])
    rows = [*([[title], []][: rng.randint(1, 2)] if title else []), *rows]
    rows += rng.choice([[], [[], ["Source: the bank"]]])
    if form == "workbook":
        with xlsxwriter.Workbook(path) as book:
            book.add_worksheet("info").write(0, 0, "About the curve")
            sheet, margin = book.add_worksheet("Rates"), rng.randrange(2)
            for at, row in enumerate(rows):
                sheet.write_row(at, margin, row)
        return path
    decimal = rng.choice(".,")
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, delimiter=rng.choice(",;\t")).writerows(
            [f"{c:g}".replace(".", decimal) if isinstance(c, float) else c for c in row]
            for row in rows
        )
    return path


def test_generated_layouts_are_right_or_refused(tmp_path):
    refused = {}
    for seed in range(LAYOUTS):
        rng = random.Random(seed)
        level = rng.uniform(-0.004, 0.04)
        curve = {y: round(level + 0.012 * y**0.3, 4) for y in rng.choice(MATURITIES)}
        title, rows, options = layout(rng, curve)
        source = write(rng, title, rows, tmp_path / "curve")
        try:
            with warnings.catch_warnings(action="ignore", category=xmort.DataWarning):
                read = xmort.read_curve(source, **options)
        except xmort.XmortError as error:
            refused[seed] = str(error)
        else:
            assert read.to_series().to_dict() == pytest.approx(curve, abs=1e-12), seed
            assert read.attrs.get("date") == ("2025-06-30" if "date" in options else None), seed
    print(len(refused), "refused:", refused)
    assert len(refused) <= 0.05 * LAYOUTS
