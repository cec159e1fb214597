from dataclasses import dataclass

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmort
from xmort import ModelError, OptionError, one_year_risk

MEMBERS = pd.DataFrame({"age": [70, 75, 82], "sex": ["F", "M", "F"], "amount": [1e4, 2e4, 5e3]})
FEW = {"rate": 0.03, "n_draws": 4, "levels": 75, "seed": 1}


@pytest.fixture(scope="module")
def dx(usa):
    return usa.sel(year=slice(1995, None)).mort.close(100)


@pytest.fixture(scope="module")
def risk(dx):
    return one_year_risk(dx, MEMBERS, rate=0.03, n_draws=100, levels=[90, 95], seed=1)


@dataclass(frozen=True)
class LastYear(xmort.Model):
    """Mortality stays as in the last year that it may use. A path has half as much again."""

    simulates = finds_outliers = True

    def fit(self, training):
        return Held(training)


@dataclass
class Held(xmort.Fitted):
    training: xmort.Training

    def predict(self, steps):
        return self.training.deaths[:, -1:].repeat(steps, axis=1)

    def simulate(self, steps, n_draws, streams):
        raised = self.training.deaths_from_mx(1.5 * self.training.mx[:, -1:])
        return [raised.repeat(n_draws, axis=1)] * steps


def value_of(data, **terms):
    return xmort.value_portfolio(data, MEMBERS, rate=0.03, levels=(), **terms)[
        "best_estimate"
    ].item()


def test_each_value_is_that_of_a_forecast_made_a_year_later(dx):
    risk = one_year_risk(dx, MEMBERS, outliers="keep", **FEW)
    drawn = xmort.forecast(dx, horizon=1, n_draws=4, seed=1, outliers="keep")["paths"]
    year = drawn.isel(path=3, drop=True).drop_vars(["origin", "horizon"])
    longer = xr.concat([dx, year], "year", coords="different", compat="equals")
    later = xmort.forecast(longer, horizon=30, levels=(), outliers="keep")
    assert risk["path_value"][3] == pytest.approx(value_of(later, year=2018), rel=1e-10)


def test_one_years_risk_is_a_part_of_the_whole(risk, dx):
    forecast = xmort.forecast(dx, horizon=30, n_draws=200, seed=1)
    whole = xmort.value_portfolio(forecast, MEMBERS, rate=0.03, levels=[90, 95])
    assert risk["point"] == pytest.approx(whole["point"].item())
    assert risk["best_estimate"] == pytest.approx(risk["point"].item(), rel=0.01)
    share = risk["value_at_risk"] / whole["value_at_risk"]
    assert ((share > 0.2) & (share < 0.9)).all()
    error = risk["value_at_risk_error"] / risk["value_at_risk"]
    assert ((error > 0.02) & (error < 0.4)).all()
    percentile = risk["path_value"].quantile(0.95).item()
    assert risk["value_at_risk"].sel(level=95) == pytest.approx(
        percentile - risk["best_estimate"].item()
    )


@pytest.mark.filterwarnings("ignore::xmort.XmortWarning")
def test_a_simulated_year_is_no_shock_but_an_observed_one_stays_so(dx):
    pandemic = xr.concat(
        [dx[:, :-1], xmort.adjust(dx[:, -1:], qx_factor=1.3)],
        "year",
        coords="different",
        compat="equals",
    )
    today = xmort.forecast(pandemic, LastYear(), horizon=1, n_draws=2)
    assert (today["year_weight"].sel(training_year=2017) == 0).all()
    risk = one_year_risk(pandemic, MEMBERS, model=LastYear(), **FEW)
    assert risk["point"] == pytest.approx(value_of(dx.sel(year=2016), basis="period"), rel=1e-3)
    raised = value_of(today["paths"].isel(path=0), basis="period")
    np.testing.assert_allclose(risk["path_value"], raised, rtol=1e-3)


def test_a_seed_gives_the_same_values_on_any_scheduler(dx, monkeypatch):
    first = one_year_risk(dx, MEMBERS, **FEW | {"seed": None})
    monkeypatch.setattr("xmort.actuarial.one_year_risk._MOST_CURVES", 1)
    with dask.config.set(scheduler="synchronous"):
        again = one_year_risk(dx.chunk(sex=1), MEMBERS, **FEW | {"seed": first.attrs["seed"]})
    xr.testing.assert_identical(first, again)


def test_counts_get_the_chance_of_their_deaths(dx):
    def spread(size):
        counts = xmort.datasets.simulate_counts(dx, size)
        risk = one_year_risk(counts, MEMBERS, model="cbd", outliers="keep", **FEW | {"n_draws": 12})
        assert risk["best_estimate"] == pytest.approx(risk["point"].item(), rel=0.03)
        return risk["path_value"].std()

    assert spread(5e4) > 1.3 * spread(5e7)


