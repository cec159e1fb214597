"""What a workbook holds beside its cells' values."""

import zipfile

import numpy as np
import openpyxl
import pytest
import xlwt

import xmort
from xmort.errors import DataWarning
from xmort.io.options import FileOptions
from xmort.io.sources import sheets_in


def cells_of(path):
    (sheet,) = sheets_in(path, FileOptions())
    return [[sheet.cells[code] for code in row] for row in sheet.codes]


def test_errors_and_uncalculated_formulas_are_not_blanks(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["age", "term", "rate"],
        [60, "#N/A", None],
        [61, "=A2-50", 0.035],
        [62, None, "#REF!"],
    ):
        book.active.append(row)
    book.active["C3"].number_format = "0.0%"
    book.save(tmp_path / "a.xlsx")
    assert cells_of(tmp_path / "a.xlsx")[1:] == [
        [60, "#N/A", ""],
        [61, "#NO STORED VALUE", "3.5000%"],
        [62, "", "#REF!"],
    ]


def test_errors_in_the_other_kinds_of_workbook(tmp_path, write):
    book = xlwt.Workbook()
    sheet = book.add_sheet("a")
    sheet.write(0, 0, 60)
    sheet.row(0).set_cell_error(1, 0x2A)
    sheet.write(0, 2, 0.035, xlwt.easyxf(num_format_str="0.0%"))
    book.save(str(tmp_path / "a.xls"))
    assert cells_of(tmp_path / "a.xls") == [[60, "#N/A", "3.5000%"]]

    with (
        zipfile.ZipFile(write("a.ods", [[60, "#N/A"]])) as old,
        zipfile.ZipFile(tmp_path / "b.ods", "w") as new,
    ):
        for name in old.namelist():
            error = b'xmlns:calcext="calc" office:value-type="string" calcext:value-type="error"'
            data = old.read(name).replace(b'office:value-type="string"', error)
            new.writestr(name, data.replace(b'string-value="#N/A"', b'string-value=""'))
    assert cells_of(tmp_path / "b.ods") == [[60, "#N/A"]]


@pytest.mark.parametrize(("number_format", "factor"), [("0.000%", 1), ('0.000"%"', 100)])
def test_a_percent_format_is_not_applied_twice(tmp_path, known, number_format, factor):
    book = openpyxl.Workbook()
    book.active.append(["age", "qx (%)"])
    for age in known.ages:
        book.active.append([age, known.q("male", 2019, age) * factor])
        book.active.cell(age + 2, 2).number_format = number_format
    book.save(tmp_path / "a.xlsx")
    expected = known.qx.sel(sex="male", year=2019)
    np.testing.assert_allclose(xmort.read_table(tmp_path / "a.xlsx").qx, expected)


def test_a_hidden_sheet_is_read_only_when_asked_for(tmp_path, known):
    book = openpyxl.Workbook()
    for year in known.years:
        sheet = book.create_sheet(str(year))
        for row in [("age", "qx"), *((age, known.q("male", year, age)) for age in known.ages)]:
            sheet.append(row)
    sheet.sheet_state = "hidden"
    book.save(path := tmp_path / "a.xlsx")
    with pytest.warns(DataWarning, match="is hidden.*sheet='2020'"):
        assert xmort.read(path).year.values.tolist() == [2018, 2019]
    assert xmort.read(path, sheet="2020").year.values.tolist() == [2020]
