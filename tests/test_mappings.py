import functools
import json
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxclar
from jaxclar._runtime import mappings as _mappings
from tests.helpers import finish, start_python

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has this limit")


def in_use():
    return len(Path("/proc/self/maps").read_bytes().splitlines())


def many_shapes(limit_file):
    """Solve by 10 programs, eagerly and under jit, with room for about 4 programs."""

    def run(n):
        X = np.random.default_rng(n).normal(size=(3, n))
        solve = (
            jax.jit(jaxclar.solve) if n % 2 else functools.partial(jaxclar.solve, max_iter=90 + n)
        )
        np.testing.assert_allclose(X @ solve(X, 1e4).Z, X, atol=0.01)
        return in_use()

    first, second = run(4), run(6)
    limit = second + 3 * (second - first)
    limit_file.write_text(str(limit))
    _mappings._LIMIT = limit_file
    _mappings._RESERVE = _mappings._reserve = 2 * (second - first)
    return {"limit": limit, "most": max(run(n) for n in range(7, 15))}


@pytest.mark.system
def test_a_loop_over_shapes_stays_within_the_limit(tmp_path):
    found = json.loads(finish(start_python("-m", "tests.test_mappings", tmp_path / "limit"))[0])
    assert found["most"] < found["limit"]


@pytest.mark.parametrize(("free", "times"), [(50_000, 0), (3000, 1)])
def test_programs_are_dropped_only_when_that_can_help(monkeypatch, free, times):
    cleared = []
    monkeypatch.setattr(_mappings, "_free", lambda: free)
    monkeypatch.setattr(_mappings, "_reserve", _mappings._RESERVE)
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    for _ in range(3):
        _mappings.make_room()
    assert len(cleared) == times


if __name__ == "__main__":
    print(json.dumps(many_shapes(Path(sys.argv[1]))))
