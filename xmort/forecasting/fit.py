"""``fit``: the labelled parts of a functional model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xmort.errors import ModelError
from xmort.forecasting.diagnostics import gap_notes, shock_notes, warn_of
from xmort.forecasting.engine.blas import one_blas_thread
from xmort.forecasting.engine.populations import Populations
from xmort.forecasting.engine.task import naming, years_used
from xmort.forecasting.engine.windows import Windows
from xmort.forecasting.series import as_series, warn_of_future_years
from xmort.forecasting.transform import curve_attrs
from xmort.kernels.arrays import Floats, Ints
from xmort.models.descriptions import ModelLike, model_label, resolve_model
from xmort.models.fitting import trim, usable_window
from xmort.models.functional import FunctionalModel
from xmort.models.functional.fitted import FittedFunctional
from xmort.models.transforms import resolve_transform
from xmort.schema.chunks import in_one_chunk
from xmort.schema.results import result_attrs

_NO_FORM = np.array("", dtype="U40")
# Each part's dimensions, and its value where a component or a year is unused.
_PARTS: dict[str, tuple[tuple[str, ...], Any]] = {
    "mean_curve": (("point",), np.nan),
    "components": (("component", "point"), np.nan),
    "scores": (("component", "year"), np.nan),
    "residuals": (("year", "point"), np.nan),
    "variance_explained": (("component",), np.nan),
    "score_form": (("component",), _NO_FORM),
    "n_components": ((), 0),
    "common_share": ((), np.nan),
    "year_weight": (("year",), np.nan),
    "n_filled": ((), 0),
    "n_zeros": ((), 0),
}


def fit(
    table: xr.DataArray,
    model: ModelLike = "mlfts",
    *,
    year_weights: Mapping[int, float] | None = None,
    outliers: str | None = None,
) -> xr.Dataset:
    """Fit a functional model and return its parts, on the transformed scale.

    The curves equal ``mean_curve + (scores * components).sum("component") + residuals``.

    Parameters
    ----------
    table
        Life-table deaths. If it is chunked, the result is lazy.
    model
        A :class:`FunctionalModel`, or the name of one.
    year_weights, outliers
        As for :func:`forecast`.

    Returns
    -------
    xarray.Dataset
        ``mean_curve``, ``components``, ``scores``, ``residuals``, ``variance_explained`` (of its
        own decomposition), ``score_form`` and ``n_components``; unused components are NaN. In a
        multilevel model the coordinate ``scope`` tells ``"common"`` components from a member's
        ``"own"``, and ``common_share`` is the common ones' share of the variance of the scores.
    """
    resolved = resolve_model(model)
    if not isinstance(resolved, FunctionalModel):
        raise ModelError(
            f"{model_label(model)!r} has no principal components to show. `fit` takes a "
            'FunctionalModel or the name of one, such as "mlfts".'
        )
    series = as_series(table, [resolved])
    job = _Job(resolved, Populations.of(series), Windows.of(series, year_weights, outliers))
    joint = job.populations.joint_dims([resolved])
    core = [*joint, "year", "age"]
    arrays = xr.apply_ufunc(
        job.fit_block,
        in_one_chunk(series, *core),
        job.populations.cells(),
        input_core_dims=[core, joint],
        output_core_dims=[[*joint, *dims] for dims, _ in _PARTS.values()],
        dask="parallelized",
        output_dtypes=[np.asarray(empty).dtype for _, empty in _PARTS.values()],
        dask_gufunc_kwargs={"output_sizes": {d: job.sizes[d] for d in ("component", "point")}},
        keep_attrs="drop",
    )
    parts = xr.Dataset(dict(zip(_PARTS, arrays, strict=True))).rename(point="age")
    parts = parts.transpose(*job.populations.sizes, ...)
    parts = parts.assign_coords(series["age"][: job.sizes["point"]].coords)
    parts = parts.assign_coords(component=np.arange(job.sizes["component"]) + 1)
    parts["mean_curve"].attrs = curve_attrs(resolved.transform)
    for name in ("components", "residuals"):
        parts[name].attrs = {"quantity": name}
    if resolved.structure == "multilevel":
        parts = parts.assign_coords(scope=("component", np.repeat(["common", "own"], job.slots)))
    else:
        parts = parts.drop_vars("common_share")
    settings = {"model": model_label(model), **job.windows.settings()}
    parts.attrs = result_attrs("fit", model=resolved.to_dict(), settings=settings, training=series)
    warn_of_future_years(series, job.windows.years[-1])
    if series.chunks is None:
        warn_of(gap_notes(series) + shock_notes(parts["year_weight"], job.windows.weighted_years))
    return parts


@dataclass(frozen=True)
class _Job:
    model: FunctionalModel
    populations: Populations
    windows: Windows

    @property
    def slots(self) -> int:
        """The most components that one decomposition can have; a lazy result must know it."""
        count, n_years = self.model.n_components, len(self.windows.years)
        return min(count, n_years) if not isinstance(count, str) else max(n_years - 2, 1)

    @property
    def sizes(self) -> dict[str, int]:
        short = not resolve_transform(self.model.transform).covers_open_group
        return {
            "component": self.slots * (2 if self.model.structure == "multilevel" else 1),
            "point": len(self.windows.ages) - short,
            "year": len(self.windows.years),
        }

    def fit_block(self, deaths: Floats, cells: Ints) -> tuple[np.ndarray, ...]:
        deaths = deaths.reshape(cells.size, *deaths.shape[-2:])
        row_of = {cell: row for row, cell in enumerate(cells.ravel().tolist())}
        origin = self.windows.years[-1:]
        known = ~np.isnan(deaths[..., 0])
        self.windows.check_origins(known, cells.ravel(), origin, self.populations)
        parts = {
            name: np.full((cells.size, *(self.sizes[dim] for dim in dims)), empty)
            for name, (dims, empty) in _PARTS.items()
        }
        for group in self.populations.groups(self.model, cells):
            rows = [row_of[cell] for cell in group]
            with one_blas_thread(), naming(model_label(self.model), self.populations.name(*group)):
                training = self.windows.cut(deaths[rows], int(origin[0]), self.model)
                years = usable_window(training)
                fitted = self.model.fit(trim(training, years))
                for name, values in (years_used(training) | {"n_zeros": fitted.n_zeros}).items():
                    parts[name][rows] = values
                for member, row in enumerate(rows):
                    self._describe(
                        fitted, member, years, {n: p[row, ...] for n, p in parts.items()}
                    )
        return tuple(part.reshape((*cells.shape, *part.shape[1:])) for part in parts.values())

    def _describe(
        self, fitted: FittedFunctional, member: int, years: slice, parts: dict[str, np.ndarray]
    ) -> None:
        """Fill in one member's ``parts``."""
        decomposition = fitted.decomposition
        points = fitted.curves.support.kept[: decomposition.mean.shape[1]]
        parts["mean_curve"][points] = decomposition.mean[member]
        parts["residuals"][years, points] = fitted.residuals[member]
        forms = decomposition.split(np.array(fitted.forecast_scores(1).forms))
        members = range(len(decomposition.mean))
        pairs = zip(decomposition.terms, forms, strict=True)
        terms = [(term, names) for term, names in pairs if member in members[term.members]]
        # A member's own term is its last, and takes the last slots.
        for back, (term, names) in enumerate(reversed(terms), start=1):
            start = self.sizes["component"] - back * self.slots
            used = slice(start, start + len(names))
            parts["components"][used, points] = term.shapes[members[term.members].index(member)]
            parts["scores"][used, years] = term.scores
            parts["variance_explained"][used] = term.variance_explained
            parts["score_form"][used] = names
            parts["n_components"] += len(names)
        variances = [term.scores.var(axis=1).sum() for term, _ in terms]
        if len(terms) == 2 and sum(variances):
            parts["common_share"][...] = variances[0] / sum(variances)
