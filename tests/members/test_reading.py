import ast
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

import xmort
from xmort.members.reading import read_policies
from xmort.members.rows import Rows

EXPECTED = {"age": [65, 70], "amount": [12000.5, 800], "term": [np.nan, 10]}
FILES = {
    "plain": "age,sex,amount,term\n65,F,12000.5,\n70,M,800,10\n",
    "quoted": 'age,sex,amount,term\r\n65,F,"12,000.50",NA\r\n70,M,"800.00",10',
    "semicolons": "Age;Gender;Amount (EUR);Term\n65;F;12.000,50;\n70;M;800;10\n",
    "titled": "Scheme A, 2023\n\nage,sex,amount,term\n\n65,F,£12000.50,\n,,,\n70,M,£800,10\n",
    "tabs": "\ufeff age \tsex\tamount\tterm (years)\n65\tF\t12 000,5\t-\n70\tM\t800\t10\n",
    "joined": "age,sex,amount,term\n65,F,12000.5,\nage,sex,amount,term\n70,M,800,10\n",
}


@pytest.fixture
def read(tmp_path):
    def read_text(text, **options):
        (tmp_path / "book.csv").write_text(text, encoding="utf-8")
        return read_policies(tmp_path / "book.csv", **options)

    return read_text


@pytest.mark.parametrize("name", FILES)
def test_files_as_people_save_them(read, name):
    found = read(FILES[name])
    assert found["sex"].tolist() == ["F", "M"]
    for column, values in EXPECTED.items():
        np.testing.assert_array_equal(found[column], values)


def test_workbooks(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as writer:
        pd.DataFrame({"notes": ["none"]}).to_excel(writer, sheet_name="About")
        pd.DataFrame(EXPECTED).to_excel(writer, sheet_name="A", startrow=2, startcol=1, index=False)
        pd.DataFrame(EXPECTED)[:1].to_excel(writer, sheet_name="B", index=False)
    with pytest.raises(xmort.ReadError, match="'A', 'B'"):
        read_policies(path)
    found = read_policies(path, sheet="A")
    assert found.index.tolist() == [4, 5]
    np.testing.assert_array_equal(found, pd.DataFrame(EXPECTED))


def test_a_doubtful_decimal_mark_is_never_guessed(read):
    text = "age;amount\n65;950\n70;1.200\n"
    with pytest.raises(xmort.ReadError, match=r"row 3, column 2: '1\.200'"):
        read(text)
    assert read(text, decimal=",")["amount"].tolist() == [950, 1200]
    assert read(text, decimal=".")["amount"].tolist() == [950, 1.2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age,amount\n65,900\n70,1,200\n", "row 3, column 3 has a value but no heading"),
        ("age,amount (thousands)\n65,9\n", "names the columns"),
        ("Title\n\nage,amount\n65,900\n7O,100\n", r"book\.csv, row 5: age '7O'"),
        ("age,amount,term\n65,900,?\n", "row 2: term '?'"),
        ("age,amount\n65,1.2 M\n", "row 2: amount '1.2 M'"),
        ("age,amount\n65,1000 pm\n70,5\n", "row 2: amount '1000 pm'"),
        ("age,amount\n65,1000p\n", "row 2: amount '1000p'"),
        ("age,amount,term\n65,900,120 m\n70,5,\n", "row 2: term '120 m'"),
        ("age,amount,term\n65,900,#N/A\n", "row 2: term '#N/A'"),
        ("age,amount (MLN)\n65,9\n", r"'amount \(MLN\)' has a unit"),
        ("age,amount,term (MTH)\n65,9,120\n", r"'term \(mth\)' has a unit"),
        ("age,amount,term\nyears,GBP,months\n65,9,120\n", "row 2, column 3: the unit 'months'"),
        ("age,amount\nyears,£000\n65,9\n", "the unit '£000'"),
        ("age,amount,term,deferral\n60,12,150,,\n", "row 2, column 2: .* amount 12,150 in two"),
        ("age,amount,term,deferral\n60,800,,\n60,1200,50,,\n", "amount 1200,50 in two"),
        ("age,amount\n65,900\n70,100\n,500\n", "row 4: age is missing"),
        ("age,amount,amount\n65,9,8\n", "several `amount`"),
        ("age,amount\n", "no policies"),
        ("", "empty"),
    ],
)
def test_bad_files_are_explained(read, usa, text, message):
    table = usa.sel(sex="male", year=2000, drop=True)
    with pytest.raises(xmort.XmortError, match=message):
        table.mort.value_portfolio(read(text), rate=0.03)


