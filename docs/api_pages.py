"""A Sphinx extension: a page for each name in reference.md, and links to them from everywhere."""

import ast
import inspect
import pkgutil
import re
import shutil
import textwrap
from pathlib import Path

from docutils import nodes
from sphinx import addnodes

from jaxclar.penalties import Penalty

HERE = Path(__file__).parent
_TABLES = (HERE / "reference.md").read_text("utf-8")
ROWS = dict(re.findall(r"^\| `(jaxclar\.[\w.]+)` \| (.*) \|", _TABLES, re.M))
NAMES = list(ROWS)
# In the text these are more often an attribute, an argument or a method.
_AMBIGUOUS = {"fit", "step", "init", "baselines", "Fit", "graph", "rank", "zero", "models"}
_TARGETS = {name: name for name in NAMES} | {
    short: name for name in NAMES if (short := name.rpartition(".")[2]) not in _AMBIGUOUS
}


def _directive(name):
    value = pkgutil.resolve_name(name)
    if inspect.isclass(value):
        kinds = property, classmethod, type(_directive)
        own = [n for n, v in vars(value).items() if isinstance(v, kinds)]
        own = [n for n in own if not n.startswith(("_", "set_"))]  # scikit-learn adds the latter
        return f".. autoclass:: {name}" + f"\n   :members: {', '.join(own)}" * bool(own)
    if inspect.ismodule(value):
        return f".. automodule:: {name}"
    if isinstance(value, Penalty):
        text = f"{ROWS[name].capitalize()}. :doc:`/docs/models` shows how to use it."
        return f".. py:data:: {name}\n   :type: Penalty\n\n   {text}"
    if callable(value):
        return f".. autofunction:: {name}"
    return f".. py:data:: {name}\n   :type: {type(value).__name__}\n   :value: {value!r}"


def _write_pages(app):
    shutil.rmtree(HERE / "api", ignore_errors=True)
    (HERE / "api").mkdir()
    for name in NAMES:  # the prefix keeps `Fit` from `fit` where file names ignore case
        title = name.removeprefix("jaxclar.")
        page = f"``{title}``\n{'=' * 50}\n\n{_directive(name)}\n"
        (HERE / f"{_page_of(name)}.rst").write_text(page)


def _page_of(name):
    return "api/" + "class." * name.rpartition(".")[2][0].isupper() + name


def _list_pages(app, name, source):
    if name == "docs/reference":
        source[0] += "\n```{toctree}\n:hidden:\n" + "\n".join(map(_page_of, NAMES)) + "\n```\n"


def _definition(value):
    """A class may hide its module from pickles, so its source is found through its methods."""
    if not inspect.isclass(value):
        return ast.parse(textwrap.dedent(inspect.getsource(value))).body[0]
    methods = [v for n, v in vars(value).items() if inspect.isfunction(v) and n[0] != "_"]
    module = ast.parse(inspect.getsource(inspect.getmodule([*methods, value][0])))
    return next(node for node in module.body if getattr(node, "name", "") == value.__name__)


def _annotations(value):
    """The types of a function's parameters or a class's fields, as the source spells them."""
    if not (inspect.isclass(value) or inspect.isroutine(value)):
        return {}
    node = _definition(value)
    if isinstance(node, ast.FunctionDef):
        typed = [(one.arg, one.annotation) for one in node.args.args + node.args.kwonlyargs]
    else:
        fields = [one for one in node.body if isinstance(one, ast.AnnAssign)]
        typed = [(one.target.id, one.annotation) for one in fields]
    return {name: ast.unparse(kind).strip("'") for name, kind in typed if kind is not None}


def _docstring(app, what, name, value, options, lines):
    """Add the types, and escape norms such as |E|, which reStructuredText takes for markup."""
    types = _annotations(value)
    for i, line in enumerate(lines):
        if line.startswith(">>>"):
            break
        if line == "Attributes:":
            line = "Fields:"
        elif not line.lstrip().startswith("**"):
            line = re.sub(
                r"(`[^`]*`)|([|*]|(?<=\w)_(?![\w:]))", lambda m: m[1] or f"\\{m[2]}", line
            )
        entry = re.match(r"    (\w+):(.*)", line)
        if entry and types.get(entry[1], "Any") != "Any":
            line = f"    {entry[1]} ({types[entry[1]]}):{entry[2]}"
        lines[i] = line


def _signature(app, what, name, value, options, signature, returned):
    """Nobody builds a result by hand, so its fields need no second list."""
    if what == "function":  # a default that is a function or a class shows as its name
        return re.sub(r"<(?:function|class) '?([\w.]+)'?>", r"\1", signature), returned
    is_result = what == "class" and name != "jaxclar.CLAR" and not issubclass(value, Warning)
    return ("", None) if is_result else None


def _link_names(app, tree):
    """A public name in code type becomes a link to its page."""
    plain = nodes.title, nodes.reference, addnodes.pending_xref
    for code in list(tree.findall(nodes.literal)):
        if code.astext() in _TARGETS and not isinstance(code.parent, plain):
            target = "/docs/" + _page_of(_TARGETS[code.astext()])
            settings = {"refdomain": "std", "reftype": "doc", "refexplicit": True}
            link = addnodes.pending_xref(reftarget=target, refdoc=app.env.docname, **settings)
            wrapper = nodes.literal("", "", link, classes=["linked"])
            link += nodes.inline("", code.astext())
            code.replace_self(wrapper)


def _source_module(app, module, name):
    """The estimator hides its private module from pickles, and so from the link to its source."""
    return "jaxclar._estimator.estimator" if name.startswith("CLAR") else None


def setup(app):
    for extension in ("autodoc", "napoleon", "viewcode"):
        app.setup_extension(f"sphinx.ext.{extension}")
    app.connect("builder-inited", _write_pages)
    app.connect("source-read", _list_pages)
    app.connect("autodoc-process-docstring", _docstring, priority=100)
    app.connect("autodoc-process-signature", _signature)
    app.connect("doctree-read", _link_names)
    app.connect("viewcode-follow-imported", _source_module)
