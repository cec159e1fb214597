"""The parameters and the measures of fit that ``xmort.fit`` shows of a Poisson model."""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln, xlogy

from xmort.kernels.arrays import Floats
from xmort.models.parts import Part, PartsLayout, PartType
from xmort.models.poisson.cells import Cells, Grid
from xmort.models.poisson.estimation import Estimate
from xmort.models.poisson.forms import Form


def _named(dims: tuple[str, ...], long_name: str, quantity: str = "parameter") -> PartType:
    return PartType(dims, {"quantity": quantity, "long_name": long_name})


def poisson_layout(form: Form, grid: Grid) -> PartsLayout:
    parts = {
        "residuals": _named(("year", "age"), "deviance residual", "residuals"),
        **dict.fromkeys(("deviance", "log_likelihood", "aic", "bic"), PartType(())),
        **dict.fromkeys(("n_parameters", "n_cells"), PartType((), empty=0)),
    }
    coords = {
        "age": ("age", grid.ages),
        "component": ("component", np.arange(form.n_indices + form.common) + 1),
    }
    if form.age_effect:
        parts["age_effect"] = _named(("age",), "age effect, a(x)")
    kind = "fixed" if form.loadings else "parameter"
    parts["age_loading"] = _named(("component", "age"), "age loading, b(x)", kind)
    parts["period_index"] = _named(("component", "year"), "period index, k(t)")
    if form.cohort_constraints:
        parts["cohort_effect"] = _named(("cohort",), "cohort effect, g(c)")
        coords["cohort"] = ("cohort", np.unique(grid.cohorts))
    if form.common:
        coords["scope"] = ("component", np.array(["common", "own"]))
    return PartsLayout(parts, coords)


def poisson_parts(
    form: Form, estimates: Sequence[Estimate], members: Sequence[Cells], layout: PartsLayout
) -> dict[str, Part]:
    """The layout's variables. ``members`` hold the counts as observed, with nothing made up."""
    grid, first = members[0].grid, estimates[0]
    labels = {
        "year": grid.years,
        "age": grid.ages,
        "cohort": first.cohorts,
        "component": np.arange(len(first.indices)) + 1,
    }
    found = [
        _parameters(form, estimate) | _measures(estimate, cells)
        for estimate, cells in zip(estimates, members, strict=True)
    ]
    names = found[0].keys() & layout.parts.keys()
    return {name: Part(np.array([one[name] for one in found]), labels) for name in names}


def _parameters(form: Form, estimate: Estimate) -> dict[str, Floats]:
    scale = 1 if form.loadings else estimate.loadings.sum(axis=1, keepdims=True)
    return {
        "age_effect": estimate.age_effect,
        "age_loading": estimate.loadings / scale,
        "period_index": estimate.indices * scale,
        "cohort_effect": estimate.cohort_effect,
    }


def _measures(estimate: Estimate, cells: Cells) -> dict[str, Floats | float]:
    known, deaths = cells.known, cells.deaths
    weights = np.broadcast_to(cells.year_weights[:, None], known.shape)
    means = np.where(known, cells.exposure * np.exp(estimate.log_rates(cells.grid)), np.nan)
    of_means = xlogy(deaths, means) - means
    deviances = 2 * weights * np.maximum(xlogy(deaths, deaths) - deaths - of_means, 0)
    log_likelihood = np.sum(weights * (of_means - gammaln(deaths + 1)), where=known)
    return {
        "residuals": np.sign(deaths - means) * np.sqrt(deviances),
        "deviance": deviances.sum(where=known),
        "log_likelihood": log_likelihood,
        "aic": 2 * estimate.n_parameters - 2 * log_likelihood,
        "bic": np.log(known.sum()) * estimate.n_parameters - 2 * log_likelihood,
        "n_parameters": estimate.n_parameters,
        "n_cells": known.sum(),
    }
