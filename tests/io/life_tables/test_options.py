"""What cannot be inferred is asked for, and the option settles it."""

import numpy as np
import pandas as pd
import pytest

import xmort

pytestmark = pytest.mark.filterwarnings("error::xmort.DataWarning")


def one_sex(known, sex, heading="qx", factor=1):
    body = [[year, age, q * factor] for s, year, age, q in known.long()[1:] if s == sex]
    return [["year", "age", heading], *body]


def test_sex_labels_and_selects(known, write):
    first, second = write("a.csv", one_sex(known, "female")), write("b.csv", one_sex(known, "male"))
    assert xmort.read(first).dims == ("year", "age")
    known.check(xmort.read_table(first, sex="female").qx, sex=["female"])
    known.check(xmort.read_table(second, first, sex=["male", "female"]).qx)
    known.check(xmort.read_table(write("both.csv", known.long()), sex="M").qx, sex=["male"])
    women = write("women.csv", one_sex(known, "female"))
    with pytest.raises(xmort.OptionError, match="hold female"):
        xmort.read(women, sex="male")
    with pytest.raises(xmort.ReadError, match=r"b.csv.*no sex"):
        xmort.read(women, second)


def test_population_labels_and_selects(known, write):
    paths = [write(name, known.long()) for name in ("a.csv", "b.csv")]
    assert xmort.read(*paths, population=["Y", "X"]).population.values.tolist() == ["X", "Y"]
    rows = [["country", *known.long()[0]]]
    rows += [[name, *row] for name in ("Chad", "Peru", "Togo") for row in known.long()[1:]]
    path = write("all.csv", rows)
    assert "population" not in xmort.read(path, population="peru").coords
    assert xmort.read(path, population=["Togo", "Chad"]).sizes["population"] == 2
    with pytest.raises(xmort.OptionError, match=r"Did you mean.*Peru"):
        xmort.read(path, population="Perou")


@pytest.mark.parametrize("heading", ["value", "Mortality rate", "Vaara"])
def test_quantity(known, write, heading):
    path = write("male.csv", one_sex(known, "male", heading))
    with pytest.raises(xmort.ReadError, match="quantity="):
        xmort.read(path)
    known.check(xmort.read_table(path, quantity="mx").mx, sex=["male"])


def test_a_quantity_for_each_file(known, write):
    deaths = write("a.csv", one_sex(known, "male", "value", 1000))
    exposure = write(
        "b.csv", [["year", "age", "value"]] + [[y, a, 1000] for _, y, a in known.cells()[:303]]
    )
    table = xmort.read_table(deaths, exposure, quantity=["deaths", "exposure"])
    known.check(table.deaths / table.exposure, sex="male")


def test_columns_name_headings_and_labels(known, write):
    words = {"female": "N", "male": "M"}
    rows = [["Ryhmä", "Kausi", "Vuodet", "qx", "Vaara"]]
    rows += [[words[sex], year, age, 0.5, q] for sex, year, age, q in known.long()[1:]]
    columns = {"sex": "Ryhmä", "year": "Kausi", "age": "Vuodet", "qx": "Vaara", "female": "N"}
    path = write("t.csv", rows)
    known.check(xmort.read_table(path, columns=columns).qx)
    known.check(xmort.read_table(path, columns={v: k for k, v in columns.items()}).qx)
    with pytest.raises(xmort.OptionError, match="'Ikä', which no file has"):
        xmort.read(path, columns=columns | {"age": "Ikä"})


def test_columns_recode_the_sexes(known, write):
    rows = [known.long()[0]] + [[1 + (sex == "male"), *rest] for sex, *rest in known.long()[1:]]
    known.check(xmort.read_table(write("t.csv", rows), columns={"female": "1", "male": "2"}).qx)


def test_columns_for_a_file_with_no_headings(known, write):
    path = write("t.csv", known.long()[1:])
    known.check(xmort.read_table(path, columns=["sex", "year", "age", "qx"]).qx)


