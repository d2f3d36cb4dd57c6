import inspect
import re

import numpy as np
import pytest

import jaxclar
from examples import (
    background,
    denoising,
    digits,
    gaps,
    motion,
    sequence,
    surrogate,
    sweep,
    text,
    unlabelled,
)
from tests.helpers import ROOT, shown_sizes

PUBLIC = {f"jaxclar.{name}": getattr(jaxclar, name) for name in jaxclar.__all__}
for module in (jaxclar.baselines, jaxclar.models, jaxclar.penalties):
    PUBLIC |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}


def test_the_reference_has_every_public_name_and_each_function_an_example():
    listed = re.findall(r"^\| `([\w.]+)`", (ROOT / "docs" / "reference.md").read_text(), re.M)
    assert sorted(listed) == sorted(PUBLIC)
    functions = {name: value for name, value in PUBLIC.items() if inspect.isfunction(value)}
    for word in (">>>", "Returns:"):
        assert not [name for name, value in functions.items() if word not in value.__doc__]


def test_every_parameter_has_its_own_entry():
    methods = {
        f"{name}.{method}": function
        for name, value in PUBLIC.items()
        if inspect.isclass(value)
        for method, function in vars(value).items()
        if inspect.isfunction(function) and not method.startswith(("_", "set_"))
    }
    functions = {name: value for name, value in PUBLIC.items() if inspect.isfunction(value)}
    assert not [
        (name, parameter)
        for name, value in (functions | methods | {"CLAR": jaxclar.CLAR}).items()
        for parameter in inspect.signature(value).parameters
        if parameter != "self" and not re.search(rf"^ +\**{parameter}:", value.__doc__, re.M)
    ]


@pytest.fixture
def run(tmp_path, monkeypatch, drawn):
    """Give an example's result, and the panels of the picture that it saved."""

    def run(example, **size):
        monkeypatch.chdir(tmp_path)
        result = example.run(**size)
        assert (tmp_path / f"{example.__name__.split('.')[-1]}.png").read_bytes()[1:4] == b"PNG"
        return result, drawn[-1].axes

    return run


def test_digits(run, drawn):
    assert run(digits)[0] < 0.12
    sizes = shown_sizes(drawn[0])
    assert (len(sizes), sum(sizes)) == (10, pytest.approx(1200, abs=10))
    assert 60 < sizes[-1] <= sizes[0] < 240


@pytest.mark.filterwarnings("ignore:k=.auto. found")  # the documents change with SciPy
def test_text(run):
    information, panels = run(text)
    assert information > 0.5
    (curve, chosen), names = panels[3].lines, panels[2].texts
    assert chosen.get_xdata() == curve.get_xdata()[np.argmax(curve.get_ydata())] == len(names)


def test_gaps(run):
    (error, fill), (panel,) = run(gaps, samples=500)
    assert error < 0.35
    assert fill < 0.8
    ours, means = (np.average(range(40), weights=bars.datavalues) for bars in panel.containers)
    assert ours < 0.8 * means


def test_motion(run):
    """Over several films, since in one of them rounding alone can move a few labels."""
    errors, panels = zip(*(run(motion, points=40) for _ in range(4)), strict=True)
    with_means, completed = np.mean(errors, axis=0)
    assert completed < 0.025 < 0.15 < with_means
    tracks = np.array([line.get_xydata() for line in panels[0][1].lines])
    seen, filled = tracks[::2], tracks[1::2]
    assert np.isnan(seen).any()
    np.testing.assert_allclose(np.where(np.isnan(seen), filled, seen), filled, 1e-6)
    assert not np.isnan(filled).any()


def test_denoising(run):
    (before, after, found), (_, distances) = run(denoising, samples=40)
    assert after < 0.1 * before
    assert found == 1
    signals, outliers = (line.get_ydata() for line in distances.lines)
    assert signals.max() < outliers.min()


def test_sweep(run):
    errors, (heat_map, _) = run(sweep, problems=2)
    assert errors.min() < 0.5 * errors.max()
    np.testing.assert_allclose(heat_map.images[0].get_array().mean(axis=0), errors)


def test_surrogate(run):
    (slope, by_differences), (panel,) = run(surrogate, lams=3)
    assert slope == pytest.approx(by_differences, rel=1e-3)
    assert [name.get_text() for name in panel.get_legend().texts] == ["LogDet", "Geman"]
    np.testing.assert_allclose(panel.lines[1].get_xdata(), np.geomspace(0.01, 10, 3))


def test_background(run):
    errors, panels = run(background, frames=40)
    assert max(errors.values()) < 0.01
    video, L, S = np.reshape([panel.images[0].get_array() for panel in panels], (3, -1))
    np.testing.assert_allclose(abs(video - L), S, atol=1e-5)
    assert 0 < np.mean(S > 0.1) < 0.2


def test_sequence(run):
    errors, panels = run(sequence)
    without_order, with_order = errors.values()
    assert with_order < 0.1 < 0.3 < without_order
    shown = [jaxclar.clustering_error(*strip.images[0].get_array()) for strip in panels[2:]]
    assert shown == [without_order, with_order]


def test_logdet_keeps_unlabelled_features_from_collapsing():
    found = unlabelled.run(samples=300)
    assert found["without LogDet"][1] < 2 < 15 < found["after training"][1]
    assert found["after training"][0] < found["before training"][0] + 0.1
