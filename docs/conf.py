"""How Sphinx builds the manual: `sphinx-build -W docs build/site`."""

from sphinx.application import Sphinx

project = "robustq"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme = "furo"
html_title = "robustq"
html_show_copyright = False

# The pages are written to read well on a code host too, which has the same formulas and anchors.
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# Pygments has no lexer for the blocks that show a CSV file.
suppress_warnings = ["misc.highlighting_failure"]

default_role = "code"
autodoc_member_order = "bysource"
# Docstrings give each argument's meaning and unit, which says more than an array's type does.
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
napoleon_use_ivar = True
napoleon_attr_annotations = False

# What a user's subclass defines is public too, though it has no example of its own.
_METHODS_TO_DEFINE = {"u", "lowest_wealth", "breaks"}


def _skip_internal(
    _app: object, scope: str, name: str, member: object, skip: bool, _: object
) -> bool:
    """A method is public if its docstring has an example."""
    has_example = ">>>" in (getattr(member, "__doc__", None) or "")
    return skip or (scope == "class" and not has_example and name not in _METHODS_TO_DEFINE)


def setup(app: Sphinx) -> None:
    app.connect("autodoc-skip-member", _skip_internal)