@pytest.mark.parametrize(
    ("rows", "note"),
    [
        ("a,65,900\nb,70,100\n\nSource: the scheme", "row 5 is taken for a note"),
        ("a,65,900\nb,70,100\nTotal,,1000", "row 4 is taken for a total"),
        ("a,65,900\n,Subtotal,900\nb,70,100\n,,1000", "row 3, 5 is taken for a total"),
        ("a,65,900\nb,70,100\nTotal,67.5,1000", "row 4 is taken for a total"),
        (",years,GBP p.a.\na,65,900\nb,70,100", "row 2 is taken for units"),
        (",-,-\na,65,900\nb,70,100", "row 2 is taken for units"),
    ],
)
def test_rows_that_are_no_policies_are_left_out_with_a_note(read, rows, note):
    with pytest.warns(xmort.DataWarning, match=note):
        assert read(f"id,age,amount\n{rows}\n")["amount"].tolist() == [900, 100]


def test_a_policy_on_both_sexes_together_is_no_total(read):
    assert len(read("age,sex,amount\n65,total,5\n66,total,5\n67,total,10\n")) == 3


def test_an_amount_that_may_be_cut_in_a_short_row_gets_a_warning(read):
    with pytest.warns(xmort.DataWarning, match="12,150 in two"):
        read("age,amount,term,deferral\n60,12,150,\n")


@pytest.mark.parametrize("term", ["#N/A", "=5+5"])
def test_a_workbooks_error_or_uncalculated_formula_is_not_for_life(tmp_path, usa, term):
    book = openpyxl.Workbook()
    for row in (["age", "amount", "term"], [65, 900, term]):
        book.active.append(row)
    book.save(path := tmp_path / "book.xlsx")
    table = usa.sel(sex="male", year=2000, drop=True)
    with pytest.raises(xmort.OptionError, match="row 2: term '#"):
        table.mort.value_portfolio(read_policies(path), rate=0.03)


def test_a_schemes_headings(read):
    text = "Ref;DOB;Rente;NRA;Increase;Spouse %\n007;15.03.1958;EUR 1.200,50;65;2,5%;50\n"
    with pytest.raises(xmort.ReadError, match="columns="):
        read(text)
    assert read(text, columns={"amount": "Rente"}).loc[2].to_dict() == {
        "ref": "007",
        "date_of_birth": "15.03.1958",
        "amount": 1200.5,
        "retirement_age": 65,
        "growth": 0.025,
        "spouse_share (%)": 50,
    }


def test_mixed_decimal_marks_and_currencies_are_refused(read):
    with pytest.raises(xmort.ReadError, match=r"row 3, column 3: '1\.5' is not a number"):
        read("age;sex;amount\n65;F;1.200,50\n70;M;1.5\n")
    with pytest.raises(xmort.ReadError, match="one currency"):
        read("age,sex,amount\n65,F,£100\n70,M,$100\n")


def advised(error):
    """The options that a message spells out for Python."""
    options = re.findall(r"(\w+)=(\{.*?\}|\[.*?\]|'.*?') \(--", str(error.value))
    return {name: ast.literal_eval(value) for name, value in options}


def workbook(path, **sheets):
    with pd.ExcelWriter(path) as writer:
        for name, columns in sheets.items():
            pd.DataFrame(columns).to_excel(writer, sheet_name=name, index=False)
    return path


@pytest.mark.parametrize(
    ("name", "count", "amount"),
    [
        ("small/two_sheets.xlsx", 6, 47_000),
        ("small/guarantee_months.csv", 1, 5400),
        ("actuarial/model_point_table.csv", 10, None),
    ],
)
@pytest.mark.filterwarnings("ignore:.*play no part")
def test_the_first_refusal_gives_every_option(shared, usa, name, count, amount):
    path = shared / "data" / name
    with pytest.raises(xmort.ReadError, match="pandas") as error:
        read_policies(path)
    members = read_policies(path, **advised(error))
    assert len(members) == count
    assert members["amount"].sum() == (amount or pd.read_csv(path)["annual_income"].sum())
    table = usa.sel(year=2000, drop=True)
    valuation = table.mort.value_portfolio(members.assign(sex="M"), rate=0.03)
    assert (valuation["policy_value"] > 0).all()


