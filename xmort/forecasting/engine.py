"""Runs models over populations and origins, in tasks, and labels what comes back.

A task takes one origin and a block of populations. It cuts the training years, fits each model,
and reduces each year's draws to bounds as they come.
"""

from __future__ import annotations

import functools
import math
import threading
import warnings
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import dask
import dask.array
import numpy as np
import xarray as xr
from threadpoolctl import ThreadpoolController

from xmort.core.labels import OPEN_FACTOR, chunked, relabelled
from xmort.core.recipe import Kind
from xmort.core.result import Bounds, Result
from xmort.core.table import Table
from xmort.errors import ModelError, XmortError
from xmort.forecasting.diagnostics import (
    draws_status,
    failure,
    last_year_status,
    point_status,
    status_attrs,
)
from xmort.forecasting.request import (
    PATHS_OPEN_FACTOR,
    Output,
    Request,
    check_memory,
    in_blocks,
    naming,
    outputs_of,
)
from xmort.forecasting.series import Block, Series
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.kernels.lifetable import life_expectancy_at
from xmort.kernels.quantiles import quantiles
from xmort.models.base import DrawPlan, Fitted, Status, Training
from xmort.models.fitting import check_bootstrap, check_years, fit_model, years_used

RECORD_ATTRS: dict[str, dict[str, Any]] = {
    "year_weight": {"long_name": "weight of each training year"},
    "n_repaired": {"long_name": "point forecasts whose negative deaths were repaired"},
    "n_filled": {"long_name": "missing training years that were interpolated"},
    "n_zeros": {"long_name": "zero deaths that were replaced"},
    "status": status_attrs(),
    "simulation_id": {"long_name": "equal in populations whose paths were simulated together"},
}


class Outputs(NamedTuple):
    """What the tasks returned, on (model, populations..., origin, ...), and their input."""

    series: Series
    request: Request
    origins: Ints
    variables: dict[str, xr.Variable]
    weights: xr.DataArray | None

    def as_backtest(self) -> Result:
        """On ``model``, ``origin`` and ``horizon``, as yet without what happened."""
        request, years = self.request, self.origins[:, None] + self.request.horizons
        labels = {
            "model": list(request.models),
            "origin": self.origins,
            "horizon": request.horizons,
            "year": (("origin", "horizon"), years),
        }
        return self._result(Kind.BACKTEST, self.variables, labels)

    def as_forecast(self) -> Result:
        """The one model's forecast from the one origin, on ``year``."""
        origin, horizons, variables = self.origins[0], self.request.horizons, {}
        for name, variable in self.variables.items():
            variable = variable.isel(model=0, origin=0, missing_dims="ignore")
            dims = ["year" if dim == "horizon" else dim for dim in variable.dims]
            variables[name] = xr.Variable(dims, variable.data, variable.attrs)
        labels = {"year": origin + horizons, "origin": origin, "horizon": ("year", horizons)}
        return self._result(Kind.FORECAST, variables, labels)

    def _result(
        self, kind: Kind, variables: dict[str, xr.Variable], labels: dict[str, Any]
    ) -> Result:
        training, draws = self.series.table, self.request.draws
        labels = labels | {"training_year": training.years, **self.request.choices.coords}
        if draws.levels:
            labels["level"] = list(draws.levels)
        if self.request.keep_paths:
            labels["path"] = np.arange(draws.n_draws)
        records = dict(variables)
        factor = records.pop(OPEN_FACTOR)
        paths_factor = records.pop(PATHS_OPEN_FACTOR, factor)
        coords = training.deaths.isel(year=0, drop=True).coords
        arrays = xr.Dataset(records, relabelled(coords, labels))

        def table(name: str, factor: xr.Variable) -> Table:
            return Table(arrays[name], factor, training.own_rate)

        return Result(
            kind,
            table("point", factor),
            table("paths", paths_factor) if self.request.keep_paths else None,
            arrays["level"].variable if draws.levels else None,
            Bounds(arrays["lower"], arrays["upper"]) if draws.levels else None,
            training=training,
            counts=self.series.counts,
            weights=self.weights,
            records=arrays.drop_vars(["point", "paths", "lower", "upper"], errors="ignore"),
        )


