import numpy as np
import pandas as pd
import pytest

import xmort

pytestmark = pytest.mark.filterwarnings("error::xmort.XmortWarning")


@pytest.fixture(scope="module")
def folder(shared):
    return shared / "data/actuarial"


def test_the_society_of_actuaries_sixteen_factors(shared, folder):
    employees = xmort.read(folder / "t3531.xml", folder / "t3532.xml")
    retirees = xmort.read(folder / "t3533.xml", folder / "t3534.xml")
    scale = xmort.read_improvements(folder / "MP-2021_improvement_scale.csv")
    basis = xmort.splice(employees, retirees, age=62).mort.project(scale, base_year=2012)
    published = pd.read_csv(shared / "reference/soa_annuities.csv", index_col="age")
    age = published.to_xarray()["age"]
    terms = {"timing": "due", "frequency": 12, "fractional": "woolhouse"}
    factors = basis.mort.annuity(age, rate=0.04, year=2021, deferral=(62 - age).clip(0), **terms)
    found = factors.sel(sex=list(published)).transpose("age", "sex").round(4)
    assert published.size == 16
    np.testing.assert_array_equal(found, published)


@pytest.mark.parametrize("name", ["t2585.xml", "t2585.csv"])
def test_the_2012_iam_table_with_scale_g2(folder, name):
    scale = xmort.read_improvements(folder / "t2583.xml", folder / "t2584.xml")
    basis = xmort.read(folder / name).mort.project(scale, base_year=2012, to_year=2014)
    per_1000 = 1000 * basis.mort.life_table()["qx"].sel(sex="male", age=30)
    assert per_1000.round(3).values.tolist() == [0.741, 0.734, 0.726]
