"""Tables as R, pandas, spreadsheets and offices' web pages write them."""

import pytest

import xmort
from xmort.io.options import FileOptions
from xmort.io.sources import sheets_in

pytestmark = pytest.mark.filterwarnings("error::xmort.DataWarning")


def test_a_series(known):
    known.check(xmort.read_table(known.qx.to_series().rename("qx")).qx)


def test_spaces_between_cells_and_a_label_last(known, tmp_path):
    frame = known.qx.to_dataframe("qx").reset_index()[["year", "age", "qx", "sex"]]
    for text in (frame.to_string(), frame.to_csv(sep=" ", index=False)):
        (path := tmp_path / "a.txt").write_text(text + "\n")
        known.check(xmort.read_table(path).qx)


def test_r_writes_no_heading_over_the_ages(known, write):
    rows = [[age, *(known.q("male", year, age) for year in known.years)] for age in known.ages]
    path = write("qx.txt", [known.years, *rows], sep="\t")
    known.check(xmort.read_table(path).qx, sex="male")


@pytest.mark.parametrize("name", ["a.xlsx", "a.csv"])
@pytest.mark.parametrize("separator", [",", "   "])
def test_each_line_in_one_cell(known, write, name, separator):
    rows = [[separator.join(map(str, row))] for row in known.long()]
    known.check(xmort.read_table(write(name, rows)).qx)


def test_euc_jp(known, write):
    words = {"female": "女", "male": "男"}
    rows = [["性別", "年次", "年齢", "死亡確率"], *([words[s], *r] for s, *r in known.long()[1:])]
    known.check(xmort.read_table(write("a.csv", rows, encoding="euc_jp")).qx)


def test_an_escaped_age_and_marks_of_footnotes(known, write):
    rows = known.long()
    rows[1][2] = "&lt;1 year"
    rows[5][3], rows[6][3] = f"{rows[5][3]} [note 2]", f"{rows[6][3]} (1)"
    known.check(xmort.read_table(write("a.csv", rows)).qx)


def test_numbered_footnotes_of_one_word(known, write):
    rows = [["Age", "qx"], *([age, known.q("male", 2019, age)] for age in known.ages)]
    rows += [[], ["Footnotes:"], [1, "Provisional"]]
    known.check(xmort.read_table(write("a.csv", rows)).qx, sex="male", year=2019)


def test_infants_weeks_and_months_in_a_column_of_their_own(known, write):
    infants = [(0, "週"), (1, ""), (2, ""), (2, "月"), (3, ""), (6, "")]
    rows = [["年齢", "", "nqx"], *([*label, 0.0001] for label in infants)]
    rows += [[age, "年" * (age == 0), known.q("male", 2019, age)] for age in known.ages]
    known.check(xmort.read_table(write("a.xlsx", rows)).qx, sex="male", year=2019)


@pytest.mark.parametrize(("name", "sex"), [("mxM1.txt", "male"), ("mxB.txt", "total")])
def test_the_un_s_file_names(known, write, name, sex):
    rows = [["age", *known.years], *([age, 0.1, 0.2, 0.3] for age in known.ages)]
    assert xmort.read_table(write(name, rows)).mx.sex.values.tolist() == [sex]


def test_a_space_after_each_comma(known, tmp_path):
    lines = [f"{age}, {known.q('male', 2019, age)}" for age in known.ages]
    (path := tmp_path / "a.csv").write_text("\n".join(["age, qx", *lines]))
    known.check(xmort.read_table(path).qx, sex="male", year=2019)
    assert next(sheets_in(path, FileOptions())).separator == ","
