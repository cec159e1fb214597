"""The work of one task: every model, on one block of populations, at its origins."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from xmort.errors import ModelError, XmortError
from xmort.forecasting.engine.blas import one_blas_thread
from xmort.forecasting.engine.request import Request
from xmort.forecasting.status import draws_status, failure, point_status
from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.lifetable import life_expectancy_at
from xmort.kernels.quantiles import quantiles
from xmort.models.base import DrawPlan, Fitted, Model, RandomStreams
from xmort.models.fitting import fit_model, usable_window
from xmort.models.training import Training
from xmort.schema.results import bound_probabilities

Outcome = dict[str, np.ndarray | int]


class Output(NamedTuple):
    """A variable's dimensions for one model, origin and population."""

    sizes: dict[str, int]
    empty: float | int = np.nan


def outputs_of(request: Request) -> dict[str, Output]:
    """The variables that a task returns, in order."""
    horizon, age = {"horizon": request.steps}, {"age": len(request.windows.ages)}
    level = {"level": len(request.draws.levels)}
    quantity = {"quantity": len(request.quantity_ages)}
    outputs = {
        "point": Output(horizon | age),
        "lower": Output(level | horizon | age),
        "upper": Output(level | horizon | age),
        "paths": Output({"path": request.draws.n_draws * request.keep_paths} | horizon | age),
        "quantity_point": Output(quantity | horizon),
        "quantity_lower": Output(quantity | level | horizon),
        "quantity_upper": Output(quantity | level | horizon),
        "year_weight": Output({"training_year": len(request.windows.years)}),
        **dict.fromkeys(("n_repaired", "n_filled", "n_zeros", "status"), Output({}, 0)),
    }
    if request.keep_paths:
        outputs["simulation_id"] = Output({}, 0)
    return {name: output for name, output in outputs.items() if all(output.sizes.values())}


def run_task(
    origins: Ints, cells: Ints, factors: Floats, *inputs: Floats, request: Request
) -> tuple[Floats, ...]:
    """Arrays (origin, *cells.shape, model, ...) from ``inputs`` (*cells.shape, year, age).

    These are the life tables, then the deaths and the exposures if there are any. ``factors``
    (origin, *cells.shape) multiply the open group's extrapolated hazard in the forecasts.
    """
    factors = factors.reshape(origins.size, cells.size)
    arrays = [values.reshape(cells.size, *values.shape[-2:]) for values in inputs]
    if request.on_error == "raise":
        known = ~np.isnan(arrays[0][..., 0])
        request.windows.check_origins(known, cells.ravel(), origins.ravel(), request.populations)
    results = {
        name: np.full(
            (origins.size, cells.size, len(request.models), *out.sizes.values()), out.empty
        )
        for name, out in outputs_of(request).items()
    }
    with one_blas_thread():
        for m, (label, model) in enumerate(request.models.items()):
            for group, rows in request.populations.groups(model, cells):
                members = [values[rows] for values in arrays]
                for o, origin in enumerate(origins.ravel().tolist()):
                    case = _Case(request, model, group, origin, factors[o, rows])
                    with naming(f"{label} at origin {origin}", request.populations.name(*group)):
                        outcome = case.outcome(members)
                    for name, values in outcome.items():
                        results[name][o, rows, m] = values
    return tuple(a.reshape(origins.size, *cells.shape, *a.shape[2:]) for a in results.values())


@contextmanager
def naming(*place: str) -> Iterator[None]:
    """Put the place in front of an error's message."""
    where = ", ".join(filter(None, place))
    try:
        yield
    except XmortError as error:
        raise type(error)(f"Cannot fit {where}. {error}") from error.__cause__
    except np.linalg.LinAlgError as error:
        raise ModelError(f"Cannot fit {where}. {error}") from error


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


def simulation_id(model: Model, plan: DrawPlan) -> int:
    """Equal for paths that one model made from the same random numbers, which move together."""
    made_by = json.dumps([model.to_dict(), plan.n_draws, plan.streams.seed, plan.streams.key])
    # 48 bits survive being turned into floats, as an outer join does.
    return int.from_bytes(hashlib.sha256(made_by.encode()).digest()[:6])


