"""Saving and loading results."""

import errno
import json
import os
import signal
import subprocess
import sys
import textwrap
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import dask
import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xmort
from xmort.core.recipe import FORMAT_VERSION
from xmort.io.archive import is_archive
from xmort.models.forecasters import Forecaster

pytestmark = pytest.mark.filterwarnings("ignore::xmort.XmortWarning")
SMALL = {"horizon": 3, "n_draws": 20, "seed": 1}
ORIGINS = [2013, 2014, 2015]


@dataclass(frozen=True)
class Tally(Forecaster):
    """Repeats the last score, and marks each call in a file that all processes share."""

    path: str

    def forecast(self, series, steps):
        with open(self.path, "a") as file:
            file.write("|")
        return np.repeat(series[:, -1:], steps, axis=1)


def backtest(table, models=("mlfts", "naive"), **options):
    return xmort.backtest(table, models, origins=ORIGINS, **SMALL | options)


RESULTS = {
    "forecast": lambda table: xmort.forecast(table, "mlfts", **SMALL),
    "point forecast": lambda table: xmort.forecast(table.sel(sex="male"), levels=(), seed=2**100),
    "one level": lambda table: xmort.forecast(table, levels=[80], **SMALL),
    "backtest": lambda table: backtest(table, quantities=["e65"]),
    "selection": lambda table: backtest(table).sel(model="naive", origin=2014, sex=["male"]),
    "fit": lambda table: xmort.fit(table, "mlfts-evr"),
    "evaluation": lambda table: xmort.evaluate(backtest(table)),
}


@pytest.fixture(scope="module")
def forecast(usa):
    return RESULTS["forecast"](usa)


@pytest.fixture
def archive(forecast, tmp_path):
    xmort.save(forecast, tmp_path / "forecast.nc")
    return tmp_path / "forecast.nc"


@pytest.mark.parametrize("make", RESULTS.values(), ids=RESULTS)
def test_every_result_comes_back_identical(make, usa, tmp_path):
    result = make(usa)
    untouched = result.copy(deep=True)
    result.mort.save(tmp_path / "result.nc")
    assert [v.attrs.keys() for v in (result, *result.variables.values())] == [
        v.attrs.keys() for v in (untouched, *untouched.variables.values())
    ]
    loaded = xmort.load(tmp_path / "result.nc")
    xr.testing.assert_identical(loaded, result.compute())
    assert {k: v.dtype.kind for k, v in loaded.items()} == {
        k: "U" if v.dtype == object else v.dtype.kind for k, v in result.items()
    }


@pytest.mark.parametrize("kind", ["forecast", "backtest"])
def test_chunked_input_is_digested_when_it_is_saved(kind, usa, tmp_path):
    result = RESULTS[kind](usa.chunk(sex=1))
    xmort.save(result, tmp_path / "result.nc")
    assert "input_digest" not in result.attrs
    xr.testing.assert_identical(xmort.load(tmp_path / "result.nc"), RESULTS[kind](usa).compute())


@settings(max_examples=10)
@given(
    labels=st.lists(st.text(st.characters(categories=["L", "P", "Zs"])), min_size=1, unique=True),
    chunks=st.tuples(st.integers(1, 3), st.integers(1, 3)),
)
def test_any_labels_and_any_blocks_come_back(forecast, tmp_path_factory, labels, chunks):
    path = tmp_path_factory.mktemp("labels") / "result.nc"
    result = forecast[["point", "status"]].expand_dims(region=labels)
    xmort.save(result.chunk(region=chunks[0], year=chunks[1]), path)
    xr.testing.assert_identical(xmort.load(path), result)


@pytest.mark.parametrize("scheduler", ["synchronous", "threads", "processes"])
def test_streaming_runs_each_task_once(scheduler, usa, tmp_path):
    tally = tmp_path / "calls"
    model = xmort.FunctionalModel(forecaster=Tally(str(tally)))
    result = backtest(usa.chunk(), model, levels=(), quantities=["e0"])
    with dask.config.set(scheduler=scheduler):
        xmort.save(result, tmp_path / "result.nc")
    assert len(tally.read_text()) == len(ORIGINS)
    xr.testing.assert_equal(xmort.load(tmp_path / "result.nc"), result.compute())


