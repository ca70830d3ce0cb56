"""Settings for Sphinx. `make docs` builds the manual."""

import re

import streamsketch

project = "streamsketch"
release = streamsketch.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False

# GitHub's anchors, so that one link works in both places.
myst_heading_anchors = 3
# Docstrings put code between single backticks, as Markdown does.
default_role = "literal"
# Convert dashes only, because quotes in docstrings are often Python strings.
smartquotes_action = "D"

autodoc_default_options = {
    "members": True,
    "undoc-members": True,
    # The names of the base classes whose members are left out.
    "inherited-members": "BaseException,BaseEstimator,TransformerMixin,Mapping,tuple",
}
autodoc_member_order = "groupwise"
# Annotations would show the private modules that types are defined in.
autodoc_typehints = "none"
# Types in docstrings are shapes and prose, so they are shown as written and not as links.
napoleon_use_param = napoleon_use_rtype = napoleon_attr_annotations = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

# Code, which stays as it is; or the bars of |a| and the underscore of coef_, which are not markup.
_CODE_OR_SYMBOL = re.compile(r"(`[^`]*`|^\s*(?:>>>|\.\.\.) .*)|(\||(?<=[a-z])_(?!\w))")


def _escape_formulas(app, what, name, value, options, lines):
    lines[:] = [_CODE_OR_SYMBOL.sub(lambda found: found[1] or rf"\{found[2]}", x) for x in lines]


def _skip_noise(app, what, name, value, skip, options):
    # scikit-learn's own methods link into its manual, and are described there.
    is_foreign = str(getattr(value, "__module__", "")).startswith("sklearn")
    # A class's docstring describes its plain fields.
    is_field = what == "class" and not (callable(value) or hasattr(value, "__get__"))
    is_field |= type(value).__name__ == "_tuplegetter"
    return True if is_foreign or is_field else None


def _hide_constructors(app, what, name, value, options, signature, returns):
    # Users never construct a result, and its arguments include private fields.
    return ("", None) if what == "class" and hasattr(value, "to_dict") else None


def setup(app):
    app.connect("autodoc-process-docstring", _escape_formulas, priority=600)
    app.connect("autodoc-process-signature", _hide_constructors)
    app.connect("autodoc-skip-member", _skip_noise)
