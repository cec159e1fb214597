"""Headings that say several things at once, or that mean different things in two languages."""

import numpy as np
import pandas as pd
import pytest

import xmort
from xmort import DataWarning, ReadError


@pytest.fixture
def rates(known):
    return known.qx.sel(year=2020, drop=True)


@pytest.mark.parametrize(("age", "female", "male"), [("Leeftijd", "V", "M"), ("Edad", "M", "V")])
@pytest.mark.parametrize("layout", ["{}", "qx_{}", "{} - qx", "blocks"])
def test_v_beside_m_is_asked_about(write, advised, rates, age, female, male, layout):
    women, men = rates.values.tolist()
    rows = [[age, *map(layout.format, [male, female])], *zip(range(101), men, women, strict=True)]
    if layout == "blocks":
        rows = [[male], [age, "qx"], *enumerate(men), [female], [age, "qx"], *enumerate(women)]
    path = write("t.csv", rows)
    with pytest.raises(ReadError, match="V and M") as refusal:
        xmort.read_table(path, quantity="qx")
    table = xmort.read_table(path, quantity="qx", **advised(refusal.value))
    np.testing.assert_allclose(table.qx.sel(sex=["female", "male"]), rates)


def test_m_alone_under_sexo_may_be_women(advised, rates):
    frame = pd.DataFrame({"edad": range(101), "sexo": "M", "qx": rates[0]})
    with pytest.warns(DataWarning, match="mujeres") as caught:
        xmort.read_table(frame)
    assert xmort.read_table(frame, **advised(caught[0].message)).sex.item() == "female"


@pytest.mark.parametrize("heading", ["{sex} {group}", "qx_{group}_{sex}", "{sex} - {group} - qx"])
def test_a_sex_and_a_group_in_one_heading(rates, heading):
    factors = {"NS": 0.8, "SM": 1.5}
    columns = {
        heading.format(sex=sex, group=group): factor * rates.sel(sex=sex)
        for sex in ("male", "female")
        for group, factor in factors.items()
    }
    table = xmort.read_table(pd.DataFrame({"age": range(101), **columns}), quantity="qx")
    for group, factor in factors.items():
        np.testing.assert_allclose(table.qx.sel(population=group), factor * rates)


def test_a_sex_alone_beside_a_sex_with_a_group(rates):
    women, men = rates.values
    columns = {"Male": men, "Female": women, "Male SM": 2 * men, "Female SM": 2 * women}
    table = xmort.read_table(pd.DataFrame({"age": range(101), **columns}), quantity="qx")
    np.testing.assert_allclose(table.qx.sel(population="SM"), 2 * rates)


def test_the_words_of_a_quantity_name_no_population():
    columns = {
        "Number of deaths, New York": [8, 9, 10],
        "Number of deaths, New Jersey": [4, 5, 6],
        "Mid-year population, New York": [1000, 990, 980],
        "Mid-year population, New Jersey": [500, 490, 480],
    }
    counts = xmort.read_table(pd.DataFrame({"age": [60, 61, 62], **columns}))
    assert set(counts.population.values) == {"New York", "New Jersey"}
    assert counts.deaths.sel(population="New Jersey").values.tolist() == [4, 5, 6]
    assert counts.exposure.sel(population="New Jersey").values.tolist() == [500, 490, 480]


def test_a_sex_before_an_age_of_one_digit(known):
    wide = {f"{s[0]}{a}": known.qx.sel(sex=s, age=a) for s in known.sexes for a in known.ages}
    known.check(xmort.read_table(pd.DataFrame({"year": known.years, **wide}), quantity="qx").qx)


def test_stated_roles_may_swap_two_headings():
    frame = pd.DataFrame({"age": [60, 61], "deaths": [1000, 990], "exposure": [8, 9]})
    counts = xmort.read_table(frame, columns={"deaths": "exposure", "exposure": "deaths"})
    assert counts.deaths.values.tolist() == [8, 9]
    assert counts.exposure.values.tolist() == [1000, 990]


@pytest.mark.parametrize("width", [1, 5])
def test_ranges_that_share_their_ends_need_no_open_group(rates, width):
    ages = list(range(0, 100, width))
    qx = rates[0].sel(age=ages).values
    table = xmort.read_table(pd.DataFrame({"age": [f"{a}-{a + width}" for a in ages], "qx": qx}))
    np.testing.assert_allclose(table.qx, qx)
    assert (table.age_width == width).all()


def test_a_scale_beside_its_base_table():
    frame = pd.DataFrame({"age": [60, 61], "qx": [0.008, 0.009], "improvement": [0.02, 0.01]})
    assert xmort.read_improvements(frame).values.tolist() == [0.02, 0.01]
    assert xmort.read_table(frame).qx.values.tolist() == [0.008, 0.009]


def test_a_cut_row_that_has_regained_its_end_of_line(write):
    rows = [["age", "deaths", "exposure"], [60, 800, 90000], [61, 900, 89000], [62, 10]]
    with pytest.warns(DataWarning, match="row 4.*cut short"):
        xmort.read_table(write("t.csv", rows))


@pytest.mark.parametrize("heading", ["X{}", "x{}", "{}_qx"])
def test_age_100_in_a_heading_is_no_scale(known, write, heading):
    women = known.qx.sel(sex="female")
    rows = [[year, *women.sel(year=year).values.tolist()] for year in known.years]
    path = write("t.csv", [["year", *map(heading.format, known.ages)], *rows])
    np.testing.assert_allclose(xmort.read_table(path, quantity="qx").qx, women)


@pytest.mark.parametrize("heading", ["{}{}", "{}.{}"], ids=["stata", "r"])
def test_counts_that_were_reshaped_to_wide(heading):
    values = {("deaths", 2019): 8, ("pop", 2019): 900, ("deaths", 2020): 9, ("pop", 2020): 950}
    frame = pd.DataFrame({"age": range(60, 90)} | {heading.format(*k): values[k] for k in values})
    counts = xmort.read_counts(frame).sel(age=65)
    assert counts.deaths.to_series().to_dict() == {2019: 8, 2020: 9}
    assert counts.exposure.to_series().to_dict() == {2019: 900, 2020: 950}


def test_age_groups_from_pandas_cut():
    frame = pd.DataFrame({"deaths": [1] * 40, "exposure": 100})
    ages, edges = pd.Series(range(60, 100), name="age"), [60, 65, 70, 80, np.inf]
    groups = pd.cut(ages, edges, right=False)
    counts = xmort.read_counts(frame.groupby(groups, observed=True).sum())
    assert counts.deaths.to_series().to_dict() == {60: 5, 65: 5, 70: 10, 80: 20}
    # Closed on the right, 60 to 65 may start at 60 or at 61.
    groups = pd.cut(ages + 1, edges)
    with pytest.raises(ReadError, match=r"\(60.0, 65.0\]' is not an age"):
        xmort.read_counts(frame.groupby(groups, observed=True).sum())