@pytest.mark.parametrize(
    ("name", "first"),
    [
        ("small/annuitants.csv", {"amount": 30_000, "date_of_birth": "19/01/1947", "sex": "M"}),
        ("actuarial/annuity_policy_data.csv", {"amount": 30_000, "date_of_birth": "19/01/1947"}),
        ("actuarial/census_dat.rda", {"entry_date": "2014-12-17", "status": "Active", "age": 56}),
        ("small/status_records.csv", {"exit_date": "9999-12-31", "status": "Active"}),
    ],
)
def test_files_that_need_no_option(shared, name, first):
    assert read_policies(shared / "data" / name).iloc[0][list(first)].to_dict() == first


def test_a_life_still_observed_has_no_exit():
    assert np.isnat(Rows({"exit_date": ["9999-12-31", "31/12/9999"]}).dates("exit_date")).all()


def test_joined_sheets_keep_their_own_units_and_rows(tmp_path, usa):
    first = {"Ref": ["a"], "Age": [70], "Sex": ["F"], "Pension": [100], "Increase %": [3]}
    second = {"Member no": ["b"], "Age": [60], "Sex": ["X"], "Benefit": [50], "Increase": [0.02]}
    members = read_policies(workbook(tmp_path / "a.xlsx", A=first, B=second), sheet=["A", "B"])
    assert members[["sheet", "id", "amount", "growth"]].values.tolist() == [
        ["A", "a", 100, 0.03],
        ["B", "b", 50, 0.02],
    ]
    with pytest.raises(xmort.OptionError, match="row 2 of 'B': sex 'X'"):
        usa.sel(year=2000, drop=True).mort.value_portfolio(members, rate=0.03)


def test_a_joined_sheet_in_another_unit_is_refused(tmp_path):
    sheets = {"A": EXPECTED, "B": {"age": [60], "amount": [5], "Term (months)": [120]}}
    with pytest.raises(xmort.OptionError, match=r"'B'.*months"):
        read_policies(workbook(tmp_path / "a.xlsx", **sheets), sheet=["A", "B"])


def test_no_numbers_are_passed_over_unseen(tmp_path, read):
    other = {"Geboren": ["1950-01-25", "1951-01-25"], "Rente": [1200, 900]}
    with pytest.warns(xmort.DataWarning, match="sheet 'Rentner': no policies"):
        read_policies(workbook(tmp_path / "a.xlsx", A=EXPECTED, Rentner=other))
    with pytest.warns(xmort.DataWarning, match="column 2: these numbers"):
        read("age,,amount\n65,300,900\n70,450,100\n")
    with pytest.warns(xmort.DataWarning, match="row 1: these numbers"):
        read("60,500\nage,amount\n65,900\n")
    with pytest.warns(xmort.DataWarning, match="row 4 has fewer cells"):
        read("age,amount,term\n65,900,5\n66,900,5\n70,1\n")


@pytest.mark.filterwarnings("error::xmort.DataWarning")
def test_contents_and_row_numbers_get_no_warning(tmp_path, read):
    contents = {"Table": [1, 2], "Year": [2024, 2025]}
    assert len(read_policies(workbook(tmp_path / "a.xlsx", Tables=contents, A=EXPECTED))) == 2
    assert len(read("Scheme,2025\n,age,amount\n0,65,900\n1,70,100\n")) == 2


def test_a_column_to_ignore_must_be_there(read):
    with pytest.raises(xmort.ReadError, match="no column 'terms'"):
        read(FILES["plain"], ignore="terms")


@pytest.mark.filterwarnings("error::xmort.DataWarning")
@pytest.mark.parametrize(
    ("cells", "rises"),
    [
        (["0.2", "0.1", "0"], [0.002, 0.001, 0]),
        (["3", "2.5", "0"], [0.03, 0.025, 0]),
        (["20%", "10%", "0"], [0.2, 0.1, 0]),
        (["3%", "2.5", "0"], [0.03, 0.025, 0]),
    ],
)
def test_rises_under_a_heading_with_percent(read, cells, rises):
    members = read("age,amount,Increase %\n" + "".join(f"65,1,{cell}\n" for cell in cells))
    np.testing.assert_allclose(Rows(members).fractions("growth", -1, 1), rises)


def test_fractions_under_a_heading_with_percent_are_reported():
    with pytest.warns(xmort.DataWarning, match="taken for a fraction"):
        assert Rows({"Increase %": [0.03, 0]}).fractions("growth", 0, 1).tolist() == [0.03, 0]