def test_plain_tools_open_it_compressed_and_described(archive, forecast):
    with xr.open_dataset(archive) as plain:
        xr.testing.assert_identical(plain, forecast)
    with netCDF4.Dataset(archive) as file:
        assert file["paths"].filters()["zlib"]
        assert file.format_version == FORMAT_VERSION
        assert json.loads(file.model)["structure"] == "multilevel"


@pytest.mark.parametrize("make", RESULTS.values(), ids=RESULTS)
def test_everything_in_the_file_is_described(make, usa, tmp_path):
    xmort.save(make(usa).assign_coords(home_country="USA"), tmp_path / "result.nc")
    labels = {"year", "training_year", "origin", "path", "component", "status", "simulation_id"}
    with xr.open_dataset(tmp_path / "result.nc") as plain:
        assert plain.attrs["Conventions"].startswith("CF-")
        assert plain["home_country"].long_name == "home country"
        for name, variable in plain.variables.items():
            assert variable.attrs["long_name"], name
            has_units = variable.dtype.kind in "fi" and name not in labels
            assert ("units" in variable.attrs) == has_units, name


def test_many_paths_are_not_compressed_but_damage_to_them_shows(usa, tmp_path):
    forecast = usa.mort.forecast(horizon=7, n_draws=333, seed=1)
    forecast.mort.save(tmp_path / "forecast.nc")
    xr.testing.assert_identical(xmort.load(tmp_path / "forecast.nc"), forecast)
    with netCDF4.Dataset(tmp_path / "forecast.nc") as file:
        assert not file["paths"].filters()["zlib"]
    zero_the_middle(tmp_path / "forecast.nc")
    with pytest.raises(xmort.ArchiveError, match="damaged"):
        xmort.load(tmp_path / "forecast.nc")


@pytest.mark.parametrize("chunks", [None, {}])
def test_an_archive_that_xarray_has_open_can_be_saved(chunks, archive, forecast, tmp_path):
    with xr.open_dataset(archive, chunks=chunks) as plain:
        xmort.save(plain, tmp_path / "copy.nc")
    xr.testing.assert_equal(xmort.load(tmp_path / "copy.nc"), forecast)


def test_a_lazy_load_is_computed_in_other_processes(archive, forecast):
    with xmort.load(archive, lazy=True) as lazy:
        point = lazy["point"].compute(scheduler="processes", num_workers=1)
    xr.testing.assert_identical(point, forecast["point"])


def run_python(script, *arguments):
    """In a process of its own, since a fault would crash it or hang it."""
    command = [sys.executable, "-c", textwrap.dedent(script), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


def test_threads_save_and_load_different_files_at_once(archive):
    script = """
        import sys, xmort
        from concurrent.futures import ThreadPoolExecutor
        result = xmort.load(sys.argv[1])

        def round_trip(number):
            path, own = f"{sys.argv[1]}.{number}.nc", result.assign(number=number)
            xmort.save(own.chunk(sex=1) if number % 3 else own, path)
            with xmort.load(path, lazy=number % 2) as loaded:
                return loaded.identical(own)

        with ThreadPoolExecutor(4) as threads:
            print(sum(threads.map(round_trip, range(24))))
    """
    done = run_python(script, archive)
    assert (done.returncode, done.stdout) == (0, "24\n"), done.stderr


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM], ids=lambda stop: stop.name)
def test_a_signal_during_the_commands_write_leaves_the_earlier_file(stop, archive, usa_files):
    script = """
        import os, pathlib, signal, sys, threading, time
        from xmort.cli import main
        stop, folder = int(sys.argv.pop(1)), pathlib.Path(sys.argv[-1]).parent

        def interrupt_once_paths_are_being_written():
            while not any(file.stat().st_size > 2e6 for file in folder.glob(".*.partial")):
                time.sleep(0.001)
            os.kill(os.getpid(), stop)

        # A suite that runs in the background inherits an ignored Ctrl-C.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        threading.Thread(target=interrupt_once_paths_are_being_written, daemon=True).start()
        main()
    """
    before = archive.read_bytes()
    options = ("--horizon", 60, "--out", archive)
    done = run_python(script, int(stop), "forecast", *usa_files, *options)
    assert done.returncode == 128 + stop, done.stderr
    assert archive.read_bytes() == before
    assert list(archive.parent.iterdir()) == [archive]


