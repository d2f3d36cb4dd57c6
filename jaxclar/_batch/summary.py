"""The table for a paper: a sweep's scores by set and method."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxclar._validation import checks

# Each score's name in words, its factor, its decimals, and whether less is better.
SCORES = {
    "error": ("Clustering error (%)", 100, 1, True),
    "nmi": ("Normalised mutual information", 1, 3, False),
    "ari": ("Adjusted Rand index", 1, 3, False),
    "seconds": ("Seconds, without compilation", 1, 2, True),
}
_NO_SETTINGS = {"problem", "method", "m", "n", "k", "key", "n_iter", "converged", "status"}
_NO_SETTINGS |= {"message", "labels", "completed", "compile_seconds", *SCORES}
_LATEX = {"\\": "textbackslash", "~": "textasciitilde", "^": "textasciicircum", "|": "textbar"}
_LATEX |= {"<": "textless", ">": "textgreater", "±": "textpm"}


class Runs(NamedTuple):
    """One method's scores, by problem and then by the values of its axes. Each has one a key."""

    axes: list[str]
    scores: dict[Any, dict[tuple[Any, ...], list[float]]]


def _settings(names: list[str]) -> list[str]:
    """Return the columns that may be axes, in the order in which they are tried.

    lam follows the other settings, since "auto" makes it vary with them. Last are the columns that
    were added outside those, such as the row numbers of a CSV file.
    """
    swept = names[names.index("problem") : names.index("key")]
    return sorted(set(names) - _NO_SETTINGS, key=lambda one: (one not in swept, one == "lam", one))


def _plain(setting: Any) -> Any:
    """A CSV file turns None into NaN, which would not equal itself."""
    return setting if setting == setting else None


def runs_by_method(table: Mapping[str, Any], score: str) -> dict[str, Runs]:
    """Group the rows of a sweep. An axis is a setting that varies on one problem with one key."""
    factor = SCORES[checks.choice("score", score, SCORES)][1]
    if not {"problem", "key", score} <= set(table):
        raise ValueError(f"table must come from sweep, with the columns problem, key and {score}")
    columns = {name: np.asarray(table[name]) for name in table if name != "labels"}
    values = factor * columns[score].astype(float)
    if np.isnan(values).all():
        raise ValueError(f"the table has no {score}; give sweep the truth, and see its messages")
    if "status" in columns:
        values[~np.isin(columns["status"], ("CONVERGED", "MAX_ITER"))] = np.nan
    titles, found = columns.get("method", np.full(len(values), score)), {}
    for title in dict.fromkeys(titles.tolist()):
        own = {name: column[titles == title].tolist() for name, column in columns.items()}
        axes: list[str] = []
        rows = [str(row) for row in zip(own["problem"], own["key"], strict=True)]
        for name in _settings(list(columns)):
            longer = [f"{row} {value}" for row, value in zip(rows, own[name], strict=True)]
            if len(set(longer)) > len(set(rows)):
                rows, axes = longer, [*axes, name]
        found[title] = Runs(axes, {})
        for i, value in enumerate(values[titles == title]):
            by_point = found[title].scores.setdefault(own["problem"][i], {})
            by_point.setdefault(tuple(_plain(own[name][i]) for name in axes), []).append(value)
    return found


def _as_latex(text: str) -> str:
    def escape(found: re.Match[str]) -> str:
        return rf"\{_LATEX[found[0]]}{{}}" if found[0] in _LATEX else "\\" + found[0]

    return re.sub(r"[\\~^|<>±&%$#_{}]", escape, " ".join(text.split()))


def _as_markdown(text: str) -> str:
    return re.sub(r"[\\|*`<\[$~&]|(?<!\w)_|_(?!\w)", r"\\\g<0>", " ".join(text.split()))


