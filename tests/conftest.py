"""Fixtures for the whole suite."""

import os
import sys
from pathlib import Path
from types import SimpleNamespace

import dask
import pytest
from hypothesis import HealthCheck, settings

import xmort

SHARED = Path(__file__).resolve().parents[2] / "shared"

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """Before the workers start, compile the main kernels once and give each worker one core."""
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    table = xmort.datasets.usa().sel(year=slice(2000, None))
    for model in ("auto", "mlfts"):
        xmort.forecast(table, model, horizon=2, n_draws=10).mort.life_expectancy()


@pytest.fixture(scope="session")
def shared():
    """The folder of real life tables and reference values beside the checkout."""
    if not SHARED.is_dir():
        reason = "needs the folder ../shared of real life tables and reference values"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return SHARED


@pytest.fixture(scope="session")
def read_hmd(shared):
    """Both sexes of one Human Mortality Database population, by its code."""
    return lambda code: xmort.read(*sorted((shared / "data/hmd").glob(f"{code}.*")))


@pytest.fixture(scope="session")
def japan(read_hmd):
    return read_hmd("JPN").sel(year=slice(1975, 2022))


@pytest.fixture(scope="session")
def usa():
    """Bundled data, for tests that stand alone."""
    return xmort.datasets.usa().sel(year=slice(1980, 2017))


@pytest.fixture
def no_compute():
    """A context in which any dask computation fails the test."""

    def refuse(*args, **kwargs):
        pytest.fail("dask computed something")

    return lambda: dask.config.set(scheduler=refuse)


@pytest.fixture
def blank_pictures(monkeypatch):
    """A page's figures are built but not turned into pixels, which takes a third of its time."""
    from matplotlib.figure import Figure

    from xmort.report import page

    blank = page.as_png(Figure((0.1, 0.1)))
    monkeypatch.setattr(page, "as_png", lambda *_: blank)


@pytest.fixture
def run_cli(monkeypatch, capsys):
    """Run ``xmort ARGS`` in this process; the result has ``status``, ``out`` and ``err``."""

    def run(*args):
        from xmort.cli import main

        monkeypatch.setattr(sys, "argv", ["xmort", *map(str, args)])
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        return SimpleNamespace(status=stop.value.code or 0, out=out, err=err)

    return run


@pytest.fixture(scope="session")
def usa_files(tmp_path_factory):
    """The bundled data from 1950, as a female and a male file in HMD's layout."""
    folder = tmp_path_factory.mktemp("usa")
    columns = xmort.datasets.usa().sel(year=slice(1950, None)).mort.close(110).mort.life_table()
    formats = {"mx": ".5f", "qx": ".5f", "ax": ".2f", "ex": ".2f"}
    names = ["mx", "qx", "ax", "lx", "dx", "Lx", "Tx", "ex"]
    files = []
    for sex in ("female", "male"):
        lines = [
            f"The United States of America, Life tables (period 1x1), {sex.title()}s",
            "",
            "".join(f"{name:>10}" for name in ["Year", "Age", *names]),
        ]
        for (year, age), *values in (
            columns.sel(sex=sex).to_dataframe(["year", "age"])[names].itertuples()
        ):
            cells = [
                format(v, formats.get(name, ".0f")) for name, v in zip(names, values, strict=True)
            ]
            lines.append(
                "".join(f"{cell:>10}" for cell in [year, "110+" if age == 110 else age, *cells])
            )
        files.append(folder / f"USA.{sex[0]}ltper_1x1.txt")
        files[-1].write_text("\n".join(lines) + "\n")
    return files
