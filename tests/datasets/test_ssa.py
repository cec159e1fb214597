import numpy as np

import xmort


def test_usa_is_a_life_table_with_the_publisher_s_values():
    table = xmort.datasets.usa()
    assert table.sizes == {"sex": 2, "year": 118, "age": 121}
    np.testing.assert_allclose(table.sum("age"), 1)
    np.testing.assert_allclose(table.sel(sex="male", year=2017, age=0), 0.006304)
    assert "Social Security Administration" in table.attrs["source"]


def test_usa_equals_the_published_files(shared):
    published = xmort.read(*(shared / "data/publishers").glob("PerLifeTables_*TR2020.csv"))
    np.testing.assert_array_equal(xmort.datasets.usa(), published)