def test_after_ctrl_c_inside_the_library_the_next_save_works(archive):
    script = """
        import signal, sys, xmort.io.archive
        result, release = xmort.load(sys.argv[1]), xmort.io.archive._XARRAY_LOCK.release

        def interrupted_release():
            signal.raise_signal(signal.SIGINT)
            release()

        signal.signal(signal.SIGINT, signal.default_int_handler)
        xmort.io.archive._XARRAY_LOCK.release = interrupted_release
        try:
            xmort.save(result.isel(year=[0]), sys.argv[1])
        except KeyboardInterrupt:
            xmort.io.archive._XARRAY_LOCK.release = release
            print(xmort.load(sys.argv[1]).sizes["year"])
        xmort.save(result, sys.argv[1])
    """
    done = run_python(script, archive)
    assert (done.returncode, done.stdout) == (0, "3\n"), done.stderr


@pytest.mark.filterwarnings("ignore:.*Zarr")  # Its notices of what its format may change.
def test_the_advice_on_zarr_works(forecast, tmp_path):
    pytest.importorskip("zarr")
    forecast.to_zarr(tmp_path / "forecast.zarr")
    with pytest.raises(xmort.ArchiveError, match="open_zarr"):
        xmort.load(tmp_path / "forecast.zarr")
    price = xr.open_zarr(tmp_path / "forecast.zarr").mort.annuity(65, 2, rate=0.03)
    xr.testing.assert_allclose(price.compute(), forecast.mort.annuity(65, 2, rate=0.03))


def test_an_inherited_encoding_rounds_nothing(forecast, tmp_path):
    packed = forecast.copy(deep=True)
    packed["point"].encoding = {"dtype": "int16", "scale_factor": 0.01}
    xmort.save(packed, tmp_path / "result.nc")
    xr.testing.assert_identical(xmort.load(tmp_path / "result.nc"), forecast)


def test_a_lazy_load_can_be_saved_elsewhere(archive, forecast, tmp_path, no_compute):
    with no_compute():
        lazy = xmort.load(archive, lazy=True)
    with lazy:
        assert lazy["paths"].chunks is not None
        xmort.save(lazy, tmp_path / "copy.nc")
    xr.testing.assert_identical(xmort.load(tmp_path / "copy.nc"), forecast)


def test_saving_again_keeps_links_and_permissions(archive, tmp_path):
    archive.chmod(0o640)
    (tmp_path / "latest.nc").symlink_to(archive)
    xmort.save(xmort.load(archive).isel(year=[0]), tmp_path / "latest.nc")
    assert xmort.load(archive).sizes["year"] == 1
    assert archive.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize("failure", [RuntimeError("in a task"), KeyboardInterrupt()])
def test_a_failed_task_leaves_only_the_earlier_file(failure, archive, forecast):
    def fail_last(block, block_id=None):
        if block_id[0]:
            raise failure
        return block

    before = archive.read_bytes()
    blocks = forecast["point"].chunk(sex=1).data
    failing = forecast["point"].copy(data=blocks.map_blocks(fail_last, meta=blocks))
    with pytest.raises(type(failure)):
        xmort.save(forecast.assign(point=failing), archive)
    assert archive.read_bytes() == before
    assert list(archive.parent.iterdir()) == [archive]


