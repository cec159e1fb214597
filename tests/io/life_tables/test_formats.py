"""Typed formats, compression, long files, and what `export` writes."""

import bz2
import gzip
import sys
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
import rdata
import xarray as xr

import xmort
from xmort.io import limits

pytestmark = pytest.mark.filterwarnings("error::xmort.DataWarning")


@pytest.fixture(scope="module")
def frame(known):
    return known.qx.to_series().reset_index(name="qx")


WRITERS = {
    "parquet": lambda frame, path: frame.to_parquet(path),
    "stata": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "old stata": lambda frame, path: frame.to_stata(path, write_index=False, version=114),
    "rds": lambda frame, path: rdata.write_rds(path, frame.astype({"sex": "category"})),
    "rda": lambda frame, path: rdata.write_rda(
        path, {"rates": frame.astype({"sex": "category"})}, compression="xz"
    ),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_formats_are_told_by_their_first_bytes(known, frame, tmp_path, monkeypatch, kind):
    WRITERS[kind](frame, path := tmp_path / "table.csv")
    known.check(xmort.read_table(path).qx)
    (cut := tmp_path / "cut").write_bytes(path.read_bytes()[:-900])
    with pytest.raises(xmort.ReadError, match="damaged"):
        xmort.read(cut)
    monkeypatch.setattr(limits, "SHEET_CELLS", 1000)
    with pytest.raises(xmort.TooLargeError):
        xmort.read(path)


@pytest.mark.parametrize(
    ("kind", "module", "name"),
    [("parquet", "pyarrow.parquet", "Parquet"), ("rds", "rdata", "R data")],
)
def test_without_the_extra_the_message_says_how_to_get_it(
    frame, tmp_path, monkeypatch, kind, module, name
):
    WRITERS[kind](frame, path := tmp_path / "table")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(xmort.ReadError, match=rf"{name}.*pip install .xmort\[formats\]"):
        xmort.read(path)


def test_the_objects_of_stmomo_and_demography(known, tmp_path):
    rates = {sex: known.qx.sel(sex=sex).values.T for sex in known.sexes}
    lived, ages, years = np.full((101, 3), 1e4), np.arange(101.0), np.array(known.years, float)
    deaths = rates["male"] * lived
    stmomo = {"Dxt": deaths, "Ext": lived + deaths / 2, "ages": ages, "years": years}
    stmomo |= {"type": "initial", "series": "male", "label": "Erewhon"}
    demogdata = {"type": "mortality", "label": "Utopia", "age": ages, "year": years}
    demogdata |= {"rate": rates, "pop": dict.fromkeys(rates, lived)}
    rdata.write_rda(path := tmp_path / "both.rda", {"a": stmomo, "b": demogdata})
    assert xmort.read_counts(path).population.values.tolist() == ["Erewhon", "Utopia"]
    for name, sexes in ("a", ["male"]), ("b", ["female", "male"]):
        counts = xmort.read_counts(path, table=name)
        known.check(counts.deaths / counts.exposure, sex=sexes)


def test_a_workbook_that_ends_as_a_zip_archive_does(known, write):
    with zipfile.ZipFile(path := write("t.xls", known.long()), "a") as archive:
        archive.writestr("theme.xml", "<?xml version='1.0'?><theme/>")
    path.write_bytes(path.read_bytes() + bytes(-path.stat().st_size % 512))
    known.check(xmort.read_table(path).qx)


def test_typed_data_never_becomes_cells(known, frame, monkeypatch):
    monkeypatch.delattr("xmort.io.sheets.Sheet.from_columns")
    for source in (frame, frame.set_index(["sex", "year", "age"]), known.qx.rename("qx")):
        known.check(xmort.read_table(source).qx)


class TestLongFiles:
    @pytest.fixture
    def rows(self, known, monkeypatch):
        monkeypatch.setattr(limits, "BLOCK_BYTES", 20_000)
        monkeypatch.setattr(limits, "FILE_BYTES", 60_000)
        places = ["Chad", "Korea, South", "Côte d'Ivoire", "Peru", "Togo", "Fiji"]
        body = [[place, *row[:3], row[3] * 1000] for place in places for row in known.long()[1:]]
        return [["Life tables"], ["Location", *known.long()[0]], *body, [], ["Rates per 1,000"]]

    @pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
    def test_only_the_wanted_rows_are_kept(self, known, write, rows, pack):
        path = write("t.csv", rows, newline="\r\n")
        path.write_bytes(pack(path.read_bytes()))
        with pytest.raises(xmort.TooLargeError, match="population="):
            xmort.read(path)
        for name in ("korea, south", "Côte d'Ivoire"):
            known.check(
                xmort.read_table(path, population=name, years=(2019, 2020)).qx, year=[2019, 2020]
            )

    def test_a_name_whose_encoding_shows_only_late_and_a_code(self, known, write, rows):
        rows[1:-2] = [["ISO3_code", *rows[1]], *([row[0][:4], *row] for row in rows[2:-2])]
        path = write("t.csv", rows, encoding="cp1252")
        options = {"years": (2019, None)}
        known.check(xmort.read_table(path, population="Kore", **options).qx, year=[2019, 2020])
        with pytest.warns(xmort.DataWarning, match="cp1252"):
            table = xmort.read_table(path, population="Côte d'Ivoire", **options)
        known.check(table.qx, year=[2019, 2020])

    def test_errors_name_the_file_s_own_rows_and_labels(self, write, rows):
        rows[2000][4] = "abc"
        path = write("t.csv", rows)
        with pytest.raises(xmort.ReadError, match="row 2001, column 5"):
            xmort.read(path, population="Peru")
        with pytest.raises(xmort.OptionError, match=r"Did you mean.*Peru"):
            xmort.read(path, population="Perou")
        with pytest.raises(xmort.OptionError, match="2018 to 2020"):
            xmort.read(path, years=(1950, 1960))

    def test_labels_that_stand_only_on_their_first_row(self, known, write, rows, monkeypatch):
        monkeypatch.setattr(limits, "FILE_BYTES", 10**6)
        rows[2:-2] = [
            [row[0] if row[1:4] == ["female", 2018, 0] else "", *row[1:]] for row in rows[2:-2]
        ]
        known.check(xmort.read_table(write("t.csv", rows), population="Peru").qx)


@pytest.fixture(scope="module")
def exported(usa):
    table = usa.sel(year=slice(2008, None)).mort.close(90)
    regions = xr.concat([table, table], pd.Index(["101", "102"], name="population")).isel(
        year=[0, 1]
    )
    forecast = table.mort.forecast(horizon=2, n_draws=20, seed=1)
    paths = forecast.paths.isel(path=[0, 1])
    counts = xmort.datasets.simulate_counts(table.isel(year=[0, 1]), seed=0)
    return {
        "table": (table, table),
        "regions": (regions, regions),
        "names": (named := regions.assign_coords(population=["=a", "é, b"]), named),
        "forecast": (forecast, forecast.point),
        "paths": (paths, paths),
        "columns": (forecast.mort.life_table(), forecast.point),
        "counts": (counts, xmort.from_counts(counts.deaths, counts.exposure)),
    }


@pytest.mark.parametrize("layout", ["tidy", "wide"])
@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize(
    "kind", ["table", "regions", "names", "forecast", "paths", "columns", "counts"]
)
def test_what_export_writes_is_read_back(exported, tmp_path, kind, suffix, layout):
    data, expected = exported[kind]
    with warnings.catch_warnings(action="ignore"):  # A wide CSV file has no room for mx.
        xmort.export(data, path := tmp_path / f"out{suffix}", layout=layout)
    table = xmort.read(path).transpose(*expected.dims)
    assert all(table[dim].values.tolist() == expected[dim].values.tolist() for dim in table.dims)
    np.testing.assert_allclose(table, expected, rtol=1e-6)
