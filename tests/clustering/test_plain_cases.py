"""What k-means gets right, the defaults get right: on the host, and on an imitated device."""

import functools
import itertools

import jax
import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.datasets import make_blobs, make_circles, make_moons

import jaxclar
from jaxclar import CLAR, clustering_error, penalties
from jaxclar._consensus import flats, mixture, valleys
from jaxclar._graph import neighbours
from tests.helpers import compilations, distance, equations, imitate_a_device, subspaces


@pytest.fixture(params=["host", "device"])
def fit(request, monkeypatch):
    """The labels of some rows. A device compiles for each shape, so the cases share few."""
    place = np.asarray
    if request.param == "device":
        imitate_a_device(monkeypatch)
        place = jax.device_put
    return lambda rows, k, **settings: jaxclar.cluster(place(rows.T), k, **settings).labels


def far_blobs(seed, m, n=240):
    """Blobs of any sizes and spreads: anywhere, on a ray, centred, or with one at the origin."""
    rng = np.random.default_rng(seed)
    k = rng.integers(2, 6)
    truth = np.r_[np.repeat(range(k), 6), rng.choice(k, n - 6 * k, p=rng.dirichlet([0.5] * k))]
    spreads = np.exp(rng.uniform(-3, 0, k))
    while True:
        centres = rng.normal(size=(k, m)) * (12 * k / m**0.5 + 4)
        if seed % 3 == 0:
            centres = np.outer(rng.uniform(0, k, k), centres[0])
        between = np.linalg.norm(centres[:, None] - centres, axis=2) + 1e9 * np.eye(k)
        if (between > 2 * (spreads[:, None] + spreads) * (m**0.5 + 3)).all():
            break
    rows = centres[truth] + spreads[truth, None] * rng.normal(size=(n, m))
    return rows - [0, rows.mean(axis=0), centres[0], -1e3][seed % 4], truth, int(k)


@pytest.mark.parametrize("m", [2, 100])
def test_blobs_that_lie_far_apart_are_found_and_counted(fit, m):
    for seed in range(12):
        rows, truth, k = far_blobs(seed, m)
        rival = clustering_error(truth, KMeans(k, n_init=3, random_state=0).fit_predict(rows))
        assert clustering_error(truth, fit(rows, k)) == 0 <= rival, seed
        if m == 2:
            assert clustering_error(truth, fit(rows, "auto")) == 0, seed


def test_subspaces_are_found_whatever_their_sizes_and_scales(fit):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        sizes = 20 + rng.multinomial(180, rng.dirichlet([0.5] * 3))
        X, truth = subspaces(seed, 100, sizes, dim=rng.integers(2, 6), noise=0.1)
        rows = X.T * 10 ** rng.uniform(-2, 2, 3)[truth, None]
        assert clustering_error(truth, fit(rows, 3)) == 0, seed


@pytest.mark.parametrize("sizes,features", [([500, 50], 2), ([500, 50], 5), ([500, 20], 100)])
def test_a_small_blob_beside_a_large_one_is_as_right_as_with_k_means(sizes, features):
    for seed in (1, 2, 3, 20):
        rows, truth = make_blobs(sizes, features, random_state=seed)
        rival = clustering_error(truth, KMeans(2, n_init=10, random_state=0).fit_predict(rows))
        assert clustering_error(truth, CLAR(2).fit_predict(rows)) <= rival + 0.005


@pytest.mark.parametrize("features,centred", [(10, False), (10, True), (40, True)])
def test_two_distant_blobs_are_not_one(features, centred):
    rows, truth = make_blobs(200, features, centers=2, random_state=2)
    found = CLAR("auto").fit_predict(rows - centred * rows.mean(axis=0))
    assert clustering_error(truth, found) == 0


@pytest.mark.parametrize("route", ["exact", "landmarks"])
def test_new_samples_join_the_nearest_of_blobs_on_one_ray(route):
    rows, truth, k = far_blobs(3, 100, 480)
    model = CLAR(k, route=route, landmarks=200).fit(rows[::2])
    found = np.r_[model.labels_, model.predict(rows[1::2])]
    assert clustering_error(np.r_[truth[::2], truth[1::2]], found) == 0


