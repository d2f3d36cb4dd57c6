"""The formats of embeddings, text and single cells; and those that are refused by name."""

import faulthandler
import gzip
import json
import shutil
import struct
import sys
import zipfile

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from PIL import Image
from scipy import sparse
from scipy.io import mmwrite, savemat
from sklearn.datasets import dump_svmlight_file

from jaxclar import read
from tests.files.test_read import saved
from tests.helpers import SAMPLES, finish, start_python

X = np.random.default_rng(0).poisson(0.8, (8, 5)) + np.eye(8, 5)
Y, IDS = np.arange(8) % 2, [f"cell{i}" for i in range(8)]
NAMES, GENES = np.array(["ash", "oak"])[Y], list("abcde")
FILES = SAMPLES / "files"


def write_sparse(group, matrix, **attributes):
    for part in ("data", "indices", "indptr"):
        group[part] = getattr(matrix, part)
    group.attrs.update(attributes)


def h5ad(file):
    with h5py.File(file, "w") as h:
        write_sparse(
            h.create_group("X"),
            sparse.csc_array(X),
            shape=X.shape,
            **{"encoding-type": "csc_matrix"},
        )
        h["obs/barcode"], h["var/_index"], h["obsm/X_pca"] = IDS, GENES, X[:, :2]
        h["obs"].attrs["_index"] = "barcode"
        h["obs/kind/codes"], h["obs/kind/categories"], h["uns/big"] = Y, ["ash", "oak"], X


def old_h5ad(file):
    with h5py.File(file, "w") as h:
        h["X"], h["uns/kind_categories"] = X, [b"ash", b"oak"]
        h["obs"] = np.array(list(zip(IDS, Y, strict=True)), [("index", "S8"), ("kind", "i1")])
        h["var"] = np.array(GENES, [("index", "S1")])


def tenx(file):
    with h5py.File(file, "w") as h:
        write_sparse(h.create_group("matrix"), sparse.csc_array(X.T))
        h["matrix/shape"], h["matrix/barcodes"], h["matrix/features/id"] = X.T.shape, IDS, GENES


def plain_h5(file):
    with h5py.File(file, "w") as h:
        h["train/data"], h["train/labels"] = X.T, Y


def arff(row, kind="{ash,oak}"):
    head = "% comment\n@relation r\n" + "".join(f"@attribute {name} numeric\n" for name in GENES)
    return f"{head}@attribute class {kind}\n@data\n" + "".join(map(row, X, NAMES))


def zipped(file, members):
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def parquet(**columns):
    return saved(lambda file: pq.write_table(pa.table(columns), file))


FORMS = {
    "a.h5ad": saved(h5ad),
    "old.h5ad": saved(old_h5ad),
    "10x.h5": saved(tenx),
    "plain.hdf5": saved(plain_h5),
    "columns.parquet": saved(pd.DataFrame(X, IDS, GENES).assign(label=NAMES).to_parquet),
    "vectors.parquet": parquet(id=IDS, year=2000 + Y, embedding=X.tolist(), label=NAMES),
    "a.mtx": saved(mmwrite, sparse.coo_array(X)),
    "a.mtx.gz": gzip.compress(saved(mmwrite, sparse.coo_array(X)), mtime=0),
    "a.svm": saved(lambda file: dump_svmlight_file(X, Y, file, zero_based=False)),
    "sparse.npz": saved(sparse.save_npz, sparse.csr_array(X)),
    "a.arff": arff(lambda x, y: ",".join([*map(str, x), y]) + "\n").encode(),
    "sparse.arff": arff(
        lambda x, y: "{" + ",".join([*(f"{j} {v}" for j, v in enumerate(x) if v), f"5 {y}"]) + "}\n"
    ).encode(),
    "a.zip": saved(zipped, {"set/data.npy": saved(np.save, X), "set/label.npy": saved(np.save, Y)}),
}
NO_LABELS = ("10x.h5", "a.mtx", "a.mtx.gz", "sparse.npz")
WITH_IDS = ("a.h5ad", "old.h5ad", "10x.h5", "columns.parquet", "vectors.parquet")
SPARSE = ("a.h5ad", "10x.h5", "a.mtx", "a.mtx.gz", "a.svm", "sparse.npz")


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize("misnamed", [False, True])
def test_a_format_is_known_by_its_content(load, name, misnamed):
    options = {"truth": "kind"} if name.endswith("h5ad") else {}
    found = load(FORMS[name], "data.txt" if misnamed else name, **options)
    np.testing.assert_array_equal(found.X, X)
    assert (
        name in NO_LABELS or np.unique(found.truth, return_inverse=True)[1].tolist() == Y.tolist()
    )
    assert found.ids == (IDS if name in WITH_IDS else None)
    kept = load(FORMS[name], name, sparse=True).X
    assert sparse.issparse(kept) == (name in SPARSE)
    assert abs(kept - X).max() == 0


