"""Sphinx's settings. `docs/contributing.md` says how to build the site."""

import sys
from pathlib import Path

HERE = Path(__file__).parent
sys.path[:0] = [str(HERE / "_site"), str(HERE.parent)]

from adprox_xp import __version__  # noqa: E402

project, release = "adprox_xp", __version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    # These three are in _site/.
    "site_api",
    "site_math",
    "site_pages",
]

# The Markdown that GitHub reads too: $…$, fences of `math`, and links to headings.
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = myst_dmath_allow_digits = False
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
smartquotes_action = "D"  # dashes only

default_role = "literal"  # what `backticks` mean in a docstring
add_module_names = False
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"  # arrays are typed as Any
napoleon_numpy_docstring = False
# These two keep an entry such as "h, K: ..." in one piece.
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_static_path = ["_site/style.css"]
html_css_files = ["style.css"]
html_copy_source = html_show_copyright = False
