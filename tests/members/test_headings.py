import pandas as pd
import pytest

import xmort
from xmort.members.headings import ROLES, parse_heading
from xmort.members.rows import Rows

SPELLINGS = {
    "date_of_birth": ["Date of birth", "DOB", "D.O.B.", "BirthDate", "DoB (dd/mm/yyyy)"],
    "amount": [
        "Pension",
        "Annual pension",
        "AnnualPension",
        "Pension (£ p.a.)",
        "Amount in EUR",
        "Pension in payment",
    ],
    "retirement_age": ["NRA", "Normal Retirement Age", "Pension age (years)"],
    "growth": ["Pension increase", "Escalation %", "COLA", "Increase (% p.a.)"],
    "spouse_share": ["Spouse %", "Spouse's pension (%)", "Spouse fraction", "Widow's pension %"],
    "spouse_date_of_birth": ["Spouse DOB", "Spouse's date of birth", "DOB (spouse)"],
    "proportion_married": ["% married", "Prop. married"],
    "guarantee": ["Guarantee (yrs)", "Guarantee period"],
    "sex": ["Gender", "Sex (M/F)", "M/F"],
    "id": ["Member No.", "Policy", "Ref", "Pensioner ID"],
    None: ["Spouse pension", "Salary", "Notes", "", "Year"],
}


@pytest.mark.parametrize("role", SPELLINGS)
def test_headings_as_people_write_them(role):
    for text in SPELLINGS[role]:
        heading = parse_heading(text)
        assert (heading.role, heading.has_usual_unit) == (role, True), text


def test_every_role_is_its_own_heading():
    assert [parse_heading(role).role for role in ROLES] == list(ROLES)


@pytest.mark.parametrize(
    "heading", ["amount (MLN)", "term (MTH)", "Monthly pension", "Pension £000", "Term in months"]
)
def test_another_unit_is_refused_until_the_column_is_named(heading):
    role, frame = parse_heading(heading).role, pd.DataFrame({heading: [5]})
    with pytest.raises(xmort.OptionError, match="has a unit"):
        Rows(frame).numbers(role)
    assert Rows(frame, columns={role: heading}).numbers(role) == [5]


def test_the_plainest_rival_wins_and_equals_are_refused():
    assert Rows({"Pension": [1], "amount": [2]}).numbers("amount") == [2]
    rivals = {"Pension": [1], "Benefit": [2]}
    with pytest.raises(xmort.OptionError, match="several `amount`"):
        Rows(rivals).numbers("amount")
    assert Rows(rivals, columns={"amount": "benefit"}).numbers("amount") == [2]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"Rente": "amount"}, "role first"),
        ({"amuont": "Rente"}, "Did you mean 'amount'"),
        ({"amount": "Renten"}, "has Rente"),
        (["Rente"], "maps roles"),
    ],
)
def test_bad_columns(columns, message):
    with pytest.raises(xmort.OptionError, match=message):
        Rows({"Rente": [1]}, columns=columns)


@pytest.mark.parametrize(
    "column", [{"Spouse %": [50, 1]}, {"Spouse %": [0.5, 0.01]}, {"spouse_share": ["50%", 0.01]}]
)
def test_shares_in_percent(column):
    assert Rows(column).fractions("spouse_share", 0, 1).tolist() == [0.5, 0.01]


def test_a_fraction_among_percentages_is_reported():
    with pytest.warns(xmort.DataWarning, match=r"row 1: spouse_share 0\.5 is taken to be in perc"):
        Rows({"Spouse %": [50, 0.5, 0]}).fractions("spouse_share", 0, 1)