def test_other_arrays_of_a_cell_file_and_views_side_by_side(load):
    found = load(FORMS["a.h5ad"], "a.h5ad", array="X_pca", truth='obs["kind"]')
    assert (found.X.shape, found.ids, found.truth.tolist()) == ((8, 2), IDS, NAMES.tolist())
    views = np.empty(2, object)
    views[:] = X[:, :2].T, X[:, 2:].T
    for array in ("V{1}+V{2}", "V{:}"):
        found = load(saved(savemat, {"V": views, "classid": Y}), "a.mat", array=array)
        assert (found.X.tolist(), found.truth.tolist()) == (X.tolist(), Y.tolist())


def test_rows_without_a_vector_are_left_out_and_named(load):
    found = load(parquet(v=[None, *X[1:7].tolist(), [np.nan]]), "a.parquet")
    assert (found.X.tolist(), found.ids) == (X[1:7].tolist(), list("234567"))
    assert "warning: left out 2 rows that have no vector: 1, 8" in found.notes
    with pytest.raises(ValueError, match="row 2 of 'v' has 1 values"):
        load(parquet(v=[[1.0, 2.0], [3.0]]), "a.parquet")


def test_labels_in_a_table_of_their_own_are_matched_by_id(load, tmp_path):
    table = pd.DataFrame({"batch": 1, "cell": [*IDS, "gone"], "kind": [*NAMES, "elm"]})[::-1]
    table.to_csv(tmp_path / "meta.csv", index=False)
    table.rename(columns={"kind": "label"}).to_parquet(tmp_path / "meta.parquet", index=False)
    for truth in ("meta.csv:kind", "meta.parquet"):
        for name in ("10x.h5", "vectors.parquet"):
            assert load(FORMS[name], name, truth=tmp_path / truth).truth.tolist() == NAMES.tolist()
    with pytest.raises(ValueError, match="FILE:COLUMN"):
        load(FORMS["10x.h5"], "10x.h5", truth=tmp_path / "meta.csv")


