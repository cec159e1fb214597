"""Deaths by cause. Causes divide the deaths and not the people, so they share one exposure."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any

import numpy as np
import xarray as xr

from xmort.core.counts import Counts
from xmort.core.edits import refusing
from xmort.core.labels import ALL_CAUSES, cause_names, in_one_chunk, shortlist
from xmort.core.recipe import Kind, kind_of
from xmort.errors import DataWarning, OptionError, TableError, warn
from xmort.kernels.arrays import Floats, Ints
from xmort.validation import listed

UNLISTED = "Unlisted causes"
# A smaller sum of causes can equal another cause by chance.
_FEWEST_TELLING_DEATHS = 100
_SAME_SHARE = 1e-5
# Rounded causes may exceed their total by this share.
_ROUNDING = 0.01


def without_cause(counts: xr.Dataset, cause: Hashable | Sequence[Hashable]) -> xr.Dataset:
    """The counts of all other causes together, as if nobody died of ``cause``.

    Each age's death rate falls by that cause's share of its deaths. This assumes that those who are
    spared are no frailer than others, so it tends to overstate the gain in life expectancy.

    Parameters
    ----------
    counts
        Deaths and exposures with a ``cause`` dimension. The causes must not overlap, unless one of
        them is labelled as the total.
    cause
        One of its labels, or a list.

    Returns
    -------
    xarray.Dataset
        ``deaths`` and ``exposure``, without that dimension.

    References
    ----------
    Preston, Heuveline and Guillot (2001), Demography, chapter 4.

    Examples
    --------
    >>> counts = xmort.datasets.simulate_counts(xmort.datasets.usa().sel(year=2017, sex="male"))
    >>> shares = xr.DataArray([0.25, 0.75], {"cause": ["Neoplasms", "Other"]})
    >>> by_cause = counts.assign(deaths=counts["deaths"] * shares)
    >>> round(float(by_cause.mort.without_cause("Neoplasms").mort.life_expectancy()))
    79
    """
    causes = Causes.of(Counts.parse(counts)) if kind_of(counts) is Kind.COUNTS else None
    if causes is None:
        raise OptionError("`without_cause` needs deaths and exposures with a `cause` dimension.")
    removed = causes.positions(listed(cause))
    if len(removed) == len(causes.labels) or causes.total in removed:
        raise OptionError(f"Without {cause!r} nobody would die. Name only some of the causes.")
    whole = causes.together()
    others = whole.deaths - causes.counts.deaths.isel({causes.dim: removed}).sum(causes.dim)
    # Sums of fractions can fall below zero by rounding.
    others = whole.deaths.copy(data=others.clip(0).transpose(*whole.deaths.dims).data)
    spared = replace(whole, deaths=others).to_xarray()
    return spared.assign_attrs(counts.attrs, without_cause="; ".join(map(str, listed(cause))))


@dataclass(frozen=True, eq=False)
class Causes:
    """Counts whose deaths are divided along ``dim``."""

    counts: Counts
    dim: str

    @classmethod
    def of(cls, counts: Counts) -> Causes | None:
        """None if the deaths are not by cause."""
        dims = [str(name) for name in cause_names(counts.deaths) if name in counts.deaths.dims]
        if len(dims) > 1:
            raise TableError(f"The causes lie along several dimensions, {dims}. Keep one of them.")
        return cls(counts, dims[0]) if dims else None

    @property
    def labels(self) -> list[Any]:
        return self.counts.deaths[self.dim].values.tolist()

    @property
    def total(self) -> int | None:
        """The position of a label such as "All causes"."""
        is_total = [re.fullmatch(ALL_CAUSES, str(label)) for label in self.labels]
        return next((position for position, match in enumerate(is_total) if match), None)

    def positions(self, causes: list[Any]) -> list[int]:
        for cause in causes:
            if cause not in self.labels:
                names = list(map(str, self.labels))
                similar = [name for name in names if str(cause).lower() in name.lower()]
                similar = similar or get_close_matches(str(cause), names) or names
                raise OptionError(f"There is no cause {cause!r}. There is {shortlist(similar)}.")
        return sorted({self.labels.index(cause) for cause in causes})

    def together(self) -> Counts:
        """The deaths of all causes: those labelled as the total, or else the sum."""
        deaths, exposure = xr.apply_ufunc(
            _all_causes,
            in_one_chunk(self.counts.deaths, self.dim, "age"),
            in_one_chunk(self.counts.exposure, self.dim, "age"),
            input_core_dims=[[self.dim, "age"]] * 2,
            output_core_dims=[["age"]] * 2,
            kwargs={"labels": self.labels, "total": self.total, "dim": self.dim},
            dask="parallelized",
            output_dtypes=[float, float],
            keep_attrs=True,
        )
        exposure.attrs = self.counts.exposure.attrs
        return replace(self.counts, deaths=deaths, exposure=exposure)

    def grouped(self, groups: Mapping[Any, Ints | slice]) -> Counts:
        """With the deaths of each group of causes added up."""
        deaths = self.counts.deaths
        sums = [deaths.isel({self.dim: g}).sum(self.dim, skipna=False) for g in groups.values()]
        by_group = xr.concat(sums, self.dim, coords="minimal", compat="override", join="exact")
        by_group = by_group.assign_coords({self.dim: list(groups)}).assign_attrs(deaths.attrs)
        return Counts.of(by_group.transpose(*deaths.dims), self.together().exposure)

    def shares(self, ages: Ints) -> xr.DataArray:
        """Each cause's share of the deaths at ``ages``. They add up to 1.

        A total gives way to the causes that are not listed. An age with no deaths, whose rate in a
        life table is smoothed, takes the shares of all ages.
        """
        deaths = self.counts.deaths.drop_vars("age_width", errors="ignore").astype(float)
        if (total := self.total) is not None:
            is_total = xr.Variable(self.dim, np.arange(len(self.labels)) == total)
            listed_deaths = deaths.where(~is_total, 0).sum(self.dim, skipna=False)
            deaths = deaths.where(~is_total, deaths - listed_deaths)
            overlap = (deaths < -_ROUNDING * listed_deaths - 1).variable
            message = f"The causes add up to more than {self.labels[total]!r}, so some overlap."
            advice = "Select causes that do not contain one another."
            deaths = deaths.copy(
                data=refusing(deaths.variable, overlap, f"{message} {advice}").data
            )
            names = [UNLISTED if i == total else name for i, name in enumerate(self.labels)]
            deaths = deaths.assign_coords({self.dim: names})
        all_ages = deaths.sum("age")
        deaths = deaths.where(deaths.sum(self.dim, skipna=False) > 0, all_ages)
        shares = deaths / deaths.sum(self.dim, skipna=False)
        return shares.reindex(age=ages, method="ffill")


def _all_causes(
    deaths: Floats, exposure: Floats, *, labels: list[Any], total: int | None, dim: Hashable
) -> tuple[Floats, Floats]:
    """From (..., cause, age)."""
    shared = np.fmax.reduce(exposure, axis=-2).astype(float)
    if (exposure < shared[..., None, :] * (1 - 1e-6)).any():
        raise TableError(
            f"Causes of death share one exposure, but the exposures differ along `{dim}`. If its "
            "labels are separate groups of people, give the dimension another name."
        )
    if (deaths < 0).any():
        raise TableError("`deaths` is negative for some cause.")
    if total is not None:
        return deaths[..., total, :].astype(float), shared
    summed = deaths.sum(axis=-2, dtype=float)
    missing = np.isnan(deaths) & ~np.isnan(deaths).all(axis=-2, keepdims=True)
    if missing.any():
        names = np.array(labels)[missing.any(axis=-1).reshape(-1, len(labels)).any(axis=0)]
        warn(
            f"The deaths of all causes are missing where those of {shortlist(map(str, names))} "
            "are. If nobody died of them there, fill those in with .fillna(0).",
            DataWarning,
        )
    if len(labels) > 2 and np.nansum(summed) > _FEWEST_TELLING_DEATHS:
        cells = np.moveaxis(deaths, -2, 0)[:, summed > 0] / summed[summed > 0]
        is_half = (abs(cells - 0.5) < _SAME_SHARE).all(axis=1)
        # Causes that are all fixed shares were made up, and one may be a half by design.
        if is_half.any() and (np.ptp(cells, axis=1) > _SAME_SHARE).any():
            label = labels[is_half.argmax()]
            raise TableError(
                f"{label!r} is, by its numbers, the total of the other causes, and would be "
                f"counted twice. Leave it out with .drop_sel({dim}={label!r})."
            )
    return summed, shared
