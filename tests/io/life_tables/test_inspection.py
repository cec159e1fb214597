import warnings

import numpy as np
import xarray as xr

import xmort


def test_a_clean_file(known, write):
    path = write("t.csv", known.long())
    found = xmort.inspect(path)
    assert (found.used, found.sexes, found.problem) == (["qx"], ["female", "male"], None)
    assert (found.years, found.ages) == ("2018 to 2020 (3)", "0 to 100, in single years")
    assert found.zeros == found.gaps == found.suspicious == []
    assert found.filled == ["An open group, 101+, was added for the survivors."]
    xr.testing.assert_identical(found.table, xmort.read(path))


def test_zeros_gaps_spikes_and_fillings_are_listed_in_place_of_warnings(known, write):
    rows = [[*row, "se" if row[0] == "sex" else 0.5] for row in known.long()]
    rows[11][3], rows[31][3], rows[61][3] = 0, "", rows[61][3] * 10
    rows = [[*row[:3], ".", ""] if row[:2] == ["male", 2019] else row for row in rows]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = xmort.inspect(write("t.csv", rows))
    assert found.zeros == ["qx is 0 (1): sex=female, year 2018, age 10"]
    assert found.gaps == ["years with no values (1): sex=male, year 2019"]
    assert found.suspicious[0].endswith("sex=female, year 2018, age 60")
    assert "year 2018, age 30" in found.filled[0]
    assert found.notes[0].endswith("columns not used: se.")


def test_a_file_with_no_mortality_is_still_described(known, write):
    found = xmort.inspect(write("t.csv", [["sex", "year", "age", "ex"], *known.long()[1:]]))
    assert found.table is None
    assert "only life expectancy" in found.problem


def test_a_life_table_in_memory(usa):
    table = usa.where(usa.year != 2000)
    found = xmort.inspect(table)
    assert "year 2000" in found.gaps[0]
    np.testing.assert_allclose(found.table, table, rtol=1e-9)
