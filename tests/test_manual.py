import inspect
import re

import numpy as np
import pytest
from PIL import Image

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
from tests.helpers import ROOT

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
def run(tmp_path, monkeypatch):
    def run(example, **size):
        monkeypatch.chdir(tmp_path)
        result = example.run(**size)
        with Image.open(tmp_path / f"{example.__name__.split('.')[-1]}.png") as picture:
            assert len(picture.getcolors(10**6)) > 100
        return result

    return run


def test_digits(run):
    assert run(digits) < 0.12


@pytest.mark.filterwarnings("ignore:k=.auto. found")  # the documents change with SciPy
def test_text(run):
    assert run(text) > 0.5


def test_gaps(run):
    error, fill = run(gaps, samples=500)
    assert error < 0.35
    assert fill < 0.8


def test_motion(run):
    """Over several films, since in one of them rounding alone can move a few labels."""
    with_means, completed = np.mean([run(motion, points=40) for _ in range(4)], axis=0)
    assert completed < 0.025 < 0.2 < with_means


def test_denoising(run):
    before, after, found = run(denoising, samples=40)
    assert after < 0.1 * before
    assert found == 1


def test_sweep(run):
    errors = run(sweep, problems=2)
    assert errors.min() < 0.5 * errors.max()


def test_surrogate(run):
    slope, by_differences = run(surrogate, lams=3)
    assert slope == pytest.approx(by_differences, rel=1e-3)


def test_background(run):
    assert max(run(background, frames=40).values()) < 0.01


def test_sequence(run):
    without_order, with_order = run(sequence).values()
    assert with_order < 0.1 < 0.3 < without_order


def test_logdet_keeps_unlabelled_features_from_collapsing():
    found = unlabelled.run(samples=300)
    assert found["without LogDet"][1] < 2 < 15 < found["after training"][1]
    assert found["after training"][0] < found["before training"][0] + 0.1