class Summary(NamedTuple):
    """A table that prints as Markdown. Its first row and column hold the names."""

    caption: str
    cells: list[list[str]]
    best: set[tuple[int, int]]  # the cells that are set in bold

    def _rows(self, escape: Any, bold: str) -> list[list[str]]:
        return [
            [bold % escape(c) if (i, j) in self.best else escape(c) for j, c in enumerate(row)]
            for i, row in enumerate(self.cells)
        ]

    def __repr__(self) -> str:
        rows = self._rows(_as_markdown, "**%s**")
        widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
        rule = ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])]
        lines = (
            [row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]
            for row in [rows[0], rule, *rows[1:]]
        )
        return "\n".join([self.caption, "", *(f"| {' | '.join(line)} |" for line in lines)])

    def _repr_markdown_(self) -> str:
        return repr(self)

    def to_latex(self) -> str:
        """Return a table environment, which needs no package."""
        rows = self._rows(_as_latex, r"\textbf{%s}")
        head, *body = (" & ".join([f"{{{row[0]}}}", *row[1:]]) + r" \\" for row in rows)
        lines = [
            *(r"\begin{table}", r"\centering", rf"\caption{{{_as_latex(self.caption)}}}"),
            rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}",
            *(r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}", r"\end{table}"),
        ]
        return "\n".join([*lines, ""])


def summary(table: Mapping[str, Any], score: str = "error") -> Summary:
    """Return the mean and standard deviation over the keys, by set and method.

    The best of each row is bold. The last rows have each method's mean and mean rank, in which a
    failure ranks last. If a method was swept over settings, each cell has its best one, and the
    caption says that the labels chose it.

    Args:
        table: that of `sweep`, as it is or as a data frame.
        score: "error", "nmi", "ari" or "seconds".

    Returns:
        A table that prints as Markdown, and has `to_latex()`.

    Raises:
        ValueError: if the table lacks that score.

    >>> from jaxclar import baselines, sweep
    >>> X = np.kron(np.eye(2), [[1.0, 2.0]])
    >>> methods = {"TSC": baselines.tsc, "odd": lambda X, k: [0, 1, 0, 1]}
    >>> summary(sweep([X], 2, truth=[[0, 0, 1, 1]], names=["lines"], method=methods))
    Clustering error (%). The best of each row is bold.
    <BLANKLINE>
    |           |      TSC |  odd |
    | --------- | -------: | ---: |
    | lines     |  **0.0** | 50.0 |
    | mean      |  **0.0** | 50.0 |
    | mean rank | **1.00** | 2.00 |
    """
    from scipy.stats import rankdata

    runs, (caption, _, decimals, is_loss) = runs_by_method(table, score), SCORES[score]
    problems = list(dict.fromkeys(problem for one in runs.values() for problem in one.scores))
    sign = 1 if is_loss else -1

    def loss(scores: Any) -> float:
        return float(np.nan_to_num(sign * np.mean(scores), nan=np.inf, posinf=np.inf))

    def cell(scores: Any) -> str:
        spread = f" ± {np.std(scores, ddof=1):.{decimals}f}" if len(scores) > 1 else ""
        return "-" if np.isnan(scores).any() else f"{np.mean(scores):.{decimals}f}{spread}"

    chosen = [
        [min(one.scores.get(problem, {(): [np.nan]}).values(), key=loss) for one in runs.values()]
        for problem in problems
    ]
    means = np.array([[np.mean(scores) for scores in row] for row in chosen])
    chosen.append([[mean] for mean in means.mean(axis=0)])
    losses = np.round([[loss(scores) for scores in row] for row in chosen], decimals)
    ranks = rankdata(losses[:-1], axis=1).mean(axis=0)
    cells = [["", *map(str, runs)]]
    cells += [[str(n), *map(cell, row)] for n, row in zip([*problems, "mean"], chosen, strict=True)]
    cells += [["mean rank", *(f"{rank:.2f}" for rank in ranks)]]
    losses = np.vstack([losses, ranks])
    is_best = (losses == losses.min(axis=1, keepdims=True)) & np.isfinite(losses) & (len(runs) > 1)

    if (keys := max(len(scores) for row in chosen for scores in row)) > 1:
        caption += f", as the mean ± the standard deviation over {keys} keys"
    caption += "." + " The best of each row is bold." * (len(runs) > 1)
    caption += " A dash marks a run that failed or is absent." * bool(np.isnan(means).any())
    if tuned := [f"{' and '.join(one.axes)} for {name}" for name, one in runs.items() if one.axes]:
        judge = "its time" if score == "seconds" else "the true labels"
        caption += f" On each set the best setting was chosen by {judge}: {'; '.join(tuned)}."
    return Summary(caption, cells, {(i + 1, j + 1) for i, j in np.argwhere(is_best).tolist()})