@pytest.mark.parametrize("shape", ["uniform", "lognormal", "normal"])
@pytest.mark.parametrize("m", [2, 10])
def test_one_cloud_is_one_cluster(shape, m):
    assert (
        CLAR("auto").fit(getattr(np.random.default_rng(m), shape)(size=(400, m))).n_clusters_ == 1
    )


def test_a_sphere_is_one_cluster():
    X = np.random.default_rng(0).normal(size=(3, 200))
    assert jaxclar.cluster(X / np.linalg.norm(X, axis=0), "auto").k == 1


def test_sixty_blobs_are_sixty():
    rows, truth = make_blobs(900, 20, centers=60, cluster_std=0.5, random_state=0)
    assert clustering_error(truth, CLAR("auto").fit_predict(rows)) == 0


@pytest.mark.parametrize("copies,jitter", [(20, 1e-4), (8, 1e-3)])
def test_near_copies_of_every_sample_count_once(copies, jitter):
    X, truth = subspaces(0, 50, (50,) * 3, 4, 0.05)
    rows = np.repeat(X.T, copies, axis=0)
    rows += jitter * np.random.default_rng(0).normal(size=rows.shape)
    assert clustering_error(np.repeat(truth, copies), CLAR(3).fit_predict(rows)) == 0


@pytest.mark.parametrize("kernel", [None, "rbf"])
@pytest.mark.parametrize("size,spread", [(30, 0), (240, 0.03)])
def test_a_repeated_point_or_a_tight_crowd_is_a_cluster(kernel, size, spread):
    truth = np.repeat(range(3), [size, 30, 30])
    noise = np.random.default_rng(0).normal(size=(len(truth), 3))
    rows = np.array([[1, 2, 1], [6, 1, 3], [2, 7, 7]])[truth]
    rows = rows + np.where(truth > 0, 0.5, spread)[:, None] * noise
    assert clustering_error(truth, CLAR(3, kernel=kernel).fit_predict(rows)) == 0


def test_a_marker_of_missing_data_does_not_take_one_of_two_clusters():
    X, truth = subspaces(0, 30, (60, 60), 4, 0.2)
    with pytest.warns(jaxclar.DataWarning, match="-9999"):
        labels = CLAR(2).fit_predict(np.vstack([X.T, np.full((20, 30), -9999)]))
    assert clustering_error(truth, labels[:120]) == 0


def test_a_blob_of_whole_numbers_at_the_origin_keeps_its_zeros():
    rows, truth = make_blobs(600, centers=[[0, 0], [8, 0], [0, 8]], cluster_std=0.7, random_state=0)
    assert clustering_error(truth, CLAR(3).fit_predict(rows.round())) == 0


def test_a_term_on_z_decides_every_graph():
    """The term forbids Z to join samples of unlike parity, and so overrules the two subspaces."""
    X, parity = subspaces(0, 20, (30, 30), 12, 0.3)[0], np.arange(60) % 2
    term = penalties.entrywise(lambda e, W: W * e, 1e3 * (parity[:, None] != parity))
    assert clustering_error(parity, jaxclar.cluster(X, 2, on_z=term).labels) == 0


def test_a_description_lists_no_feature_that_is_only_noise():
    rng, truth = np.random.default_rng(0), np.arange(300) % 2
    rows = np.c_[12 * truth, rng.normal(size=(300, 20))] + rng.normal(size=(300, 21))
    for one in CLAR(2).fit(rows).describe():
        assert [name for name, _ in one["features"]] == [0]


def test_on_a_device_the_rule_compiles_once_and_finds_the_neighbours_there(monkeypatch):
    imitate_a_device(monkeypatch)
    X, truth = subspaces(0, 20, (400,) * 3, 3, 0.05)
    seen, strongest = [], neighbours._strongest
    monkeypatch.setattr(neighbours, "_strongest", lambda *a: (seen.append(a[0]), strongest(*a))[1])
    assert clustering_error(truth, jaxclar.cluster(X, 3).labels) == 0
    assert {isinstance(cosines, jax.Array) for cosines in seen} == {True}
    Z = jaxclar.solve(X[:, ::10], 5.0).Z
    assert clustering_error(truth[::10], jaxclar.partition(Z, 3).labels) == 0
    jaxclar.cluster(jax.device_put(X), 3)
    with compilations() as events:
        jaxclar.cluster(jax.device_put(X), 3)
    assert not events


