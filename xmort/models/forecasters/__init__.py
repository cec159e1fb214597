"""Time-series models for principal component scores."""

from xmort.models.forecasters.arima import AutoArima
from xmort.models.forecasters.autoregression import Autoregression
from xmort.models.forecasters.base import Forecaster
from xmort.models.forecasters.ets import ExponentialSmoothing
from xmort.models.forecasters.random_walk import RandomWalk
from xmort.validation import check_choice

__all__ = ["FORECASTERS", "Forecaster", "resolve_forecaster"]

FORECASTERS: dict[str, Forecaster] = {
    "ets": ExponentialSmoothing(),
    "arima": AutoArima(),
    "ar": Autoregression(),
    "drift": RandomWalk(drift=True),
    "random-walk": RandomWalk(drift=False),
}


def resolve_forecaster(forecaster: str | Forecaster) -> Forecaster:
    """A forecaster, from its name or itself."""
    if isinstance(forecaster, Forecaster):
        return forecaster
    check_choice("forecaster", forecaster, FORECASTERS)
    return FORECASTERS[forecaster]
