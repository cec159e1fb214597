"""Mortality forecasts, backtests and annuity prices on xarray.

Importing xmort registers ``.mort`` on DataArray and Dataset. The public names, listed in
``__init__.pyi``, load on first use so that the import costs little more than xarray's.
"""

import lazy_loader

import xmort.accessor  # noqa: F401
from xmort._version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
