"""Someone else's projection, scored and drawn beside a saved forecast."""

import pytest
from matplotlib.image import imread

import xmort


@pytest.fixture(scope="module")
def files(usa, tmp_path_factory):
    folder, table = tmp_path_factory.mktemp("compare"), usa.mort.close(100)
    past = table.sel(year=slice(2012))
    official = past.mort.forecast("lee-carter", horizon=10, levels=())["point"]
    xmort.save(past.mort.forecast(horizon=10, n_draws=20, seed=1), folder / "ours.nc")
    xmort.export(table.sel(year=slice(2010, None)), folder / "data.csv")
    xmort.export(official, folder / "official.csv")
    xmort.export(official.mort.life_table()["ex"], folder / "ex.csv")
    return folder


@pytest.mark.parametrize("name", ["official.csv", "ex.csv"])
def test_a_projection_is_scored_and_drawn_beside_a_forecast(run_cli, usa, files, name):
    picture = files / f"{name}.png"
    arguments = [files / "ours.nc", files / "data.csv", "--beside", files / name]
    done = run_cli("compare", *arguments, "--plot", picture)
    assert done.status == 0, done.err
    e0 = [
        table.sel(sex="male", year=2017).mort.life_expectancy().item()
        for table in (xmort.read(files / "official.csv"), xmort.read(files / "data.csv"))
    ]
    row = done.out.split("\n\n")[0].splitlines()[-1].split()
    assert row[:2] + row[-2:] == ["male", "2017", f"{e0[0]:.2f}", f"{e0[0] - e0[1]:.2f}"]
    assert imread(picture).std() > 0


def test_a_projection_may_stand_first(run_cli, files):
    scored = run_cli("compare", files / "official.csv", files / "data.csv", "--ages", "55:89")
    assert "Errors over ages 55-89" in scored.out
    compared = run_cli("compare", files / "official.csv", files / "ours.nc", "--rate", "2%")
    assert "old: model projection, from 2012" in compared.out
    price = xmort.read(files / "official.csv").mort.annuity(65, 10, rate=0.02, year=2013)
    assert f"{price.sel(sex='male').item():.3f}" in compared.out.splitlines()[-2]
