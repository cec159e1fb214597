"""Life tables whose mortality is known, and strategies that draw them."""

import numpy as np
import pandas as pd
import xarray as xr
from hypothesis import strategies as st

SEXES = ["female", "male"]


def deaths_of(qx):
    """Deaths from the ``qx`` of the closed ages, with an open group after them."""
    alive = np.concatenate([np.ones((*qx.shape[:-1], 1)), np.cumprod(1 - qx, axis=-1)], axis=-1)
    return np.concatenate([alive[..., :-1] * qx, alive[..., -1:]], axis=-1)


def table_of(qx):
    """A life table from labelled ``qx`` at single closed ages."""
    ages = np.arange(qx["age"][0], qx["age"][-1] + 2)
    qx = qx.transpose(..., "age")
    labels = {dim: qx[dim].values for dim in qx.dims[:-1]}
    return xr.DataArray(deaths_of(qx.values), labels | {"age": ages})


def improving_qx(first_age=50, open_age=110, years=range(2000, 2075), level=0.0, noise=0.0, seed=0):
    """Logistic mortality that falls by 1.5% a year, by sex, year and closed age."""
    sex = xr.DataArray([0.0, 0.4], {"sex": SEXES})
    year = xr.DataArray(list(years), {"year": list(years)})
    age = xr.DataArray(np.arange(first_age, open_age), {"age": np.arange(first_age, open_age)})
    logit = level + sex - 0.015 * (year - 2000) + 0.1 * (age - 104)
    logit = logit + noise * np.random.default_rng(seed).standard_normal(logit.shape)
    return 1 / (1 + np.exp(-logit))


def uneven_qx():
    """Draws `improving_qx` with any level, noise and closing age."""
    return st.builds(
        improving_qx,
        open_age=st.sampled_from([100, 101, 110, 119]),
        level=st.floats(-1.5, 1.5),
        noise=st.floats(0, 1),
        seed=st.integers(0, 1000),
    )


def hmd_columns(path):
    """A Human Mortality Database file's own columns, by year and age."""
    frame = pd.read_csv(path, sep=r"\s+", skiprows=2, na_values=".", dtype={"Age": str})
    frame["Age"] = frame["Age"].str.extract(r"(\d+)")[0].astype(int)
    return frame.set_index(["Year", "Age"]).to_xarray().rename(Year="year", Age="age")
