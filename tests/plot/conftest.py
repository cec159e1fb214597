import matplotlib
import pytest
from matplotlib import pyplot

import xmort

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _render_and_close():
    """Some faults, such as bad mathematics in a label, show only when a figure is drawn."""
    yield
    try:
        for number in pyplot.get_fignums():
            pyplot.figure(number).draw_without_rendering()
    finally:
        pyplot.close("all")


@pytest.fixture(scope="package")
def table(usa):
    return usa.sel(year=slice(2000, None)).mort.close(110)


@pytest.fixture(scope="package")
def forecast(table):
    return xmort.forecast(table, "mlfts", horizon=12, n_draws=100, seed=1)


@pytest.fixture(scope="package")
def fit(table):
    return xmort.fit(table, "mlfts")


@pytest.fixture(scope="package")
def backtest(table):
    models = ["ufts", "naive"]
    return xmort.backtest(table, models, horizon=4, n_draws=50, quantities="e65", seed=1).compute()
