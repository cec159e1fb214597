"""The settings of the regional model."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from xmort.errors import ModelError
from xmort.kernels.arrays import Ints
from xmort.models.base import Fitted, Model, Partition, as_json, checked_joint_dim
from xmort.models.fitting import fit_model
from xmort.models.parts import PartsLayout, PartType
from xmort.models.regional.deviations import AgeBasis, fit_deviations
from xmort.models.regional.fitted import FittedRegions
from xmort.models.regional.weights import Weights
from xmort.models.training import Training

_USUAL_DIM = "population"


@dataclass(frozen=True, init=False)
class RegionalModel(Model):
    """Regions that add up: the whole is forecast, and each region as a deviation from it.

    A region's rates are the whole's times a ratio that is smooth in age and may drift. The ratio
    and its trend are shrunk according to the region's deaths. Weighted by the last observed
    exposures, the regions' rates equal the whole's, in the point forecast and on every path.

    Its :func:`fit` has ``smoothed``, a life table for each region and observed year, and ``ratio``,
    that table's rates over the whole's.

    Parameters
    ----------
    dim
        The dimension of the regions. Data with no ``population`` and only one other dimension
        beside sex, year and age need not name it.
    model
        The model for the whole, or the name of a preset. It is fitted to the summed counts, or to
        the weighted mean of the life tables' rates.
    weights
        The regions' sizes, in place of the exposures: a number for each label, or a DataArray
        that may also have ``sex``, ``age`` and ``year``. Life tables without them count equally.
    sampling_noise
        Whether the paths add the chance in each year's deaths. Without it, intervals are for a
        region's underlying rates. With it they are for the rates that will be observed, which is
        what a backtest scores, and far wider in a small region.

    Examples
    --------
    >>> RegionalModel("state", model="mlfts").joint_dim
    ('state', 'sex')
    """

    dim: str
    model: Model
    weights: Weights | None
    sampling_noise: bool
    joint_dim: str | tuple[str, ...] = field(init=False, repr=False)
    max_age: int | None = field(init=False, repr=False)

    def __init__(
        self,
        dim: str = _USUAL_DIM,
        model: str | Model = "auto",
        weights: Any = None,
        *,
        sampling_noise: bool = False,
    ) -> None:
        if not isinstance(dim, str) or dim in ("year", "age"):
            raise ModelError(f"`dim` names the dimension of the regions, not {dim!r}.")
        whole = _named(model)
        if whole.partition or (dim != "sex" and dim in whole.joint_dims):
            raise ModelError(
                f"The model for the whole sees no regions, so it cannot be joint over `{dim}`."
            )
        settings = {
            "dim": dim,
            "model": whole,
            "weights": None if weights is None else Weights.of(weights),
            "sampling_noise": bool(sampling_noise),
            "joint_dim": checked_joint_dim(tuple(dict.fromkeys([dim, *whole.joint_dims]))),
            "max_age": whole.max_age,
        }
        for name, value in settings.items():
            object.__setattr__(self, name, value)

    @property
    def joint(self) -> bool:
        return True

    @property
    def partition(self) -> Partition:
        return Partition(self.dim, self.model, self.weights, splits=True, smooths=True)

    @property
    def simulates(self) -> bool:
        return self.model.simulates

    @property
    def needs_counts(self) -> bool:
        return self.model.needs_counts

    @property
    def finds_outliers(self) -> bool:
        return self.model.finds_outliers

    @property
    def memory(self) -> int | None:
        return self.model.memory

    @property
    def fit_seconds(self) -> float:
        # The fit is shared by all tasks.
        return 0.001

    def on_dims(self, dims: Sequence[str]) -> Model:
        others = [dim for dim in dims if dim not in ("sex", *self.model.joint_dims)]
        if self.dim in dims:
            return self
        if self.dim == _USUAL_DIM and len(others) == 1:
            noise = self.sampling_noise
            return RegionalModel(others[0], self.model, self.weights, sampling_noise=noise)
        advice = (
            f"Name the one of the regions, as in RegionalModel({others[0]!r})."
            if others
            else "Give it the data of several regions together."
        )
        raise ModelError(
            f"The regional model needs a `{self.dim}` dimension, but beside year and age the data "
            f"have {list(dims) or 'none'}. {advice}"
        )

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"weights": self.weights and as_json(vars(self.weights))}

    def layout(self, years: Ints, ages: Ints) -> PartsLayout:
        attrs = {"quantity": "ratio", "long_name": "smoothed death rate over the whole's"}
        return PartsLayout({"ratio": PartType(("year", "age"), attrs)})

    def fit(self, training: Training) -> Fitted:
        regions = training.regions
        if regions is None:
            raise ModelError("A RegionalModel is fitted through forecast, backtest or fit.")
        whole = fit_model(self.model, regions.whole)
        basis = AgeBasis.of(regions)
        deviations = fit_deviations(training, regions, basis)
        names = [labels[self.dim] for labels in training.labels[:: len(regions.whole_mx)]]
        return FittedRegions.of(whole, regions, basis, deviations, names, self.sampling_noise)


def _named(model: str | Model) -> Model:
    if isinstance(model, Model):
        return model
    # Imported here because the presets include a regional model.
    from xmort.models.presets import named_model

    return named_model(model)
