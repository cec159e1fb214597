"""What is damaged or ambiguous is refused by name, and the options settle what they can."""

import gzip
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import xmort
from xmort.io import limits


def changed(rows, row, column, cell):
    rows[row - 1][column - 1] = cell
    return rows


@pytest.mark.parametrize(
    ("row", "column", "cell", "cause"),
    [
        (50, 4, "0.0O12", "not a finite number"),
        (50, 4, "#DIV/0!", "not a finite number"),
        (50, 4, "inf", "not a finite number"),
        (50, 4, "0,0012", "decimal mark"),
        (2, 4, "abc", "not a finite number"),
        (607, 4, "abc", "not a finite number"),
        (50, 3, "4B", "not an age"),
        (2, 3, "zero", "not an age"),
        (607, 3, "1OO", "not an age"),
        (50, 3, "-48", "not an age"),
        (50, 3, "48.5", "not an age"),
        (50, 3, "01-Apr", "into a date"),
        (50, 3, "", "no age"),
        (2, 3, "", "no age"),
        (50, 2, "20l8", "not a year"),
        (50, 1, "femael", "not a sex"),
    ],
)
@pytest.mark.parametrize("name", ["table.csv", "table.xlsx"])
def test_an_unreadable_cell_is_named(known, write, name, row, column, cell, cause):
    path = write(name, changed(known.long(), row, column, cell))
    if cell == "0,0012" and name.endswith("xlsx"):
        assert xmort.read_table(path).qx.sel(sex="female", year=2018, age=48) == 0.0012
        return
    with pytest.raises(xmort.ReadError, match=f"{name}.*row {row}, column {column}.*{cause}"):
        xmort.read(path)


@pytest.mark.parametrize(("cell", "cause"), [(-0.1, "negative"), (1.5, "above 1")])
def test_an_impossible_value_is_named(known, write, cell, cause):
    path = write("table.csv", changed(known.long(), 50, 4, cell))
    with pytest.raises(xmort.TableError, match=f"table.csv.*{cause}.*female, year 2018, age 48"):
        xmort.read(path)


def test_duplicate_rows(known, write):
    with pytest.raises(xmort.ReadError, match=r"row 608.* duplicate: row 12.*2018, age 10"):
        xmort.read(write("table.csv", [*known.long(), known.long()[11]]))


def test_a_misspelt_year_among_the_headings(known, write):
    rows = [["age", 2018, "2O19", 2020], *([a, 0.1, 0.2, 0.3] for a in known.ages)]
    with pytest.raises(xmort.ReadError, match=r"row 1, column 3.*not a year"):
        xmort.read(write("qx.csv", rows))


def test_a_lost_first_age_among_the_headings(known, write):
    rows = [["year", "", *known.ages[1:]], *([year, *[0.1] * 101] for year in known.years)]
    with pytest.raises(xmort.ReadError, match=r"column 2.*not an age"):
        xmort.read(write("qx.csv", rows))


def test_a_sex_that_is_centred_over_unlike_blocks(known, write):
    rows = [["", "", "Males", "", "", "Females"], ["age", "qx", "lx", "ex", "lx", "qx"]]
    with pytest.raises(xmort.ReadError, match="no sex stands over"):
        xmort.read(write("t.csv", rows + [[age, 0.1, 500, 9.5, 500, 0.1] for age in known.ages]))


def test_decimal_commas_that_split_a_cell(known, tmp_path):
    lines = [",".join(map(str, row)).replace(".", ",") for row in known.long()]
    (tmp_path / "table.csv").write_text("\n".join(lines))
    with pytest.raises(xmort.ReadError, match=r"row 2, column 5.*no heading"):
        xmort.read(tmp_path / "table.csv")


@pytest.fixture(scope="module")
def hmd_text(known):
    lines = ["Land, Life tables (period 1x1), Females\tLast modified: 05 Feb 2024", ""]
    lines.append("  Year          Age         mx       qx     ex")
    for sex, year, age in known.cells()[:303]:
        q = known.q(sex, year, age) if age < 100 else 1
        lines.append(f"  {year}{age:12}{'+' if age == 100 else ' '}    0.10000  {q:.5f}  10.25")
    return "\n".join(lines) + "\n"


