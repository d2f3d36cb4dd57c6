"""A table as Markdown and as LaTeX. Whatever its names hold stays text."""

import dataclasses
import re
from collections.abc import Callable
from typing import Any


def _as_markdown(text: str) -> str:
    return re.sub(r"[\\|*`<\[$~&]|(?<!\w)_|_(?!\w)", r"\\\g<0>", " ".join(text.split()))


def _as_latex(text: str) -> str:
    from pylatexenc.latexencode import unicode_to_latex

    escaped = unicode_to_latex(" ".join(text.split()), unknown_char_warning=False)
    return escaped.replace("|", r"\textbar{}")


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """The result of `summary`: a table that prints as Markdown.

    Attributes:
        caption: what the table shows, and how its settings were chosen.
        cells: its rows of text. The first row and the first column hold the names.
        best: the (row, column) of each cell that is set in bold.
        numbers: a data frame of the cells' means, with rows by (name, score) and a column a method.
        p_values: Friedman's under "Friedman", and Wilcoxon's with Holm's correction by method.

    >>> Summary("Seconds.", [["", "ours"], ["faces", "0.3"]])
    Seconds.
    <BLANKLINE>
    |       |   ours |
    |:------|-------:|
    | faces |    0.3 |
    """

    __module__ = "jaxclar"

    caption: str
    cells: list[list[str]]
    best: frozenset[tuple[int, int]] = frozenset()
    numbers: Any = dataclasses.field(default=None, compare=False)
    p_values: dict[str, float] = dataclasses.field(default_factory=dict)

    def _typeset(self, escape: Callable[[str], str], bold: str, name: str, form: str) -> str:
        from tabulate import tabulate

        head, *body = (
            [
                (bold if (i, j) in self.best else "%s" if j else name) % escape(cell)
                for j, cell in enumerate(row)
            ]
            for i, row in enumerate(self.cells)
        )
        sides = ["left", *["right"] * (len(head) - 1)]
        return tabulate(body, head, form, disable_numparse=True, colalign=sides)

    def __repr__(self) -> str:
        return (
            f"{_as_markdown(self.caption)}\n\n{self._typeset(_as_markdown, '**%s**', '%s', 'pipe')}"
        )

    def _repr_markdown_(self) -> str:
        return repr(self)

    def to_latex(self) -> str:
        """Return a table environment, which needs no package."""
        # The braces keep a name that begins with [ or * apart from the end of the line before.
        body = self._typeset(_as_latex, r"\textbf{%s}", "{%s}", "latex_raw")
        caption = rf"\caption{{{_as_latex(self.caption)}}}"
        return "\n".join([r"\begin{table}", r"\centering", caption, body, r"\end{table}", ""])
