"""Sphinx's settings for `make docs`.

The pages are plain Markdown, so that they read well in the repository too. What only the site
needs is added here: the menu, and the gallery's code and output. `api_pages` adds the reference.
"""

import re
import shutil
import sys
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import jaxclar

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE))

project, release = "jaxclar", jaxclar.__version__
extensions = ["myst_parser", "sphinx_copybutton", "api_pages"]
root_doc = "README"
include_patterns = [
    "README.md",
    "CHANGELOG.md",
    "docs/*.md",
    "docs/api/*.rst",
    "paper_figures/*.md",
]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, smartquotes = "code", False
autodoc_typehints = "none"
napoleon_custom_sections = [("Fields", "params_style")]
toc_object_entries_show_parents, python_maximum_signature_line_length = "hide", 90
copybutton_prompt_text, copybutton_prompt_is_regexp = r">>> |\.\.\. ?", True
html_theme, html_title, html_math_renderer = "furo", f"jaxclar {release}", "mathml"
html_show_copyright = html_copy_source = html_show_search_summary = False
html_static_path, html_css_files = ["site.css"], ["site.css"]


def _menu(readme):
    """Each row of the README's table of pages is a group."""
    groups = re.findall(r"^\| (.*?) \| (\[.*)", readme.split("## Manual")[1], re.M)
    for caption, links in groups:
        pages = "\n".join(re.findall(r"\]\((\S+)\.md\)", links))
        yield f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n{pages}\n```\n"


def _example(match):
    """The links to an example's output and code become the files themselves."""
    output, code = re.findall(r"\]\((.*?)\)", match[0])
    printed = f"```{{literalinclude}} {output}\n:language: text\n```"
    return f"{printed}\n\n```{{literalinclude}} {code}\n```"


def _page(app, name, source):
    text = re.sub(r"```python\n(?=>>>)", "```pycon\n", source[0]).replace("\n\n```\n", "\n```\n")
    if name == root_doc:
        text += "".join(_menu(text))
    elif name == "docs/examples":
        text = re.sub(r"^\[Its output\].*$", _example, text, flags=re.M)
    elif name.startswith("paper_figures/table"):
        text = f"---\norphan: true\n---\n# Table {'I' * int(name[-1])}\n\n{text}"
    elif name == "paper_figures/compare":
        text = f"---\norphan: true\n---\n# All the methods\n\n{text}"
    source[0] = text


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
    app.connect("build-finished", _front_page)
