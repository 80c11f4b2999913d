"""Settings of the manual's website: ``sphinx-build -W docs site``."""

import shutil
from importlib import metadata
from pathlib import Path

project = "bayesmf"
author = copyright = "The bayesmf developers"
release = metadata.version(project)

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx_external_toc",
]
# The sidebar has a file of its own, so that the pages are plain Markdown.
external_toc_path = "contents.yml"
exclude_patterns = ["**/.ipynb_checkpoints"]

# With -W, a link to a page, a heading or a name that does not exist fails the build.
nitpicky = True
default_role = "py:obj"
myst_heading_anchors = 3
nb_execution_mode = "off"  # tools/run_notebooks.py stores their outputs

autodoc_member_order = "bysource"
autodoc_typehints = "none"  # most arguments take several types, which the docstrings give in words
autodoc_preserve_defaults = True
autodoc_inherit_docstrings = False
napoleon_google_docstring = False
napoleon_use_param = False  # it would repeat the text of arguments that are described together
napoleon_attr_annotations = False
napoleon_custom_sections = [("Attributes", "params_style")]
python_maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["manual.css"]
smartquotes_action = "D"  # dashes only, so that "auto" can be copied into Python
html_title = f"{project} {release}"
copybutton_exclude = ".linenos, .gp, .go"


def setup(app):
    """Sphinx reads only this folder. So the notebooks are copied into it, and the links to and from them mended."""
    here = Path(__file__).parent
    shutil.rmtree(here / "notebooks", ignore_errors=True)
    (here / "notebooks").mkdir()
    for notebook in (here.parent / "notebooks").glob("*.ipynb"):
        text = notebook.read_text("utf-8").replace("](../docs/", "](../")
        (here / "notebooks" / notebook.name).write_text(text, "utf-8")

    def mend_links(app, name, source):
        source[0] = source[0].replace("../notebooks/", "notebooks/")

    app.connect("source-read", mend_links)
