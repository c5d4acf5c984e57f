"""The settings of Sphinx, for `make docs`."""

import re
from pathlib import Path

from sphinx.application import Sphinx

import distrec

project, author, release = "distrec", "The distrec developers", distrec.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc", "sphinx_gallery.gen_gallery"]
exclude_patterns = ["tutorials"]
default_role = "literal"
html_theme, html_title, html_show_copyright = "furo", f"distrec {release}", False
myst_heading_anchors = 3
autodoc_member_order, autodoc_typehints = "bysource", "none"
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "tutorials",
    "gallery_dirs": "generated",
    "filename_pattern": r"\.py$",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "within_subsection_order": "NumberOfCodeLinesSortKey",
}


def adapt(_app: Sphinx, name: str, source: list[str]) -> None:
    """The site begins with the README. A link to a tutorial's script leads to the page with its output."""
    if name == "index":
        readme = (Path(__file__).parents[1] / "README.md").read_text()
        source[0] = readme.replace("](docs/", "](").replace("](jobs/", "](../jobs/") + "\n" + source[0]
    source[0] = re.sub(r"\]\(tutorials/(\w+)\.py\)", r"](generated/\1.rst)", source[0])


def setup(app: Sphinx) -> None:
    app.connect("source-read", adapt)
