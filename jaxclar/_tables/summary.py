"""The table for a paper: a sweep's scores by problem or by group, and by method."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxclar._tables.runs import SCORES, Runs, Score, runs_by_method
from jaxclar._tables.typesetting import Summary
from jaxclar._validation import checks
from jaxclar._validation.warning import listing

_LEVEL = 0.05  # of significance
_CHOSEN_FOR = {
    "problem": "On each set the best setting was",
    "group": "One setting for each group was",
    "all": "One setting for all the problems was",
}


def _members(problems: list[Any], groups: Mapping[Any, Any] | None) -> dict[Any, list[Any]]:
    """Return the problems of each row."""
    if groups is None:
        return {problem: [problem] for problem in problems}
    if lacking := [problem for problem in problems if problem not in groups]:
        raise ValueError(f"groups has no entry for the problems {listing(map(repr, lacking))}")
    named = dict.fromkeys(groups[problem] for problem in groups.keys() if problem in problems)  # noqa: SIM118
    return {name: [problem for problem in problems if groups[problem] == name] for name in named}


def _chosen_rows(runs: Runs, judge: Score, choices: list[tuple[Any, Any]]) -> Any:
    """Keep the runs at the best setting. A choice lists the judging problems and the judged."""
    if not runs.axes:
        return runs.rows
    settings: dict[Any, int] = {}
    for judged_on, problems in choices:
        settings |= dict.fromkeys(problems, runs.best(judge, judged_on))
    return runs.rows[runs.rows["setting"] == runs.rows["problem"].map(settings)]


def _by_key(rows: Any, score: Score, problems: list[Any]) -> Any:
    """Return the scores with a row for each problem, and a column for each key."""
    scores = rows.assign(value=score.of(rows)).drop_duplicates(["problem", "key"])
    return scores.pivot(index="problem", columns="key", values="value").reindex(problems)


def _cell(values: Any, score: Score, with_spread: bool) -> str:
    if not len(values) or values.isna().any():
        return "-"
    spread = f" ± {score.text(values.std())}" if with_spread and len(values) > 1 else ""
    return score.text(values.mean()) + spread


def _tests(losses: Any, against: str) -> dict[str, float]:
    """Return the p-values for losses with a row for each problem. A failure counts as the worst."""
    from scipy import stats

    checks.choice("against", against, list(losses))
    if len(losses) < 2 or len(losses.columns) < 2:
        raise ValueError("a test of significance needs at least two problems and two methods")
    worst = 2 * np.nanmax(abs(losses)) + 1
    losses = losses.fillna(worst).round(9)  # so that rounding breaks no tie
    differences = losses.drop(columns=against).sub(losses[against], axis=0)
    raw = differences.apply(lambda one: stats.wilcoxon(one).pvalue if one.any() else 1.0)
    holm = (raw.sort_values() * np.arange(len(raw), 0, -1)).cummax().clip(upper=1)
    found = holm[raw.index].to_dict()
    if len(losses.columns) > 2 and differences.any(axis=None):
        found["Friedman"] = float(stats.friedmanchisquare(*losses.to_numpy().T).pvalue)
    return found


def _on_the_tests(p_values: dict[str, float], against: str, count: int) -> str:
    text = f" Over {count} problems, p is Wilcoxon's against {against} with Holm's correction, "
    text += f"and a dagger marks p < {_LEVEL}."
    return text + (
        f" Friedman's p is {p_values['Friedman']:.2g}." if "Friedman" in p_values else ""
    )


def summary(
    table: Mapping[str, Any],
    score: str | Sequence[str] = "error",
    *,
    groups: Mapping[Any, Any] | None = None,
    choose: str | Sequence[Any] | None = None,
    against: str | None = None,
) -> Summary:
    """Return the mean and standard deviation over the keys, by problem or group, and by method.

    The best of each row is bold. The last rows have each method's mean over all the problems, and
    its mean rank, in which a failure ranks last. If a method was swept over settings, the true
    labels choose one, and the caption says how.

    Args:
        table: that of `sweep`, as it is or as a data frame.
        score: "error", "median" (of the errors), "accuracy", "nmi", "ari" or "seconds", or a list
            of them. The first that is not "seconds" chooses the settings, ranks, and is tested.
        groups: the group of each problem, by the problem's name. Each group gets a row.
        choose: what a setting is chosen for: each "problem", each "group", or "all". By default it
            is chosen for each row. Or a list of problems to choose it on, which are not reported.
        against: a method to test each of the others against, over the problems.

    Returns:
        A `Summary`, which prints as Markdown and has `to_latex()`.

    Raises:
        ValueError: if the table lacks a score, or an argument names what is not in it.

    >>> from jaxclar import baselines, sweep
    >>> X = np.kron(np.eye(2), [[1.0, 2.0]])
    >>> methods = {"TSC": baselines.tsc, "odd": lambda X, k: [0, 1, 0, 1]}
    >>> summary(sweep([X], 2, truth=[[0, 0, 1, 1]], names=["lines"], method=methods))
    Clustering error (%). The best of each row is bold.
    <BLANKLINE>
    |           |      TSC |   odd |
    |:----------|---------:|------:|
    | lines     |  **0.0** |  50.0 |
    | mean      |  **0.0** |  50.0 |
    | mean rank | **1.00** |  2.00 |
    """
    import pandas as pd

    names = [score] if isinstance(score, str) else list(score)
    runs = runs_by_method(table, *names or [""])
    has_truth = "error" in table and not pd.isna(table["error"]).all()
    judged_by = next((name for name in names if name != "seconds"), None)
    lead, judge = judged_by or "seconds", judged_by or ("error" if has_truth else "seconds")

    problems = list(dict.fromkeys(np.asarray(table["problem"]).tolist()))
    choose = ("problem" if groups is None else "group") if choose is None else choose
    if isinstance(choose, str):
        how = _CHOSEN_FOR[checks.choice("choose", choose, _CHOSEN_FOR, ", or a list of problems")]
        parts = {"problem": None, "group": groups, "all": dict.fromkeys(problems, "all")}[choose]
        choices = [(part, part) for part in _members(problems, parts).values()]
    else:
        if not set() < set(choose) < set(problems):
            raise ValueError(f"choose must list some of the problems {listing(problems)}, not all")
        problems = [problem for problem in problems if problem not in set(choose)]
        how = f"On {len(set(choose))} other problems, which are not shown, one setting was"
        choices = [(list(choose), problems)]
    chosen = {method: _chosen_rows(one, SCORES[judge], choices) for method, one in runs.items()}
    scores = {
        (name, method): _by_key(rows, SCORES[name], problems)
        for name in names
        for method, rows in chosen.items()
    }

    rows = [*_members(problems, groups).items(), ("mean" if groups is None else "all", problems)]
    cells, numbers, signs = [["", *runs]], {}, []
    for place, (row, members) in enumerate(rows, start=1):
        for name in names:
            one, with_spread = SCORES[name], groups is not None or place < len(rows)
            by_key = [
                scores[name, m].loc[members].agg(one.over_problems, skipna=False) for m in runs
            ]
            title = f"{row}, {name}" if len(names) > 1 else str(row)
            cells.append([title, *(_cell(values, one, with_spread) for values in by_key)])
            numbers[row, name] = [values.mean(skipna=False) for values in by_key]
            signs.append(one.sign)
    losses = pd.DataFrame({m: scores[lead, m].mean(axis=1, skipna=False) for m in runs})
    losses *= SCORES[lead].sign
    ranks = losses.round(9).rank(axis=1, na_option="bottom").mean()
    cells.append(["mean rank", *(f"{rank:.2f}" for rank in ranks)])
    best = _best_cells(cells, [*signs, 1]) if len(runs) > 1 else frozenset()

    caption = "; ".join(SCORES[name].title for name in names)
    if (keys := max(one.shape[1] for one in scores.values())) > 1:
        caption += f", as the mean ± the standard deviation over {keys} keys"
    caption += ". The best of each row is bold." if len(runs) > 1 else "."
    if any("-" in row[1:] for row in cells[1:]):
        caption += " A dash marks a run that failed or is absent."
    if tuned := [f"{' and '.join(one.axes)} for {name}" for name, one in runs.items() if one.axes]:
        by = "its time" if judge == "seconds" else "the true labels"
        caption += f" {how} chosen by {by}: {'; '.join(tuned)}."
    p_values = {} if against is None else _tests(losses, against)
    if against is not None:
        caption += _on_the_tests(p_values, against, len(problems))
        marked = {m: f"{p:.2g}{' †' if p < _LEVEL else ''}" for m, p in p_values.items()}
        cells.append(["p", *(marked.get(method, "") for method in runs)])
    return Summary(caption, cells, best, pd.DataFrame(numbers, list(runs)).T, p_values)


def _best_cells(cells: list[list[str]], signs: list[int]) -> frozenset[tuple[int, int]]:
    """Return the best cells of each row, as they are shown."""
    best = set()
    for i, sign in enumerate(signs, start=1):
        shown = {j: sign * float(c.split()[0]) for j, c in enumerate(cells[i]) if j and c != "-"}
        best |= {(i, j) for j, loss in shown.items() if loss == min(shown.values())}
    return frozenset(best)