def test_a_full_disk_leaves_only_the_earlier_file(archive, forecast, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(xmort.ArchiveError, match=r"forecast\.nc: No space left"):
        xmort.save(forecast.isel(year=[0]), archive)
    xr.testing.assert_identical(xmort.load(archive), forecast)
    assert list(archive.parent.iterdir()) == [archive]


def test_a_killed_write_leaves_nothing_that_looks_complete(archive, forecast):
    script = """if True:
        import os, sys, xmort
        result = xmort.load(sys.argv[1])
        blocks = result["paths"].chunk(path=5).data
        result["paths"].data = blocks.map_blocks(
            lambda block, block_id: os._exit(9) if any(block_id) else block, meta=blocks
        )
        xmort.save(result, sys.argv[1])
    """
    assert subprocess.call([sys.executable, "-c", script, archive]) == 9
    xr.testing.assert_identical(xmort.load(archive), forecast)
    (leftover,) = set(archive.parent.iterdir()) - {archive}
    assert leftover.suffix == ".partial"
    with pytest.raises(xmort.ArchiveError):
        xmort.load(leftover)


@pytest.mark.parametrize(
    ("change", "name", "message"),
    [
        (lambda result: result, "missing/result.nc", "missing does not exist"),
        (lambda result: result, ".", "not a regular file"),
        (lambda result: result, "result.zarr", "to_zarr"),
        (lambda result: result["status"], "result.nc", "this DataArray is none"),
        (lambda result: result.assign_attrs(note={"a": 1}), "result.nc", "note"),
        (lambda result: result.stack(case=["sex", "year"]), "result.nc", "MultiIndex"),
    ],
)
def test_what_cannot_be_saved_is_explained(change, name, message, forecast, tmp_path):
    with pytest.raises(xmort.ArchiveError, match=message):
        xmort.save(change(forecast), tmp_path / name)
    assert not list(tmp_path.iterdir())


def set_version(path, version):
    with netCDF4.Dataset(path, "a") as file:
        file.format_version = version


def zero_the_middle(path):
    content = path.read_bytes()
    # More than any run of unused bytes, in which zeros change nothing.
    half, size = len(content) // 2, 5000
    path.write_bytes(content[:half] + bytes(size) + content[half + size :])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (Path.unlink, "no such file"),
        (lambda path: path.write_text("year,age\n"), "not a NetCDF file"),
        (lambda path: path.write_bytes(b""), "cut short"),
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "cut short"),
        (zero_the_middle, "damaged"),
        (lambda path: xr.Dataset({"x": 1}).to_netcdf(path), "not a complete xmort archive"),
        (lambda path: set_version(path, "one"), "not a complete xmort archive"),
        (lambda path: set_version(path, FORMAT_VERSION + 1), "newer .* Upgrade xmort"),
    ],
)
def test_what_cannot_be_loaded_is_explained(spoil, message, archive):
    spoil(archive)
    with pytest.raises(xmort.ArchiveError, match=rf"forecast\.nc.*{message}"):
        xmort.load(archive)


def test_an_archive_beyond_memory_opens_only_lazily(archive):
    with netCDF4.Dataset(archive, "a") as file:
        file.createDimension("many", 2**42)
        file.createVariable("huge", "f8", ["many"], chunksizes=[2**28])
    with pytest.raises(xmort.TooLargeError, match="lazy=True"):
        xmort.load(archive)
    with xmort.load(archive, lazy=True) as lazy:
        assert lazy.sizes["many"] == 2**42


@pytest.mark.parametrize("path", [None, 3, "a\0b"])
def test_a_path_must_name_a_file(usa, path):
    with pytest.raises(xmort.ArchiveError, match="name of a file"):
        xmort.load(path)
    with pytest.raises(xmort.ArchiveError, match="name of a file"):
        usa.mort.forecast("naive", horizon=1, levels=()).mort.save(path)


def test_a_lazy_result_never_reads_a_newer_file(archive, forecast):
    with xmort.load(archive, lazy=True) as saved:
        price = saved.mort.annuity(65, 2, rate=0.03)
        other = saved.mort.annuity(70, 2, rate=0.03)
        xmort.save(forecast.isel(sex=[1, 0]), archive)
        xr.testing.assert_allclose(other.compute(), forecast.mort.annuity(70, 2, rate=0.03))
    with pytest.raises(xmort.ArchiveError, match="replaced or removed since it was loaded"):
        price.compute()


@pytest.fixture
def windows_netcdf(monkeypatch):
    """netCDF4 as on Windows, where it cannot open a path with letters outside ASCII."""

    def dataset(name, *arguments, **options):
        if not name.isascii():
            raise PermissionError(errno.EACCES, "Permission denied")
        return netCDF4.Dataset(name, *arguments, **options)

    monkeypatch.setattr("xmort.io.archive.netCDF4", SimpleNamespace(Dataset=dataset))


def test_folders_and_names_with_accents(windows_netcdf, forecast, tmp_path):
    path, here = tmp_path / "Mortalit\xe9 \u6771\u4eac" / "pr\xe9vision.nc", Path.cwd()
    path.parent.mkdir()
    xmort.save(forecast.chunk(sex=1), path)
    assert (list(path.parent.iterdir()), Path.cwd()) == ([path], here)
    assert is_archive(path)
    xr.testing.assert_identical(xmort.load(path), forecast)
    with xmort.load(path, lazy=True) as lazy:
        xr.testing.assert_identical(lazy.compute(), forecast)


def test_a_file_that_another_program_holds_is_explained(archive, forecast, monkeypatch):
    def denied(*paths):
        raise PermissionError(errno.EACCES, "Access is denied")

    monkeypatch.setattr(os, "replace", denied)
    with pytest.raises(xmort.ArchiveError, match=r"Access is denied\. If it is open"):
        xmort.save(forecast, archive)
