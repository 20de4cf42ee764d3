"""The site: ./run sphinx-build -W docs build/site."""

import re
import shutil
import sys
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx
from sphinx_gallery.scrapers import figure_rst
from sphinx_gallery.sorting import ExplicitOrder

import felod_dolfinx

HERE = Path(__file__).parent
sys.path += [str(HERE), str(HERE.parent / "demos")]
from public import reference  # noqa: E402

#: Where a demo draws while the gallery runs it.
DRAWN = HERE.parent / "build" / "drawn"
DEMOS = (
    "layers decay convergence corner_and_channels wells grading nonmatching notch reuse tolerance "
    "one_line heat_sink plate topology plasticity modes pulse pumping_test forchheimer"
)

project = "felod_dolfinx"
release = felod_dolfinx.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "sphinx_copybutton",
    "sphinx_gallery.gen_gallery",
]
html_theme = "furo"
html_title = project
html_show_copyright = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "py:obj"
add_module_names = False
toc_object_entries_show_parents = "hide"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_custom_sections = [("Attributes", "params_style")]  # several names may share a line


def _pictures(_block: Any, variables: dict[str, Any], gallery: dict[str, Any]) -> str:
    """Move the pictures that a demo has drawn into the gallery."""
    drawn = sorted(DRAWN.glob("*.png"))
    paths = zip(drawn, variables["image_path_iterator"], strict=False)
    shown = [figure_rst([shutil.move(old, new)], gallery["src_dir"]) for old, new in paths]
    shutil.rmtree(DRAWN, ignore_errors=True)
    return "".join(shown)


sphinx_gallery_conf = {
    "examples_dirs": "../demos",
    "gallery_dirs": "gallery",
    "filename_pattern": "demo_",
    "ignore_pattern": r"(?:^|/)(?!demo_)\w+\.py",
    "within_subsection_order": ExplicitOrder([f"demo_{name}.py" for name in DEMOS.split()]),
    "reset_argv": lambda *_: ["--out", str(DRAWN)],
    "image_scrapers": [_pictures],
    "abort_on_example_error": True,
    "capture_repr": (),
    "download_all_examples": False,
    "notebook_extensions": set(),
    "write_computation_times": False,
    "min_reported_time": float("inf"),
    "show_signature": False,
}
suppress_warnings = ["config.cache"]  # the gallery's settings hold functions


def _complete(_: Sphinx, page: str, source: list[str]) -> None:
    """Lead links to the README and to demos to their pages, and fill the reference."""
    source[0] = source[0].replace("](../../README.md", "](../index.md")
    source[0] = re.sub(r"\]\(\.\./\.\./demos/(demo_\w+)\.py\)", r"](/gallery/\1.rst)", source[0])
    if page == "reference/api":
        source[0] += reference()


def setup(app: Sphinx) -> None:
    """Complete each page as it is read."""
    app.connect("source-read", _complete)