def test_a_traced_call_goes_to_the_host_only_for_the_rule():
    def callbacks(lam):
        traced = jax.make_jaxpr(lambda X: jaxclar.cluster(X, 3, lam).labels)(subspaces()[0])
        return sum(one.primitive.name == "pure_callback" for one in equations(traced))

    assert callbacks(5.0) == 0 < callbacks("auto")


def test_a_traced_count_that_outgrows_its_room_fails_and_does_not_guess():
    rows = make_blobs(700, 20, centers=70, cluster_std=0.3, random_state=0)[0]
    found = jax.jit(lambda X: jaxclar.cluster(X, "auto"))(rows.T)
    assert found.status == jaxclar.Status.INVALID_ARGUMENT


def test_homogeneous_coordinates_may_have_any_unit_and_origin():
    """The constant is lost beside pixels, and without it parallel planes are one."""
    rng, truth = np.random.default_rng(0), np.arange(200) % 2
    X = rng.normal(size=(30, 2)) @ rng.normal(size=(2, 200))
    X += 0.4 * np.outer(rng.normal(size=30), truth) + 0.01 * rng.normal(size=X.shape)
    plain, pixels = (jaxclar.cluster(np.vstack([A, np.ones(200)]), 2) for A in (X, 300 * X + 500))
    assert clustering_error(truth, pixels.labels) == 0
    assert distance(pixels.Z, np.asarray(plain.Z)) < 1e-3


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "distort",
    [
        lambda X: np.vstack([X, np.ones(X.shape[1])]),
        lambda X: X + 100,
        lambda X: np.vstack([1e4 * X[:1], X[1:]]),
    ],
    ids=["homogeneous", "offset", "huge feature"],
)
def test_odd_data_keep_float32_where_float64_is_on(distort):
    X = np.float32(distort(subspaces(noise=0.05)[0]))
    found = jaxclar.cluster(X, 3)
    assert found.status == jaxclar.Status.CONVERGED
    assert found.Z.dtype == found.outlier_score.dtype == np.float32


def test_noisy_blobs_are_not_taken_for_subspaces_that_intersect():
    rng, truth = np.random.default_rng(0), np.arange(900) % 30
    rows = rng.normal(size=(30, 384))[truth] + 3.5 * rng.normal(size=(900, 384))
    theirs = clustering_error(truth, KMeans(30, n_init=3, random_state=0).fit_predict(rows))
    assert clustering_error(truth, CLAR(30).fit_predict(rows)) < min(theirs, 0.2)


def touching_blobs(seed, sizes, dimensions, distance):
    rng, truth = np.random.default_rng(seed), np.repeat(range(len(sizes)), sizes)
    centres = np.linalg.qr(rng.normal(size=(dimensions, dimensions)))[0] * distance / 2**0.5
    return centres[truth] + rng.normal(size=(len(truth), dimensions)), truth


@pytest.mark.parametrize("sizes", [[150] * 3, [300, 100, 50]])
@pytest.mark.parametrize("among", ["nothing", "empty directions", "noisy features"])
def test_blobs_that_touch_are_as_right_as_with_k_means(sizes, among):
    for seed in range(3):
        rows, truth = touching_blobs(seed, sizes, 8, 4.5)
        rng = np.random.default_rng(seed)
        if among == "empty directions":
            rows = rows @ np.linalg.qr(rng.normal(size=(100, 8)))[0].T
            rows += 0.01 * rng.normal(size=rows.shape)
        elif among == "noisy features":
            rows = np.c_[rows, rng.normal(size=(450, 92))]
        rival = clustering_error(truth, KMeans(3, n_init=10, random_state=0).fit_predict(rows))
        model = CLAR(3).fit(rows)
        assert clustering_error(truth, model.labels_) < rival + 0.025, seed
        assert 0.85 < model.trust_ < 1


