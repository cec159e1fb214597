"""The standard models beside the output of StMoMo and demography, and on every real population."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmort
from xmort.models.base import Status
from xmort.models.functional import SMOOTHED_PRESETS
from xmort.models.poisson.model import POISSON_PRESETS
from xmort.models.smoothing import smooth_rates

FORMS = {"lc": "lee-carter", "lc_0_100": "lee-carter", "rh": "renshaw-haberman"}
CASES = [
    (model, population, sex)
    for model in ("lc", "lc_0_100", "apc", "cbd", "m7", "plat", "rh")
    for population, sex in (("JPN", "female"), ("JPN", "male"), ("GBR_NP", "male"))
    if (model, sex) != ("rh", "female")
]
YEARS = slice(1975, 2019)


def read(deaths):
    counts = xmort.read_counts(deaths, str(deaths).replace("Deaths", "Exposures"))
    return counts.sel(sex=["female", "male"])


@pytest.fixture(scope="module")
def data(shared):
    return {
        "JPN": read(shared / "data/hmd-other/JPN.Deaths_1x1.txt").sel(year=YEARS),
        "GBR_NP": read(shared / "data/counts/GBR_NP.Deaths_1x1.txt.gz").sel(year=YEARS),
    }


@pytest.fixture(scope="module")
def gap(shared):
    """The absolute difference of log rates from R's, at every one of R's years and ages."""
    table = pd.read_csv(shared / "reference/standard_rates.csv.gz", index_col=[0, 1, 2, 5, 3, 4])
    rates = table["rate"].sort_index()

    def gap(ours, *key):
        theirs = rates.loc[key].to_xarray()
        return abs(np.log(ours.sel(year=theirs.year, age=theirs.age) / theirs)).fillna(np.inf)

    return gap


@pytest.fixture(scope="module")
def summary(shared):
    return pd.read_csv(shared / "reference/standard_summary.csv", index_col=[0, 1, 2])


def forecast_rates(counts, model):
    return counts.mort.forecast(model, horizon=20, levels=()).point.mort.life_table().mx


@pytest.mark.parametrize("case", CASES, ids="-".join)
def test_a_form_has_the_fit_and_the_forecast_of_stmomo(case, data, gap, summary):
    name, population, sex = case
    counts, theirs = data[population].sel(sex=sex), summary.loc[case]
    model = xmort.PoissonModel(FORMS.get(name, name), [int(a) for a in theirs.ages.split("-")])
    fit = counts.mort.fit(model)
    assert gap(fit.fitted_mx, *case, "fitted").max() < 1e-6
    assert (fit.n_parameters, fit.n_cells, fit.status) == (theirs.npar, theirs.nobs, 0)
    ours = [fit.deviance, fit.log_likelihood, fit.bic]
    np.testing.assert_allclose(ours, [theirs.deviance, theirs.loglik, theirs.bic], rtol=1e-9)
    tolerance = 5e-3 if (name, population) == ("m7", "JPN") else 1e-4
    assert gap(forecast_rates(counts, model), *case, "forecast").max() < tolerance
    actual = forecast_rates(counts, replace(model, jump_off="observed"))
    assert gap(actual, *case, "forecast_actual").max() < tolerance


@pytest.mark.parametrize("name", ["lc", "apc", "m7", "plat", "rh"])
def test_the_parameters_have_stmomos_constraints(name, data, shared):
    table = pd.read_csv(shared / "reference/standard_parameters.csv.gz")
    theirs = table.query("model == @name and population == 'GBR_NP'").groupby("parameter")["value"]
    fit = data["GBR_NP"].sel(sex="male").mort.fit(xmort.PoissonModel(FORMS.get(name, name)))
    ours = {"ax": fit.get("age_effect"), "gc": fit.get("cohort_effect")}
    for i in fit.component.values:
        ours |= {f"bx{i}": fit.age_loading.sel(component=i)}
        ours |= {f"kt{i}": fit.period_index.sel(component=i)}
    for parameter, values in ours.items():
        if values is not None:
            np.testing.assert_allclose(values, theirs.get_group(parameter), atol=1e-4)


def test_cohorts_can_follow_an_ar2(data, gap):
    model = xmort.PoissonModel("m7", cohort_process="ar2")
    rates = forecast_rates(data["GBR_NP"].sel(sex="male"), model)
    assert gap(rates, "m7", "GBR_NP", "male", "forecast_ar2").max() < 1e-4


def test_renshaw_haberman_is_flagged_where_it_diverges_and_a_constraint_mends_it(data, summary):
    women, model = data["JPN"].sel(sex="female"), xmort.PoissonModel("renshaw-haberman")
    with pytest.warns(xmort.ForecastWarning, match="did not converge"):
        assert women.mort.forecast(model, horizon=1, levels=()).status & Status.NOT_CONVERGED
    fit = women.mort.fit(replace(model, cohort_constraints=2))
    theirs = summary.loc["rh_approx", "JPN", "female"]
    assert (fit.status, fit.n_parameters) == (0, theirs.npar)
    assert theirs.deviance - 1 < fit.deviance <= theirs.deviance


def test_li_lee_has_rs_fit_and_forecast(data, gap):
    model = xmort.PoissonModel("li-lee")
    fit, rates = data["JPN"].mort.fit(model), forecast_rates(data["JPN"], model)
    for sex in ("female", "male"):
        assert gap(fit.fitted_mx.sel(sex=sex), "lilee", "JPN", sex, "fitted").max() < 1e-6
        assert gap(rates.sel(sex=sex), "lilee", "JPN", sex, "forecast").max() < 1e-4


def test_smooth_rates_are_near_demographys(data, gap):
    men = data["JPN"].sel(sex="male", age=slice(0, 101))
    rates = men.deaths / men.exposure
    smooth = rates.copy(data=smooth_rates(rates.values, men.exposure.values, men.age.values))
    raw, ours = (gap(mx, "smooth", "JPN", "male", "smoothed").mean() for mx in (rates, smooth))
    assert ours < raw / 2


@pytest.mark.parametrize(
    ("name", "theirs"), [("hyndman-ullah", "fdm"), ("product-ratio", "coherentfdm")]
)
def test_a_smoothed_model_at_rs_settings_is_near_demographys(name, theirs, data, gap):
    rates = forecast_rates(
        data["JPN"], replace(SMOOTHED_PRESETS[name], half_life=None, outliers="keep")
    )
    for sex in ("female", "male"):
        assert gap(rates.sel(sex=sex), theirs, "JPN", sex, "forecast").mean() < 0.06


@pytest.mark.filterwarnings("ignore::xmort.DataWarning")
def test_the_preset_of_renshaw_haberman_converges_on_every_population(shared):
    files = sorted((shared / "data/counts").glob("*.Deaths*"))
    assert len(files) == 16
    for file in files:
        assert not read(file).isel(year=slice(-40, None)).mort.fit("renshaw-haberman").status.any()


@pytest.fixture(scope="module")
def sparse(shared):
    """Iceland, and the Northern Territory in five-year age groups."""
    files = ["counts/ISL.Deaths_1x1.txt.gz", "regions/aus-abridged/NT.Deaths_5x1.txt"]
    return [read(shared / "data" / file).sel(year=slice(1960, None)) for file in files]


@pytest.mark.filterwarnings("ignore::xmort.XmortWarning")
@pytest.mark.parametrize("name", [*POISSON_PRESETS, *SMOOTHED_PRESETS])
def test_a_preset_gives_plausible_tables_for_the_smallest_populations(name, sparse):
    for counts in sparse:
        fc = counts.mort.forecast(name, horizon=50, levels=())
        assert (fc.point > 0).all()
        assert not (fc.status & Status.NOT_CONVERGED).any()
        start = xmort.life_expectancy(fc.training).isel(training_year=slice(-3, None))
        gain = xmort.life_expectancy(fc.point).isel(year=-1) - start.mean("training_year")
        xr.testing.assert_equal(gain, gain.clip(0, 18))
        rates = np.log(fc.point.mort.life_table().mx).isel(year=-1).sel(age=slice(55, 100))
        assert rates.diff("age").min() > -0.5


@pytest.mark.filterwarnings("ignore::xmort.DataWarning")
def test_the_search_gets_along_a_flat_ridge(sparse):
    """The gap between Iceland's sexes has two age patterns that fit almost equally well."""
    assert not sparse[0].mort.fit(replace(POISSON_PRESETS["li-lee"], smooth=False)).status.any()