def run_tasks(
    series: Series,
    request: Request,
    origins: Ints,
    stage: FirstStage,
    *,
    lazy: bool,
    task: Callable[..., tuple[Floats, ...]],
) -> Outputs:
    """Forecast from each of ``origins``. The work is done now unless ``lazy``."""
    table = series.table.deaths
    needed = {
        dim
        for label, model in request.models.items()
        for dim in request.populations.joint_dims(model)
        if dim not in stage.split_dims(label)
    }
    joint = [dim for dim in request.populations.sizes if dim in needed]
    if request.on_error == "raise":
        _check_before_work(table, request, origins, stage)
    blocks = in_blocks(table, request, joint)
    n_cells = math.prod(blocks.data.chunksize[:-2] if lazy else table.shape[:-2])
    n_members = math.prod(table.sizes[dim] for dim in joint)
    check_memory(request, n_cells, n_members, stage.task_bytes(), lazy=lazy)

    # Eager work that is too small to share out runs here, without a scheduler.
    direct = not lazy and blocks.data.npartitions == 1
    inputs = series.arrays
    if not direct:
        inputs = [blocks, *(chunked(array, blocks.variable.chunksizes) for array in inputs[1:])]
    carried = request.windows.open_factors(series.table, origins)
    by_origin, shared = xr.Variable("origin", origins), stage.fits(origins, lazy=lazy)
    if not direct:
        by_origin, shared = by_origin.chunk(1), as_dask(shared)
    arrays = [array.variable for array in inputs]
    variables = _apply_task(by_origin, shared, arrays, carried, request, joint, task)
    if OPEN_FACTOR not in variables:
        variables[OPEN_FACTOR] = carried
    if not (lazy or direct):
        variables = dask.compute(variables)[0]
    return Outputs(series, request, origins, variables, stage.weights())


def as_dask(objects: xr.Variable) -> xr.Variable:
    """``objects`` as a dask array with a random name, which spares pickling them to find one."""
    if objects.chunks is not None:
        return objects
    return xr.Variable(objects.dims, dask.array.from_array(objects.data, chunks=1, name=False))


def _apply_task(
    origins: xr.Variable,
    shared: xr.Variable,
    inputs: list[xr.Variable],
    factors: xr.Variable,
    request: Request,
    joint: list[Hashable],
    task: Callable[..., tuple[Floats, ...]],
) -> dict[str, xr.Variable]:
    """The task's outputs without labels: one task for each origin and block, if it is chunked."""
    cells = request.populations.cells().variable
    if inputs[0].chunks is not None:
        cells = cells.chunk({dim: inputs[0].chunksizes[dim] for dim in cells.dims})
        factors = factors.chunk({**cells.chunksizes, "origin": 1})
    outputs = outputs_of(request)
    sizes = {dim: size for output in outputs.values() for dim, size in output.sizes.items()}
    arrays = apply_by_origin(
        task,
        origins,
        shared,
        cells,
        factors,
        *inputs,
        input_core_dims=[[], [], joint, joint] + [[*joint, "year", "age"]] * len(inputs),
        output_core_dims=[[*joint, "model", *output.sizes] for output in outputs.values()],
        kwargs={"request": request},
        dask="parallelized",
        output_dtypes=[type(output.empty) for output in outputs.values()],
        dask_gufunc_kwargs={"output_sizes": sizes | {"model": len(request.models)}},
        keep_attrs="drop",
    )
    attrs = RECORD_ATTRS | {name: dict(part.attrs) for name, part in request.choices.parts.items()}
    variables = {}
    for name, array in zip(outputs, arrays, strict=True):
        variables[name] = array.transpose("model", *cells.dims, "origin", ...)
        variables[name].attrs = attrs.get(name, {})
    return variables


def apply_by_origin(*args: Any, **options: Any) -> Any:
    """``apply_ufunc``, without dask's warning that origins times blocks makes many more chunks."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dask.array.PerformanceWarning)
        return xr.apply_ufunc(*args, **options)


def _check_before_work(
    series: xr.DataArray, request: Request, origins: Ints, stage: FirstStage
) -> None:
    """Raise now what would otherwise surface in a task, perhaps after minutes."""
    windows = request.windows
    if series.chunks is None and len(stage.labels) < len(request.models):
        cells = request.populations.cells().values
        Block.of(request.populations, windows, cells, [series.values]).check_origins(origins)
    n_years = len(windows.years[windows.rows(origins[0])])
    with naming(f"a model at origin {origins[0]}"):
        check_years(n_years)
        if request.draws.levels and request.draws.uncertainty == "bootstrap":
            check_bootstrap(n_years, request.steps)


# The work of one task: every model, on one block of populations, at its origins.

Outcome = dict[str, np.ndarray | int]


class SharedFit(NamedTuple):
    """One model's fit at one origin, made once for the populations of many tasks."""

    members: dict[int, int]
    """The position of each cell."""
    training: Training
    fitted: Fitted
    empty: frozenset[int]
    """The cells that have no data, and so no forecast."""
    data_status: Ints
    """Each member's flags for its observed years, which ``training`` may have smoothed."""

    def part(self, cells: list[int]) -> tuple[Training, Fitted, Ints]:
        """The training data, the fit and the flags of the populations that one task forecasts."""
        members = [self.members[cell] for cell in cells]
        return self.training.select(members), self.fitted.select(members), self.data_status[members]


