"""What kind of thing an xarray object is, and its record of how it was made."""

import hashlib
import json
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmort._version import __version__
from xmort.core.labels import DEATHS
from xmort.kernels.arrays import Floats

FORMAT_VERSION = 2
RECIPE_ID = "recipe_id"
"""A forecast's variable that holds `Recipe.identifier`. Unlike attributes, it survives joining."""

_BYTES_AT_ONCE = 2**22
# Together they fit into single precision, which `astype` may choose.
_METHODS, _RUNS = 2**14, 2**10
# Only what changes values counts, so that equal forecasts stay equal.
_SETTINGS_OF_METHOD = ("year_weights", "outliers", "uncertainty", "base_year")


class Kind(StrEnum):
    """The things that xmort makes. Archives store these names, so they never change."""

    TABLE = "table"
    COUNTS = "counts"
    FORECAST = "forecast"
    PROJECTION = "projection"
    """Life tables as ``point``, perhaps with paths, that no fit made directly: a cohort's, say."""
    BACKTEST = "backtest"
    FIT = "fit"
    EVALUATION = "evaluation"
    EXPERIENCE = "experience"
    FIGURES = "figures"
    """Anything derived from life tables, such as life expectancy or prices."""


# The variables by which a Dataset is known once it has lost its attributes, most telling first.
_TELLING_VARIABLES = (
    (Kind.BACKTEST, {"point", "observed", "training"}),
    (Kind.FORECAST, {"point", "training"}),
    (Kind.FORECAST, {"point", "status"}),
    (Kind.FIT, {"fitted_mx", "residuals"}),
    (Kind.EVALUATION, {"n_origins"}),
    (Kind.EXPERIENCE, {"actual", "expected", "credible_ratio"}),
    (Kind.FIGURES, {"observed", "expected", "excess"}),
)


def kind_of(data: object) -> Kind | None:
    """What ``data`` says that it is, or else what its variables show. None if it is not xmort's."""
    if isinstance(data, xr.DataArray):
        is_table = "age" in data.dims and data.attrs.get("quantity", DEATHS) == DEATHS
        return Kind.TABLE if is_table else Kind.FIGURES
    if not isinstance(data, xr.Dataset):
        return None
    with suppress(ValueError):
        return Kind(str(data.attrs.get("xmort_kind")))
    names = set(data.data_vars)
    for kind, telling in _TELLING_VARIABLES:
        if telling <= names:
            return kind
    if "point" in names:
        return Kind.PROJECTION if kind_of(data["point"]) is Kind.TABLE else Kind.FIGURES
    return Kind.COUNTS if {"deaths", "exposure"} <= names else None


class Step(NamedTuple):
    """A public function that was applied to a result after its fit."""

    name: str
    arguments: Mapping[str, Any] | None = None
    """None if they are unknown, as in an archive from before they were recorded."""

    def __str__(self) -> str:
        dim = (self.arguments or {}).get("dim")
        return f"{self.name} over {dim}" if dim else self.name


@dataclass(frozen=True)
class Recipe:
    """How a result was made. It is empty for one that was built by hand or lost its attributes."""

    model: Mapping[str, Any] | None = None
    """The model as JSON values; in a backtest, the models by label."""
    settings: Mapping[str, Any] = field(default_factory=dict)
    """The other options. ``joint_dims`` lists the dimensions that were simulated together."""
    steps: tuple[Step, ...] = ()
    input_digest: str | None = None
    history: str | None = None
    """The same story in words, for NetCDF tools. Users may edit it, so nothing depends on it."""

    @classmethod
    def parse(cls, data: xr.DataArray | xr.Dataset) -> "Recipe":
        """From the attributes of a result, or of figures derived from one."""
        recipe, ids = cls.stated_in(data.attrs), _recipe_ids(data)
        if not ids.size or (ids == recipe.identifier).all():
            return recipe
        # `xr.concat` gives all the forecasts that it joins the first one's attributes.
        has_method = ids // _RUNS == recipe.identifier // _RUNS
        if not has_method.any():
            return cls()
        if not has_method.all():
            recipe = replace(recipe, model=None, settings=_without(recipe.settings, "model"))
        return replace(recipe, settings=_without(recipe.settings, "seed"), input_digest=None)

    @classmethod
    def stated_in(cls, attrs: Mapping[Any, Any]) -> "Recipe":
        """What the attributes say, which may be true of another result."""
        steps = _from_json(attrs.get("steps"), list)
        return cls(
            _from_json(attrs.get("model"), dict),
            _from_json(attrs.get("settings"), dict) or {},
            _steps_in_words(attrs) if steps is None else tuple(map(_decoded, steps)),
            attrs.get("input_digest"),
            attrs.get("history"),
        )

    @classmethod
    def of_fit(
        cls, kind: Kind, model: Mapping[str, Any], settings: Mapping[str, Any], data: xr.DataArray
    ) -> "Recipe":
        """For a new result of ``model`` on the life tables ``data``."""
        fingerprint = digest(data) if data.chunks is None else None
        return cls(model, settings, (), fingerprint, f"xmort {__version__}: {kind}")

    def then(self, name: str, arguments: Mapping[str, Any] | None) -> "Recipe":
        """With one more step. Its arguments are JSON values or DataArrays."""
        step = Step(name, arguments)
        history = f"{self.history}; {step}" if self.history else str(step)
        return replace(self, steps=(*self.steps, step), history=history)

    @property
    def identifier(self) -> int:
        """A fingerprint of the method, and in its last bits one of the seed."""
        settings = [self.settings.get(name) for name in _SETTINGS_OF_METHOD]
        method = _hashed([self.model, settings, self.steps]) % _METHODS
        seed = self.settings.get("seed") if self.settings.get("levels") else None
        return method * _RUNS + _hashed([seed]) % _RUNS

    def did(self, *names: str) -> bool:
        """Whether any of these steps was taken."""
        return any(step.name in names for step in self.steps)

    @property
    def changed_by(self) -> str:
        """The later steps in words; empty if there were none."""
        return ", ".join(map(str, self.steps))

    @property
    def later_steps(self) -> str:
        """The same as a clause to follow the description of the model."""
        return f", then changed by {self.changed_by}" if self.steps else ""

    @property
    def label(self) -> str | None:
        """The name of a forecast's model: that of its preset or its class."""
        return self.settings.get("model")

    def provenance(self) -> dict[str, Any]:
        """The attributes that figures derived from a result keep, so that they can be repeated."""
        seed = self.settings.get("seed")
        attrs = {
            "model": self.model and json.dumps(self.model),
            "settings": json.dumps(self.settings) if self.settings else None,
            # NetCDF has no wide integers.
            "seed": seed if seed is None or seed < 2**63 else str(seed),
            "input_digest": self.input_digest,
            "changed_by": self.changed_by or None,
        }
        return {name: value for name, value in attrs.items() if value is not None}

    def to_attrs(self, kind: Kind) -> dict[str, Any]:
        """The attributes of a result. NetCDF has no dicts or lists of them, hence the JSON text."""
        attrs: dict[str, Any] = {"xmort_kind": kind.value, "xmort_version": __version__}
        attrs |= {"format_version": FORMAT_VERSION, **self.provenance()}
        attrs.pop("changed_by", None)
        attrs["steps"] = json.dumps([step._asdict() for step in self.steps], default=_encoded)
        return attrs | ({"history": self.history} if self.history else {})


