"""The work of one task: every model, on one block of populations, at its origins."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from xmort.errors import ModelError, XmortError
from xmort.forecasting.engine.blas import one_blas_thread
from xmort.forecasting.engine.request import Request, naming
from xmort.forecasting.regional.shared_fits import SharedFit
from xmort.forecasting.status import draws_status, failure, point_status
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.kernels.lifetable import life_expectancy_at
from xmort.kernels.quantiles import quantiles
from xmort.models.base import DrawPlan, Fitted, Status, Training
from xmort.models.fitting import fit_model, usable_window
from xmort.schema.open_group import OPEN_FACTOR

Outcome = dict[str, np.ndarray | int]
PATHS_OPEN_FACTOR = f"paths_{OPEN_FACTOR}"


class Output(NamedTuple):
    """A variable's dimensions for one model, origin and population."""

    sizes: dict[str, int]
    empty: float | int = np.nan


def outputs_of(request: Request) -> dict[str, Output]:
    """The variables that a task returns, in order."""
    horizon, age = {"horizon": request.steps}, {"age": len(request.windows.ages)}
    level = {"level": len(request.draws.levels)}
    quantity = {"quantity": len(request.quantity_ages)}
    path = {"path": request.draws.n_draws * request.keep_paths}
    outputs = {
        "point": Output(horizon | age),
        "lower": Output(level | horizon | age),
        "upper": Output(level | horizon | age),
        "paths": Output(path | horizon | age),
        "quantity_point": Output(quantity | horizon),
        "quantity_lower": Output(quantity | level | horizon),
        "quantity_upper": Output(quantity | level | horizon),
        "year_weight": Output({"training_year": len(request.windows.years)}),
        **dict.fromkeys(("n_repaired", "n_filled", "n_zeros", "status"), Output({}, 0)),
    }
    if request.keep_paths:
        outputs["simulation_id"] = Output({}, 0)
    if request.forecasts_open_rates:
        outputs |= {OPEN_FACTOR: Output(horizon), PATHS_OPEN_FACTOR: Output(path | horizon)}
    return {name: output for name, output in outputs.items() if all(output.sizes.values())}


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
    ``shared`` holds each origin's fits of the regional models.
    """
    factors, outputs = factors.reshape(origins.size, cells.size), outputs_of(request)
    arrays = [values.reshape(cells.size, *values.shape[-2:]) for values in inputs]
    if request.on_error == "raise" and len(request.partitions) < len(request.models):
        known = ~np.isnan(arrays[0][..., 0])
        request.windows.check_origins(known, cells.ravel(), origins.ravel(), request.populations)
    shape = (origins.size, cells.size, len(request.models))
    results = {n: np.full((*shape, *out.sizes.values()), out.empty) for n, out in outputs.items()}
    with one_blas_thread():
        for m, (label, model) in enumerate(request.models.items()):
            for group, rows in request.populations.groups(model, cells):
                members = [values[rows] for values in arrays]
                for o, origin in enumerate(origins.ravel().tolist()):
                    fit = shared.flat[o][label, group[0]] if model.partition else None
                    case = _Case(request, label, group, origin, factors[o, rows, None], fit)
                    with naming(f"{label} at origin {origin}", request.populations.name(*group)):
                        outcome = case.outcome(members)
                    for name, values in outcome.items():
                        results[name][o, rows, m] = values
    return tuple(a.reshape(origins.size, *cells.shape, *a.shape[2:]) for a in results.values())


def years_used(training: Training) -> dict[str, np.ndarray]:
    """Each member's ``year_weight``, NaN where it has no data or no use, and its ``n_filled``."""
    missing = np.isnan(training.deaths[..., 0])
    window = usable_window(training)
    first = np.argmax(~missing.any(axis=0))
    unused = missing | (np.arange(missing.shape[1]) < first)
    return {
        "year_weight": np.where(unused, np.nan, training.weights),
        "n_filled": missing[:, window].sum(axis=1),
    }


