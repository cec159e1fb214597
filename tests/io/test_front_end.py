"""What every reader shares: formats, encodings, quotation marks, cut rows and formulas."""

import decimal
import os
import random
import re
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
import xlsxwriter

import xmort
from xmort import DataWarning, ReadError

pytestmark = pytest.mark.filterwarnings("error::xmort.DataWarning")

AGES = np.arange(40, 100)
QX = (1e-4 * 1.09**AGES / 2).round(6)
# A reader, a table for it whose first column counts up, and the values that it must give.
KINDS = {
    "table": (lambda *a, **k: xmort.read_table(*a, **k).qx, {"age": AGES, "qx": QX}),
    "scale": (xmort.read_improvements, {"age": AGES, "improvement": (QX / 20).round(8)}),
    "curve": (xmort.read_curve, {"maturity": AGES, "rate": (QX / 20).round(8)}),
    "members": (
        lambda *a, **k: xmort.read_policies(*a, **k).filter(like="amount").squeeze(axis=1),
        {"age": AGES, "amount": (QX * 1e6).round(1) + 0.5},
    ),
}


@pytest.fixture(params=KINDS)
def kind(request):
    read, columns = KINDS[request.param]
    return read, pd.DataFrame(columns)


def _zipped(frame, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("README.txt", "About these data")
        archive.writestr("data.csv", frame.to_csv(index=False))


def _in_parts(frame, path):
    path.mkdir()
    for number in range(12):
        part = frame[5 * number : 5 * number + 5].rename_axis("__null_dask_index__")
        part.to_parquet(path / f"part.{number}.parquet", index=True)


def _with_decimals(frame, path):
    last = frame.columns[1]
    frame.assign(**{last: [decimal.Decimal(f"{x:.8f}") for x in frame[last]]}).to_parquet(path)


def _in_r(frame, path):
    pytest.importorskip("rdata").write_rds(path, frame.set_axis(pd.RangeIndex(1, len(frame) + 1)))


WRITERS = {
    "gzip": lambda frame, path: frame.to_csv(path, index=False, compression="gzip"),
    "zip": _zipped,
    "parquet": lambda frame, path: frame.to_parquet(path),
    "parts": _in_parts,
    "decimals": _with_decimals,
    "stata": lambda frame, path: frame.to_stata(path, write_index=False),
    "r": _in_r,
}


@pytest.mark.parametrize("form", [*WRITERS, "frame"])
def test_every_reader_takes_every_format(kind, tmp_path, form):
    read, frame = kind
    if form != "frame":
        WRITERS[form](frame, tmp_path / "data")
    values = read(frame if form == "frame" else tmp_path / "data")
    np.testing.assert_allclose(values, frame.iloc[:, 1], rtol=1e-12)


@pytest.mark.parametrize("sheet", [1, "new", "1", ["New"]])
def test_every_reader_takes_a_sheet_by_name_or_position(kind, tmp_path, sheet):
    read, frame = kind
    with pd.ExcelWriter(path := tmp_path / "data.xlsx") as book:
        frame[:30].to_excel(book, sheet_name="Old", index=False)
        frame.to_excel(book, sheet_name="New", index=False)
    np.testing.assert_allclose(read(path, sheet=sheet), frame.iloc[:, 1])


def test_every_reader_takes_columns_decimal_and_encoding(kind, tmp_path):
    read, frame = kind
    headings = dict(zip(frame, ["Věk", "Číslo"], strict=True))
    frame.rename(columns=headings).to_csv(
        path := tmp_path / "data.csv", sep=";", decimal=",", index=False, encoding="cp852"
    )
    columns = {role.replace("improvement", "value"): text for role, text in headings.items()}
    if "qx" in frame:
        columns = headings
    values = read(path, columns=columns, decimal=",", encoding="cp852")
    np.testing.assert_allclose(values, frame.iloc[:, 1])


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("name", ["Plzen", "Plzeňský", "東京都"])
def test_unicode_needs_no_option_and_gets_no_warning(tmp_path, encoding, name):
    frame = pd.DataFrame({"region": name, "age": AGES, "qx": QX})
    frame.to_csv(path := tmp_path / "data.csv", index=False, encoding=encoding)
    assert xmort.read_table(path).attrs["population"] == name


@pytest.mark.parametrize(("encoding", "error"), [("utf-8", ReadError), ("utf9", xmort.OptionError)])
def test_a_wrong_encoding_is_refused(tmp_path, encoding, error):
    (path := tmp_path / "data.csv").write_bytes("âge,qx\n0,0.1\n1,1\n".encode("cp1252"))
    with pytest.raises(error, match="encoding"):
        xmort.read(path, encoding=encoding)


@pytest.mark.parametrize("quoted", [[3], [58], [3, 4], [3, 20]])
def test_stray_quotation_marks_lose_no_rows(kind, tmp_path, quoted):
    read, frame = kind
    lines = frame.assign(note="").to_csv(index=False).splitlines()
    for row in quoted:
        lines[row] += '"late'
    (path := tmp_path / "data.csv").write_text("\n".join(lines))
    with pytest.raises(ReadError, match=f"row {quoted[0] + 1}: a quotation mark"):
        read(path)


def test_a_cell_may_span_lines(kind, tmp_path):
    read, frame = kind
    noted = frame.assign(note=["12 High St, Leeds,\nYorkshire", *[""] * 59])
    noted.to_csv(path := tmp_path / "data.csv", index=False)
    np.testing.assert_allclose(read(path), frame.iloc[:, 1])


def test_a_file_that_stops_inside_a_row(kind, tmp_path):
    read, frame = kind
    (path := tmp_path / "data.csv").write_text(frame.assign(note="ok").to_csv(index=False)[:-6])
    with pytest.raises(ReadError, match=r"truncated.*row 61"):
        read(path)


@pytest.mark.parametrize(("flag", "stored"), [("1", 0), ("true", 0), ("true", 0.01), ("0", "")])
def test_a_formula_that_was_never_calculated(kind, tmp_path, flag, stored):
    read, frame = kind
    with xlsxwriter.Workbook(tmp_path / "plain.xlsx") as book:
        sheet = book.add_worksheet()
        for row, cells in enumerate([list(frame), *frame.values.tolist()]):
            sheet.write_row(row, 0, cells)
        sheet.write_formula("B7", "=B6*1.1", None, stored)
    path = tmp_path / "data.xlsx"
    with zipfile.ZipFile(tmp_path / "plain.xlsx") as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'Load="1"', f'Load="{flag}"'.encode()))
    with pytest.raises(ReadError, match="B7 has not been calculated"):
        read(path)


