"""``fit``: a model's fitted rates, residuals and parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xmort.core.labels import in_one_chunk, relabelled
from xmort.core.recipe import Kind, Recipe
from xmort.core.result import Data
from xmort.core.table import Table
from xmort.forecasting.diagnostics import (
    gap_notes,
    last_year_status,
    shock_notes,
    status_notes,
    warn_of,
)
from xmort.forecasting.engine import RECORD_ATTRS, one_blas_thread
from xmort.forecasting.regions import gather_for_fit
from xmort.forecasting.request import naming
from xmort.forecasting.series import (
    Block,
    Populations,
    Series,
    Windows,
    check_dims,
)
from xmort.kernels.arrays import Floats, Ints
from xmort.metadata import described
from xmort.models.base import Model, Part, PartsLayout, PartType, Training, observed_mx
from xmort.models.descriptions import ModelLike, model_label, resolve_model
from xmort.models.fitting import fit_model, years_used

_OF_EVERY_MODEL = {
    "fitted_mx": PartType(("year", "age"), {"quantity": "mx", "long_name": "fitted death rate"}),
    "residuals": PartType(
        ("year", "age"), {"quantity": "residuals", "long_name": "log of observed / fitted rate"}
    ),
    "year_weight": PartType(("year",)),
    "n_filled": PartType((), empty=0),
    "n_zeros": PartType((), empty=0),
    "status": PartType((), RECORD_ATTRS["status"], empty=0),
}


def fit(
    table: Data,
    model: ModelLike = "mlfts",
    *,
    year_weights: Mapping[int, float] | None = None,
    outliers: str | None = None,
) -> xr.Dataset:
    """Fit any model, and return its fitted rates, residuals and parameters.

    Parameters
    ----------
    table
        Life-table deaths, or a Dataset of ``deaths`` and ``exposure``. If it is chunked, the
        result is lazy.
    model
        The name of a preset, or a model object.
    year_weights, outliers
        As for :func:`forecast`.

    Returns
    -------
    xarray.Dataset
        ``fitted_mx`` and ``residuals`` by year and age, NaN where the model gives none;
        ``year_weight``, ``n_filled``, ``n_zeros`` and ``status``; and the variables that the
        model's class describes. Unless it says otherwise, a residual is the log of the observed
        over the fitted rate, and NaN where nobody died.

    Examples
    --------
    >>> dx = xmort.datasets.usa().sel(year=slice(1990, 2017))
    >>> xmort.fit(dx, "lee-carter")["fitted_mx"].dims
    ('sex', 'year', 'age')
    """
    resolved = resolve_model(model)
    series = Series.parse(table, [resolved])
    populations, observed = series.populations, series.table.deaths
    resolved = populations.adapted(resolved)
    windows = Windows.of(series.table, year_weights, outliers)
    of_model = resolved.layout(windows.years, windows.ages)
    check_dims(series.table, {*of_model.parts, *of_model.coords} - {"year", "age"})
    axes = {"year": ("year", windows.years), "age": ("age", windows.ages)}
    layout = PartsLayout(_OF_EVERY_MODEL | dict(of_model.parts), axes | dict(of_model.coords))
    job = _Job(resolved, populations, windows, layout)

    joint = populations.joint_dims(resolved)
    core = [*joint, "year", "age"]
    arrays = xr.apply_ufunc(
        job.fit_block,
        gather_for_fit(series, resolved, windows),
        populations.cells().variable,
        *(in_one_chunk(array, *core).variable for array in series.arrays),
        input_core_dims=[[], joint] + [core] * len(series.arrays),
        output_core_dims=[[*joint, *part.dims] for part in layout.parts.values()],
        exclude_dims={"age"},
        dask="parallelized",
        output_dtypes=[np.asarray(part.empty).dtype for part in layout.parts.values()],
        dask_gufunc_kwargs={"output_sizes": job.sizes},
        keep_attrs="drop",
    )
    variables = {}
    for (name, part), array in zip(layout.parts.items(), arrays, strict=True):
        variables[name] = array.transpose(*populations.sizes, ...) if joint else array
        variables[name].attrs = dict(part.attrs)
    parts = xr.Dataset(variables, _labels(series.table, layout))
    if resolved.smooths:
        smoothed = Table.of_mx(parts["fitted_mx"])
        parts["smoothed"] = replace(smoothed, source=series.table.source).to_xarray()
    settings = {"model": model_label(model), **windows.settings()}
    parts.attrs = Recipe.of_fit(Kind.FIT, resolved.to_dict(), settings, observed).to_attrs(Kind.FIT)
    series.warn_of_future_years(windows.years[-1])
    if not series.table.lazy:
        warn_of(
            gap_notes(observed) + shock_notes(parts["year_weight"], windows.weighted_years),
            status_notes(parts["status"], origin=int(windows.years[-1])),
        )
    return described(parts)


def _labels(table: Table, layout: PartsLayout) -> xr.Coordinates:
    """Those of the table at the ages that were fitted, and the model's own."""
    labels: dict[str, object] = {name: c for name, c in layout.coords.items() if name != "year"}
    labels["age_width"] = table.age_width[np.searchsorted(table.ages, layout.coords["age"][1])]
    return relabelled(table.deaths.coords, labels)


