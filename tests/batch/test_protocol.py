"""The protocol of a benchmark: groups, the choice of settings, tests of significance and curves."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxclar
from jaxclar import penalties, summary
from tests.helpers import subspaces

# Each problem's error under three values of lam, and the seconds that each value takes.
ERRORS = {"a": [0, 4, 2], "b": [9, 2, 4], "c": [9, 0, 3], "d": [0, 9, 1], "e": [6, 9, 1]}
SECONDS = [0.00123, 0.0456, 7.891]
GROUPS = dict(a="two", b="two", c="two", d="three", e="three")
TABLE = pd.DataFrame(
    dict(
        problem=name,
        noise=len(GROUPS[name]),
        method="ours",
        lam=lam,
        key=0,
        error=error / 100,
        seconds=time,
    )
    for name, errors in ERRORS.items()
    for lam, error, time in zip([1.0, 2.0, 3.0], errors, SECONDS, strict=True)
)


def column(found):
    return {row[0]: row[1] for row in found.cells[1:-1]}


@pytest.mark.parametrize(
    "choose,two,three,whole,words",
    [
        ("problem", "0.7", "0.5", "0.6", "On each set"),
        (None, "2.0", "1.0", "1.6", "for each group"),
        ("all", "3.0", "1.0", "2.2", "for all the problems"),
        (["c"], "3.0", "9.0", "6.0", "1 other problems, which are not shown"),
    ],
)
def test_a_setting_is_chosen_as_the_caption_says(choose, two, three, whole, words):
    found = summary(TABLE, groups=GROUPS, choose=choose)
    assert column(found) == {"two": two, "three": three, "all": whole}
    assert words in found.caption


def test_several_scores_share_the_setting_that_the_first_chose():
    found = summary(TABLE, ["accuracy", "median", "seconds"], groups=GROUPS)
    assert list(column(found).values())[:6] == ["98.0", "2.0", "0.0456", "99.0", "1.0", "7.89"]
    assert found.numbers.loc[("all", "median"), "ours"] == pytest.approx(1)
    assert column(summary(TABLE, "seconds"))["b"] == "0.0456"  # and not the fastest


@pytest.mark.parametrize(
    "settings,message",
    [
        ({"groups": {"a": 1}}, "no entry for the problems 'b'"),
        ({"choose": ["z"]}, "some of the problems"),
        ({"choose": list(ERRORS)}, "not all"),
        ({"against": "theirs"}, "against must be"),
    ],
)
def test_what_the_table_lacks_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        summary(TABLE, **settings)


def test_the_tests_of_significance_are_scipys_with_holms_correction():
    errors = np.random.default_rng(0).random((12, 3)) / 10 + [0, 0.08, 0.01]
    table = pd.DataFrame(errors, columns=[*"ABC"]).stack().rename_axis(["problem", "method"])
    found = summary(table.reset_index(name="error").assign(key=0), against="A")
    low, high = (stats.wilcoxon(errors[:, 0], errors[:, j]).pvalue for j in (1, 2))
    friedman = stats.friedmanchisquare(*errors.T).pvalue
    assert found.p_values == pytest.approx({"B": 2 * low, "C": high, "Friedman": friedman})
    assert [cell.endswith("†") for cell in found.cells[-1][1:]] == [False, True, False]
    assert f"Friedman's p is {friedman:.2g}" in found.caption


def test_names_stay_text_in_latex_and_markdown():
    found = summary(TABLE.assign(method="λ-ℓ <b> ~ & |"))  # noqa: RUF001
    assert found.to_latex().isascii()
    assert r"\ensuremath{\lambda}-\ensuremath{\ell}" in found.to_latex()
    assert str(found).count(r"\<b> \~ \& \|") == 2  # in the caption, and above its column


def test_a_curve_over_the_problems_values_has_one_setting():
    (axes,) = jaxclar.plot(TABLE, over="noise").axes
    np.testing.assert_allclose(axes.lines[0].get_xydata(), [[3, 3], [5, 1]])
    assert axes.get_legend().get_texts()[0].get_text() == "ours, lam = 3"
    with pytest.raises(ValueError, match="one value for each problem"):
        jaxclar.plot(TABLE, over="lam")


def test_values_and_the_parameters_of_a_penalty_are_columns_and_are_saved(tmp_path):
    X, truth = subspaces()
    ranks = [penalties.spectral(lambda s, c: 1 - jnp.exp(-s / c), 1.0)]
    ranks.append(penalties.spectral(ranks[0]._own.functions[0], 2.0))
    given = dict(truth=[truth] * 2, values={"noise": np.array([0.1, 0.2])}, path=tmp_path)
    table = jaxclar.sweep([X, X], 3, lam=5.0, rank=ranks, **given)
    for one in (table, jaxclar.load_sweep(tmp_path)):
        assert (one["noise"].tolist(), one["c"].tolist()) == ([0.1, 0.1, 0.2, 0.2], [1, 2, 1, 2])
    assert jaxclar.plot(table).axes[0].get_xlabel() == "c"
    with pytest.raises(ValueError, match="'lam', which is a column"):
        jaxclar.sweep([X], 3, values={"lam": [1]})


def test_a_setting_can_be_a_function_of_the_problem():
    def smooth(X):
        return penalties.graph(abs(X.T @ X))

    problems = [subspaces(seed, sizes=(8 + seed, 9), noise=0.8)[0] for seed in (0, 1)]
    table = jaxclar.sweep(problems, 2, lam=5.0, on_z=jaxclar.of_problem(smooth))
    for X, labels, n_iter in zip(problems, table["labels"], table["n_iter"], strict=True):
        single = jaxclar.cluster(X, 2, 5.0, on_z=smooth(X))
        assert (labels.tolist(), n_iter) == (single.labels.tolist(), single.n_iter)


def test_the_history_of_either_solver_is_drawn():
    X = subspaces()[0]
    start = {"Z": jnp.zeros((30, 30))}
    solutions = (
        jaxclar.solve(X, 5.0, history=True),
        jaxclar.minimise(
            lambda Z: penalties.nuclear(Z) + penalties.fro(X - X @ Z), start, history=True
        ),
    )
    for solution in solutions:
        objective, residuals = jaxclar.plot(solution).axes
        np.testing.assert_array_equal(objective.lines[0].get_ydata(), solution.history.objective)
        assert len(residuals.lines) == min(len(solution.history.residuals), 3)
    with pytest.raises(ValueError, match="history=True"):
        jaxclar.plot(jaxclar.solve(X, 5.0))
