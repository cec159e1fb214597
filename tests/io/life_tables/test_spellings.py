"""Numbers, ages, years, sexes and units, one cell at a time."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from xmort.io.values import decimal_mark, parse_number
from xmort.io.vocabulary.labels import parse_age, parse_period, widths_of
from xmort.io.vocabulary.words import per_in, quantity_of, sex_in, sexes_named


@given(
    value=st.decimals(-(10**9), 10**9, places=4),
    marks=st.sampled_from([",.", ".,", " ,", "\xa0,", "\u202f,", "'."]),
    flag=st.sampled_from(["", " e", " bp", "*", " (p)", "²"]),
)
def test_numbers(value, marks, flag):
    text = f"{value:,f}".translate(str.maketrans(",.", marks)) + flag
    assert parse_number(text, marks[1]) == float(value)


@pytest.mark.parametrize(
    "cell", ["", ".", "..", "-", "\u2013", ":", ": c", "NA", "n/a", "…", "[x]"]
)
def test_missing_values(cell):
    assert math.isnan(parse_number(cell))


@pytest.mark.parametrize("cell", ["1,23", "0,123", "1.2.3", "12 34", "<0.001", "1_000", "0.5 kg"])
def test_unreadable_numbers(cell):
    assert parse_number(cell, ".") is None


@pytest.mark.parametrize(
    ("cells", "separator", "mark"),
    [
        (["1,234", "0,5"], ";", ","),
        (["1.234", "987"], ";", ","),
        (["1.234", "1234"], "\t", "."),
        (["1,234", "1234"], ";", ","),
        (["1.234", "1234"], ";", None),
        (["1,234", "1234"], ",", None),
        (["1,234", "5,678"], ",", "."),
        (["1,234", "5,678"], ";", None),
        (["100.000", "99.512"], "\t", ","),
    ],
)
def test_decimal_marks(cells, separator, mark):
    assert decimal_mark(cells, separator) == mark


@pytest.mark.parametrize(
    ("start", "width", "labels"),
    [
        (
            0,
            1,
            [
                "<1",
                "< 1 year",
                "Y_LT1",
                "Under 1",
                "Less than 1 year",
                "moins de 1 an",
                "unter 1 Jahr",
            ],
        ),
        (
            0,
            1,
            [
                "In 1st year",
                "Menores de 1 año",
                "1歳未満",
                "AGELT1",
                "Under 1 year",
                "Menos de 1 año",
            ],
        ),
        (
            1,
            4,
            [
                "1-4",
                "01-04",
                "1\u20134",
                "1 to 4 years",
                "Y1-4",
                "De 1 a 4 años",
                "de 1 à 4 ans",
                "1\uff5e4歳",
            ],
        ),
        (1, 4, ["1 bis unter 5 Jahre", "1 - 4", "AGE1-4", "YEARS01-04", "1 tot 5 jaar", "[1,5)"]),
        (
            85,
            math.inf,
            ["85+", "85 +", "85 years and over", "Y_GE85", "85 ans ou plus", "85歳以上", "≥85"],
        ),
        (
            85,
            math.inf,
            ["85 Jahre und mehr", "85 y más años", "85 or older", "85+ years", "AGE85PLUS"],
        ),
        (
            85,
            math.inf,
            [
                "85 Jahre und älter",
                "85 años y más",
                "85 ans et plus",
                "85 jaar of ouder",
                "85 u. älter",
            ],
        ),
        (
            7,
            None,
            [
                "7",
                "7.0",
                "007",
                "7 years",
                "7 Jahre",
                "7 ans",
                "7 años",
                "７歳",
                "Y7",
                "Age 7",
                "X7",
                "7-Jährige",
            ],
        ),
    ],
)
def test_ages(start, width, labels):
    for label in labels:
        age = parse_age(label)
        assert age, label
        assert (age.start, None if math.isnan(age.width) else age.width) == (start, width), label


@pytest.mark.parametrize("label", ["", "Total", "2020", "4-1", "1.5", "3 months", "Table 1", "-3"])
def test_what_is_no_age(label):
    assert parse_age(label) is None


@pytest.mark.parametrize(
    ("labels", "widths"),
    [
        (["0-1", "1-5", "5-10", "10+"], [1, 4, 5, math.inf]),
        (["0-4", "5-9", "10+"], [5, 5, math.inf]),
    ],
)
def test_ranges_include_their_end_unless_the_next_starts_there(labels, widths):
    assert widths_of([parse_age(label) for label in labels]) == widths


@pytest.mark.parametrize(
    ("year", "labels"),
    [
        (
            2019,
            ["2019", "2019.0", "2018-2020", "2018/20", "2018 to 2020", "2019+", "2019*", "X2019"],
        ),
        (
            2019,
            [
                "2019 (p)",
                "2019年",
                "令和元年",
                "2019JJ00",
                "2019-12-31",
                "2019 [YR2019]",
                "2019-20",
            ],
        ),
        (1999, ["1998/00"]),
        (2012, ["2010-2015"]),
        (None, ["2001-03-01", "1980-2020", "19", "20190", "Table 2019"]),
    ],
)
def test_years(year, labels):
    assert [(parse_period(label) or [None])[0] for label in labels] == [year] * len(labels)


def test_sexes():
    assert sexes_named(["M", "F", "T"]) == ["male", "female", "total"]
    assert sexes_named(["H", "M", "Ambos sexos"]) == ["male", "female", "total"]
    titles = [
        "Females",
        "Males and females",
        "Isle of Man",
        "Both sexes",
        "男女別",
        "Tafel für Männer",
    ]
    assert list(map(sex_in, titles)) == ["female", None, None, "total", None, "male"]


@pytest.mark.parametrize(
    ("per", "texts"),
    [
        (
            1000,
            [
                "per 1,000",
                "pour 1 000",
                "je 1.000",
                "‰",
                "1000qx",
                "qx*1000",
                "qx_per_1000",
                "per 1, 000",
                "por mil",
            ],
        ),
        (
            100_000,
            ["per 100,000", "pour 100\xa0000", "人口10万対", "x 10^5", "per 100000 live births"],
        ),
        (None, ["qx", "radix 100,000", "95% interval", "per 1999", "2000/10"]),
    ],
)
def test_scales(per, texts):
    assert list(map(per_in, texts)) == [per] * len(texts)


@pytest.mark.parametrize(
    ("quantity", "headings"),
    [
        (
            "qx",
            [
                "qx",
                "Q(X)",
                "nqx",
                "q_x",
                "Mortality rate (qx)",
                "PROBDEATH",
                "death_probability",
                "Probabilidad de muerte",
                "5qx",
            ],
        ),
        (
            "mx",
            [
                "mx",
                "Mx",
                "Death rate",
                "Taux de mortalité",
                "Deaths per 1,000 population",
                "Sterberate",
            ],
        ),
        ("lx", ["lx", "Survivors", "Überlebende", "Survivants", "Supervivientes", "生存数"]),
        ("deaths", ["Deaths", "Décès", "Gestorbene", "Defunciones", "死亡数"]),
        (
            "exposure",
            ["Exposure", "Population", "Bevölkerung", "Población", "Person-years", "人口"],
        ),
        (None, ["Sex", "Index", "Max", "Tax", "Mexico", "Year of death"]),
    ],
)
def test_quantities(quantity, headings):
    assert list(map(quantity_of, headings)) == [quantity] * len(headings)