@pytest.mark.parametrize("n,m,k,spread", [(200, 2, 8, 1), (800, 2, 8, 2), (1500, 3, 25, 2)])
def test_many_blobs_that_overlap_are_as_right_as_with_k_means(n, m, k, spread):
    for seed in range(2):
        rows, truth = make_blobs(n, m, centers=k, cluster_std=spread, random_state=seed)
        rival = clustering_error(truth, KMeans(k, n_init=10, random_state=0).fit_predict(rows))
        assert clustering_error(truth, CLAR(k).fit_predict(rows)) < rival + 0.06, seed


def test_gaussians_of_one_shape_do_not_decide_clusters_of_several():
    rng, truth = np.random.default_rng(0), np.arange(600) % 2
    crossing = rng.normal(size=(600, 2)) * np.array([[1, 0.5], [0.5, 1]])[truth]
    assert mixture.by_a_mixture(crossing, truth, signal=0) is None


def test_rings_of_nearly_one_radius_still_get_the_kernel():
    rows, truth = make_circles(600, noise=0.01, factor=0.8, random_state=0)
    model = CLAR(2).fit(np.hstack([rows, rows]))  # In a plane, distance alone would find them.
    assert (model.used_kernel_, clustering_error(truth, model.labels_)) == (True, 0)


def test_subspaces_that_cross_inside_a_larger_one_are_found():
    for seed in range(3):
        X, truth = subspaces(seed, 20, (150,) * 3, 10, 0.2)
        rng = np.random.default_rng(seed)
        X = np.linalg.qr(rng.normal(size=(100, 20)))[0] @ X + 1e-3 * rng.normal(size=(100, 450))
        assert clustering_error(truth, jaxclar.cluster(X, 3).labels) < 0.01, seed


def test_gaussians_do_not_decide_data_that_are_none():
    rows, truth = make_moons(600, noise=0.1, random_state=0)
    assert mixture.by_a_mixture(rows, truth, signal=0) is None
    X, truth = subspaces(0, 8, (150,) * 3, 3, 0.1)
    lengths = np.random.default_rng(0).lognormal(0, 1.5, 450)
    assert mixture.by_a_mixture((X * lengths).T, truth, signal=8) is None


def test_gaussians_do_not_cut_by_a_lighting_that_all_clusters_share():
    rng, truth = np.random.default_rng(0), np.arange(600) % 4
    lighting = 40 * np.eye(4, 3)[rng.integers(4, size=600)] + 4 * rng.normal(size=(600, 3))
    rows = np.c_[lighting, rng.normal(size=(600, 29))]
    assert mixture.by_a_mixture(rows, truth, signal=0) is None


def test_outliers_do_not_take_one_of_the_gaussians():
    for seed in range(3):
        rows, truth = touching_blobs(seed, [150] * 3, 20, 7)
        rows[::30] += 10 * np.random.default_rng(seed).normal(size=(15, 20))
        assert clustering_error(truth, CLAR(3).fit_predict(rows)) < 0.04, seed


def test_a_few_samples_of_many_features_show_no_valley_by_chance():
    for seed in range(4):
        rng, truth = np.random.default_rng(seed), np.repeat(range(3), [15, 12, 8])
        rows = 0.28 * rng.normal(size=(3, 2000))[truth] + rng.normal(size=(35, 2000))
        assert clustering_error(truth, CLAR(3).fit_predict(rows)) == 0, seed


def test_blobs_with_a_valley_between_them_are_not_one():
    for seed in range(3):
        rows, truth = touching_blobs(seed, [225] * 2, 100, 6)
        assert clustering_error(truth, CLAR("auto").fit_predict(rows)) < 0.01, seed


def test_known_labels_and_new_samples_do_not_spoil_blobs_that_touch():
    rows, truth = touching_blobs(0, [300, 100, 50], 100, 5)
    names = np.array(["c", "a", "b"], object)[truth]
    model = CLAR(3).fit(rows, known=np.where(np.arange(450) % 25 == 0, names, None))
    assert np.mean(model.labels_ != names) < 0.03
    assert np.mean(model.predict(rows) != names) < 0.04


