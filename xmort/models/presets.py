"""Every model that has a name. Each family declares its presets beside its class."""

from xmort.models.base import Model
from xmort.models.regional.model import NATIONAL_PRESETS, RegionalModel

PRESETS: dict[str, Model] = {"auto": NATIONAL_PRESETS["auto"], "regional": RegionalModel()}
PRESETS |= NATIONAL_PRESETS


def preset_name(model: Model) -> str:
    """The name of the preset that equals ``model``, or else the name of its class."""
    return next((name for name, preset in PRESETS.items() if preset == model), type(model).__name__)
