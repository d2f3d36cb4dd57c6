"""The kinds of file that researchers have, beyond plain tables."""

import gzip
import struct

import numpy as np
import pytest
from PIL import Image, ImageOps
from scipy import sparse
from scipy.io import loadmat, savemat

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
    [("units_row.csv", "units"), ("date_serial.csv", "of the energy")],
)
def test_what_is_odd_is_noted(name, words):
    assert noted(read(FILES / name), words)


def test_colour_that_would_lose_half_of_its_bits_is_refused():
    with pytest.raises(ValueError, match="16 bits of colour"):
        read(FILES / "rgb_16_bit")


@pytest.mark.parametrize("name", ["struct_v5.mat", "struct_v73.mat"])
def test_a_struct_in_both_versions_and_a_matrix_beside_a_string(name):
    with pytest.raises(ValueError, match=r"data.X \(12 x 5\)"):
        read(FILES / name)
    expected = loadmat(FILES / "names_as_labels.mat")["fea"]
    np.testing.assert_array_equal(read(FILES / name, array="data.X").X, expected)
    np.testing.assert_array_equal(read(FILES / "with_string_v5.mat").X, expected)


def test_a_matlab_object_is_refused_by_its_name():
    with pytest.raises(ValueError, match="note is a MATLAB object"):
        read(FILES / "with_string_v5.mat", array="note")


def test_names_as_labels_and_the_types_of_cells():
    assert set(read(FILES / "names_as_labels.mat").truth) == {"a", "b"}
    assert read(FILES / "one_text_cell.xlsx").X[0, 0] == 1.125
    assert set(read(FILES / "booleans.xlsx", keep="flag").X[:, -1]) == {0, 1}


def test_images_as_a_viewer_shows_them():
    clear = read(FILES / "transparent", truth="folder")
    assert not np.allclose(clear.X[clear.truth == "a"].mean(0), clear.X[clear.truth == "b"].mean(0))
    for folder in ("camera_jpegs", "rotated_png"):
        expected = []
        for path in sorted((FILES / folder).iterdir()):
            with Image.open(path) as image:
                expected.append(np.ravel(ImageOps.exif_transpose(image).convert("L")) / 255)
        np.testing.assert_allclose(read(FILES / folder).X, expected)


def test_a_file_of_version_73_that_another_library_wrote():
    """By mat-io 1.0, with a cell of dense and sparse matrices, an array of structs, and names."""
    wanted = {"V{2}": 2 * X, "V{1,2}": 3 * X, "V{2,2}": X * (X > 0), "runs(2).X": 2 * X}
    for array, expected in wanted.items():
        found = read(FILES / "by_matio_v73.mat", array=array)
        np.testing.assert_array_equal(found.X, expected)
        assert found.truth.tolist() == ["ash", "ash", "öak", "öak", "elm", "elm"]


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_labels_may_be_indicators(mat, turn):
    np.testing.assert_array_equal(read(mat(X=X, Y=turn(np.eye(3)[Y - 1]))).truth, Y - 1)


def test_of_several_matrices_the_one_that_fits_the_labels_is_taken(mat):
    found = read(mat(A=np.eye(5), B=X, labels=Y))
    np.testing.assert_array_equal(found.X, X)
    assert noted(found, "--array chooses another: A")


def test_a_label_image_gives_the_pixels_and_their_truth(mat, tmp_path):
    cube, image = np.random.default_rng(0).normal(size=(5, 3, 4)), np.arange(12).reshape(3, 4) % 3
    Image.fromarray(image.astype(np.uint8)).save(tmp_path / "gt.png")
    found = read(mat(cube=cube), truth=tmp_path / "gt.png")
    np.testing.assert_array_equal(found.X, cube[:, image > 0].T)
    np.testing.assert_array_equal(found.truth, image[image > 0])


def test_an_option_that_would_be_ignored_is_refused(mat):
    with pytest.raises(ValueError, match="--delimiter does not apply"):
        read(mat(X=X), delimiter=";")