def test_hmd_text_cut_anywhere_in_a_year_is_truncated(hmd_text, tmp_path):
    path, line = tmp_path / "LND.fltper_1x1.txt", len(hmd_text.splitlines()[-1]) + 1
    for end in [*range(len(hmd_text) - 2 * line, len(hmd_text) - 1), len(hmd_text) - 250 * line]:
        path.write_text(hmd_text[:end])
        with pytest.raises(xmort.ReadError, match="truncated"):
            xmort.read(path)


def test_hmd_text_with_a_lost_cell(hmd_text, tmp_path):
    (tmp_path / "t.txt").write_text(hmd_text.replace("    0.10000", "", 1))
    with pytest.raises(xmort.ReadError, match="row 4 has 4 cells"):
        xmort.read(tmp_path / "t.txt")


def test_a_truncated_csv(known, write):
    with pytest.raises(xmort.ReadError, match=r"truncated.*age 90"):
        xmort.read(write("table.csv", known.long()[:-10]))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"%PDF-1.7", "PDF"),
        (b"<!DOCTYPE html><html>Log in</html>", "web page"),
        (b"\x00\x01\x02\x03\xff" * 99, "neither text"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"\x1f\x8b\x08 cut short", "damaged"),
        (b"\x89HDF\r\n\x1a\n cut short", "damaged"),
        (b"<?xml version='1.0'?><XTbML><Table>", "truncated"),
        (b"name,price\napple,3\npear,4\n", "no table"),
        (b"age,qx\n0,.\n1,.\n", "every value in it is missing"),
    ],
)
def test_files_that_hold_no_table(tmp_path, content, cause):
    (tmp_path / "table.dat").write_bytes(content)
    with pytest.raises(xmort.ReadError, match=f"table.dat.*{cause}"):
        xmort.read(tmp_path / "table.dat")


def test_paths_that_lead_nowhere(tmp_path):
    for source, cause in [(tmp_path / "x", "does not exist"), (tmp_path, "no files")]:
        with pytest.raises(xmort.ReadError, match=cause):
            xmort.read(source)
    with pytest.raises(xmort.ReadError, match="does not fetch"):
        xmort.read("https://example.invalid/table.csv")


@pytest.mark.parametrize(
    ("name", "title", "heading"),
    [
        ("t.csv", "Cohort life tables", "year"),
        ("t.csv", "Generationensterbetafel", "year"),
        ("t.csv", "Life tables", "Year of birth"),
        ("CohLifeTables.csv", "Life tables", "year"),
    ],
)
def test_a_cohort_table_is_not_a_period_table(known, write, name, title, heading):
    path = write(name, [[title], *changed(known.long(), 1, 2, heading)])
    assert "birth_year" in xmort.read(path).dims
    with pytest.warns(xmort.DataWarning, match="years of birth"):
        xmort.from_qx(xmort.read_table(path).qx)


def test_xtbml_entities_are_not_expanded(tmp_path):
    (tmp_path / "t.xml").write_text(
        '<?xml version="1.0"?><!DOCTYPE x [<!ENTITY a "b">]><XTbML>&a;</XTbML>'
    )
    with pytest.raises(xmort.ReadError, match="entities"):
        xmort.read(tmp_path / "t.xml")


