"""Pictures, summaries and progress."""

import re
import tracemalloc

import jax
import numpy as np
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer

import jaxclar
from jaxclar._plot.colours import cluster_colours
from tests.helpers import shown_sizes, subspaces

X, TRUTH = subspaces(0, 30, (40,) * 3, 4, 0.05)


@pytest.mark.system
def test_many_samples_show_as_blocks_and_islands_with_no_square_array():
    data, _ = subspaces(0, 12, (4000, 3000, 1000), 3, 0.05)
    found = jaxclar.cluster(data, 3, route="landmarks", landmarks=2000)
    jaxclar.plot(jaxclar.cluster(X, 3))  # the imports
    tracemalloc.start()
    blocks, _, samples, _ = jaxclar.plot(found).axes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000**2 * 4
    image = blocks.images[0].get_array()
    third = len(image) // 3
    assert image[:third, :third].mean() > 0.4 > 0.01 > image[:third, -third // 2 :].mean()
    points, colours = samples.collections[0].get_offsets(), samples.collections[0].get_facecolors()
    apart = np.linalg.norm(points[:, None] - points[None], axis=2) + 1e9 * np.eye(len(points))
    assert (colours[apart.argmin(axis=1)] == colours).all(axis=1).mean() > 0.99


def test_unsure_samples_are_marked():
    found = jaxclar.cluster(subspaces(0, 30, (40,) * 3, 4, 1.2)[0], 3)
    crosses = jaxclar.plot(found).axes[2].collections[1]
    assert len(crosses.get_offsets()) == np.sum(found.confidence < 0.3) > 0


def test_a_pipeline_is_drawn_by_its_last_step():
    pipeline = make_pipeline(Normalizer(), jaxclar.CLAR(3)).fit(X.T[:-10])
    assert shown_sizes(jaxclar.plot(pipeline)) == [40, 40, 30]
    for wrong in (make_pipeline(Normalizer()).fit(X.T), jaxclar.CLAR(3)):
        with pytest.raises(ValueError, match="must be from cluster"):
            jaxclar.plot(wrong)


def test_a_hundred_clusters_get_a_hundred_colours():
    assert len(np.unique((255 * cluster_colours(100)).round(), axis=0)) == 100


def test_a_result_prints_a_few_lines():
    lines = str(jaxclar.cluster(X, 3)).splitlines()
    assert lines[:3] == [
        "Clustering of 120 samples into 3 clusters",
        "  sizes   40, 40, 40",
        "  trust   1.00",
    ]
    assert "exact" in lines[3] and "the iteration converged" in lines[4] and len(lines) == 5


def test_progress_shows_only_when_asked_for_and_never_under_a_trace(capsys):
    jaxclar.CLAR(3).fit(X.T)
    jax.eval_shape(lambda X: jaxclar.cluster(X, 3, verbose=True).labels, X)
    assert capsys.readouterr() == ("", "")
    jaxclar.CLAR(3, verbose=True).fit(X.T)
    out, err = capsys.readouterr()
    assert (out, "finding the basis" in err, bool(re.search(r"/\d+ \|", err))) == ("", True, True)