def test_a_dataframe_is_read_as_a_file_is(usa):
    table = usa.sel(year=2000, drop=True)
    typed = {"age": [65, 70], "sex": ["female", "male"], "amount": [12000, 800.5]}
    written = typed | {"sex": ["Femme", "Homme"], "amount": ["£12,000", "£800.50"]}
    values = [table.mort.value_portfolio(m, rate=0.03)["policy_value"] for m in (typed, written)]
    np.testing.assert_array_equal(*values)


def test_a_row_of_averages_is_no_member(tmp_path):
    rows = "id;age;sex;amount\na;60;F;1 000,50 kr\nb;70;F;2 999,50 kr\nAverage;65;;2 000,00 kr\n"
    (tmp_path / "m.csv").write_text(rows)
    with pytest.warns(xmort.DataWarning, match="row 4"):
        assert read_policies(tmp_path / "m.csv")["amount"].tolist() == [1000.5, 2999.5]


def test_a_heading_takes_in_the_group_above_it(read):
    found = read(
        ",Member,,,Spouse's details,\nid,Age,Sex,Pension,Sex,DOB\na,65,F,900,M,1955-03-14\n"
    )
    assert list(found) == ["id", "age", "sex", "amount", "spouse_sex", "spouse_date_of_birth"]


@pytest.mark.parametrize("unit", ["Monthly", "£000"])
def test_a_unit_above_a_heading_is_refused_unless_the_column_is_named(read, unit):
    text = f",,{unit}\nAge,Sex,Pension\n65,F,900\n"
    with pytest.raises(xmort.ReadError, match=f"{unit} Pension"):
        read(text)
    for heading in ("Pension", f"{unit} Pension"):
        assert read(text, columns={"amount": heading})["amount"].tolist() == [900]


@pytest.mark.parametrize("above", [",,1000", ",,Annual", "Monthly extract", "Pension"])
@pytest.mark.filterwarnings("error::xmort.DataWarning")
def test_other_words_above_the_headings_change_nothing(read, above):
    assert list(read(f"{above}\nAge,Sex,Pension\n65,F,1000\n")) == ["age", "sex", "amount"]


@pytest.mark.parametrize("title", ["All amounts in £000", "Monthly pensions", "Pension per week"])
def test_a_title_that_gives_the_amounts_another_unit(read, title):
    with pytest.warns(xmort.DataWarning, match=title):
        read(f"{title}\n\nAge,Sex,Pension\n65,F,900\n")


def test_advice_names_no_column_of_another_meaning(read):
    with pytest.raises(xmort.ReadError) as refusal:
        read("Age at entry,Sex,Pension pcm\n65,F,900\n")
    assert "'age': 'HEADING'" in str(refusal.value)
    assert "'Pension pcm' has a unit" in str(refusal.value)


def test_dollars_with_a_countrys_letters(read):
    assert read("age;amount\n65;R$ 12.000,50\n")["amount"].tolist() == [12000.5]


@pytest.mark.filterwarnings("error::xmort.DataWarning")
def test_date_times_from_r_keep_their_own_day(tmp_path):
    pytest.importorskip("rdata")

    def strings(*texts):
        return f"16 {len(texts)} " + "".join(f"262153 {len(text)} {text} " for text in texts)

    def attribute(name, value):
        return f"1026 1 262153 {len(name)} {name} {value}"

    # As saveRDS(ascii=TRUE) writes midnight of 2 January 1950 in Berlin, an hour before UTC's.
    born = "782 1 -631069200 " + attribute("class", strings("POSIXct", "POSIXt"))
    born += attribute("tzone", strings("Europe/Berlin")) + "254 "
    frame = f"787 2 {born}14 1 900 " + attribute("names", strings("dob", "amount"))
    frame += attribute("class", strings("data.frame")) + attribute("row.names", "13 1 1 ")
    path = tmp_path / "members.rds"
    path.write_text(f"A 2 262658 131840 {frame}254 ".replace(" ", "\n"))
    assert read_policies(path)["date_of_birth"].tolist() == ["1950-01-02"]


@pytest.mark.filterwarnings("error::xmort.DataWarning")
def test_the_row_numbers_of_a_subset_are_passed_over_quietly(read):
    assert list(read(",dob,amount\n7,1950-01-02,900\n3,1951-01-02,800\n")) == [
        "date_of_birth",
        "amount",
    ]


def test_rows_of_members_are_never_joined_into_a_header(read):
    with pytest.raises(xmort.ReadError, match="'amount': 'Rente'"):
        read("Alter,Geschlecht,Rente\n65,M,900\n70,F,800\n")