def blobs_of_any_spreads(seed, m):
    """The closest two centres lie three times the sum of their deviations apart."""
    rng = np.random.default_rng(seed)
    k = rng.integers(2, 8)
    spreads, centres = 2 ** rng.uniform(-1, 1, k), rng.normal(size=(k, m))
    between = np.linalg.norm(centres[:, None] - centres, axis=2) / (spreads[:, None] + spreads)
    centres *= 3 / between[np.triu_indices(k, 1)].min()
    truth = np.repeat(range(k), rng.integers(50, 200, k))
    return centres[truth] + spreads[truth, None] * rng.normal(size=(len(truth), m)), truth


@pytest.mark.parametrize("m", [2, 5, 100])
def test_blobs_that_touch_are_counted_whatever_their_spreads_and_sizes(m):
    for seed in range(6):
        rows, truth = blobs_of_any_spreads(seed, m)
        model = CLAR("auto").fit(rows)
        assert model.n_clusters_ == truth.max() + 1, seed
        assert clustering_error(truth, model.labels_) < 0.01, seed


@pytest.mark.parametrize(
    "shape", ["uniform", "normal", "exponential", "lognormal", "standard_cauchy"]
)
def test_one_cloud_has_no_valley(shape):
    for m, n in itertools.product((2, 3, 10, 32), (60, 1000)):
        rows = getattr(np.random.default_rng(m), shape)(size=(n, m))
        assert not valleys.between_valleys(rows).any(), (m, n)


@pytest.mark.parametrize("route", ["exact", "landmarks"])
@pytest.mark.parametrize("make", [make_moons, functools.partial(make_circles, factor=0.4)])
def test_moons_and_rings_are_counted_and_new_samples_join_them(make, route):
    rows, truth = make(1600, noise=0.04, random_state=0)
    model = CLAR("auto", route=route, landmarks=600).fit(rows[::2])
    found = np.r_[model.labels_, model.predict(rows[1::2])]
    assert clustering_error(np.r_[truth[::2], truth[1::2]], found) == 0


def test_the_arcs_of_moons_that_touch_are_no_blobs():
    for seed in range(4):
        assert not valleys.between_valleys(make_moons(1000, noise=0.07, random_state=seed)[0]).any()


def test_a_small_topic_that_sticks_out_is_no_blob():
    for seed in range(3):
        rng = np.random.default_rng(seed)
        rows = rng.normal(size=(600, 32))
        rows[:, 0] = np.r_[rng.normal(7.5, 2, 90), rng.normal(0, 0.3, 510)]
        assert not valleys.between_valleys(rows).any(), seed
        rows[:, 0] = np.r_[rng.normal(7.5, 1, 90), rng.normal(0, 1, 510)]
        groups = valleys.between_valleys(rows)
        assert clustering_error(np.arange(600) < 90, groups) < 0.01, seed


@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize("m,dim,k", [(2, 1, 2), (3, 1, 3), (3, 2, 2), (6, 2, 3), (10, 2, 4)])
def test_lines_and_planes_that_fill_a_few_features_are_found_and_counted(m, dim, k, noise):
    rng, truth = np.random.default_rng(0), np.arange(300 * k) % k
    bases = np.linalg.qr(rng.normal(size=(k, m, dim)))[0]
    X = np.einsum("nmd,nd->mn", bases[truth], rng.uniform(-2, 2, (len(truth), dim)))
    X += noise * rng.normal(size=X.shape)
    # Near where they cross, even the true subspaces claim each other's samples.
    nearest = np.linalg.norm(bases.mT @ X, axis=1).argmax(axis=0)
    for asked in (k, "auto"):
        found = jaxclar.cluster(X, asked)
        assert found.k == k
        assert clustering_error(truth, found.labels) <= clustering_error(truth, nearest) + 0.01


@pytest.mark.parametrize("shape", ["uniform", "normal", "standard_cauchy"])
def test_one_cloud_holds_no_flats(shape):
    for m in (2, 3, 10):
        X = getattr(np.random.default_rng(m), shape)(size=(m, 600))
        X -= np.median(X, axis=1, keepdims=True)
        assert flats.by_flats(X, rival=np.zeros(600, int)) is None, m
