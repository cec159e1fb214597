"""The paper's study on Japan, against what its authors' scripts give."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

MODELS = ["ufts", "mfts", "mlfts", "clr"]
PRESETS = [name + suffix for name in MODELS for suffix in ("", "-evr")]
STUDY = {"origins": range(2006, 2022), "horizon": 16}
pytestmark = pytest.mark.filterwarnings("ignore::xmort.ForecastWarning")


@pytest.fixture(scope="module")
def backtest(japan):
    return japan.mort.backtest(PRESETS, levels=(), **STUDY).compute()


def of_preset(reference, preset):
    model, _, rule = preset.partition("-")
    return reference.sel(model=model, components=rule or "6", drop=True)


@pytest.mark.parametrize("preset", PRESETS)
def test_forecasts(shared, backtest, preset):
    expected = of_preset(xr.load_dataarray(shared / "reference/japan_forecasts.nc"), preset)
    found = backtest.sel(model=preset)
    valid = (expected >= 0).all("age")
    assert abs(found.point - expected).where(valid, 0).max(skipna=False) < 1e-8
    assert (found.n_repaired == (~valid).sum("horizon")).all()


@pytest.mark.parametrize("metric", ["kld", "jsd"])
def test_errors(shared, backtest, metric):
    table = pd.read_csv(shared / "reference/japan_errors.csv", index_col=list(range(5)))
    expected = table["value"].to_xarray().sel(metric=f"{metric}_x100")
    found = backtest.mort.evaluate()[metric] * 100
    for preset in PRESETS:
        np.testing.assert_allclose(found.sel(model=preset), of_preset(expected, preset), rtol=1e-3)


def test_bootstrap_intervals(japan):
    bt = japan.mort.backtest(MODELS, uncertainty="bootstrap", seed=1, **STUDY)
    found = bt.mort.evaluate().mean("horizon").transpose("model", "level", "sex").compute()
    scores = [
        [[0.0050, 0.0036], [0.0072, 0.0055]],
        [[0.0048, 0.0035], [0.0068, 0.0052]],
        [[0.0046, 0.0033], [0.0063, 0.0043]],
        [[0.0051, 0.0034], [0.0072, 0.0043]],
    ]
    coverage = [
        [[0.77, 0.76], [0.87, 0.87]],
        [[0.81, 0.81], [0.89, 0.90]],
        [[0.76, 0.84], [0.88, 0.93]],
        [[0.80, 0.92], [0.89, 0.97]],
    ]
    np.testing.assert_allclose(found.interval_score, scores, rtol=0.1)
    np.testing.assert_allclose(found.coverage, coverage, atol=0.04)


@pytest.mark.study
def test_mlfts_on_every_population(shared, read_hmd):
    baseline = pd.read_csv(shared / "reference/mlfts_baseline.csv")
    for (code, first, last), rows in baseline.groupby(["population", "first_year", "last_year"]):
        table = read_hmd(code).sel(year=slice(first, last))
        bt = table.mort.backtest("mlfts", origins=range(last - 16, last), horizon=16, levels=())
        found = bt.mort.evaluate().kld.mean("horizon").sel(model="mlfts", sex=rows.sex.tolist())
        # The reference is unrepaired, which moves it by under 0.4%.
        np.testing.assert_allclose(found * 100, rows.kld_x100, rtol=4e-3, err_msg=code)