SCRAPS = [
    "",
    "\n",
    ",",
    ";",
    "\t",
    '"',
    " ",
    "-",
    "9",
    "1e999",
    "%",
    "£",
    "2025-06-30",
    "6M",
    "Total",
]
SCRAPS += ["\0", "\r", "age", "Date", "nan", "²", "\n\n", ",,", "sep=", "amount: ", "#", "LLP"]


def _damaged(rng, frame, path):
    """A table in some format, with cells changed before it is written, or bytes after."""
    form = rng.choice(["text", "text", "text", "across", "workbook", "cells", *WRITERS])
    frame = frame[: rng.choice([1, 3, 12])].assign(
        **rng.choice([{}, {"sex": "F"}, {"date": "2025-06-30"}])
    )
    if form in ("text", "across"):
        text = (frame.T if form == "across" else frame).to_csv(
            index=form == "across", header=form == "text", sep=rng.choice(",;\t ")
        )
        pieces = re.split(r"([,;\t\n ])", text)
        for _ in range(rng.randrange(5)):
            pieces[rng.randrange(len(pieces))] = rng.choice(SCRAPS)
        path.write_text("".join(pieces), encoding=rng.choice(["utf-8", "utf-16", "cp1252"]))
        return path
    if form in ("workbook", "cells"):
        frame = frame.astype(object)
        for _ in range(rng.randrange(4)):
            odd = [*SCRAPS[:15], None, True, np.inf, pd.Timestamp(0)]
            frame.iat[rng.randrange(len(frame)), rng.randrange(frame.shape[1])] = rng.choice(odd)
        if form == "cells":
            return rng.choice(
                [frame, frame[:0], frame.T, frame.iloc[:, :0], frame.iloc[:, [0, 0, 1]]]
            )
        with pd.ExcelWriter(path, engine="xlsxwriter") as book:
            frame.to_excel(book, index=False)
        return path
    WRITERS[form](frame.astype(dict.fromkeys(frame.columns[2:], "category")), path)
    if path.is_file():
        data = bytearray(path.read_bytes())
        data[rng.randrange(len(data))] = rng.randrange(256)
        path.write_bytes(data[: rng.choice([None, None, rng.randrange(len(data))])])
    return path


def test_damaged_input_gives_a_result_or_an_xmort_error(tmp_path):
    for seed in range(int(os.environ.get("XMORT_LAYOUTS", "200"))):
        read, columns = (rng := random.Random(seed)).choice(list(KINDS.values()))
        source = _damaged(rng, pd.DataFrame(columns), tmp_path / f"{seed}.xlsx")
        options = rng.choice([{}, {}, {}, {"sheet": [0]}, {"decimal": ","}, {"encoding": "utf-16"}])
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            try:
                assert read(source, **options).ndim
            except xmort.XmortError:
                continue


