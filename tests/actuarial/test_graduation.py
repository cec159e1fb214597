"""Graduation against R's package WH, its own identities, and simulation."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import xmort
from xmort.kernels.whittaker import Penalty

AGES = np.arange(60, 100)


def makeham(ages=AGES):
    return xr.DataArray(0.004 + 1e-5 * 1.112**ages, {"age": ages})


def simulated(rates, n_deaths=3000, seed=0, **sizes):
    exposure = np.exp(-rates.cumsum("age")).expand_dims(sizes)
    exposure = exposure * n_deaths / (exposure * rates).sum("age")
    deaths = np.random.default_rng(seed).poisson(exposure * rates)
    return xr.Dataset({"deaths": exposure.copy(data=deaths), "exposure": exposure})


def reference(shared, name, *dims):
    return pd.read_csv(shared / "reference" / name).set_index(list(dims)).to_xarray()


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("1d_fixed", {"smoothing": 1e4}),
        ("1d_order3", {"smoothing": 1e5, "order": 3}),
        ("1d_reml", {}),
        ("2d_fixed", {"smoothing": {"duration": 1, "age": 1000}, "along": ["age", "duration"]}),
        ("2d_reml", {"along": ["age", "duration"]}),
    ],
)
def test_it_gives_the_rates_of_r(shared, case, options):
    grid, fit = case.split("_")
    data = reference(shared, f"wh_{grid}.csv", *options.get("along", ["age"]))
    summary = reference(shared, "wh_summary.csv", "case").sel(case=case)
    result = xmort.graduate(data[["deaths", "exposure"]], **options)
    assert abs(np.log(result.mx) - data[f"{fit}_log_rate"]).max() < (
        1e-3 if fit == "reml" else 1e-6
    )
    assert abs(result.log_mx_error - data[f"{fit}_se"]).max() < 1e-4
    assert result.degrees_of_freedom == pytest.approx(summary.sum_edf.item(), rel=1e-3)
    lambdas = [summary.lambda1, summary.lambda2][: int(grid[0])]
    np.testing.assert_allclose(np.ravel(result.smoothing), lambdas, rtol=0.01)


def test_it_extends_as_r_does(shared):
    counts = reference(shared, "wh_1d.csv", "age")[["deaths", "exposure"]]
    wanted = reference(shared, "wh_1d_extended.csv", "age")
    result = xmort.graduate(counts.reindex(age=range(40, 95)), smoothing=1e4, to_age=110)
    np.testing.assert_allclose(np.log(result.mx), wanted.log_rate, atol=1e-6)
    np.testing.assert_allclose(result.log_mx_error, wanted.se, atol=1e-6)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(4, 18), st.integers(1, 3)), min_size=1, max_size=2))
def test_the_banded_solver_is_the_dense_one(axes):
    shape, orders = zip(*axes, strict=True)
    rng = np.random.default_rng(0)
    weights, values = rng.uniform(0.1, 2, (2, *shape))
    smoothing, dense = rng.uniform(1, 100, len(shape)), np.diag(weights.ravel())
    for axis, order in enumerate(orders):
        differences = np.diff(np.eye(weights.size).reshape(*shape, -1), order, axis)
        differences = differences.reshape(-1, weights.size)
        dense += smoothing[axis] * differences.T @ differences
    penalty, inverse = Penalty(shape, orders), np.linalg.inv(dense)
    smooth = penalty.smooth(values, weights, smoothing)
    np.testing.assert_allclose(smooth.ravel(), inverse @ (weights * values).ravel())
    variances = penalty.variances(penalty.factor(weights, smoothing))
    np.testing.assert_allclose(variances.ravel(), np.diag(inverse))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([15, 300, 1e7]), st.sampled_from([None, 1, 1e7]))
def test_fitted_deaths_have_the_observed_total_and_mean_age(seed, n_deaths, smoothing):
    counts = simulated(makeham(), n_deaths, seed)
    fitted = xmort.graduate(counts, smoothing=smoothing).mx * counts.exposure
    for weight in (1, counts.age):
        assert (fitted * weight).sum() == pytest.approx(float((counts.deaths * weight).sum()))


def test_further_dimensions_are_graduated_apart_and_lazily():
    counts = simulated(makeham(), sex=["female", "male"], year=range(2000, 2006))
    options = {"along": ["age", "year"], "to_age": 104}
    lazy = xmort.graduate(counts.chunk(sex=1, age=7), **options)
    assert all(variable.chunks for variable in lazy.values())
    alone = xmort.graduate(counts.sel(sex="male").transpose(), **options)
    xr.testing.assert_allclose(lazy.sel(sex="male").compute(), alone, check_dim_order=False)


def test_the_life_table_has_the_rates_and_is_priced_and_saved(tmp_path):
    result = xmort.graduate(simulated(makeham()), to_age=110)
    rates = result.point.mort.life_table().mx
    np.testing.assert_allclose(rates[:-1], result.mx[:-1])
    result.mort.save(tmp_path / "table.nc")
    price = xmort.load(tmp_path / "table.nc").mort.annuity(65, rate=0.03).point
    truth = xmort.from_mx(makeham(np.arange(60, 111))).mort.annuity(65, rate=0.03)
    assert price == pytest.approx(float(truth), rel=0.02)


def test_an_open_group_is_no_single_age_and_keeps_its_rate():
    whole = simulated(makeham(np.arange(60, 111)), 1e6)
    counts = whole.sel(age=slice(85)).assign_coords(age_width=("age", [1] * 25 + [np.inf]))
    cut = xmort.graduate(counts)
    pooled = xmort.graduate(counts.where(counts.age < 85, whole.sel(age=slice(85, None)).sum()))
    np.testing.assert_allclose(pooled.mx, cut.mx, rtol=0.02)
    older = whole.sel(age=slice(85, None)).sum()
    expectancy = pooled.point.mort.life_expectancy(85)
    assert expectancy == pytest.approx(float(older.exposure / older.deaths))


def in_groups(counts, starts):
    first = np.array(starts)[np.searchsorted(starts, counts.age, "right") - 1]
    grouped = counts.groupby(xr.DataArray(first, dims="age", name="first")).sum()
    widths = np.append(np.diff(starts), np.inf)
    return grouped.rename(first="age").assign_coords(age_width=("age", widths))


@pytest.fixture(scope="module")
def stationary():
    """A table, and four years of the very counts that it expects."""
    table = xmort.datasets.usa().sel(year=2015, sex="male", drop=True)
    columns = table.mort.life_table().sel(age=slice(60, None)).drop_attrs().reset_coords(drop=True)
    counts = xr.Dataset({"deaths": columns.dx, "exposure": columns.Lx})
    return table, (1e5 * counts / counts.deaths.sum()).expand_dims(year=range(2000, 2004))


@pytest.mark.parametrize("along", ["age", "year"])
@pytest.mark.parametrize("step", [1, 5])
def test_the_open_group_keeps_its_rate_on_any_grid(stationary, along, step):
    table, counts = stationary
    result = xmort.graduate(in_groups(counts, range(60, 86, step)), along, smoothing=1)
    expectancy = float(table.mort.life_expectancy(85))
    np.testing.assert_allclose(result.point.mort.life_expectancy(85), expectancy, rtol=1e-4)


@pytest.mark.parametrize("along", ["age", "year"])
@pytest.mark.parametrize("is_pooled", [True, False])
@pytest.mark.parametrize("closes", [85, 120])
def test_a_ratio_compares_like_ages_with_like(stationary, along, is_pooled, closes):
    table, counts = stationary
    counts = in_groups(counts, range(60, 86)) if is_pooled else counts.sel(age=slice(85))
    options = {"smoothing": 1, "standard": table.mort.close(closes)}
    if (along, is_pooled, closes) == ("year", False, 85):
        with pytest.raises(xmort.XmortError, match="no single age 85"):
            xmort.graduate(counts, along, **options)
    else:
        np.testing.assert_allclose(xmort.graduate(counts, along, **options).ratio, 1, atol=1e-4)


def test_a_study_of_age_groups_keeps_to_its_own_basis(stationary):
    table, counts = stationary
    study = xmort.experience(in_groups(counts, range(60, 86)).sum("year"), table)
    np.testing.assert_allclose(xmort.graduate(study, smoothing=1).ratio, 1, atol=0.01)
    with pytest.raises(xmort.XmortError, match="age groups"):
        xmort.graduate(study, standard=table)


@pytest.mark.parametrize("along", [["age"], ["age", "year"]])
def test_an_earlier_smoothing_is_taken_by_its_labels(along):
    counts = simulated(makeham(AGES[:12]), sex=["female", "male"], year=range(2000, 2004))
    first = xmort.graduate(counts, along)
    again = xmort.graduate(counts.isel(sex=[1, 0]), along[::-1], smoothing=first.smoothing)
    assert abs(again.mx / first.mx - 1).max() < 1e-4
    with pytest.raises(xmort.XmortError, match="smoothing"):
        xmort.graduate(counts, "year", smoothing=first.smoothing)


def test_missing_deaths_are_reported():
    counts = simulated(makeham())
    with pytest.warns(xmort.DataWarning, match="2 counts of deaths are missing"):
        xmort.graduate(counts.assign(deaths=counts.deaths.where(counts.age > 61)))


def test_counts_in_proportion_to_the_standard_give_that_ratio():
    standard = xmort.datasets.usa().sel(year=[2010])
    rates = standard.mort.life_table().mx.sel(age=AGES).squeeze(drop=True).drop_attrs()
    exposure = xr.full_like(rates, 1000).isel(sex=[1, 0])
    counts = xr.Dataset({"deaths": 0.8 * rates * exposure, "exposure": exposure})
    result = xmort.graduate(counts, standard=standard)
    np.testing.assert_allclose(result.ratio, 0.8, rtol=1e-6)
    assert abs(result.mx / rates - 0.8).max() < 1e-6
    adjusted = standard.mort.adjust(qx_factor=result.ratio)
    xr.testing.assert_allclose(adjusted, standard.mort.adjust(qx_factor=0.8))


def test_an_experience_gives_a_ratio_by_age():
    basis = xmort.datasets.usa().sel(year=2015)
    rng = np.random.default_rng(0)
    ages = rng.integers(65, 95, 30_000)
    ratio = np.exp((ages - 95) / 60)
    died = rng.random(len(ages)) < ratio * basis.mort.life_table().qx.sel(sex="male")[ages].values
    dates = {"entry_date": "2015-01-01", "exit_date": np.where(died, "2015-07-01", "2015-12-31")}
    born = [f"{2015 - age}-01-01" for age in ages]
    records = pd.DataFrame({"date_of_birth": born, "sex": "M", "died": died, **dates})
    result = xmort.graduate(xmort.experience(records, basis))
    men = result.ratio.sel(sex="male", age=[71, 82, 93])
    np.testing.assert_allclose(men, np.exp((men.age - 95) / 60), rtol=0.12)
    assert basis.mort.adjust(qx_factor=result.ratio).notnull().all()


@pytest.mark.parametrize(
    ("change", "options", "fact"),
    [
        (lambda c: c.assign(deaths=0 * c.deaths), {}, "no deaths at all"),
        (lambda c: c.assign(deaths=c.deaths * (c.sex == "male")), {}, "no deaths.*female"),
        (lambda c: c.assign(deaths=c.deaths * (c.age == 99)), {}, "Too few ages|no deaths"),
        (lambda c: c.assign(deaths=c.deaths - 50), {}, "negative"),
        (lambda c: c.isel(age=[0, 1]), {}, "Too few ages"),
        (lambda c: c.drop_sel(age=62), {}, "evenly spaced"),
        (lambda c: c.deaths, {}, "`deaths` and `exposure`"),
        (lambda c: c, {"along": "year"}, "along"),
        (lambda c: c, {"smoothing": [1, 2]}, "smoothing"),
        (lambda c: c, {"smoothing": 0}, "smoothing"),
        (lambda c: c, {"to_age": 90}, "to_age"),
        (lambda c: c, {"standard": xmort.from_mx(makeham(AGES + 5))}, "no age 60-64"),
    ],
)
def test_what_cannot_be_graduated_is_refused(change, options, fact):
    with pytest.raises(xmort.XmortError, match=fact):
        xmort.graduate(change(simulated(makeham(), sex=["female", "male"])), **options)


def test_deaths_without_exposure_are_reported():
    counts = simulated(makeham())
    with pytest.warns(
        xmort.DataWarning, match=f"{counts.deaths[3].item()} deaths have no exposure"
    ):
        xmort.graduate(counts.assign(exposure=counts.exposure.where(counts.age != 63, 0)))


@pytest.mark.parametrize("name", ["mx", "ratio"])
def test_the_picture_shows_the_observed_and_graduated_rates_and_the_band(name):
    standard = xmort.from_mx(makeham(np.arange(60, 111))) if name == "ratio" else None
    result = xmort.graduate(simulated(makeham()), standard=standard)
    ax = Figure().subplots()
    np.testing.assert_allclose(result.mort.plot(ax=ax).get_ydata(), result[name])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), result[f"crude_{name}"])
    top = (result[name] * np.exp(1.96 * result.log_mx_error)).max()
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(
        float(top), rel=1e-4
    )


@pytest.mark.study
@pytest.mark.parametrize("n_deaths", [300, 3000, 30_000])
def test_the_bands_cover(n_deaths):
    result = xmort.graduate(simulated(makeham(), n_deaths, run=range(800)))
    coverage = float((abs(np.log(result.mx / makeham())) < 1.96 * result.log_mx_error).mean())
    print(f"Coverage at {n_deaths} deaths: {coverage:.1%}")
    assert coverage >= 0.9


@pytest.mark.study
def test_a_smooth_ratio_prices_better_than_age_bands():
    standard = xmort.datasets.usa().sel(year=2015, sex="male", drop=True)
    rates = standard.mort.life_table().mx.sel(age=AGES).drop_attrs().reset_coords(drop=True)
    ratio = 0.6 + 0.4 * (rates.age - 60) / 40
    counts = simulated(rates * ratio, run=range(200))
    bands = counts.assign(expected=counts.exposure * rates).coarsen(age=5, coord_func="min").sum()
    # The credibility rule of `experience`: each band is blended with the ratio of all ages.
    credibility = np.sqrt(bands.deaths / 1082).clip(max=1)
    overall = bands.deaths.sum("age") / bands.expected.sum("age")
    banded = credibility * bands.deaths / bands.expected + (1 - credibility) * overall

    def price(factor):
        return standard.mort.adjust(qx_factor=factor).mort.annuity([65, 75, 85], rate=0.03)

    smooth, stepped = (
        float(np.sqrt(((price(factor) / price(ratio) - 1) ** 2).mean()))
        for factor in (xmort.graduate(counts, standard=standard).ratio, banded)
    )
    print(f"Annuity error: {smooth:.2%} smooth, {stepped:.2%} in bands")
    assert smooth < 0.7 * stepped


def test_the_ratios_of_a_study_are_saved_drawn_and_exported(stationary, tmp_path):
    table, counts = stationary
    ratios = xmort.graduate(xmort.experience(counts.sel(age=slice(90)), table), smoothing=100)
    ratios.mort.save(tmp_path / "ratios.nc")
    loaded = xmort.load(tmp_path / "ratios.nc")
    xr.testing.assert_identical(loaded, ratios)
    assert loaded.mort.plot(ax=Figure().subplots()).get_label() == "Graduated"
    loaded.mort.export(tmp_path / "ratios.csv")
    exported = pd.read_csv(tmp_path / "ratios.csv")["ratio"].dropna()
    np.testing.assert_allclose(exported, ratios.ratio)


def test_a_saved_graduation_is_not_read_as_rates(tmp_path):
    result, path = xmort.graduate(simulated(makeham()), to_age=110), tmp_path / "table.nc"
    result.mort.save(path)
    with pytest.raises(xmort.XmortError, match=r"xmort\.load"):
        xmort.read(path)
