"""The period life tables of the US Social Security Administration."""

from importlib import resources

import pandas as pd
import xarray as xr

from xmort.untyped.convert.rates import convert_qx

_SOURCE = (
    "US Social Security Administration, Office of the Chief Actuary: historical period life "
    "tables of the 2020 Trustees Report (public domain)"
)


def usa() -> xr.DataArray:
    """The life tables of women and men in the United States, 1900 to 2017.

    They are rebuilt from the probabilities of dying that the US Social Security Administration
    published with its 2020 Trustees Report, which are in the public domain.

    Returns
    -------
    xarray.DataArray
        Shares of deaths with dimensions ``(sex, year, age)``. Ages run from 0 to 119, with an
        open group at 120.
    """
    with resources.files(__package__).joinpath("usa_qx.csv.gz").open("rb") as packed:
        frame = pd.read_csv(packed, compression="gzip", comment="#", index_col=["sex", "year"])
    sexes, years = frame.index.unique("sex").tolist(), frame.index.unique("year").tolist()
    qx = xr.DataArray(
        frame.to_numpy().reshape(len(sexes), len(years), -1),
        coords={"sex": sexes, "year": years, "age": frame.columns.astype(int).tolist()},
    )
    return convert_qx(qx).assign_attrs(source=_SOURCE)
