"""Pictures of life tables, forecasts, fits and backtests, on matplotlib.

``data.mort.plot.NAME(...)`` calls ``xmort.plot.NAME(data, ...)``.
"""

from xmort.plot.accuracy import coverage, errors
from xmort.plot.actual_expected import experience
from xmort.plot.age_contributions import contributions
from xmort.plot.curves import rainbow
from xmort.plot.estimates import parameters
from xmort.plot.histograms import distribution
from xmort.plot.intervals import deaths, fan
from xmort.plot.methods import PlotMethods
from xmort.plot.panels import Facets, Layout
from xmort.plot.principal_components import components, scores
from xmort.plot.ranks import ranking
from xmort.plot.surfaces import improvement, residuals

__all__ = [
    "Facets",
    "Layout",
    "PlotMethods",
    "components",
    "contributions",
    "coverage",
    "deaths",
    "distribution",
    "errors",
    "experience",
    "fan",
    "improvement",
    "parameters",
    "rainbow",
    "ranking",
    "residuals",
    "scores",
]