def test_sheet(known, write):
    path = write("t.xlsx", {"old": one_sex(known, "female"), "new": one_sex(known, "male")})
    known.check(xmort.read_table(path, sheet="New").qx, sex="male")
    known.check(xmort.read_table(path, sheet=0).qx, sex="female")
    with pytest.raises(xmort.OptionError, match="old, new"):
        xmort.read(path, sheet="newer")


@pytest.mark.parametrize("quantity", ["qx", "mx"])
def test_scale(known, write, quantity):
    path = write("t.csv", one_sex(known, "male", quantity, 1000))
    with pytest.raises(xmort.TableError, match="scale="):
        xmort.read(path)
    known.check(xmort.read_table(path, scale=1000)[quantity], sex="male")
    stated = write("s.csv", one_sex(known, "male", f"{quantity} per 1000", 1000))
    known.check(xmort.read_table(stated, scale=1000)[quantity], sex="male")


def test_a_radix_in_the_title_does_not_scale_the_rates(known, write):
    rows = [["Life table per 100,000 births"], *one_sex(known, "male")]
    known.check(xmort.read_table(write("t.csv", rows)).qx, sex="male")


@pytest.mark.parametrize("heading", ["qx", "qx (%)"])
def test_percent_signs_count_once(known, write, heading):
    rows = [["year", "age", heading]] + [
        [y, a, f"{q:.4%}"] for y, a, q in one_sex(known, "male")[1:]
    ]
    known.check(xmort.read_table(write("t.csv", rows)).qx, sex="male")


def test_decimal(write):
    path = write("t.csv", [["age", "exposure"], *([age, "12,345"] for age in range(90))], sep=";")
    with pytest.raises(xmort.ReadError, match=r"row 2, column 2.*decimal="):
        xmort.read_table(path)
    assert (xmort.read_table(path, decimal=",").exposure == 12.345).all()
    assert (xmort.read_table(path, decimal=".").exposure == 12345).all()


def test_a_point_that_marks_both_decimals_and_thousands(known, write):
    rows = [
        [a, known.q("male", 2020, a), f"{known.survivors('male', 2020, a):,.0f}"]
        for a in known.ages
    ]
    rows = [[age, q, alive.replace(",", ".")] for age, q, alive in rows]
    with pytest.raises(xmort.ReadError, match=r"row 2, column 3.*decimals or thousands"):
        xmort.read_table(write("t.csv", [["age", "qx", "lx"], *rows], sep=";"))


def test_years(known, write):
    path = write("t.csv", known.long())
    known.check(xmort.read_table(path, years=(2019, None)).qx, year=[2019, 2020])
    with pytest.raises(xmort.OptionError, match="2018 to 2020"):
        xmort.read(path, years=(1990, 2000))


@pytest.mark.parametrize(
    "options",
    [
        {"sex": "x"},
        {"quantity": "zx"},
        {"scale": 0},
        {"scale": np.nan},
        {"decimal": ";"},
        {"years": 2019},
        {"columns": {"a": "b"}},
        {"skiprows": 2},
    ],
)
def test_bad_options(known, write, options):
    with pytest.raises(xmort.OptionError, match=next(iter(options))):
        xmort.read(write("t.csv", known.long()), **options)


PEOPLE = np.arange(101) * 250.0 + 1500


@pytest.mark.parametrize(
    ("heading", "unit"),
    [
        ("Population (thousands)", 1000),
        ("Obyvatelé (x 1 000)", 1000),
        ("Population [1000]", 1000),
        ("Väki (millions)", 1e6),
        ("Exposure in months", 1 / 12),
    ],
)
@pytest.mark.parametrize("how", ["mapping", "list", "value", "quantity"])
def test_naming_a_column_keeps_its_unit(write, heading, unit, how):
    options = {
        "mapping": {"columns": {"exposure": heading}},
        "list": {"columns": ["age", "exposure"]},
        "value": {"columns": {"value": heading}, "quantity": "exposure"},
        "quantity": {"quantity": "exposure"},
    }[how]
    path = write("t.csv", [["age", heading], *enumerate((PEOPLE / unit).tolist())])
    np.testing.assert_allclose(xmort.read_table(path, **options).exposure, PEOPLE)