def test_a_base_table_moves_with_the_population(dx):
    base, forecast = dx.sel(year=2012), xmort.forecast(dx, horizon=35, levels=())
    terms = FEW | {"qx_factor": 0.8, "date": "2019-06-30"}
    risk = one_year_risk(dx, MEMBERS, base=base, **terms)
    basis = base.mort.adjust(qx_factor=0.8).mort.project(forecast)
    assert risk["point"] == pytest.approx(value_of(basis, date="2019-06-30"))
    plain = one_year_risk(dx, MEMBERS, **terms)
    basis = forecast.mort.adjust(qx_factor=0.8)
    assert plain["point"] == pytest.approx(value_of(basis, date="2019-06-30"))
    assert xr.corr(risk["path_value"], plain["path_value"]) > 0.99


def test_what_cannot_be_refitted_is_refused(dx):
    with pytest.raises(ModelError, match="observed years were changed"):
        one_year_risk(xmort.forecast(dx, levels=()).mort.adjust(qx_factor=0.9), MEMBERS, **FEW)
    with pytest.raises(OptionError, match="yearly data"):
        one_year_risk(dx.isel(year=slice(None, None, 2)), MEMBERS, **FEW)
    with pytest.raises(OptionError, match="`qx_stress` has no part"):
        one_year_risk(dx, MEMBERS, qx_stress=0.8, **FEW)
    with pytest.raises(ModelError, match="no paths"):
        one_year_risk(dx, MEMBERS, model=type("Sure", (LastYear,), {"simulates": False})(), **FEW)


def test_a_forecast_gives_its_model_and_its_later_steps(dx):
    model = xmort.TrendModel(long_run_rate=0.02)
    forecast = xmort.forecast(dx, model, horizon=30, levels=())
    plain = one_year_risk(dx, MEMBERS, model=model, **FEW)
    xr.testing.assert_allclose(one_year_risk(forecast, MEMBERS, **FEW), plain)
    aligned = forecast.mort.align({2035: 23}, age=65)
    risk = one_year_risk(aligned, MEMBERS, **FEW)
    assert risk["point"] == pytest.approx(value_of(aligned))
    assert xr.corr(risk["path_value"], plain["path_value"]) > 0.99


def test_the_figures_add_up(risk):
    total = risk["point"] + risk["drift"] + risk["value_at_risk"]
    np.testing.assert_allclose(total, risk["percentile"])
    assert risk["removed_drift"] == 0


@pytest.mark.filterwarnings("ignore::xmort.XmortWarning")
def test_after_a_pandemic_a_year_that_goes_as_forecast_changes_nothing(dx, monkeypatch):
    def no_errors(surface, long_run, shocks, step, n_draws, streams):
        while True:
            yield np.ones((2, n_draws, len(surface.ages)))

    monkeypatch.setattr("xmort.models.trend.model.hazard_factors", no_errors)
    factor = xr.where(dx["year"] >= 2015, 1.15, 1)
    pandemic = xmort.from_mx(dx.mort.life_table()["mx"] * factor)
    risk = one_year_risk(pandemic, MEMBERS, **FEW)
    np.testing.assert_allclose(risk["path_value"], risk["point"], rtol=1e-5)
    assert risk["removed_drift"] < -0.003 * risk["point"]


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::xmort.XmortWarning")
@pytest.mark.parametrize("country", ["USA", "GBR_NP", "ITA", "JPN", "NLD", "SWE"])
def test_the_draws_are_centred_on_data_that_end_in_2022(shared, country):
    files = [shared / f"data/counts/{country}.{n}_1x1.txt.gz" for n in ("Deaths", "Exposures")]
    counts = xmort.read_counts(*files, years=(1970, 2022)).sel(sex=["female", "male"])
    members = pd.DataFrame({"age": [*range(55, 90, 5)] * 2, "sex": [*"F" * 7, *"M" * 7]})
    model = xmort.TrendModel(future_shock_rate=0)
    risk = one_year_risk(counts, members.assign(amount=1), model=model, rate=0.03, seed=1)
    assert abs(risk["drift"]) < 0.0015 * risk["point"]


@dataclass(frozen=True)
class LightYear(LastYear):
    """A path has half the mortality, as a year with missing deaths would."""

    def fit(self, training):
        return Halved(training)


class Halved(Held):
    def simulate(self, steps, n_draws, streams):
        halved = self.training.deaths_from_mx(0.5 * self.training.mx[:, -1:])
        return [halved.repeat(n_draws, axis=1)] * steps


def test_a_simulated_year_is_never_called_incomplete(dx, recwarn):
    one_year_risk(dx, MEMBERS, model=LightYear(), **FEW)
    assert not [warning for warning in recwarn if "incomplete" in str(warning.message)]