class _Case(NamedTuple):
    """One model, fitted to one group of populations at one origin."""

    request: Request
    label: str
    group: list[int]
    origin: int
    open_factor: Floats
    """(member, 1), unless the model has its own."""
    shared: SharedFit | Exception | None

    def outcome(self, arrays: Sequence[Floats]) -> Outcome:
        if isinstance(self.shared, Exception):
            return {"status": failure(self.shared).value}
        try:
            if self.shared is None:
                return self._forecast(*self._fit(arrays))
            outcome = self._forecast(*self.shared.part(self.group))
        except (XmortError, np.linalg.LinAlgError) as error:
            if self.request.on_error == "raise":
                raise
            return {"status": failure(error).value}
        return self._blanked(outcome, np.array([cell in self.shared.empty for cell in self.group]))

    def _fit(self, arrays: Sequence[Floats]) -> tuple[Training, Fitted]:
        model = self.request.models[self.label]
        labels = [self.request.populations.labels_of(cell) for cell in self.group]
        training = self.request.windows.cut(arrays, labels, self.origin, model)
        return training, fit_model(model, training)

    def _forecast(self, training: Training, fitted: Fitted) -> Outcome:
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
            "status": point_status(training, point, findings),
        }
        factors = self.open_factor
        if request.forecasts_open_rates:
            own = fitted.open_factors(request.steps)
            outcome[OPEN_FACTOR] = factors = factors if own is None else own
        if request.quantity_ages:
            outcome["quantity_point"] = self._quantities(point, factors).swapaxes(1, 2)
        if plan := request.draw_plan(request.models[self.label], self.group[0], self.origin):
            intervals = self._intervals(fitted, training, plan)
            outcome |= intervals | {"status": outcome["status"] | intervals.get("status", 0)}
        return outcome

    def _intervals(self, fitted: Fitted, training: Training, plan: DrawPlan) -> Outcome:
        """Each step's draws are reduced as they come, and kept only if paths were asked for."""
        found: Outcome = {}
        if self.request.keep_paths or self.request.quantity_ages:
            of_deaths, found = self._reduce_draws(fitted, training, plan)
        else:
            of_deaths = fitted.bounds(plan)
        if not np.isfinite(of_deaths).all():
            raise ModelError("Its draws are not finite.")
        bounds = of_deaths.transpose(2, 1, 0, 3)
        found["lower"], found["upper"] = np.split(bounds, 2, axis=1)
        return found

    def _reduce_draws(
        self, fitted: Fitted, training: Training, plan: DrawPlan
    ) -> tuple[Floats, Outcome]:
        """What ``fitted.bounds`` would give, and the outputs that need the draws themselves."""
        request, outputs = self.request, outputs_of(self.request)
        kept = {
            name: np.empty((len(self.group), *outputs[name].sizes.values()))
            for name in outputs.keys() & {"paths", PATHS_OPEN_FACTOR}
        }
        drawn: Iterable[tuple[Floats, Floats | None]] = (
            fitted.draws_and_open_factors(plan)
            if request.forecasts_open_rates
            else ((deaths, None) for deaths in fitted.draws(plan))
        )
        of_deaths, of_quantities = [], []
        for step, (deaths, own) in enumerate(drawn):
            factors = self.open_factor if own is None else own
            for name, paths in kept.items():
                paths[:, :, step] = deaths if name == "paths" else factors
            if request.quantity_ages:
                figures = self._quantities(deaths, factors)
                of_quantities.append(quantiles(figures, plan.probabilities))
            of_deaths.append(quantiles(deaths, plan.probabilities))
        found: Outcome = {**kept, "status": draws_status(training, deaths)}
        if request.keep_paths:
            found["simulation_id"] = request.simulation_id(self.label, plan)
        if of_quantities:
            bounds = np.array(of_quantities).transpose(2, 3, 1, 0)
            found["quantity_lower"], found["quantity_upper"] = np.split(bounds, 2, axis=2)
        return np.array(of_deaths), found

    def _quantities(self, deaths: Floats, factors: Floats) -> Floats:
        ages, wanted = self.request.windows.ages, self.request.quantity_ages
        return np.stack([life_expectancy_at(deaths, ages, age, factors) for age in wanted], axis=-1)

    def _blanked(self, outcome: Outcome, empty: Bools) -> Outcome:
        """``outcome`` with no forecast for the ``empty`` members."""
        if not empty.any():
            return outcome
        blanks = {name: output.empty for name, output in outputs_of(self.request).items()}
        blanks["status"] = Status.NO_DATA_AT_ORIGIN.value
        return {
            name: np.where(empty, blanks[name], np.transpose(values)).T
            for name, values in outcome.items()
        }
