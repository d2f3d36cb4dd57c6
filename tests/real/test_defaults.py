"""The defaults' errors on real data.

The bounds lie a few points above what the rule has, and below what it has without its views, its
likelihood, the vote of Z, its test for intersection, the coding length or the kernel.
"""

import jax
import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import jaxclar
from experiments.data import hopkins, suite, yale

MOST = {"usps_1000": 13, "ngs": 16, "yale": 45, "cub10_googlenet": 28, "warppie10p": 1}
MOST |= {"Hopkins": 1.2, "faces": 1, "five faces": 3.5, "held out": 6}


def errors(folder):
    def error(X, truth):
        return 100 * jaxclar.clustering_error(truth, jaxclar.cluster(X, len(set(truth))).labels)

    sets = {name: suite.load(folder, name) for name in MOST if name in suite.SETS}
    found = {name: error(one.X.T, one.truth) for name, one in sets.items()}
    motions = [one for one in hopkins.load_hopkins(folder) if 256 < one.X.shape[1] <= 384][::2]
    found["Hopkins"] = np.mean([error(one.X, one.truth) for one in motions])
    faces, subjects = yale.load_faces(folder), yale.trials(10)[1]
    X, truth = yale.trial_matrix(faces, subjects, np.float32), yale.trial_truth(faces, subjects)
    found["faces"], new = error(X, truth), np.arange(len(truth)) % 8 == 0
    five = yale.trials(5, 8)[2]  # graphs of a low rank cut these by their lighting
    found["five faces"] = error(
        yale.trial_matrix(faces, five, np.float32), yale.trial_truth(faces, five)
    )
    predicted = jaxclar.CLAR(10).fit(X.T[~new]).predict(X.T[new])
    return found | {"held out": 100 * jaxclar.clustering_error(truth[new], predicted)}


@pytest.fixture(scope="module")
def found(data_folder):
    return errors(data_folder)


@pytest.mark.parametrize("name", MOST)
def test_the_error(found, name):
    assert found[name] <= MOST[name]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxclar.DataWarning")
def test_very_uneven_classes_and_tracks_in_pixels(data_folder):
    news = suite.load(data_folder, "tdt2")
    assert jaxclar.clustering_error(news.truth, jaxclar.CLAR(30).fit_predict(news.X)) < 0.15
    errors = []
    for drive in suite.load_drives(data_folder):
        model = jaxclar.CLAR(len(set(drive.truth)), missing_values=np.nan)
        errors.append(jaxclar.clustering_error(drive.truth, model.fit_predict(drive.X)))
    assert np.mean(errors) < 0.22


def hard(folder, name):
    if not (path := folder / "Hard" / f"{name}.mat").exists():
        pytest.skip(f"needs {path}")
    return jaxclar.read(path, sparse=True)


@pytest.mark.parametrize(
    "name,most", [("date_fruit", 35), ("wifi_rooms", 6), ("reuters", 48), ("pcmac", 40)]
)
@pytest.mark.filterwarnings("ignore::jaxclar.DataWarning")
def test_tables_and_giant_clusters(data_folder, name, most):
    data = hard(data_folder, name)
    k, keys = len(set(data.truth)), map(jax.random.key, range(3))
    found = [jaxclar.cluster(data.X.T, k, key=key).labels for key in keys]
    assert 100 * np.mean([jaxclar.clustering_error(data.truth, one) for one in found]) <= most


@pytest.mark.parametrize("name", ["pixraw10p", "cstr", "date_fruit", "penguins"])
@pytest.mark.filterwarnings("ignore::jaxclar.DataWarning")
def test_an_unknown_k(data_folder, name):
    data = hard(data_folder, name)
    assert adjusted_rand_score(data.truth, jaxclar.cluster(data.X.T, "auto").labels) >= 0.45
