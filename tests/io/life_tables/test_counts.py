"""Deaths and exposures."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmort
from xmort.cli.flags.inputs import Inputs
from xmort.errors import DataWarning, ReadError


def exposure_at(age):
    return 1e5 - 900 * age


@pytest.fixture
def rows(known):
    return [
        [*key, known.q(*key) * exposure_at(key[2]), exposure_at(key[2]), known.q(*key)]
        for key in known.cells()
    ]


HEADINGS = ["sex", "year", "age", "deaths", "exposure", "mx"]


@pytest.mark.parametrize("without", ["deaths", "exposure", "mx"])
def test_any_two_of_deaths_exposure_and_rate_give_counts(write, known, rows, without):
    at = HEADINGS.index(without)
    counts = xmort.read_counts(
        write("a.csv", [row[:at] + row[at + 1 :] for row in [HEADINGS, *rows]])
    )
    assert list(counts) == ["deaths", "exposure"]
    np.testing.assert_allclose(counts.exposure[0, 0], exposure_at(counts.age))
    np.testing.assert_allclose(counts.deaths / counts.exposure, known.qx)


def test_a_life_table_is_not_counts(write, known):
    path = write("a.csv", known.long())
    with pytest.raises(ReadError, match="holds qx, and not both"):
        xmort.read_counts(path)
    assert Inputs([path]).data().dims == ("sex", "year", "age")


def test_a_year_with_no_exposures_is_missing(write, rows):
    rows = [[*row[:4], "" if row[1] == 2019 else row[4]] for row in rows]
    with pytest.warns(DataWarning, match="only deaths or only exposures"):
        counts = xmort.read_counts(write("a.csv", [HEADINGS[:5], *rows]))
    assert counts.deaths.notnull().any(["sex", "age"]).values.tolist() == [True, False, True]


def test_a_command_parses_its_files_once(write, rows):
    path = write("Licensed data/a.csv", [HEADINGS, *rows])
    table, counts, inputs = xmort.read(path), xmort.read_counts(path), Inputs([path.parent])
    xr.testing.assert_identical(inputs.table(), table)
    path.unlink()
    xr.testing.assert_identical(inputs.data(), counts)
    assert inputs.inspect().used == ["deaths", "exposure"]
    assert inputs.paths() == [path]


def test_counts_are_found_beside_life_tables_in_a_download(write, known, rows):
    female = [row[1:] for row in rows if row[0] == "female"]
    write("XYZ.fltper_1x1.txt", [["Year", "Age", "qx"], *([*row[:2], row[4]] for row in female)])
    for kind, at in ("Deaths", 2), ("Exposures", 3):
        lines = [["Year", "Age", "Female", "Male"], *([*r[:2], r[at], r[at]] for r in female)]
        folder = write(f"XYZ.{kind}_1x1.txt", lines).parent
    assert xmort.read_counts(folder).sex.values.tolist() == ["female", "male"]
    inputs = Inputs([folder])
    assert inputs.inspect().used == ["qx"]
    assert inputs.data().deaths.shape == (1, 3, 101)
    assert len(inputs.paths()) == 3


def test_counts_of_one_age_are_no_life_table():
    counts = pd.DataFrame({"age": [0, 1], "deaths": [5, None], "exposure": [900, None]})
    with pytest.raises(xmort.TableError, match="two age groups"):
        xmort.read(counts)
