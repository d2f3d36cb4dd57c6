"""Odd data, gaps and outliers leave a clear answer as it was, or raise a warning."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_digits
from sklearn.exceptions import NotFittedError

import jaxclar
from jaxclar import CLAR, DataWarning, cluster, clustering_error
from tests.helpers import distance, subspaces

pytestmark = pytest.mark.usefixtures("x64")


def base(seed=0, sizes=(60,) * 3, noise=0.05):
    """Rows, the clean rows, and their labels."""
    (X, truth), (clean, _) = (subspaces(seed, 30, sizes, 4, level) for level in (noise, 0))
    return X.T, clean.T, truth


def hide(X, share, seed=0):
    return np.where(np.random.default_rng(seed).random(X.shape) < share, np.nan, X)


def outliers(count, seed):
    return np.random.default_rng(seed).normal(size=(count, 30)) / 30**0.5


X, CLEAN, TRUTH = base()
CHANGES = {
    "a shift": (lambda X, seed: X + 10.0 ** (seed + 2) * outliers(1, seed), {"affine": True}),
    "a scale": (lambda X, seed: X * 1e3 ** (2 * seed - 3), {}),
    "a few gaps": (lambda X, seed: hide(X, 0.05, seed), {"missing_values": np.nan}),
    "a few outliers": (lambda X, seed: np.vstack([X, outliers(5, seed)]), {}),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("seed", range(4))
def test_a_clear_partition_and_its_dimensions_survive(change, seed):
    (data, _, truth), (spoil, settings) = base(seed), CHANGES[change]
    model = CLAR(3, **settings).fit(spoil(data, seed))
    assert clustering_error(truth, model.labels_[:180]) == 0
    assert model.dimensions_.tolist() == [4, 4, 4]


def test_a_shift_of_affine_data_changes_nothing_but_the_offsets():
    here, there = (CLAR(3, affine=True).fit(X + shift) for shift in (0, 1e5))
    np.testing.assert_allclose(there.outlier_scores_, here.outlier_scores_, atol=1e-7)
    np.testing.assert_allclose(there.offsets_ - 1e5, here.offsets_, atol=1e-7)
    np.testing.assert_array_equal(there.predict(X + 1e5), here.labels_)


def test_outliers_lie_farther_than_any_inlier():
    data = np.vstack([X, outliers(5, 0)])
    away = CLAR(3).fit(data).transform(data).min(axis=1)
    assert away[:180].max() < away[180:].min()


def test_a_column_of_times_is_named_under_a_given_lam_and_else_harmless():
    frame = pd.DataFrame(X).add_prefix("f").assign(time=1.7e9 + np.arange(180.0)[::-1] % 7)
    assert clustering_error(TRUTH, CLAR(3).fit_predict(frame)) == 0
    with pytest.warns(DataWarning, match="column 'time' holds"):
        CLAR(3, lam=1.0).fit(frame)


@pytest.mark.parametrize(
    "data,message",
    [
        (X * np.r_[1e4, np.ones(29)], "feature 0 .* holds"),
        (X * np.r_[1, 1e4, 2e4, np.ones(27)], "features 1, 2 .* hold"),
        (X + 1e4, "share an offset"),
    ],
)
def test_a_huge_feature_or_offset_is_cut_back_or_under_a_given_lam_named(data, message, tmp_path):
    CLAR(3).fit(data[::2]).save(tmp_path / "model.npz")
    model = CLAR.load(tmp_path / "model.npz")
    assert model.labels_.tolist() == model.predict(data[1::2]).tolist() == TRUTH[::2].tolist()
    with pytest.warns(DataWarning, match=message):
        cluster(data.T, 3, 1.0)


def test_fewer_clusters_than_asked_come_with_a_warning_and_no_trust():
    near_copies = np.repeat(X[[0, 60]], 90, axis=0) + 1e-9 * X
    with pytest.warns(DataWarning, match="only 2 of the 3 clusters"):
        found = cluster(near_copies.T, 3)
    assert (found.k, found.trust) == (2, 0)


def test_a_data_frame_is_taken_by_its_columns_with_a_warning():
    with pytest.warns(DataWarning, match="30 columns are taken as the samples.*X.T"):
        assert len(cluster(pd.DataFrame(X), 3).labels) == 30
    frame = pd.DataFrame(X.T).convert_dtypes()
    np.testing.assert_array_equal(cluster(frame, 3).labels, TRUTH)
    frame.iloc[2, 3] = pd.NA
    assert distance(jaxclar.complete(frame).X, X.T) < 0.01


def test_a_marker_that_has_been_through_float32_still_matches():
    data = np.where(np.isnan(hide(X, 0.05)), -3.4e38, X).astype(np.float32).astype(float)
    np.testing.assert_array_equal(CLAR(3, missing_values=-3.4e38).fit_predict(data), TRUTH)
    with pytest.warns(DataWarning, match="no entry is the marker -9999.0, but .* are -9999.9"):
        CLAR(3, missing_values=-9999.0)._validate(np.where(data < -1e30, -9999.9, data), True)


def fill_error(model, data, clean):
    gaps = np.isnan(data)
    return distance(model.completed_[gaps], clean[gaps])


@pytest.mark.parametrize(
    "shift,scale", [(100, 1), (0, np.r_[1e4, np.ones(29)])], ids=["an offset", "a huge feature"]
)
@pytest.mark.filterwarnings("ignore:feature 0")
def test_the_fill_survives_in_float32(shift, scale):
    data = hide(X * scale + shift, 0.2).astype(np.float32)
    filled = (np.asarray(jaxclar.complete(data.T, affine=bool(shift)).X).T - shift) / scale
    assert distance(filled[np.isnan(data)], CLEAN[np.isnan(data)]) < 0.1


@pytest.mark.parametrize("seed", range(5))
def test_subspaces_that_fill_the_space_are_filled_one_by_one(seed):
    """The poor first fill may cost two samples their labels, but not their own fills."""
    data, clean, truth = base(seed, sizes=(30,) * 8)
    data = hide(data, 0.2)
    with pytest.warns(DataWarning, match="little better than"):
        assert jaxclar.complete(data.T).error > 0.7
    model = CLAR(8, missing_values=np.nan).fit(data)
    assert clustering_error(truth, model.labels_) < 2.5 / len(truth)
    assert fill_error(model, data, clean) < 0.05
    assert model.fill_error_ < 0.1


def test_gaps_that_come_in_blocks_are_named():
    data = X.copy()
    data[::2, :10] = data[1::2, 20:] = np.nan
    with pytest.warns(DataWarning, match="gaps come in blocks: features 0 and 20"):
        CLAR(3, missing_values=np.nan).fit(data)


def test_new_samples_are_fitted_on_their_observed_entries():
    data, clean, truth = base(sizes=(60,) * 8)
    model, new = CLAR(8, missing_values=np.nan).fit(data[::2]), hide(data[1::2], 0.5)
    np.testing.assert_array_equal(model.predict(new), truth[1::2])
    assert distance(model.denoise(new), clean[1::2]) < 0.05
    row = np.where(np.arange(30) == 3, data[:1], np.nan)
    for batch in (row, np.vstack([row, data[:9]])):
        with pytest.warns(DataWarning, match="too little is observed of sample 0 "):
            model.predict(batch)


def test_l1_denoises_through_spikes_and_gaps_together():
    (data, clean, _), rng = base(noise=0.01), np.random.default_rng(1)
    data = hide(data + (rng.random(data.shape) < 0.05) * rng.uniform(-1, 1, data.shape), 0.2)
    with warnings.catch_warnings(action="ignore"):  # the spikes spoil the first fill
        model = CLAR(3, norm="l1", missing_values=np.nan).fit(data)
    assert distance(model.denoise(data), clean) < 0.05


def test_on_real_clusters_the_nearest_subspace_is_the_samples_own():
    rows, truth = load_digits(return_X_y=True)
    found = jaxclar.subspaces(rows.T, truth)
    assert np.mean(found.distances(rows.T).argmin(axis=0) == truth) > 0.95


def test_a_failed_fit_leaves_the_estimator_as_it_was():
    model, bad = CLAR(3), np.full((9, 4), np.nan)
    with pytest.raises(ValueError, match="NaN"):
        model.fit(bad)
    with pytest.raises(NotFittedError):
        model.predict(bad)
    with pytest.raises(ValueError, match="NaN"):
        model.fit(X).fit(bad)
    np.testing.assert_array_equal(model.predict(X), TRUTH)
