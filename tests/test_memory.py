"""One memory limit for every calculation, wherever the system states it."""

import pytest

import xmort
from xmort.memory import memory_limit

MIB = 2**20
pytestmark = pytest.mark.filterwarnings("ignore::xmort.XmortWarning")


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    """Put this process in made-up control groups, with these contents in their files."""

    def join(membership, files):
        for name, content in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")
        monkeypatch.setattr("xmort.memory._MEMBERSHIP", tmp_path / "membership")
        monkeypatch.setattr("xmort.memory._CGROUPS", tmp_path)

    return join


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": 4 * MIB}),
        ("0::/as/the/host/names/it", {"memory.max": 4 * MIB}),
        ("0::/job/step", {"job/memory.max": 4 * MIB, "job/step/memory.max": "max"}),
        ("0::/job/step", {"job/memory.max": 8 * MIB, "job/step/memory.max": 4 * MIB}),
        ("0::/job", {"job/memory.max": 4 * MIB, "another/memory.max": MIB}),
        ("5:cpu:/\n4:memory:/job/step\n0::/", {"memory/job/memory.limit_in_bytes": 4 * MIB}),
    ],
)
def test_the_tightest_of_the_nested_groups_binds(membership, files, cgroups):
    cgroups(membership, files)
    assert memory_limit() == 3 * MIB


@pytest.fixture
def forecast(usa, cgroups):
    """Some 5 MiB, in a job that may use 3."""
    forecast = usa.mort.forecast(horizon=30, n_draws=100, seed=1)
    cgroups("0::/job/step", {"job/memory.max": 4 * MIB})
    return forecast


def test_load_heeds_the_limit(forecast, tmp_path):
    forecast.mort.save(tmp_path / "forecast.nc")
    with pytest.raises(xmort.TooLargeError, match=r"forecast\.nc.*lazy=True"):
        xmort.load(tmp_path / "forecast.nc")
    with xmort.load(tmp_path / "forecast.nc", lazy=True) as lazy:
        assert lazy["point"].equals(forecast["point"])


def test_project_heeds_the_limit_and_its_advice_works(forecast, usa):
    base = usa.sel(year=2017)
    for improvements, to_year in ((forecast, 2050), (0.01, 2500)):
        with pytest.raises(xmort.TooLargeError, match="to_year"):
            base.mort.project(improvements, to_year=to_year)
        assert base.mort.project(improvements, to_year=2020).sizes["year"] == 4
    assert base.mort.project(forecast.chunk(path=10), to_year=2050).sizes["path"] == 100