class _Case(NamedTuple):
    """One model, fitted to one group of populations at one origin."""

    request: Request
    model: Model
    group: list[int]
    origin: int
    open_factor: Floats

    def outcome(self, arrays: Sequence[Floats]) -> Outcome:
        try:
            return self._forecast(arrays)
        except (XmortError, np.linalg.LinAlgError) as error:
            if self.request.on_error == "raise":
                raise
            return {"status": failure(error).value}

    def _forecast(self, arrays: Sequence[Floats]) -> Outcome:
        request, windows = self.request, self.request.windows
        labels = [request.populations.labels_of(cell) for cell in self.group]
        training = windows.cut(arrays, labels, self.origin, self.model)
        fitted = fit_model(self.model, training)
        point, findings = fitted.predict(request.steps), fitted.findings(range(request.steps))
        used = years_used(training)
        year_weight = np.full(arrays[0].shape[:2], np.nan)
        year_weight[:, windows.rows(self.origin)] = used["year_weight"]
        outcome: Outcome = {
            "point": point,
            "year_weight": year_weight,
            "n_repaired": findings.n_repaired,
            "n_filled": used["n_filled"],
            "n_zeros": findings.n_zeros,
            "status": point_status(training, point, findings),
        }
        if request.quantity_ages:
            outcome["quantity_point"] = self._quantities(point).swapaxes(1, 2)
        if request.draws.levels and self.model.simulates:
            intervals = self._intervals(fitted, training)
            outcome |= intervals | {"status": outcome["status"] | intervals.get("status", 0)}
        return outcome

    def _intervals(self, fitted: Fitted, training: Training) -> Outcome:
        """Each step's draws are reduced as they come, and kept only if paths were asked for."""
        request, draws = self.request, self.request.draws
        key = request.populations.stream_key(self.model, self.group[0])
        streams = RandomStreams(draws.seed, (self.origin % 2**32, key))
        probabilities = tuple(bound_probabilities(draws.levels))
        plan = DrawPlan(draws.uncertainty, request.steps, draws.n_draws, streams, probabilities)
        found: Outcome = {}
        if request.keep_paths or request.quantity_ages:
            of_deaths, found = self._look_at_draws(fitted, training, plan)
        else:
            of_deaths = fitted.bounds(plan)
        if not np.isfinite(of_deaths).all():
            raise ModelError("Its draws are not finite.")
        bounds = of_deaths.transpose(2, 1, 0, 3)
        found["lower"], found["upper"] = np.split(bounds, 2, axis=1)
        return found

    def _look_at_draws(
        self, fitted: Fitted, training: Training, plan: DrawPlan
    ) -> tuple[Floats, Outcome]:
        """What ``fitted.bounds`` would give, and the outputs that need the draws themselves."""
        request = self.request
        found: Outcome = {}
        if request.keep_paths:
            shape = (len(self.group), *outputs_of(request)["paths"].sizes.values())
            found["paths"] = paths = np.empty(shape)
            found["simulation_id"] = simulation_id(self.model, plan)
        of_deaths, of_quantities = [], []
        for step, deaths in enumerate(fitted.draws(plan)):
            if request.keep_paths:
                paths[:, :, step] = deaths
            if request.quantity_ages:
                of_quantities.append(quantiles(self._quantities(deaths), plan.probabilities))
            of_deaths.append(quantiles(deaths, plan.probabilities))
        found["status"] = draws_status(training, deaths)
        if of_quantities:
            bounds = np.array(of_quantities).transpose(2, 3, 1, 0)
            found["quantity_lower"], found["quantity_upper"] = np.split(bounds, 2, axis=2)
        return np.array(of_deaths), found

    def _quantities(self, deaths: Floats) -> Floats:
        ages, factor = self.request.windows.ages, self.open_factor[:, None]
        at_ages = [
            life_expectancy_at(deaths, ages, age, factor) for age in self.request.quantity_ages
        ]
        return np.stack(at_ages, axis=-1)