class TestLimits:
    def test_file_size(self, tmp_path):
        with open(tmp_path / "huge.csv", "wb") as file:
            file.truncate(limits.FILE_BYTES + 1)
        with pytest.raises(xmort.TooLargeError, match="500 MB"):
            xmort.read(tmp_path / "huge.csv")

    def test_files_that_unpack_to_far_more(self, tmp_path):
        filler = b"0" * (limits.SMALL_BYTES + 1)
        (tmp_path / "t.gz").write_bytes(gzip.compress(filler))
        for name, member in [("t.zip", "t.csv"), ("t.xlsx", "xl/workbook.xml")]:
            with zipfile.ZipFile(tmp_path / name, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr(member, filler)
        for name in ("t.gz", "t.zip", "t.xlsx"):
            with pytest.raises(xmort.TooLargeError, match="unpacks to"):
                xmort.read(tmp_path / name)

    def test_a_stray_cell_far_down_a_sheet(self, tmp_path):
        import xlsxwriter

        with xlsxwriter.Workbook(tmp_path / "t.xlsx") as book:
            sheet = book.add_worksheet()
            sheet.write("A1", "age")
            sheet.write("XFD1048576", 1)
        with pytest.raises(xmort.TooLargeError, match="stray cells"):
            xmort.read(tmp_path / "t.xlsx")

    def test_few_rows_that_span_a_huge_array(self, write):
        rows = [[f"P{n}", 1500 + n % 700, n % 120, 0.1] for n in range(2000)]
        with pytest.raises(xmort.TooLargeError, match="population="):
            xmort.read(write("t.csv", [["country", "year", "age", "qx"], *rows]))


@pytest.fixture(scope="module")
def samples(known, hmd_text, save, tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    wide = [["Death rates per 1000, males"], ["age", *known.years]]
    wide += [
        [f"{a} years", *(1000 * known.q("male", y, a) for y in known.years)] for a in known.ages
    ]
    across = [["qx", *known.ages]] + [
        [y, *known.qx.sel(sex="male", year=y).values] for y in known.years
    ]
    rates = "".join(f'<Y t="{age}">{known.q("male", 2020, age)}</Y>' for age in known.ages)
    xml = f'<XTbML><Table><AxisDef id="Age"/><Values><Axis>{rates}</Axis></Values></Table></XTbML>'
    files = [
        save(folder / "long.csv", known.long()),
        save(folder / "wide.csv", wide, sep=";", decimal=",", encoding="utf-16"),
        save(folder / "across.csv", across, sep="\t"),
        save(folder / "book.xlsx", wide),
        save(folder / "book.xls", wide),
    ]
    found = [path.read_bytes() for path in files] + [hmd_text.encode(), xml.encode()]
    return [*found, gzip.compress(found[0], mtime=0)]


SCRAPS = st.sampled_from(
    [b"", b"\n", b",", b";", b"\t", b'"', b"-", b".", b"9", b"1e999", b"age", b"\xff"]
)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::xmort.DataWarning", "error::RuntimeWarning")
@settings(max_examples=400)
@given(data=st.data())
def test_damaged_files_give_a_table_or_an_xmort_error(samples, tmp_path_factory, data):
    content = data.draw(st.sampled_from(samples))
    for _ in range(data.draw(st.integers(1, 4))):
        start = data.draw(st.integers(0, 200) | st.integers(0, len(content)))
        length = data.draw(st.sampled_from([0, 1, 2, 7, 60, 10**6]))
        content = (
            content[:start] + data.draw(SCRAPS | st.binary(max_size=4)) + content[start + length :]
        )
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_bytes(content)
    try:
        table = xmort.read(path)
    except xmort.XmortError:
        return
    totals = table.values.sum(axis=-1)
    assert (table.fillna(0) >= 0).all()
    np.testing.assert_allclose(totals[~np.isnan(totals)], 1)


SCRAMBLES = "age|year|sex|qx|lx|dx|deaths|exposure|male|F|Total|country|per 1000||.|1-4|5+|0,5"
CELLS = st.sampled_from([*SCRAMBLES.split("|"), "1,000", 0, 1, 2, 5, 0.1, 2000, 2001])


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::xmort.DataWarning", "error::RuntimeWarning")
@settings(max_examples=400)
@given(changes=st.lists(st.tuples(st.integers(0, 8), st.integers(0, 4), CELLS), max_size=12))
def test_scrambled_cells_give_a_summary_or_an_xmort_error(save, tmp_path_factory, changes):
    rows = [[""] * 5, ["year", "age", "qx", "lx", ""]]
    rows += [[2000 + n // 3, n % 3, 0.1, 100 - n, ""] for n in range(6)] + [[""] * 5]
    for row, column, cell in changes:
        rows[row][column] = cell
    try:
        summary = str(xmort.inspect(save(tmp_path_factory.getbasetemp() / "t.csv", rows)))
    except xmort.XmortError:
        return
    assert "Life table" in summary


def test_a_number_that_would_overflow(known, write):
    rows = known.long()
    rows[9][3] = "1e308"
    with pytest.raises(xmort.ReadError, match="row 10, column 4: '1e308' is too large"):
        xmort.read(write("t.csv", rows))
