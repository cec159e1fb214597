"""The regional model against separate fits: errors in life expectancy, and coverage."""

import warnings

import numpy as np
import xarray as xr

import xmort
from benchmarks.measuring import SHARED, show_ratio

REGIONS = SHARED / "data/regions"
# In millions, at the 2010 census.
STATE_SIZES = {"AK": 0.7, "AL": 4.8, "TX": 25.1}


def simulate(
    sizes: np.ndarray, seed: int, country: str = "USA", *, drift: float = 0, walk: float = 0
) -> tuple[xr.Dataset, xr.DataArray]:
    """Counts of regions with these numbers of people, and their true life tables.

    Their log rates differ from the country's tables' by a level and a tilt over age. ``drift`` is
    the standard deviation of their yearly trends, and ``walk`` of a yearly random step.
    """
    random = np.random.default_rng(seed)
    tables = xmort.read(*(SHARED / "data/hmd").glob(f"{country}.*")).sel(year=slice(1975, 2017))
    nation = tables.drop_vars("population", errors="ignore").mort.life_table()
    age, years = nation["age"], nation["year"] - 1995
    names = {"population": [f"R{number:04}" for number in range(len(sizes))]}

    def normal(deviation: float, *more: xr.DataArray) -> xr.DataArray:
        coords = names | {each.name: each.values for each in more}
        shape = [len(labels) for labels in coords.values()]
        return xr.DataArray(random.normal(0, deviation, shape), coords, list(coords))

    fading = np.clip((110 - age) / 60, 0, 1)
    level = normal(0.12) + normal(0.04, nation["sex"]) + normal(0.1) * (60 - age.clip(max=90)) / 60
    moved = normal(drift) * years + normal(walk, nation["year"]).cumsum("year")
    rates = np.exp(fading * (level + moved)) * nation["mx"]
    exposure = xr.DataArray(sizes / 2, names) * nation["Lx"] / nation["Lx"].sum("age")
    deaths = exposure.copy(data=random.poisson((exposure * rates).transpose(*exposure.dims)))
    counts = xr.Dataset({"deaths": deaths, "exposure": exposure}).drop_attrs()
    return counts, xmort.from_mx(rates.drop_attrs())


def compare(
    name: str,
    data: xr.Dataset | xr.DataArray,
    origins: range,
    truth: xr.DataArray | None = None,
    *,
    horizon: int = 10,
    target: float | None = None,
    **settings: object,
) -> None:
    """Print the ratio of root mean square errors in e0 and e65, and how often intervals cover."""
    models = {"regional": xmort.RegionalModel(**settings), "auto": "auto"}
    options = {"quantities": ["e0", "e65"], "n_draws": 200, "seed": 1}
    tested = xmort.backtest(data, models, origins=origins, horizon=horizon, **options)
    tested = tested[[name for name in tested if name.startswith(("e0", "e65"))]].compute()
    for age in (0, 65):
        point, lower, upper, actual = (
            tested[f"e{age}_{part}"] for part in ("point", "lower", "upper", "observed")
        )
        if truth is not None:
            actual = truth.mort.life_expectancy(age).sel(year=tested["year"].clip(max=2017))
            actual = actual.drop_vars("year").where(tested["year"] <= 2017)
        others = [dim for dim in point.dims if dim != "model"]
        error = ((point - actual) ** 2).mean(others) ** 0.5
        covered = ((lower <= actual) & (actual <= upper)).where(actual.notnull()).mean(others)
        ours, separate = error.values
        label = f"{name}, e{age}: {ours:.3f} against {separate:.3f}"
        show_ratio(label, ours / separate, at_most=None if age else target)
        shares = [f"{share:.2f}" for share in covered.transpose("model", "level").values.flat]
        print("    80% and 95% intervals cover {} {} (separate: {} {})".format(*shares))
        shared = ((point - actual).sel(model="regional").mean("population") ** 2).mean() ** 0.5
        show_ratio("    The error that all regions share, by itself", float(shared) / separate)


def coherence(counts: xr.Dataset) -> None:
    """The total of the regions against the direct forecast, each from its own seed."""
    total = xmort.aggregate(xmort.forecast(counts, "regional", horizon=40, n_draws=500, seed=1))
    direct = xmort.forecast(xmort.aggregate(counts), horizon=40, n_draws=500, seed=2)
    ours, theirs = (each.isel(year=-1).mort.life_expectancy() for each in (total, direct))
    widths = (ours["upper"] - ours["lower"]) / (theirs["upper"] - theirs["lower"])
    print(
        f"Total against direct at 40 years: e0 within {abs(ours - theirs)['point'].max():.1e}, "
        f"intervals {widths.min():.2f} to {widths.max():.2f} times as wide"
    )


def main() -> None:
    warnings.simplefilter("ignore", xmort.XmortWarning)
    australia = xmort.read_counts(REGIONS / "aus_states.csv.gz")
    coherence(australia)
    compare("Australia", australia, range(1990, 2016), target=0.92)
    compare("  from 2000", australia, range(2000, 2016), target=0.92)

    origins = range(1997, 2010, 3)
    for country in ("AUS", "FRATNP", "JPN", "USA"):
        counts, truth = simulate(np.geomspace(20e3, 100e3, 40), 1, country)
        compare(f"Districts of {country}", counts, origins, truth, target=0.6)
    compare("  observed, with noise", counts, origins, sampling_noise=True)
    large = np.geomspace(2e6, 30e6, 12)
    for name, movement in {"drifting": {"drift": 0.006}, "wandering": {"walk": 0.015}}.items():
        counts, truth = simulate(large, seed=2, **movement)
        compare(f"Large, {name}", counts, origins, truth, target=1)
    counts, truth = simulate(large, seed=3, drift=0.01)
    compare("Drifting, 20 years", counts, range(1993, 1998, 2), truth, horizon=20, target=1)

    states = xmort.read(REGIONS / "us-states")
    compare("US states", states, range(1985, 2014, 2), target=1)
    compare("  weighted", states, range(1985, 2014, 2), target=1, weights=STATE_SIZES)


if __name__ == "__main__":
    main()
