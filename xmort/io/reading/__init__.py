"""Reading life tables from files."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmort.errors import ReadError
from xmort.lifetable.rates import from_qx


def read(*sources: Any, years: Any = None, **options: Any) -> xr.DataArray:
    """Read period life tables of the Human Mortality Database."""
    found: dict[str, dict[str, xr.DataArray]] = {}
    for path in map(Path, sources):
        match = re.match(r"(\w+)\.([fmb])ltper", path.name)
        if not match or not path.is_file():
            raise ReadError(f"{path} is not an HMD period life table.")
        frame = pd.read_csv(path, sep=r"\s+", skiprows=2, na_values=".", dtype={"Age": str})
        if not frame["Age"].iloc[-1].endswith("+"):
            raise ReadError(f"{path} is truncated.")
        frame["Age"] = frame["Age"].str.extract(r"(\d+)")[0].astype(np.int64)
        qx = frame.rename(columns=str.lower).set_index(["year", "age"])["qx"].to_xarray()
        sex = {"f": "female", "m": "male", "b": "total"}[match[2]]
        found.setdefault(match[1], {})[sex] = qx.expand_dims(sex=[sex])
    tables = [
        xr.concat([sexes[sex] for sex in sorted(sexes)], "sex").expand_dims(population=[name])
        for name, sexes in sorted(found.items())
    ]
    table = from_qx(xr.concat(tables, "population", join="outer"))
    table = table.sel(year=slice(*years)) if years else table
    return table.squeeze("population", drop=True) if len(found) == 1 else table