def test_stata_labels_count_though_one_is_repeated(tmp_path):
    frame = pd.DataFrame({"sex": np.repeat([1, 2], 60), "age": [*AGES] * 2, "qx": [*QX, *2 * QX]})
    labels = {"sex": {1: "Female", 2: "Male", 8: "n/a", 9: "n/a"}}
    frame.to_stata(path := tmp_path / "data.dta", write_index=False, value_labels=labels)
    np.testing.assert_allclose(xmort.read_table(path).qx.sel(sex="female"), QX)


@pytest.mark.parametrize("form", ["parquet", "stata", "r"])
def test_a_count_of_rows_is_no_age(tmp_path, form):
    WRITERS[form](pd.DataFrame({"qx": QX}), tmp_path / "data")
    with pytest.raises(ReadError, match="ages"):
        xmort.read(tmp_path / "data")


class TestSmallFiles:
    @pytest.fixture
    def small(self, shared):
        return shared / "data/small"

    @pytest.mark.parametrize(
        "name",
        ["repeated_label.dta", "labelled_sex.rds", "parquet_parts"],
    )
    def test_fewer_women_die_than_men(self, small, name):
        deaths = xmort.read_counts(small / name).deaths.sum(["year", "age"])
        assert deaths.sel(sex="female") < deaths.sel(sex="male")

    def test_a_saved_function_is_passed_over(self, small):
        assert xmort.read_counts(small / "with_function.rda").deaths.notnull().all()

    def test_decimal_exposures(self, small):
        counts = xmort.read_counts(small / "decimal_exposure.parquet")
        assert counts.exposure.sel(year=2000, age=0) == 900.005

    def test_an_assumed_encoding_is_reported(self, small):
        with pytest.warns(DataWarning, match="cp1250"):
            assert "Plzeňský kraj" in xmort.read_table(small / "czech_cp1250.csv").population

    @pytest.mark.parametrize(
        ("name", "read", "cause"),
        [
            ("no_ages.rds", xmort.read, "ages"),
            ("open_quote.csv", xmort.read_policies, "row 2"),
            ("cut_row.csv", xmort.read_policies, "row 4"),
            ("uncalculated_members.xlsx", xmort.read_policies, "C3"),
            ("uncalculated_scale.xlsx", xmort.read_improvements, "B62"),
            ("uncalculated_table.xlsx", xmort.read, "B62"),
        ],
    )
    def test_refusals(self, small, name, read, cause):
        with pytest.raises(ReadError, match=cause):
            read(small / name)


@pytest.mark.parametrize("form", ["text", "frame"])
def test_every_reader_takes_a_list_for_a_file_with_no_headings(kind, tmp_path, form):
    read, frame = kind
    frame.to_csv(path := tmp_path / "data.csv", index=False, header=False)
    source = path if form == "text" else pd.read_csv(path, header=None)
    np.testing.assert_allclose(read(source, columns=list(frame)), frame.iloc[:, 1])


def test_members_with_no_headings_keep_their_rows(tmp_path):
    (path := tmp_path / "data.csv").write_text("04/03/1950,F,£900\n12/11/1955,M,800\n", "utf-8")
    members = xmort.read_policies(path, columns=["dob", "sex", "amount"])
    assert members.amount.to_dict() == {1: 900, 2: 800}
    path.write_text("Born,Sex,Monthly pension\n04/03/1950,F,900\n")
    with pytest.raises(ReadError, match="has headings"):
        xmort.read_policies(path, columns=["dob", "sex", "amount"])


def test_decimal_leaves_a_workbooks_numbers_alone(kind, tmp_path):
    read, frame = kind
    frame.to_excel(path := tmp_path / "data.xlsx", index=False)
    np.testing.assert_allclose(read(path, decimal=","), frame.iloc[:, 1])


def test_units_in_the_labels_of_stata_variables(tmp_path):
    labels = {"term": "Maturity (months)", "rate": "Spot rate (%)", "pension": "Monthly pension"}
    curve = pd.DataFrame({"term": [12, 24, 120], "rate": [0.5, 0.6, 0.8]})
    curve.to_stata(path := tmp_path / "data.dta", variable_labels=labels)
    assert xmort.read_curve(path).to_series().to_dict() == {1: 0.005, 2: 0.006, 10: 0.008}
    pd.DataFrame({"age": [65], "pension": 900}).to_stata(path, variable_labels=labels)
    with pytest.warns(DataWarning, match="Monthly pension"):
        xmort.read_policies(path)
