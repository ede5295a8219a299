"""Settings of `make docs`. The site's source is the repository, so links work there and here."""

import re
from typing import Any

import pm25map

project, release = "pm25map", pm25map.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "notebooks/*.ipynb"]
html_theme, html_title = "furo", f"pm25map {release}"
html_show_copyright = html_copy_source = False

myst_heading_anchors, myst_enable_extensions = 4, ["dollarmath"]
nb_execution_mode = "off"  # the notebooks hold their outputs
default_role = "code"
add_module_names = False
autodoc_typehints, autodoc_typehints_description_target = "description", "documented_params"


def add_menu(_: Any, name: str, source: list[str]) -> None:
    """The menu follows the README's table of pages. One that it omits is an error."""
    if name == root_doc:
        table = source[0].partition("## Manual")[2]
        pages = dict.fromkeys(re.findall(r"\]\(((?:docs/|CHANGELOG)[^)#]+)\)", table))
        menu = ["```{toctree}", ":hidden:", ":glob:", *pages, "notebooks/*", "```"]
        source[0] += "\n" + "\n".join(menu)


def setup(app: Any) -> None:
    app.connect("source-read", add_menu)
