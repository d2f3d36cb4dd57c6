import os
from pathlib import Path

import jax
import pytest
from matplotlib.figure import Figure


@pytest.fixture
def x64():
    """float64 is on only where a test asks for it, so that float32 faults stay visible."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("JAXCLAR_DATA")
    if not folder:
        pytest.skip("needs Hopkins 155 and Extended Yale B: set JAXCLAR_DATA to their folder")
    return Path(folder)


@pytest.fixture
def drawn(monkeypatch):
    """The figures that a test saves, so that it can look at what they show."""
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda *a, **b: (figures.append(a[0]), save(*a, **b))[1])
    return figures
