"""A whole that the user supplies, as ``RegionalModel(whole=...)``, matched to its regions."""

import json
from collections.abc import Hashable

import numpy as np
import xarray as xr
from scipy.special import softmax

from xmort.core.counts import pooled_counts
from xmort.core.labels import in_one_chunk, population_dims, shortlist, spans
from xmort.core.result import WEIGHT_ATTRS, Data
from xmort.core.table import Table
from xmort.errors import DataWarning, ModelError, failing_with, warn
from xmort.forecasting.series import Series
from xmort.forecasting.weights import without_dim
from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.lifetable import deaths_from_mx, life_expectancy_at
from xmort.models.base import Partition

# The most by which a weight's logarithm moves with each standard deviation of mortality.
_STEEPEST_TILT = 4.0
_BISECTIONS = 30
# Tables from different publishers differ by up to this, in years of life expectancy.
_USUAL_GAP = 0.25


def given_whole(regions: Series, partition: Partition) -> Series:
    """The recorded whole, with the years, the ages and the other labels of ``regions``."""
    record = json.loads(str(partition.observed))
    data: Data = (xr.Dataset if "data_vars" in record else xr.DataArray).from_dict(record)
    like, ages = without_dim(regions.table.deaths, partition.dim), regions.table.ages
    with failing_with("Cannot use `whole`"):
        whole = Series.parse(_with_labels_of(data, like), [partition.whole])
        if (absent := np.setdiff1d(ages, whole.table.ages)).size:
            raise ModelError(
                f"It lacks the regions' ages {spans(absent)}. Give both the same ages, with "
                "mort.close, mort.extend or mort.ungroup."
            )
    counts = whole.counts and whole.counts.edit(lambda array: pooled_counts(array, ages))
    return Series(whole.table.pooled(ages), counts)


def _with_labels_of(data: Data, like: xr.DataArray) -> Data:
    shared: list[Hashable] = [*population_dims(like), *({"sex"} & {*like.coords} - {*like.dims})]
    for dim in [dim for dim in data.dims if dim not in (*shared, "year", "age")]:
        if data.sizes[dim] > 1:
            raise ModelError(f"It has a `{dim}` dimension. Select one label.")
        data = data.squeeze(dim, drop=True)
    for dim in shared:
        wanted = np.ravel(like[dim]).tolist()
        if dim not in data.coords and len(wanted) == 1:
            data = data.assign_coords({dim: wanted[0]})
        held = np.ravel(data.coords.get(dim, [])).tolist()
        if absent := [str(label) for label in wanted if label not in held]:
            raise ModelError(f"It lacks the regions' `{dim}` {shortlist(absent)}.")
        data = (data if dim in data.dims else data.expand_dims(dim)).sel({dim: like[dim].values})
    years = like["year"].values
    if years[-1] not in data["year"].values:
        raise ModelError(
            f"It has the years {spans(data['year'].values)}, and the regions end in {years[-1]}. "
            "Select the regions' years up to one that it has."
        )
    return data.reindex(year=years).transpose(*like.dims)


def calibrated_weights(regions: Table, whole: Table, dim: str) -> xr.DataArray:
    """In each year, the most nearly equal weights that give the regions the whole's mortality.

    Equal weights would move every region off its own level, to make their mean the whole's.
    """
    warn(
        f"Life tables do not say how large a population is, so all along `{dim}` count as equally "
        "as the life expectancy of `whole` allows. For totals of some regions, or of both sexes, "
        "pass `weights`.",
        DataWarning,
    )
    excess = regions.mx().variable - whole.mx().variable
    years_lost = (excess * whole.per_age(_years_at_stake).variable).sum("age", skipna=False)
    weights = xr.apply_ufunc(
        _tilted_to_zero,
        in_one_chunk(xr.DataArray(years_lost), dim),
        input_core_dims=[[dim]],
        output_core_dims=[[dim]],
        dask="parallelized",
        output_dtypes=[float],
    )
    return weights.assign_coords(year=regions.years).assign_attrs(WEIGHT_ATTRS)


def _years_at_stake(deaths: Floats, ages: Ints, factor: Floats) -> Floats:
    """Roughly the life expectancy that is lost for each unit of an age group's death rate."""
    widths = np.append(np.diff(ages), 0)
    lived = (1 - deaths.cumsum(axis=-1) + deaths / 2) * widths
    in_open_group = deaths[..., -1] * life_expectancy_at(deaths, ages, int(ages[-1]), factor)
    ahead = lived[..., ::-1].cumsum(axis=-1)[..., ::-1] - lived / 2
    return widths * (ahead + np.nan_to_num(in_open_group)[..., None])


def _tilted_to_zero(gaps: Floats) -> Floats:
    """Weights in proportion to ``exp(tilt * gap)`` with which the mean gap is 0, as in raking."""
    known, gaps = ~np.isnan(gaps), np.nan_to_num(gaps)
    spread = np.sqrt((gaps**2).mean(axis=-1, keepdims=True))
    scores = gaps / np.where(spread > 0, spread, 1)
    tilt, step = np.zeros(spread.shape), _STEEPEST_TILT
    for _ in range(_BISECTIONS):
        weights = softmax(tilt * scores, axis=-1) * known
        step /= 2
        tilt -= step * np.sign((weights * scores).sum(axis=-1, keepdims=True))
    return np.where(known, weights, np.nan)


def warn_if_apart(mean_mx: Floats, whole_mx: Floats, ages: Ints) -> None:
    """The forecast closes any gap between the regions' mean rates (..., year, age) and these."""
    of_regions, of_whole = (
        life_expectancy_at(deaths_from_mx(mx[..., -1, :], ages), ages, int(ages[0]))
        for mx in (mean_mx, whole_mx)
    )
    if (gap := np.abs(of_regions - of_whole).max()) > _USUAL_GAP:
        warn(
            f"In the last year, the regions together differ from `whole` by {gap:.1f} years of "
            "life expectancy, and their forecasts are moved by about that to add up to it. If they "
            "are only a part of it, add the rest as a region, or leave `whole` out.",
            DataWarning,
        )
