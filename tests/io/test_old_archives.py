"""Archives of each format must always open and mean the same. Never regenerate these files.

They were made from the bundled US tables (Social Security Administration), with simulated counts
in format 2.
"""

from pathlib import Path

import numpy as np
import pytest

import xmort
from xmort.core.recipe import digest

FOLDER = Path(__file__).parent / "format-1"


@pytest.mark.parametrize("kind", ["forecast", "backtest"])
def test_an_archive_says_what_it_is_and_holds_its_input(kind, usa):
    result = xmort.load(FOLDER / f"{kind}.nc")
    assert (result.xmort_kind, result.format_version, result.seed) == (kind, 1, 1)
    assert result.input_digest == digest(result["training"])
    young = {"sex": "female", "age": slice(0, 100)}
    np.testing.assert_allclose(result["training"].sel(young), usa.sel(young)[-10:], rtol=1e-12)


def test_the_forecast_keeps_its_values():
    forecast = xmort.load(FOLDER / "forecast.nc")
    cell = forecast.sel(sex="female", year=2019, age=85, level=95, path=3)
    found = [cell[name].item() for name in ("point", "lower", "upper", "paths")]
    assert found == pytest.approx([0.035885557, 0.035213215, 0.035813012, 0.035839136], abs=1e-9)
    e65 = forecast.mort.life_expectancy(age=65).sel(sex="female", year=2019)
    assert e65["point"].item() == pytest.approx(20.429, abs=1e-3)


def test_the_backtest_keeps_its_scores():
    errors = xmort.load(FOLDER / "backtest.nc").mort.evaluate().sel(sex="female", horizon=1)
    assert errors["model"].values.tolist() == ["ufts", "naive"]
    np.testing.assert_allclose(errors["kld"], [4.756848e-4, 2.157206e-4], rtol=1e-6)
    np.testing.assert_allclose(errors["coverage"].sel(level=80), [135 / 222, 186 / 222])
    np.testing.assert_allclose(errors["e65_bias"], [-0.20457188, -0.06029681], rtol=1e-6)


@pytest.mark.filterwarnings("error")
def test_format_2_keeps_the_counts_and_the_open_groups_own_rate():
    forecast = xmort.load(FOLDER.with_name("format-2") / "forecast.nc")
    oldest = forecast.sel(age=85)
    np.testing.assert_allclose(
        forecast["training"].mort.life_expectancy(85), oldest["exposure"] / oldest["deaths"]
    )
    e65 = forecast.mort.life_expectancy(age=65).sel(sex="female", year=2019)
    assert e65["lower"].item() < e65["point"].item() == pytest.approx(20.617, abs=1e-3)
