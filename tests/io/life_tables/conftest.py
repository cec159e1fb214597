"""A small table with known values, and ways to write it to files."""

import ast
import csv
import io
import re

import numpy as np
import pytest
import xarray as xr


class Known:
    """Two sexes, three years, ages 0 to 100. No two curves are alike, so a mix-up shows."""

    sexes = ("female", "male")
    years = (2018, 2019, 2020)
    ages = range(101)

    def __init__(self):
        age = np.arange(101)
        curve = 0.004 * (age == 0) + 2e-4 + 2e-5 * np.exp(0.097 * age)
        factors = np.outer([1.0, 1.3], [1.0, 0.97, 1.06])[..., None]
        self.qx = xr.DataArray(
            np.round(curve * factors, 6),
            coords={"sex": list(self.sexes), "year": list(self.years), "age": age},
        )
        self._values = self.qx.values

    def q(self, sex, year, age):
        return float(self._values[self.sexes.index(sex), self.years.index(year), age])

    def survivors(self, sex, year, age):
        curve = self._values[self.sexes.index(sex), self.years.index(year)]
        return 1e5 * float(np.prod(1 - curve[:age]))

    def cells(self):
        return [(s, y, a) for s in self.sexes for y in self.years for a in self.ages]

    def long(self):
        return [["sex", "year", "age", "qx"], *([*key, self.q(*key)] for key in self.cells())]

    def check(self, found, **selection):
        """``found`` is this table's qx, or the selected part of it, and no more."""
        expected = self.qx.sel(selection)
        assert found.dims == expected.dims
        for dim in expected.dims:
            assert found[dim].values.tolist() == expected[dim].values.tolist()
        np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.fixture(scope="session")
def known():
    return Known()


@pytest.fixture(scope="session")
def save():
    """Write rows as delimited text or, by the name's ending, ``{sheet: rows}`` as a workbook."""

    def save(path, rows, *, sep=",", decimal=".", encoding="utf-8", newline="\n", **dialect):
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.suffix in _WORKBOOKS:
            _WORKBOOKS[path.suffix](path, rows if isinstance(rows, dict) else {"Sheet1": rows})
            return path
        text = io.StringIO()
        writer = csv.writer(text, delimiter=sep, lineterminator=newline, **dialect)
        for row in rows:
            writer.writerow(
                [f"{c:.12g}".replace(".", decimal) if isinstance(c, float) else c for c in row]
            )
        path.write_bytes(text.getvalue().encode(encoding))
        return path

    return save


@pytest.fixture
def write(save, tmp_path):
    return lambda name, rows, **options: save(tmp_path / name, rows, **options)


def _xlsx(path, sheets):
    import xlsxwriter

    with xlsxwriter.Workbook(path) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)


def _xls(path, sheets):
    import xlwt

    book = xlwt.Workbook()
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        for number, row in enumerate(rows):
            for column, cell in enumerate(row):
                sheet.write(number, column, cell)
    book.save(str(path))


def _ods(path, sheets):
    import pandas as pd

    with pd.ExcelWriter(path, engine="odf") as book:
        for name, rows in sheets.items():
            frame = pd.DataFrame(rows, dtype=object)
            frame.to_excel(book, sheet_name=name, header=False, index=False)


_WORKBOOKS = {".xlsx": _xlsx, ".xls": _xls, ".ods": _ods}


@pytest.fixture(scope="session")
def advised():
    """The options that a message spells out for Python."""

    def advised(message):
        found = re.findall(r"(\w+)=(\{.*?\}|\[.*?\]|'.*?'|\d+) \(--", str(message))
        return {name: ast.literal_eval(value) for name, value in found}

    return advised
