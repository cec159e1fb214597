import numpy as np
import pandas as pd
import pytest

import xmort
from xmort import DataWarning, ReadError

pytestmark = pytest.mark.filterwarnings("error::xmort.DataWarning")


@pytest.fixture
def read(tmp_path):
    def scale_in(text, **options):
        (path := tmp_path / "scale.csv").write_text(text)
        return xmort.read_improvements(path, **options)

    return scale_in


def test_scale_mp_2021_is_what_pandas_reads(shared):
    path = shared / "data/actuarial/MP-2021_improvement_scale.csv"
    expected = pd.read_csv(path).set_index(["gender", "year", "age"])["improvement"].to_xarray()
    np.testing.assert_array_equal(xmort.read_improvements(path), expected)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("age,improvement\n60,0.015\n61,-0.002\n62,0.01\n", {}),
        ("Age;Improvement (%)\n60;1,5\n61;-0,2\n62;1\n", {}),
        ("age,rate\n60,1.5%\n61,-0.2%\n62,1%\n", {}),
        ("age,improvement\n60,1.5\n61,-0.2\n62,1\n", {"scale": 100}),
    ],
)
def test_fractions_and_percentages(read, text, options):
    np.testing.assert_allclose(read(text, **options), [0.015, -0.002, 0.01])


def test_years_across_with_the_ends_that_the_soa_writes(read):
    scale = read("Age,2020,2021,2022+\n≤ 20,0.01,0.02,0.03\n21,0.02,0.01,0\n22,0.01,0.01,0.01\n")
    assert scale.sel(age=20).to_series().to_dict() == {2020: 0.01, 2021: 0.02, 2022: 0.03}


def test_a_band_holds_at_each_of_its_ages(read):
    scale = read("age,improvement\n60-64,0.02\n65-69,0.01\n70-74,0.005\n")
    assert scale.sel(age=[60, 64, 65]).values.tolist() == [0.02, 0.02, 0.01]


def test_doubtful_values(read):
    with pytest.raises(ReadError, match="pass scale=100"):
        read("age,improvement\n60,1.5\n61,1.4\n62,1.3\n")
    with pytest.raises(ReadError, match="no improvement for year 2021, age 61"):
        read("age,2020,2021\n60,0.01,0.01\n61,0.01,\n62,0.01,0.01\n")
    with pytest.warns(DataWarning, match="mortality rises"):
        read("age,improvement\n60,-0.015\n61,-0.014\n62,-0.013\n")


def test_a_file_that_is_cut_short_is_continued_with_a_warning(read):
    rows = [f"{sex},{age},0.0{age - 59}\n" for sex in ("female", "male") for age in range(60, 65)]
    with pytest.warns(DataWarning, match="lacks 2 improvements, the first for sex male, age 63"):
        scale = read("".join(["sex,age,improvement\n", *rows[:-2]]))
    assert scale.sel(sex="male", age=64) == 0.03
