"""The documentation site: python -m sphinx -W -c docs . site/html

Its source is the top folder, so the pages' own links work in it. It needs no network, to build or to read.
"""

import sys
from pathlib import Path

from pygments.lexers.special import TextLexer
from sphinx.highlighting import lexers

import stochopt

sys.path.insert(0, str(Path(__file__).parent))

project = "stochopt"
release = stochopt.__version__
copyright = "The stochopt contributors"

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "generated_pages"]
root_doc = "README"
include_patterns = [
    "README.md",
    "CHANGELOG.md",
    "CONTRIBUTING.md",
    "docs/*.md",
    "docs/notebooks/*.ipynb",
    "papers/*/README.md",
    "papers/*/*.ipynb",
    "benchmarks/results/*/table.md",
]

myst_heading_anchors = 3
nb_execution_mode = "off"  # CI runs the notebooks
nb_render_markdown_format = "myst"
smartquotes_action = "qe"  # without "D", which would make a dash of a flag's two hyphens
highlight_language = "text"
lexers["csv"] = TextLexer()

autodoc_typehints = "none"  # the docstrings give the types in words, with their units
default_role = "literal"
napoleon_use_ivar = True
napoleon_attr_annotations = False

html_theme = "furo"
html_title = f"stochopt {release}"
html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]