class FirstStage:
    """Fits that are made before the tasks start, and that the tasks share. This one makes none."""

    labels: Collection[str] = ()
    """The models that it fits."""

    def split_dims(self, label: str) -> Collection[str]:
        """The joint dimensions of a model that tasks no longer need whole, once it is fitted."""
        return ()

    def task_bytes(self) -> int:
        """The memory that the shared fits take in each task. Raises if they cannot be made."""
        return 0

    def fits(self, origins: Ints, *, lazy: bool) -> xr.Variable:
        """By origin: a dict from (label, cell) to a `SharedFit` or its error; or else False."""
        return xr.Variable("origin", np.zeros(len(origins), dtype=bool))

    def weights(self) -> xr.DataArray | None:
        """The populations' weights for the result to keep, if the fits were given any."""
        return None


def run_task(
    origins: Ints,
    shared: np.ndarray,
    cells: Ints,
    factors: Floats,
    *inputs: Floats,
    request: Request,
) -> tuple[Floats, ...]:
    """Arrays (origin, *cells.shape, model, ...) from ``inputs`` (*cells.shape, year, age).

    These are the life tables, then the deaths and the exposures if there are any. ``factors``
    (origin, *cells.shape) multiply the open group's extrapolated hazard in the forecasts.
    ``shared`` holds the fits of the :class:`FirstStage`.
    """
    factors, outputs = factors.reshape(origins.size, cells.size), outputs_of(request)
    block = Block.of(request.populations, request.windows, cells, inputs)
    fits = [at_origin or {} for at_origin in shared.flat]
    all_shared = all((label, block.cells[0]) in fits[0] for label in request.models)
    if request.on_error == "raise" and not all_shared:
        block.check_origins(origins.ravel())
    shape = (origins.size, cells.size, len(request.models))
    results = {n: np.full((*shape, *out.sizes.values()), out.empty) for n, out in outputs.items()}
    with one_blas_thread():
        for m, (label, model) in enumerate(request.models.items()):
            for group, rows in request.populations.groups(model, cells):
                for o, origin in enumerate(origins.ravel().tolist()):
                    fit = fits[o].get((label, group[0]))
                    slot = _Slot(results, outputs, o, np.array(rows), m)
                    case = _Case(request, label, group, origin, factors[o, rows, None], fit, slot)
                    with naming(f"{label} at origin {origin}", request.populations.name(*group)):
                        case.run(block)
    return tuple(a.reshape(origins.size, *cells.shape, *a.shape[2:]) for a in results.values())


class _Slot(NamedTuple):
    """Where one case's members lie in a task's arrays (origin, cell, model, ...)."""

    arrays: dict[str, np.ndarray]
    outputs: dict[str, Output]
    origin: int
    rows: Ints
    model: int

    def write(self, outcome: Outcome) -> None:
        for name, values in outcome.items():
            self.arrays[name][self.origin, self.rows, self.model] = values

    def write_step(self, name: str, step: int, draws: Floats) -> None:
        """Paths go straight to their place, since they are too large to copy twice."""
        if name in self.arrays:
            self.arrays[name][self.origin, self.rows, self.model, :, step] = draws

    def fail(self, status: Status, members: Bools | slice = slice(None)) -> None:
        """Leave some members, by default all, with no forecast."""
        blanks: dict[str, Any] = {name: output.empty for name, output in self.outputs.items()}
        self._replace(rows=self.rows[members]).write(blanks | {"status": status.value})


