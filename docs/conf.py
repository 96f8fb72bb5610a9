"""Sphinx's settings for the manual. docs/development.md has the command that builds it."""

import pymc_is

project, release = "pymc_is", pymc_is.__version__
copyright = "the pymc_is developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
default_role = "code"
myst_heading_anchors = 3
myst_enable_extensions = ["deflist"]
autodoc_typehints = "none"
numpydoc_show_class_members = False
exclude_patterns = ["_build"]
templates_path = ["_templates"]

html_theme = "pydata_sphinx_theme"
html_title = "pymc_is"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_sourcelink = False
html_sidebars = {"tutorial": [], "index": []}
html_theme_options = {"navbar_align": "left", "footer_start": [], "footer_end": []}
