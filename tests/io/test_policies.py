import numpy as np
import pandas as pd
import pytest

import xmort
from xmort.io.policies import read_policies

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
        ("age,amount\n65,900\nTotal,900\n", "row 3: age 'Total'"),
        ("age,amount,amount\n65,9,8\n", "several `amount`"),
        ("age,amount\n", "no policies"),
        ("", "empty"),
    ],
)
def test_bad_files_are_explained(read, usa, text, message):
    table = usa.sel(sex="male", year=2000, drop=True)
    with pytest.raises(xmort.XmortError, match=message):
        table.mort.value_portfolio(read(text), rate=0.03)


def test_a_closing_note_is_reported(read):
    with pytest.warns(xmort.DataWarning, match="row 4 is taken for a note"):
        assert len(read("age,amount\n65,900\n\nSource: the scheme\n")) == 1


def test_mixed_decimal_marks_and_currencies_are_refused(read):
    with pytest.raises(xmort.ReadError, match=r"row 3, column 3: '1\.5' is not a number"):
        read("age;sex;amount\n65;F;1.200,50\n70;M;1.5\n")
    with pytest.raises(xmort.ReadError, match="one currency"):
        read("age,sex,amount\n65,F,£100\n70,M,$100\n")
