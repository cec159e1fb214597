import re

import numpy as np
import pytest
import xarray as xr

import xmort
from xmort import DataWarning, OptionError, ReadError

pytestmark = pytest.mark.filterwarnings("error::xmort.DataWarning")
AGES = range(20, 111)
RATES = {age: round(min(1e-4 * 1.1 ** (age - 20), 1), 6) for age in AGES}


@pytest.fixture(scope="module")
def folder(shared):
    return shared / "data/actuarial"


def table(description, values, *axes):
    """``values`` are by age, or by age and then by a second axis."""

    def row(rates):
        return "<Axis>" + "".join(f'<Y t="{t}">{q}</Y>' for t, q in rates.items()) + "</Axis>"

    names = "".join(f"<AxisDef><AxisName>{name}</AxisName></AxisDef>" for name in ("Age", *axes))
    rows = [f'<Axis t="{t}">{row(v)}</Axis>' for t, v in values.items()] if axes else [row(values)]
    about = f"<MetaData><TableDescription>{description}</TableDescription>{names}</MetaData>"
    return f"<Table>{about}<Values>{''.join(rows)}</Values></Table>"


@pytest.fixture
def entry(tmp_path):
    def written(name, *tables, kind="Annuitant Mortality"):
        about = f"<ContentType>{kind}</ContentType><TableName>{name}</TableName>"
        (path := tmp_path / "t1.xml").write_text(f"<XTbML>{about}{''.join(tables)}</XTbML>")
        return path

    return written


def q_at(dx, age):
    return dx.mort.life_table()["qx"].sel(age=age).item()


def last_value_at(path, age):
    return float(re.findall(rf'<Y t="{age}">([^<]+)', path.read_text("utf-8-sig"))[-1])


def test_the_export_holds_what_the_xml_does(folder):
    xr.testing.assert_allclose(xmort.read(folder / "t2585.csv"), xmort.read(folder / "t2585.xml"))


def test_one_of_several_tables_is_picked_by_words_or_number(folder):
    path = folder / "t3123.xml"
    with pytest.raises(ReadError, match=r"3 tables.*table=.*2: .*Healthy Annuitant"):
        xmort.read(path)
    with pytest.raises(OptionError, match="more than one table 'RP-2014'"):
        xmort.read(path, table="RP-2014")
    disabled = xmort.read(path, table="disabled")
    assert q_at(disabled, 65) == pytest.approx(last_value_at(path, 65))
    xr.testing.assert_identical(xmort.read(path, table=3), disabled)


def test_a_select_table_gives_its_ultimate_rates(folder):
    for name in ("t2360.xml", "t1136.csv"):
        with pytest.warns(DataWarning, match="Only its ultimate rates"):
            noted = xmort.read(folder / name)
        xr.testing.assert_identical(noted, xmort.read(folder / name, table="ultimate"))
        with pytest.raises(ReadError, match="rates by duration"):
            xmort.read(folder / name, table=1)
    last_row = re.findall(r"^65,([0-9.]+)", (folder / "t1136.csv").read_text("latin-1"), re.M)[-1]
    assert q_at(noted, 65) == pytest.approx(float(last_row))


def test_a_blend_is_no_sex_and_factors_are_no_rates(folder):
    assert xmort.read(folder / "t131.xml")["sex"].values.tolist() == ["total"]
    for read in (xmort.read, xmort.read_improvements):
        with pytest.raises(ReadError, match="factors"):
            read(folder / "t3139.xml")


def test_scales_and_tables_are_not_taken_for_each_other(folder):
    with pytest.raises(ReadError, match="read_improvements"):
        xmort.read(folder / "t2583.xml")
    with pytest.raises(ReadError, match="not yearly rates of improvement"):
        xmort.read_improvements(folder / "t2585.xml")


def test_a_scale_by_age_and_year(folder):
    scale = xmort.read_improvements(folder / "t3609.xml", folder / "t3610.xml")
    assert scale.dims == ("sex", "year", "age")
    text = (folder / "t3610.xml").read_text("utf-8-sig")
    rate = re.search(r'<Axis t="65">.*?<Y t="2015">([^<]+)', text, re.S)[1]
    assert scale.sel(sex="male", year=2015, age=65) == float(rate)


def test_durations_are_never_ages(entry):
    path = entry("Study", table("Deaths", RATES).replace(">Age<", ">Duration<"))
    with pytest.raises(ReadError, match="rates by duration"):
        xmort.read(path)


def test_the_parts_of_an_abridged_table_are_joined(entry):
    adults = {age: min(0.001 * 1.09**age, 1) for age in range(5, 85, 5)}
    parts = (
        table("Abridged Life Table. Minimum Age: 0", {0: 0.05, 1: 0.01}),
        table("Life Table. Minimum Age: 5", adults),
    )
    found = xmort.read_table(entry("Males", *parts))["qx"].squeeze()
    assert found.values.tolist() == [0.05, 0.01, *adults.values()]


def test_ultimate_rates_listed_by_age_at_selection(entry):
    ages = range(20, 96)
    select = {age: {t: RATES[age + t - 1] for t in range(1, 16)} for age in ages}
    ultimate = {age: RATES[age + 15] for age in ages}
    path = entry("Study", table("Select", select, "Duration"), table("Ultimate", ultimate))
    with pytest.warns(DataWarning, match="15 years were added"):
        assert q_at(xmort.read(path, table="ultimate"), 65) == pytest.approx(RATES[65])


def test_survivors_out_of_one_are_not_rates(entry):
    alive = dict(zip(AGES, np.cumprod([1, *(1 - q for q in RATES.values())]), strict=False))
    assert q_at(xmort.read(entry("Study", table("", alive))), 65) == pytest.approx(RATES[65])


def test_zeros_after_the_last_rate_are_left_out(entry):
    padded = RATES | dict.fromkeys(range(101, 111), 0)
    with pytest.warns(DataWarning, match="zeros after age 100"):
        assert xmort.read_table(entry("Study", table("", padded)))["age"][-1] == 100
