"""Sphinx settings for the manual."""

from xmort import __version__

project = "xmort"
author = "The xmort developers"
copyright = "2026, the xmort developers"
release = __version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
autodoc_typehints = "description"
# These keep their names, which api.md explains. Spelt out, each would fill several lines.
autodoc_type_aliases = {name: name for name in ("Numbers", "Rates", "Adjustment")}
# The members of a class that are public. The rest serve xmort itself.
autosummary_context = {
    "public_members": {
        "Model": "fit joint_dim max_age joint simulates needs_counts finds_outliers fit_seconds "
        "to_dict",
        "Fitted": "predict simulate fitted_mx",
        "Training": "deaths weights ages step years labels counts mx future_years deaths_from_mx",
        "Transform": "forward inverse negative_deaths rejects_zeros covers_open_group",
        "Forecaster": "forecast",
        "Inspection": "summary",
        "Scheme": "value sensitivities one_year_risk change_since write mortality",
    }
}
autodoc_inherit_docstrings = False
html_theme = "furo"
html_title = "xmort"
