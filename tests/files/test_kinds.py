"""The kinds of file that researchers have, beyond plain tables."""

import gzip
import struct

import numpy as np
import pytest
from PIL import Image
from scipy import sparse
from scipy.io import savemat

from jaxclar import read
from tests.helpers import SAMPLES

FILES = SAMPLES / "files"
X, Y = np.random.default_rng(0).normal(size=(6, 4)), np.array([1, 1, 2, 2, 3, 3])


@pytest.fixture
def mat(tmp_path):
    def mat(name="a.mat", compress=False, **arrays):
        savemat(tmp_path / name, arrays, do_compression=compress)
        return tmp_path / name

    return mat


def noted(found, words):
    return any(words in note for note in found.notes)


@pytest.mark.parametrize("name", ["Y", "y", "label", "Label", "labels", "GND", "truelabel"])
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_labels_are_the_truth_and_say_which_way_round(mat, name, turn):
    found = read(mat(data=turn(X), **{name: Y}))
    np.testing.assert_array_equal(found.X, X)
    np.testing.assert_array_equal(found.truth, Y)
    assert noted(found, "fits only that way")


def test_a_doubt_is_named_and_an_option_wins(mat):
    assert noted(read(mat(X=X[:4], Y=Y[:4])), "--samples columns")
    found = read(mat(X=X, Y=Y), samples="columns")
    assert (found.X.shape, found.truth) == ((4, 6), None)


def test_paths_into_cells_and_structs(mat):
    cell = np.empty(2, object)
    cell[:] = [sparse.csc_array(X), {"inner": 2 * X}]
    path = mat(X=cell, Y=Y)
    np.testing.assert_array_equal(read(path, array="X{1}").X, X)
    np.testing.assert_array_equal(read(path, array="X{2}.inner").X, 2 * X)
    with pytest.raises(ValueError, match=r"X\{1\} \(6 x 4.*X\{2\}.inner \(6 x 4.*--array"):
        read(path)


def test_tracks_with_gaps(mat):
    points, seen = np.random.default_rng(0).normal(size=(3, 6, 5)), np.tri(6, 5)
    found = read(mat(Data={"ySparse": points * seen, "visibleSparse": seen, "GtLabel": Y}))
    np.testing.assert_array_equal(found.observed[:, :-1], np.repeat(seen, 2, axis=1))
    np.testing.assert_array_equal(found.X[5, :4], points[:2, 5, :2].T.ravel())
    np.testing.assert_array_equal(found.truth, Y)


def test_a_cube_with_its_labels_in_another_file(mat):
    cube, image = np.random.default_rng(0).normal(size=(3, 4, 5)), np.arange(12).reshape(3, 4) % 3
    path, truth = mat(cube=cube), mat("gt.mat", anything=image)
    assert noted(read(path), "--samples pixels")
    found = read(path, samples="pixels", truth=truth)
    np.testing.assert_array_equal(found.X, cube[image > 0])
    np.testing.assert_array_equal(found.truth, image[image > 0])
    assert read(path, truth=truth, all_pixels=True).labelled.sum() == 8


def idx(values):
    header = struct.pack(f">4B{values.ndim}I", 0, 0, 8, values.ndim, *values.shape)
    return header + values.astype(np.uint8).tobytes()


def test_idx_and_gzipped_text(tmp_path):
    images = np.arange(6 * 4).reshape(6, 2, 2)
    text = "\n".join(",".join(map(str, row)) for row in X).encode()
    for name, content in (("i-ubyte.gz", idx(images)), ("l-ubyte.gz", idx(Y)), ("a.csv.gz", text)):
        (tmp_path / name).write_bytes(gzip.compress(content))
    found = read(tmp_path / "i-ubyte.gz", truth=tmp_path / "l-ubyte.gz")
    np.testing.assert_array_equal(found.X, images.reshape(6, 4))
    assert list(map(int, found.truth)) == Y.tolist()
    np.testing.assert_array_equal(read(tmp_path / "a.csv.gz").X, X)


def test_gaps_in_a_table(tmp_path):
    (tmp_path / "a.csv").write_text("a,b,c\n1.5,,3\nNA,5,6\n7,NaN,-9999\n2,3,4\n")
    assert np.argwhere(~read(tmp_path / "a.csv", missing=-9999).observed).tolist() == [
        *([0, 1], [1, 0], [2, 1], [2, 2])
    ]
    assert read(tmp_path / "a.csv", missing=True).X[2, 2] == -9999


def test_bombs_and_deep_nests_are_refused(tmp_path, mat):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"1,2\n" * 250_000) * 200)
    with pytest.raises(ValueError, match="unpacks to more than"):
        read(tmp_path / "a.csv.gz")
    nest = {"X": X}
    for _ in range(20):
        nest = {"a": nest}
    with pytest.raises(ValueError, match="16 deep"):
        read(mat(**nest))


def test_a_linked_folder_is_followed_once(tmp_path):
    for folder in ("images/a", "elsewhere"):
        (tmp_path / folder).mkdir(parents=True)
        Image.new("L", (3, 3), 9).save(tmp_path / folder / "1.png")
    (tmp_path / "images" / "b").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "images" / "a" / "loop").symlink_to(tmp_path / "images")
    assert read(tmp_path / "images").ids == ["a/1.png", "b/1.png"]


@pytest.mark.parametrize(
    "name,message",
    [
        ("table_v73.mat", "table"),
        ("chars_v73.mat", "char"),
        ("octave_text.mat", "-v7"),
        ("formulas.xlsx", "formula"),
    ],
)
def test_what_cannot_be_read_is_named(name, message):
    with pytest.raises(ValueError, match=f"{name}: .*{message}"):
        read(FILES / name)


@pytest.mark.parametrize(
    "name,words",
    [("units_row.csv", "units"), ("date_serial.csv", "of the energy"), ("rgb_16_bit", "16 bits")],
)
def test_what_is_odd_is_noted(name, words):
    assert noted(read(FILES / name), words)
