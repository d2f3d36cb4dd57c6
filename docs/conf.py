"""Sphinx's settings for `make docs`.

The pages are plain Markdown, so that they read well in the repository too. What only the site
needs is added here: the menu, the entries of the reference, and the examples' code.
"""

import inspect
import pkgutil
import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import jaxclar

project, release = "jaxclar", jaxclar.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc, include_patterns = "README", ["README.md", "docs/*.md", "paper_figures/*.md"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, smartquotes = "code", False
autodoc_typehints = "none"
napoleon_custom_sections = [("Fields", "params_style")]
toc_object_entries_show_parents, python_maximum_signature_line_length = "hide", 90
html_theme, html_title, html_math_renderer = "furo", f"jaxclar {release}", "mathml"
html_show_copyright = html_copy_source = html_show_search_summary = False
html_static_path, html_css_files = ["site.css"], ["site.css"]


def _entry(match):
    """A line such as "- `jaxclar.solve`" becomes that name's entry."""
    name, value = match[1], pkgutil.resolve_name(match[1])
    if inspect.isclass(value):
        own = [n for n, v in vars(value).items() if n[0] != "_" and inspect.isfunction(v)]
        own += [n for n, v in vars(value).items() if n[0] != "_" and isinstance(v, property)]
        own = [n for n in own if not n.startswith("set_")]  # scikit-learn adds those
        text = f".. autoclass:: {name}" + f"\n   :members: {', '.join(own)}" * bool(own)
    elif callable(value):
        text = f".. autofunction:: {name}"
    else:
        text = f".. py:data:: {name}\n\n   {match[2][2:]}"
    return f"\n```{{eval-rst}}\n{text}\n```\n"


def _page(app, name, source):
    text = re.sub(r"```python\n(?=>>>)", "```pycon\n", source[0]).replace("\n\n```\n", "\n```\n")
    if name == root_doc:  # the menu is the README's table of pages
        pages = re.findall(r"^\| \[.*?\]\((\S+)\.md\)", text, re.M)
        text += "\n```{toctree}\n:hidden:\n" + "\n".join(pages) + "\n```\n"
    elif name == "docs/reference":
        text = re.sub(r"^- `(jaxclar\.[\w.]+)`(.*)$", _entry, text, flags=re.M)
    elif name == "docs/examples":
        text = re.sub(
            r"^The code is in \[.*\]\((.*)\)\.$", r"```{literalinclude} \1\n```", text, flags=re.M
        )
    elif name.startswith("paper_figures/table"):
        text = f"---\norphan: true\n---\n# Table {'I' * int(name[-1])}\n\n{text}"
    source[0] = text


def _docstring(app, what, name, value, options, lines):
    """Docstrings write norms as |E|, which reStructuredText would take for markup."""
    for i, line in enumerate(lines):
        if line.startswith(">>>"):
            break
        if line == "Attributes:":
            lines[i] = "Fields:"
        elif not line.lstrip().startswith("**"):
            lines[i] = re.sub(
                r"(`[^`]*`)|([|*]|(?<=\w)_(?![\w:]))", lambda m: m[1] or f"\\{m[2]}", line
            )


def _signature(app, what, name, value, options, signature, returned):
    """Nobody builds a result by hand, so its fields need no second list."""
    if what == "function":  # a default that is a function or a class shows as its name
        return re.sub(r"<(?:function|class) '?([\w.]+)'?>", r"\1", signature), returned
    is_result = what == "class" and name != "jaxclar.CLAR" and not issubclass(value, Warning)
    return ("", None) if is_result else None


def _mathml(self, node):
    """Browsers typeset MathML by themselves, so the site needs no script for equations."""
    block = isinstance(node, nodes.math_block)
    typeset = convert(node.astext(), display="block" if block else "inline")
    self.body.append(f'<div class="equation">{typeset}</div>' if block else typeset)
    raise nodes.SkipNode


def _front_page(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.add_html_math_renderer("mathml", (_mathml, None), (_mathml, None))
    app.connect("source-read", _page)
    app.connect("autodoc-process-docstring", _docstring, priority=100)
    app.connect("autodoc-process-signature", _signature)
    app.connect("build-finished", _front_page)
