"""Settings of the manual's site, which `make site` builds in build/site.

The source folder is the repository itself, so the pages' links work on the site and as Markdown.
"""

import re
import shutil
from importlib import metadata
from pathlib import Path

from docutils import nodes

project = "jaxpoly"
release = metadata.version(project)

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "notebooks/*.ipynb"]

myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = myst_dmath_allow_digits = False  # so that "$5 or $6" stays as it is
myst_heading_anchors = 4

nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 400

default_role = "code"  # docstrings use Markdown's single backticks
autodoc_default_options = {"members": True, "imported-members": True}
autodoc_member_order = "groupwise"
maximum_signature_line_length = 80
napoleon_use_ivar = True
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_show_copyright = html_copy_source = False


def add_navigation(app, page, source):
    """Build the sidebar from the README's groups of pages, with the worked examples as a branch."""
    text = source[0]
    if page == root_doc:
        contents = text.partition("## Documentation")[2]
        for group, links in re.findall(r"^\| (\w+) \| (\[.*) \|$", contents, re.MULTILINE):
            source[0] += hidden_toctree(links, f":caption: {group}")
    elif page == "docs/examples":
        source[0] += hidden_toctree(text)


def hidden_toctree(markdown, *options):
    """A part of the sidebar, with each page that this text links to, under the link's own words."""
    links = re.findall(r"\[([^]]+)\]\(([\w./-]+)\.(?:md|ipynb)\)", markdown)
    entries = [f"{title} <{path}>" for title, path in links]
    return "\n".join(["", "```{toctree}", ":hidden:", *options, "", *entries, "```", ""])


def shorten_array_types(app, document):
    """Name array types as the source does, not by the modules that define them."""
    modules = re.compile(r"\b(jaxlib\._jax|jaxtyping)\.(?=[A-Z])")
    for text in list(document.findall(nodes.Text)):
        if modules.search(text):
            text.parent.replace(text, nodes.Text(modules.sub("", text)))


def open_on_the_readme(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_navigation)
    app.connect("doctree-read", shorten_array_types)
    app.connect("build-finished", open_on_the_readme)
