"""The site that `make docs` builds. Its pages are plain Markdown, and read as well without it."""

import pathlib
import re
import shutil
import sys

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

DOCS = pathlib.Path(__file__).parent
sys.path.insert(0, str(DOCS.parent))

import vrjax  # noqa: E402
from docs import reference  # noqa: E402

project = html_title = "vrjax"
release = vrjax.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]

html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = html_show_copyright = False

myst_heading_anchors = 4
nb_execution_mode = "off"  # notebooks are stored with their outputs

autodoc_typehints = "none"
autodoc_member_order = "bysource"
autosummary_generate = False
napoleon_use_ivar = True
napoleon_numpy_docstring = False
maximum_signature_line_length = 160
toc_object_entries_show_parents = "hide"

NAMES = {name for page in reference.contents().values() for name in page}
BARE = {*vrjax.methods(), "glm", "finite_sum", "solve", "sweep", "tune", "path", "cross_validate"}
BARE |= {name.removeprefix("vrjax.") for name in NAMES if name.endswith("_gradient")}
"""What is linked to the reference even without `vrjax.` before it."""


def write_sources(app: Sphinx) -> None:
    """Write the reference, and bring in the notebooks."""
    for folder in ("reference", "notebooks"):
        shutil.rmtree(DOCS / folder, ignore_errors=True)
        (DOCS / folder).mkdir()
    for file, source in reference.pages().items():
        (DOCS / "reference" / file).write_text(source, encoding="utf-8")
    for notebook in DOCS.parent.glob("colab/*.ipynb"):
        shutil.copy(notebook, DOCS / "notebooks")


def adapt_page(app: Sphinx, name: str, source: list[str]) -> None:
    """Make the README the front page, and lead links to a notebook to the site's copy."""
    if name == "index":
        readme = (DOCS.parent / "README.md").read_text(encoding="utf-8")
        readme = re.sub(r"\]\((?!https?:|#)", "](../", readme).replace("](../docs/", "](")
        source[0] = f"{readme}\n{source[0]}"
    source[0] = source[0].replace("../colab/", "notebooks/")


def adapt_docstring(
    app: Sphinx, kind: str, name: str, value: object, options: object, lines: list[str]
) -> None:
    lines[:] = reference.as_rst("\n".join(lines)).split("\n")


def adapt_signature(
    app: Sphinx, kind: str, name: str, value: object, options: object, call: str | None, _: object
) -> tuple[str, None] | None:
    """Show no constructor for a class that users are only handed."""
    if not call:
        return None
    built_by_users = hasattr(value, "fit") or name.endswith((".Stages", ".Need"))
    hidden = kind in ("class", "exception") and not built_by_users
    return "" if hidden else re.sub(r"<function (\S+)( at \w+)?>", r"\1", call), None


def link_names(app: Sphinx, page: nodes.document) -> None:
    """Link each public name that is set as code to its entry in the reference."""
    linked = nodes.reference | nodes.title | addnodes.pending_xref
    for code in list(page.findall(nodes.literal)):
        name = code.astext().partition("(")[0]
        name = f"vrjax.{name}" if name in BARE else name
        if name in NAMES and not isinstance(code.parent, linked):
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=name)
            code.replace_self(link)
            link += code


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_sources, priority=100)
    app.connect("source-read", adapt_page)
    app.connect("autodoc-process-docstring", adapt_docstring, priority=100)
    app.connect("autodoc-process-signature", adapt_signature)
    app.connect("doctree-read", link_names)
