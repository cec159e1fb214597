"""Sphinx settings for the manual."""

import inspect
import re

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
autodoc_typehints = "none"  # signature_as_written supplies them
maximum_signature_line_length = 88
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
        "Facets": "fig axs name_dicts artists",
        "Layout": "ax row col col_wrap figsize sharey",
        "Scheme": "value sensitivities one_year_risk change_since write mortality",
    }
}
autodoc_inherit_docstrings = False
html_theme = "furo"
html_title = "xmort"
html_static_path = ["_static"]
html_css_files = ["manual.css"]


def signature_as_written(app, what, name, thing, options, signature, returns):
    """Types keep the short names that api.md explains, which autodoc would spell out."""
    if what not in ("function", "class") or not signature:
        return None
    written = re.sub(r"(: | -> )(['\"])(.*?)\2", r"\1\3", str(inspect.signature(thing)))
    arguments, _, result = written.partition(" -> ")
    return arguments, result if what == "function" else None


def setup(app):
    app.connect("autodoc-process-signature", signature_as_written)
