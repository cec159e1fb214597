"""Small simulated regions, and forecasts of them that several tests read."""

import numpy as np
import pytest
import xarray as xr

import xmort


@pytest.fixture(scope="session")
def simulate():
    """Counts and true life tables of regions with these sizes, log ratios and yearly trends."""
    nation = xmort.datasets.usa().sel(year=slice(1988, 2017)).mort.close(90).mort.life_table()
    nation = nation.drop_vars("open_factor")
    structure = nation["Lx"] / nation["Lx"].sum("age") / 2

    def make(sizes, levels=0.0, trends=0.0, seed=0):
        names = {"population": [f"r{number:02}" for number in range(len(sizes))]}
        sizes, levels, trends = (
            xr.DataArray(np.broadcast_to(values, len(sizes)), names)
            for values in (sizes, levels, trends)
        )
        fading = np.clip((110 - nation["age"]) / 60, 0, 1)
        rates = np.exp((levels + trends * (nation["year"] - 2000)) * fading) * nation["mx"]
        exposure = sizes * structure
        means = (exposure * rates).transpose(*exposure.dims)
        deaths = exposure.copy(data=np.random.default_rng(seed).poisson(means).astype(float))
        counts = xr.Dataset({"deaths": deaths, "exposure": exposure}).drop_attrs()
        return counts, xmort.from_mx(rates.drop_attrs())

    return make


@pytest.fixture(scope="session")
def counts(simulate):
    counts = simulate([6e6, 2e6, 1e6, 3e5], [-0.1, 0.1, 0, 0.3])[0].sel(year=slice(2000, None))
    # An older region, so that the weights differ by age.
    older = xr.where(counts["population"] == "r01", 0.5 + counts["age"] // 30, 1)
    return counts * older


@pytest.fixture(scope="session")
def options():
    return {"horizon": 4, "n_draws": 30, "seed": 3}


@pytest.fixture(scope="session")
def regional(counts, options):
    return xmort.forecast(counts, "regional", **options)


@pytest.fixture(scope="session")
def mean_rates():
    """The weighted mean of life tables' rates, by xarray alone."""

    def mean(table, weights, dim="population"):
        return (table.mort.life_table()["mx"] * weights).sum(dim, skipna=False) / weights.sum(dim)

    return mean