def digest(training: xr.DataArray) -> str:
    """A fingerprint of life tables' values and labels, whatever their order."""
    dims = sorted(training.dims, key=str)
    unsorted = [dim for dim in dims if not training.get_index(dim).is_monotonic_increasing]
    ordered = training.sortby(unsorted) if unsorted else training
    labels = {str(dim): [str(label) for label in ordered[dim].values] for dim in dims}
    fingerprint = hashlib.sha256(json.dumps(labels).encode())
    values = ordered.variable.transpose(*dims).values
    for part in np.array_split(values, min(len(values), 1 + values.nbytes // _BYTES_AT_ONCE)):
        # Missing values have many bit patterns.
        fingerprint.update(np.where(np.isnan(part), -1.0, part).astype("<f8").tobytes())
    return f"sha256:{fingerprint.hexdigest()}"


def _recipe_ids(data: xr.DataArray | xr.Dataset) -> Floats:
    """Those of the forecasts that were joined in ``data``. Older archives have none."""
    ids = data.variables.get(RECIPE_ID) if isinstance(data, xr.Dataset) else None
    # A lazy mask spreads it over the ages, and computing that would compute the forecast.
    if ids is None or "steps" not in data.attrs or (ids.chunks is not None and "age" in ids.dims):
        return np.zeros(0)
    # It is no more than a label, so the scheduler is spared, unless the cluster holds it.
    distributed = sys.modules.get("distributed")
    if ids.chunks is not None and not (distributed and distributed.futures_of(ids.data)):
        ids = ids.compute(scheduler="synchronous")
    values = np.asarray(ids.values, dtype=float)
    return np.unique(values[np.isfinite(values)])


def _hashed(values: list[Any]) -> int:
    text = json.dumps(values, default=_encoded)
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:4])


def _without(settings: Mapping[str, Any], unknown: str) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if name != unknown}


def _from_json(text: object, expected: type) -> Any:
    """None for anything else, such as a user's own attribute of the same name."""
    with suppress(TypeError, ValueError):
        value = json.loads(text)  # type: ignore[arg-type]
        return value if isinstance(value, expected) else None
    return None


def _steps_in_words(attrs: Mapping[Any, Any]) -> tuple[Step, ...]:
    """Derived figures, and archives from before ``steps`` was recorded, have only the names."""
    if "xmort_kind" in attrs:
        texts = str(attrs.get("history", "")).split("; ")[1:]
    else:
        texts = str(attrs.get("changed_by", "")).split(", ")
    parts = (text.partition(" over ") for text in texts if text)
    return tuple(Step(name, {"dim": dim} if dim else None) for name, _, dim in parts)


def _encoded(value: object) -> object:
    if isinstance(value, xr.DataArray):
        return value.drop_attrs().to_dict()
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)


def _decoded(step: Mapping[str, Any]) -> Step:
    if (arguments := step["arguments"]) is None:
        return Step(step["name"])
    arrays = {
        name: xr.DataArray.from_dict(value)
        for name, value in arguments.items()
        if isinstance(value, dict) and {"dims", "data", "coords"} <= value.keys()
    }
    return Step(step["name"], arguments | arrays)
