"""Sphinx's settings. The pages are gathered by sources.py."""

from pathlib import Path
from typing import Any

from gboed_core.explore import EXPLORERS
from gboed_core.site import downloads

project = html_title = "gboed"
extensions = ["myst_nb", "gboed_core.site.maths"]
templates_path = ["templates"]
exclude_patterns = [downloads.FOLDER]
nb_execution_mode = "off"
myst_enable_extensions = ["dollarmath", "amsmath"]
myst_dmath_double_inline = True
myst_heading_anchors = 6
html_math_renderer = "mathml"

# The API reference.
extensions += ["sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "py:obj"
add_module_names = napoleon_use_param = napoleon_use_rtype = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "sphinx_book_theme"
html_static_path = ["static"]
html_css_files = ["maths.css", "site.css", "hints.css"]
html_js_files = ["site.js"]
html_search_scorer = str(Path(__file__).with_name("search.js"))
html_show_copyright = html_copy_source = html_use_index = False
html_show_search_summary = False  # A page opened from disk may not fetch the others.
html_theme_options = {
    "use_download_button": False,
    "use_fullscreen_button": False,
    "show_navbar_depth": 0,  # Only the section of the present page is unfolded.
    "footer_content_items": [],
    "navbar_persistent": [],  # The sidebar has a search box already.
    "search_as_you_type": False,
}
html_context = {"default_mode": "light", "explorers": {k: v.title for k, v in EXPLORERS.items()}}


def setup(app: Any) -> None:
    """An explorer gets the whole screen, and loads nothing that it does not need."""
    app.connect(
        "html-page-context", lambda _, page, *__: "wide.html" if page in EXPLORERS else None
    )
