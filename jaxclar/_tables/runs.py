"""The runs of a sweep by method, with the columns that tell their settings apart."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxclar._validation import checks

if TYPE_CHECKING:  # pandas is slow to import
    import pandas as pd


class Score(NamedTuple):
    """How a score is worked out and shown."""

    title: str
    column: str  # of the table
    factor: float
    decimals: int | None  # None for three significant digits
    offset: float = 0
    over_problems: str = "mean"

    @property
    def sign(self) -> int:
        """1 if less is better, and else -1."""
        return 1 if self.column in ("error", "seconds") and self.factor > 0 else -1

    def of(self, rows: "pd.DataFrame") -> "pd.Series":
        """Return the score of each run, which is NaN if it failed."""
        return self.offset + self.factor * rows[self.column].astype(float).where(rows["ran"])

    def text(self, value: float) -> str:
        """Return a value as a table shows it."""
        if self.decimals is None:
            return np.format_float_positional(value, 3, fractional=False, trim="-")
        return f"{value:.{self.decimals}f}"


SCORES = {
    "error": Score("Clustering error (%)", "error", 100, 1),
    "median": Score("Median clustering error (%)", "error", 100, 1, over_problems="median"),
    "accuracy": Score("Accuracy (%)", "error", -100, 1, offset=100),
    "nmi": Score("Normalised mutual information", "nmi", 1, 3),
    "ari": Score("Adjusted Rand index", "ari", 1, 3),
    "seconds": Score("Seconds, without compilation", "seconds", 1, None),
}
NO_SETTINGS = {"problem", "method", "m", "n", "k", "key", "n_iter", "converged", "status"}
NO_SETTINGS |= {"message", "labels", "completed", "compile_seconds", *SCORES}


class Runs(NamedTuple):
    """One method's rows. Their column "setting" numbers the combinations of its axes."""

    axes: list[str]
    rows: "pd.DataFrame"

    def by_problem(self, score: Score) -> "pd.DataFrame":
        """Return the mean over the keys, with a row for each problem and a column a setting."""
        runs = score.of(self.rows).groupby([self.rows["problem"], self.rows["setting"]], sort=False)
        return runs.mean().where(runs.count() == runs.size()).unstack(sort=False)

    def best(self, score: Score, problems: Any) -> int:
        """Return the setting with the best mean score on some problems. A failure is the worst."""
        losses = score.sign * self.by_problem(score).reindex(problems)
        order = np.lexsort([losses.mean().fillna(np.inf), losses.isna().sum()])
        return int(losses.columns[order[0]])


def _axes(rows: "pd.DataFrame", names: list[str]) -> list[str]:
    """Return the columns that vary on one problem with one key, and add something to the others.

    A number is tried before a text, so that a penalty's parameter stands for the penalty. lam is
    tried after the other settings, since "auto" makes it vary with them. Last are the columns that
    were added to the table, such as the row numbers of a CSV file.
    """
    swept, axes = names[names.index("problem") : names.index("key")], ["problem", "key"]

    def turn(name: str) -> tuple[bool, bool, bool, str]:
        return name not in swept, name == "lam", rows[name].dtype.kind not in "iuf", name

    for name in sorted(set(names) - NO_SETTINGS, key=turn):
        if rows.duplicated([*axes, name]).sum() < rows.duplicated(axes).sum():
            axes.append(name)
    return axes[2:]


def runs_by_method(table: Mapping[str, Any], *scores: str) -> dict[str, Runs]:
    """Group the rows of a sweep, which must have these scores."""
    import pandas as pd

    frame = pd.DataFrame(
        {name: table[name] for name in table if name not in ("labels", "completed")}
    )
    for column in (SCORES[checks.choice("score", score, SCORES)].column for score in scores):
        if not {"problem", "key", column} <= set(frame):
            raise ValueError(f"table must come from sweep, with columns problem, key and {column}")
        if frame[column].isna().all():
            raise ValueError(
                f"the table has no {column}; give sweep the truth, and see its messages"
            )
    names, found = list(frame), {}
    frame["ran"] = frame["status"].isin(["CONVERGED", "MAX_ITER"]) if "status" in frame else True
    titles = frame["method"] if "method" in frame else np.full(len(frame), scores[0])
    for title, rows in frame.groupby(titles, sort=False, dropna=False):
        axes = _axes(rows, names)
        setting = rows.groupby(axes, sort=False, dropna=False).ngroup() if axes else 0
        found[str(title)] = Runs(axes, rows.assign(setting=setting))
    return found
