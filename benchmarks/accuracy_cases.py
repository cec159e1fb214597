"""The real populations that accuracy is measured on."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

import xmort
from benchmarks.measuring import SHARED


def codes(folder: str) -> list[str]:
    """The Human Mortality Database's codes of the populations in ``hmd`` or ``counts``."""
    return sorted({file.name.partition(".")[0] for file in (SHARED / "data" / folder).iterdir()})


@cache
def populations() -> dict[str, xr.DataArray]:
    """The life tables of both sexes of each population, by its code."""
    with quietly():
        return {c: xmort.read(*sorted((SHARED / "data/hmd").glob(f"{c}.*"))) for c in codes("hmd")}


@cache
def counts() -> dict[str, xr.Dataset]:
    """Deaths and exposures of both sexes from 1950, by the population's code."""
    found = {}
    for code in codes("counts"):
        with quietly():
            files = sorted((SHARED / "data/counts").glob(f"{code}.*"))
            data = xmort.read_counts(*files, years=(1950, None))
        found[code] = data.sel(sex=["female", "male"])
    return found


@cache
def world() -> xr.DataArray:
    """The UN's abridged tables of women: estimates to 2017, and its projections to 2097."""
    with quietly():
        return xmort.read(SHARED / "data/publishers/mxF.txt")


def geometric_mean(values: Any) -> Any:
    return np.exp(np.log(values).mean())


@contextmanager
def quietly() -> Iterator[None]:
    with warnings.catch_warnings(action="ignore", category=xmort.XmortWarning):
        yield
