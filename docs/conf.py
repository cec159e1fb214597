"""Sphinx settings for the manual."""

from xmort import __version__

project = "xmort"
author = "The xmort developers"
copyright = "2026, the xmort developers"
release = __version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
html_theme = "furo"
html_title = "xmort"