class _Case(NamedTuple):
    """One model, fitted to one group of populations at one origin."""

    request: Request
    label: str
    group: list[int]
    origin: int
    open_factor: Floats
    """(member, 1), unless the model forecasts the open group's rate."""
    shared: SharedFit | Exception | None
    slot: _Slot

    def run(self, block: Block) -> None:
        if isinstance(self.shared, Exception):
            self.slot.fail(failure(self.shared))
            return
        try:
            if self.shared is None:
                model = self.request.models[self.label]
                training = block.training(model, self.group, self.origin)
                fitted = fit_model(model, training)
                self.slot.write(self._forecast(training, fitted, last_year_status(training)))
            else:
                self.slot.write(self._forecast(*self.shared.part(self.group)))
                empty = np.array([cell in self.shared.empty for cell in self.group])
                self.slot.fail(Status.NO_DATA_AT_ORIGIN, empty)
        except (XmortError, np.linalg.LinAlgError) as error:
            if self.request.on_error == "raise":
                raise
            self.slot.fail(failure(error))

    def _forecast(self, training: Training, fitted: Fitted, data_status: Ints) -> Outcome:
        request, windows = self.request, self.request.windows
        point, findings = fitted.predict(request.steps), fitted.findings(range(request.steps))
        used = years_used(training)
        year_weight = np.full((len(self.group), len(windows.years)), np.nan)
        year_weight[:, windows.rows(self.origin)] = used["year_weight"]
        outcome: Outcome = {
            "point": point,
            "year_weight": year_weight,
            "n_repaired": findings.n_repaired,
            "n_filled": used["n_filled"],
            "n_zeros": findings.n_zeros,
            "status": point_status(training, point, findings) | data_status,
        }
        if request.choices.parts:
            outcome |= {name: part.values for name, part in fitted.parts(request.choices).items()}
        factors = self.open_factor
        if request.forecasts_open_rates:
            modelled = fitted.open_factors(request.steps)
            outcome[OPEN_FACTOR] = factors = factors if modelled is None else modelled
        if request.quantity_ages:
            outcome["quantity_point"] = self._quantities(point, factors).swapaxes(1, 2)
        if plan := request.draw_plan(request.models[self.label], self.group[0], self.origin):
            intervals = self._intervals(fitted, training, plan)
            outcome |= intervals | {"status": outcome["status"] | intervals.get("status", 0)}
        return outcome

    def _intervals(self, fitted: Fitted, training: Training, plan: DrawPlan) -> Outcome:
        """Each step's draws are reduced as they come, and kept only if paths were asked for."""
        outcome: Outcome = {}
        if self.request.keep_paths or self.request.quantity_ages:
            of_deaths, outcome = self._reduce_draws(fitted, training, plan)
        else:
            of_deaths = fitted.bounds(plan)
        if not np.isfinite(of_deaths).all():
            raise ModelError("Its draws are not finite.")
        bounds = of_deaths.transpose(2, 1, 0, 3)
        outcome["lower"], outcome["upper"] = np.split(bounds, 2, axis=1)
        return outcome

    def _reduce_draws(
        self, fitted: Fitted, training: Training, plan: DrawPlan
    ) -> tuple[Floats, Outcome]:
        """What ``fitted.bounds`` would give, and the outputs that need the draws themselves."""
        request = self.request
        drawn: Iterable[tuple[Floats, Floats | None]] = (
            fitted.draws_and_open_factors(plan)
            if request.forecasts_open_rates
            else ((deaths, None) for deaths in fitted.draws(plan))
        )
        of_deaths, figures = [], []
        for step, (deaths, modelled) in enumerate(drawn):
            factors = self.open_factor if modelled is None else modelled
            self.slot.write_step("paths", step, deaths)
            self.slot.write_step(PATHS_OPEN_FACTOR, step, factors)
            if request.quantity_ages:
                figures.append(self._quantities(deaths, factors))
            of_deaths.append(quantiles(deaths, plan.probabilities))
        outcome: Outcome = {"status": draws_status(training, deaths)}
        if request.keep_paths:
            outcome["simulation_id"] = request.simulation_id(self.label, plan)
        if figures:
            bounds = quantiles(np.concatenate(figures, axis=-1), plan.probabilities)
            bounds = bounds.reshape(*bounds.shape[:2], plan.steps, -1).transpose(1, 3, 0, 2)
            outcome["quantity_lower"], outcome["quantity_upper"] = np.split(bounds, 2, axis=2)
        return np.array(of_deaths), outcome

    def _quantities(self, deaths: Floats, factors: Floats) -> Floats:
        ages, wanted = self.request.windows.ages, self.request.quantity_ages
        return np.stack([life_expectancy_at(deaths, ages, age, factors) for age in wanted], axis=-1)


# Keeps BLAS to one thread while tasks run: otherwise each would take every core.

# The limit is global to the process, so the first task sets it and the last one lifts it.
_lock = threading.Lock()
_limit = ExitStack()
_running = 0
_controller = functools.cache(ThreadpoolController)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    global _running
    with _lock:
        if not _running:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _running += 1
    try:
        yield
    finally:
        with _lock:
            _running -= 1
            if not _running:
                _limit.close()