@pytest.mark.parametrize(
    "content,name,message",
    [
        (b"@problemName x\n@data\n1,2,3:a\n", "a.txt", "time-series.*load_from_ts_file"),
        (b"1,2,3:a\n4,5,6:b\n", "a.csv", "time-series"),
        (saved(Image.new("RGB", (4, 4)).save, "TIFF"), "a.tif", "TIFF.*tifffile"),
        (struct.pack("<Q", 9) + b'{"a":{}} ', "a.bin", "safetensors.*load_file"),
        (gzip.compress(b"X\n\0\0\0\3" + bytes(20), mtime=0), "a.rds", r"\.rds.*readRDS"),
        (b"ENVI\nsamples = 3\n", "a.hdr", "ENVI.*spectral"),
        (saved(zipped, {"archive/data.pkl": b""}), "a.bin", "PyTorch.*never opened"),
        (b"\x80\x04\x95", "a.csv", "pickle"),
        (b'{"a": [1, 2]}\n', "a.jsonl", "JSON.*read_json"),
        (b"", "a.xlsx", "it is empty"),
        (b"PK\3\4 cut short", "a.xlsx", "zip file that is damaged"),
        (b"a,b\n1,2\n3,\x004\n", "a.csv", "line 3 holds a NUL"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_offered_is_refused_by_name(load, content, name, message):
    with pytest.raises(ValueError, match=message):
        load(content, name)


def test_folders_that_hold_no_images(tmp_path):
    (tmp_path / "a.mat").touch()
    with pytest.raises(ValueError, match="only files such as a.mat; name one"):
        read(tmp_path)
    (tmp_path / "b.png").write_bytes(b"%!PS-Adobe-3.0 EPSF-3.0\n%%BoundingBox: 0 0 4 4\n")
    with pytest.raises(ValueError, match="b.png cannot be read as BMP"):
        read(tmp_path)
    (tmp_path / ".zgroup").touch()
    with pytest.raises(ValueError, match="Zarr"):
        read(tmp_path)


def test_a_missing_library_names_the_extra(load, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ValueError, match=r"needs pyarrow.*jaxclar\[formats\]"):
        load(FORMS["vectors.parquet"], "a.parquet")


@pytest.mark.parametrize(
    "name,words",
    [
        ("genes_by_cells.csv", "assumed that the samples are rows"),
        ("label_spellings.csv", "'OAK' and 'oak'"),
        ("units_in_cells.csv", "carry a unit, as in '-0.0440 g'"),
    ],
)
def test_a_doubt_about_a_table_is_noted(name, words):
    assert words in " ".join(read(FILES / name).notes)


def test_a_flipped_bit_is_noticed():
    with pytest.raises(ValueError, match="damaged"):
        read(FILES / "one_bit_flipped.mat")


def test_a_turned_tiff_stands_upright(tmp_path):
    upright, exif = np.arange(24, dtype=np.uint8).reshape(4, 6), Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(upright)).save(tmp_path / "a.tif", exif=exif)
    np.testing.assert_allclose(255 * read(tmp_path).X[0], upright.ravel())


def test_cells_of_matlab_73_are_never_looked_up_by_name(monkeypatch):
    monkeypatch.setattr(h5py.Dataset, "name", property(lambda _: 1 / 0))
    assert read(FILES / "struct_v73.mat", array="data.X").X.shape == (12, 5)


def write_bombs(folder):
    with h5py.File(folder / "a.h5", "w") as h:
        h.create_dataset("X", (30_000, 30_000), "f4", chunks=True, compression="gzip")
    with h5py.File(folder / "wide.h5", "w") as h:
        write_sparse(h.create_group("X"), sparse.csr_array(X), shape=(8, 2 * 10**9))
    zeros = np.zeros(2_000_000)
    pq.write_table(pa.table({f"c{i}": zeros for i in range(80)}), folder / "a.parquet")
    word = pa.DictionaryArray.from_arrays(np.zeros(100_000, np.int32), ["x" * 100_000])
    pq.write_table(pa.table({"w": word}), folder / "words.parquet", store_schema=False)
    banner = "%%MatrixMarket matrix {} real general\n"
    (folder / "a.mtx").write_text(banner.format("coordinate") + "9 9 2000000000\n1 1 1\n")
    (folder / "array.mtx").write_text(banner.format("array") + "90000 90000\n1\n")
    (folder / "a.svm").write_text("1 1:1 2000000000:1\n2 1:1 2:1\n")
    head = "@relation r\n" + "".join(f"@attribute a{i} numeric\n" for i in range(20_000))
    (folder / "a.arff").write_text(head + "@data\n" + "{0 1}\n" * 50_000)
    cell = np.empty(1, object)
    cell[0] = np.zeros((2000, 4000))
    packed = saved(savemat, {"c": cell}, do_compression=True)
    (folder / "cells.mat").write_bytes(packed + packed[128:] * 20)
    shutil.copy(FILES / "styled_empty_cells.xlsx", folder)


@pytest.mark.system
@pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's limits on a process")
def test_small_files_that_promise_much_end_under_a_cap_on_memory_and_time(tmp_path):
    write_bombs(tmp_path)
    program = """
import json, pathlib, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (6 * 10**9,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (40, 40))
import jaxclar
said = {}
for path in pathlib.Path(sys.argv[1]).iterdir():
    try:
        said[path.name] = jaxclar.read(path, sparse=True).X.shape
    except ValueError as error:
        said[path.name] = str(error)
print(json.dumps([said, int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])]))
"""
    said, peak = json.loads(finish(start_python("-c", program, tmp_path))[0])
    assert said.pop("styled_empty_cells.xlsx") == [3000, 3]
    for name, message in said.items():
        assert any(words in message for words in ("limit", "cut short", "too many")), name
    assert (len(said), peak < 700_000) == (9, True)


@pytest.mark.parametrize(
    "text",
    ["%%MatrixMarket matrix coordinate real general\r2 2 2\r1 1 3\r2 2 4\r", "0 1:3\r1 2:4\r"],
)
def test_sparse_text_whose_lines_end_in_a_carriage_return(tmp_path, text):
    (tmp_path / "data").write_bytes(text.encode())
    assert read(tmp_path / "data").X.tolist() == [[3, 0], [0, 4]]


@pytest.mark.parametrize(
    ("index", "ids"),
    [
        (pd.RangeIndex(10, 16, 2), ["10", "12", "14"]),
        (pd.period_range("2020", periods=3, freq="M"), ["2020-01", "2020-02", "2020-03"]),
        (pd.RangeIndex(3), None),
    ],
)
def test_an_index_that_parquet_does_not_store_as_such_gives_the_ids(tmp_path, index, ids):
    pd.DataFrame(X[:3] + 0.5, index, GENES).to_parquet(tmp_path / "a.parquet")
    data = read(tmp_path / "a.parquet")
    assert (data.X.tolist(), data.ids) == ((X[:3] + 0.5).tolist(), ids)


def test_matrixmarket_may_have_plus_signs_and_store_half_of_an_array(tmp_path):
    path, head = tmp_path / "a.mtx", "%%MatrixMarket matrix "
    path.write_text(head + "coordinate real general\n2 2 2\n1 1 +1.5e+1\n2 2 3\n")
    assert read(path).X.tolist() == [[15, 0], [0, 3]]
    path.write_text(head + "array integer skew-symmetric\n60 60\n" + "1\n" * (30 * 59))
    lower = np.tril(np.ones((60, 60)), -1)
    assert np.array_equal(read(path).X, lower - lower.T)


def test_an_arff_weight_before_a_comment_and_a_filters_option_are_no_data(tmp_path):
    relation = "@relation 'a-weka.filters.RemoveWithValues-S0.0-C 1'\n"
    attributes = "@attribute a numeric\n@attribute b numeric\n@attribute class {é,è}\n"
    text = relation + attributes + "@data\n1.5,2,é,{5} % note\n3,4,è\n"
    (tmp_path / "a.arff").write_text(text, "latin-1")
    data = read(tmp_path / "a.arff")
    assert (data.X.tolist(), data.truth.tolist()) == ([[1.5, 2], [3, 4]], ["é", "è"])


def test_a_file_that_anndata_wrote(load):
    """By anndata 0.12, with nullable strings and integers, a layer, raw counts and a data frame."""
    content = gzip.decompress((FILES / "by_anndata.h5ad.gz").read_bytes())
    for array in (None, "layers/c", "raw/X"):
        found = load(content, "a.h5ad", array=array)
        assert (found.X.tolist(), found.ids, found.features) == (X.tolist(), IDS, GENES)
        assert found.truth.tolist() == [*NAMES[:7], ""]
    found = load(content, "a.h5ad", array="obsm/df", truth="count")
    assert (found.X.tolist(), found.labelled.sum()) == (X[:, :2].tolist(), 7)


def test_a_heap_of_strings_in_which_hdf5_would_loop_is_refused(tmp_path):
    content = bytearray(FORMS["10x.h5"])
    at = content.index(b"GCOL") + 16
    content[at : at + 16] = bytes(16)  # free space of no size, which a reader never gets past
    (tmp_path / "a.h5").write_bytes(content)
    faulthandler.dump_traceback_later(120, exit=True)
    try:
        with pytest.raises(ValueError, match="strings are damaged"):
            read(tmp_path / "a.h5")
    finally:
        faulthandler.cancel_dump_traceback_later()