@dataclass(frozen=True)
class _Job:
    model: Model
    populations: Populations
    windows: Windows
    layout: PartsLayout

    @property
    def sizes(self) -> dict[str, int]:
        return {dim: len(labels) for dim, labels in self.layout.coords.values()}

    def fit_block(
        self, gathered: np.ndarray, cells: Ints, *inputs: Floats
    ) -> tuple[np.ndarray, ...]:
        """``gathered`` holds the data to read in place of ``inputs``, if there are any."""
        block = np.asarray(gathered).item() or Block.of(
            self.populations, self.windows, cells, inputs
        )
        block.check_origins(self.windows.years[-1:])
        results = {
            name: np.full((cells.size, *(self.sizes[dim] for dim in part.dims)), part.empty)
            for name, part in self.layout.parts.items()
        }
        for group, rows in self.populations.groups(self.model, cells):
            with one_blas_thread(), naming(model_label(self.model), self.populations.name(*group)):
                training = block.training(self.model, group, int(self.windows.years[-1]))
                for name, part in _parts_of(self.model, training, self.layout).items():
                    self._place(part, self.layout.parts[name].dims, rows, results[name])
        return tuple(a.reshape((*cells.shape, *a.shape[1:])) for a in results.values())

    def _place(self, part: Part, dims: tuple[str, ...], rows: list[int], into: np.ndarray) -> None:
        """Write ``part`` at its labels, leaving out those that the layout lacks."""
        values, places = np.asarray(part.values), []
        for axis, dim in enumerate(dims, start=1):
            labels = self.layout.coords[dim][1]
            part_labels = part.labels.get(dim, self.windows.ages if dim == "age" else labels)
            source, place = np.nonzero(np.equal.outer(part_labels, labels))
            values = values.take(source, axis=axis)
            places.append(place)
        into[np.ix_(np.array(rows), *places)] = values


def _parts_of(model: Model, training: Training, layout: PartsLayout) -> dict[str, Part]:
    fitted = fit_model(model, training)
    rates, findings = fitted.fitted_mx(), fitted.findings(range(0))
    general = {
        "fitted_mx": rates,
        "n_zeros": findings.n_zeros,
        "status": findings.status | last_year_status(training),
        **years_used(fitted.baseline(training)),
    }
    parts = {name: Part(np.asarray(values)) for name, values in general.items()}
    parts |= fitted.parts(layout)
    if "residuals" not in parts:
        with np.errstate(divide="ignore", invalid="ignore"):
            residuals = np.log(observed_mx(training) / np.asarray(rates))
        parts["residuals"] = Part(np.where(np.isfinite(residuals), residuals, np.nan))
    return parts