@pytest.mark.parametrize("place", ["title", "column", "sheet", "file", "stata", "xarray"])
def test_thousands_count_wherever_they_are_stated(write, tmp_path, place):
    frame = pd.DataFrame({"age": range(101), "pop": PEOPLE / 1000})
    rows = [["age", 2020], *frame.values.tolist()]
    if place == "stata":
        labels = {"pop": "Mid-year population (thousands)"}
        frame.to_stata(source := tmp_path / "t.dta", write_index=False, variable_labels=labels)
    elif place == "xarray":
        source = frame.set_index("age").to_xarray()["pop"].assign_attrs(units="thousands")
    elif place == "title":
        source = write("t.csv", [["Unit: thousand persons"], *rows])
    elif place == "column":
        source = frame.rename(columns={"pop": "value"}).assign(unit="Thousands")
    elif place == "sheet":
        source = write("t.xlsx", {"Population (thousands)": rows})
    else:
        source = write("population_thousands.csv", rows)
    exposure = xmort.read_table(source, quantity="exposure").exposure
    np.testing.assert_allclose(exposure.squeeze(), PEOPLE)


def test_deaths_in_thousands_are_no_rate():
    frame = pd.DataFrame({"age": range(101), "Deaths (x 1000)": 0.02, "Population": PEOPLE})
    np.testing.assert_allclose(xmort.read_counts(frame).deaths, 20)


def test_more_deaths_than_exposure_get_a_warning():
    frame = pd.DataFrame({"age": range(101), "deaths": PEOPLE / 100, "exposure": PEOPLE / 1000})
    with pytest.warns(xmort.DataWarning, match="thousands"):
        xmort.read_counts(frame)


def test_a_stated_scale_is_not_applied_to_a_percentage_again(write):
    path = write("t.csv", [["age", "qx"], [60, "1.5%"], [61, "2.5%"]])
    np.testing.assert_allclose(xmort.read_table(path, scale=100).qx, [0.015, 0.025])


@pytest.mark.parametrize(
    ("heading", "female", "male"), [("Sex (1=female, 2=male)", 1, 2), ("female", 1, 0)]
)
def test_naming_the_column_of_sexes_keeps_its_legend(known, write, heading, female, male):
    body = [[female if sex == "female" else male, *rest] for sex, *rest in known.long()[1:]]
    path = write("t.csv", [[heading, "year", "age", "qx"], *body])
    known.check(xmort.read_table(path, columns={"sex": heading}).qx)


def test_the_named_columns_of_a_scale_are_the_ones_read():
    columns = {"Male qx": 0.02, "Male AA": 0.014, "Female qx": 0.01, "Female AA": 0.005}
    frame = pd.DataFrame({"Age": range(60, 90), **columns})
    assert (xmort.read_improvements(frame, columns={"value": "Male AA"}) == 0.014).all()
    both = xmort.read_improvements(frame, columns={"male": "Male AA", "female": "Female AA"})
    assert both.sel(age=65).to_series().to_dict() == {"female": 0.005, "male": 0.014}
    frame = pd.DataFrame({"Age": range(60, 90), "Fall (%)": 1.5, "Other": 1.0})
    np.testing.assert_allclose(xmort.read_improvements(frame, columns={"value": "Fall (%)"}), 0.015)


def test_a_variables_label_scales_its_own_column_alone(tmp_path):
    frame = pd.DataFrame({"age": range(101), "pop": PEOPLE / 1000, "pyrs": PEOPLE, "mx": 12.5})
    labels = {"pop": "Population (thousands)", "mx": "Deaths per 1,000"}
    frame.to_stata(path := tmp_path / "t.dta", write_index=False, variable_labels=labels)
    table = xmort.read_table(path, columns={"exposure": "pyrs"})
    np.testing.assert_allclose(table.exposure, PEOPLE)
    np.testing.assert_allclose(table.mx, 0.0125)
