"""Files that a library's parser misreads in silence, and one table in every format."""

import decimal
import gzip

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from PIL import Image
from pyarrow import parquet

from jaxclar import read

X = np.random.default_rng(0).normal(size=(6, 4)).round(3)
FRAME = pd.DataFrame(X, columns=[*"abcd"])


@pytest.fixture
def text(tmp_path):
    def text(name, content, **options):
        (tmp_path / name).write_text(content)
        return read(tmp_path / name, **options)

    return text


def to_arff(frame, path):
    kinds = {name: "numeric" if frame[name].dtype.kind in "if" else "string" for name in frame}
    head = "".join(f'@attribute "{name}" {kind}\n' for name, kind in kinds.items())
    path.write_text(
        f"@relation r\n{head}@data\n{frame.to_csv(index=False, header=False, na_rep='?')}"
    )


@pytest.mark.parametrize("seed", range(12))
def test_one_table_reads_the_same_in_every_format(seed, tmp_path):
    rng = np.random.default_rng(seed)
    extras = {
        "id": rng.permutation(6) + 10,
        "label": [[0, 0, 1, 1, np.nan, 2], ["u", "v", None, "u", "v", "v"]][seed % 2],
        "cluster": rng.integers(3, size=6),
        "note": list("xyzxyz"),
        "flag": rng.random(6) < 0.5,
        "count": [3, 1, -9, 1, 5, np.nan],
    }
    frame = FRAME.assign(**{name: values for name, values in extras.items() if rng.random() < 0.7})
    frame = frame[rng.permutation(frame.columns)]
    options = {"missing": -9, "drop": ["b"] * (seed % 3 == 0), "keep": ["flag"] * ("flag" in frame)}
    frame.to_csv(tmp_path / "a.csv", index=False)
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    frame.to_parquet(tmp_path / "a.parquet")
    to_arff(frame, tmp_path / "a.arff")
    features = [
        name for name in frame if name not in ("id", "label", "cluster", "note", *options["drop"])
    ]
    truth = next((frame[name] for name in frame if name in ("label", "cluster")), None)
    for path in tmp_path.iterdir():
        found = read(path, **options)
        assert found.features == features, path
        np.testing.assert_array_equal(found.X, frame[features].astype(float).replace(-9, np.nan))
        assert found.ids == ([*map(str, frame["id"])] if "id" in frame else None)
        if truth is not None:
            labelled = np.ones(6, bool) if found.labelled is None else found.labelled
            assert labelled.tolist() == truth.notna().tolist()
            assert (
                pd.factorize(found.truth[labelled])[0].tolist()
                == pd.factorize(truth.dropna())[0].tolist()
            )


def test_parquet_with_an_index_times_and_many_categories(tmp_path):
    frame = FRAME.assign(when=pd.to_datetime(range(6))).set_axis(
        pd.Index([3, 1, 4, 9, 5, 2], name="patient")
    )
    frame.to_parquet(tmp_path / "a.parquet")
    found = read(tmp_path / "a.parquet")
    assert (found.ids, found.X.tolist()) == ([*"314952"], X.tolist())
    many = pd.DataFrame(np.tile(X, (10_000, 1)), columns=[*"abcd"])
    many.assign(kind=pd.Categorical(f"{i:060}x" for i in range(60_000))).to_parquet(
        tmp_path / "b.parquet"
    )
    assert read(tmp_path / "b.parquet").features == [*"abcd"]


def test_parquet_with_gaps_in_integers_decimals_and_nested_cells(tmp_path):
    columns = {
        "id": [2**60 + 1, 2**60 + 2, 2**60 + 3],
        "count": [1, None, 3],
        "price": [decimal.Decimal("1.25"), None, decimal.Decimal("2.50")],
        "tags": [["a"], [], None],
        "meta": [{"size": 1}, None, {"size": 2}],
        "raw": [b"1", b"2", None],
    }
    parquet.write_table(pa.table(columns), tmp_path / "a.parquet")
    found = read(tmp_path / "a.parquet", missing=True)
    np.testing.assert_array_equal(found.X, [[1, 1.25], [np.nan, np.nan], [3, 2.5]])
    assert found.ids == [*map(str, columns["id"])]
    parquet.write_table(pa.table({"v": X.reshape(6, 2, 2).tolist()}), tmp_path / "a.parquet")
    np.testing.assert_array_equal(read(tmp_path / "a.parquet").X, X)


def test_vectors_as_tensors_from_spark_and_as_text(tmp_path, text):
    spark = [{"type": 1, "size": None, "indices": None, "values": row} for row in X.tolist()]
    spark[0] = {"type": 0, "size": 4, "indices": [3, 2, 1, 0], "values": X[0, ::-1].tolist()}
    for vectors in (pa.FixedShapeTensorArray.from_numpy_ndarray(X), spark):
        parquet.write_table(pa.table({"stars": X[:, 0], "v": vectors}), tmp_path / "a.parquet")
        np.testing.assert_array_equal(read(tmp_path / "a.parquet").X, X)
    table = pd.DataFrame({"stars": X[:, 0], "v": X.tolist()}).to_csv(index=False)
    np.testing.assert_array_equal(text("a.csv", table).X, X)


def test_arff(text):
    head = "@relation r\n@attribute a integer\n@attribute b numeric\n"
    assert text("a.arff", head + "@data\n{0 2.7}\n{1 2}\n").X.tolist() == [[2.7, 0], [0, 2]]
    with pytest.raises(ValueError, match="line 5 has 4 values for 2"):
        text("a.arff", head + "@data\n1,5,2,5\n")
    more = "@attribute t date\n@attribute 'y' numeric\n@data\n"
    more += "5,2,2001-04-03,0\n3,1,2001-04-03,1\n2,2,?,1\n"
    assert text("a.arff", head + more).features == ["a", "b"]
    first = "\n@attribute k {0,1}\n@attribute a real\n@attribute b real\n@data\n0,.5,2\n1,3,.1\n"
    assert text("a.arff", "@relation 'r: -C 1'" + first).features == ["a", "b"]
    assert any(
        "'k', whose categories" in note for note in text("a.arff", "@relation r" + first).notes
    )


def test_matrixmarket_numbers_are_read_whole_or_refused(text):
    head = "%%MatrixMarket matrix coordinate integer general\n2 2 2\n"
    assert text("a.mtx", head + "1 1 1e+05\n2 2 1.5D+03\n").X.tolist() == [[1e5, 0], [0, 1500]]
    with pytest.raises(ValueError, match="line 4 holds '2 2 0,75'"):
        text("a.mtx", head + "1 1 1\n2 2 0,75\n")


def test_libsvm(text):
    assert text("a.txt", "2 3 2\n0 1:2 3:1\n1 2:5\n").X.tolist() == [[2, 0, 1], [0, 5, 0]]
    assert text("a.txt", "0 2:1.5\n1 3:5\n").X.tolist() == [[0, 1.5, 0], [0, 0, 5]]
    for content, cause in (("0 1:nan 2:1\n1 2:5\n", "is nan"), ("1 3:1 1:2\n2 2:1\n", "rising")):
        with pytest.raises(ValueError, match=cause):
            text("a.txt", content)


def test_an_id_with_two_labels_is_refused(tmp_path, text):
    (tmp_path / "l.csv").write_text("id,label\nq,0\np,0\np,1\n")
    with pytest.raises(ValueError, match="'p' has several labels"):
        text("a.csv", "id,a,b\np,1.5,2\np,3,4\nq,5,6\n", truth=tmp_path / "l.csv")


KINDS = [b"Gene Expression"] * 3 + [b"Antibody Capture"]


def test_a_10x_folder_has_cells_as_samples_and_only_genes(tmp_path):
    entries = "".join(f"{j + 1} {i + 1} {value}\n" for (i, j), value in np.ndenumerate(X))
    files = {
        "matrix.mtx.gz": f"%%MatrixMarket matrix coordinate real general\n4 6 24\n{entries}",
        "barcodes.tsv.gz": "\n".join("uvwxyz"),
        "features.tsv.gz": "\n".join(f"g{j}\tG\t{kind.decode()}" for j, kind in enumerate(KINDS)),
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(gzip.compress(content.encode()))
    for path in (tmp_path, tmp_path / "matrix.mtx.gz"):
        found = read(path)
        assert (found.X.tolist(), found.ids, found.features) == (
            X[:, :3].tolist(),
            [*"uvwxyz"],
            ["g0", "g1", "g2"],
        )
    np.testing.assert_array_equal(read(tmp_path / "matrix.mtx.gz", samples="columns").X, X)


@pytest.fixture
def hdf5(tmp_path):
    def hdf5(arrays, attributes=(), **options):
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file.update(arrays)
            for name, key, value in attributes:
                file[name].attrs[key] = value
        return read(tmp_path / "a.h5", **options)

    return hdf5


def test_10x_in_hdf5(hdf5):
    parts = {
        "data": X.ravel(),
        "indices": np.tile(range(4), 6),
        "indptr": 4 * np.arange(7),
        "shape": [4, 6],
    }
    parts |= {"barcodes": [*map(str.encode, "uvwxyz")], "features/id": [*map(str.encode, "abcd")]}
    found = hdf5({f"matrix/{n}": v for n, v in (parts | {"features/feature_type": KINDS}).items()})
    assert found.X.tolist() == X[:, :3].tolist()
    assert any("Antibody Capture" in note for note in found.notes)
    with pytest.raises(ValueError, match="hg19, mm10; choose"):
        hdf5({f"{genome}/{n}": v for genome in ("hg19", "mm10") for n, v in parts.items()})


def test_anndata_mudata_loom_and_netcdf(hdf5):
    frame = {"obs/_index": [*map(str.encode, "uvwxyz")], "var/_index": [*map(str.encode, "abcd")]}
    for labels in (
        {"values": [0, 0, 1, 1, 0, 0], "mask": np.arange(6) > 3},
        {"codes": [0, 0, 1, 1, -1, -1], "categories": [b"B", b"T"]},
    ):
        found = hdf5(frame | {"X": X} | {f"obs/label/{name}": v for name, v in labels.items()})
        assert found.labelled.tolist() == [True] * 4 + [False] * 2
    protein = frame | {"X": 0 * X, "obsm/p/b": X[:, 0], "obsm/p/a": X[:, 1]}
    assert (
        hdf5(protein, [("obsm/p", "column-order", ["b", "a"])], array="obsm/p").X.tolist()
        == X[:, :2].tolist()
    )
    assert hdf5(frame | {"obsm/X_umap": X[:, :2], "mod/rna/X": X}).X.tolist() == X.tolist()
    with pytest.raises(ValueError, match="--array"):
        hdf5(frame | {"obsm/X_umap": X[:, :2]})
    loom = {"matrix": 0 * X.T, "layers/spliced": X.T, "col_attrs/CellID": frame["obs/_index"]}
    assert hdf5(loom, array="layers/spliced").X.tolist() == X.tolist()
    gaps = hdf5({"t": X}, [("t", "_FillValue", X[2, 1])], missing=True)
    assert np.argwhere(~gaps.observed).tolist() == [[2, 1]]


def test_a_last_column_that_is_filled_only_at_the_top_loses_no_row(text):
    frame = FRAME.set_axis([f"s{i}" for i in range(6)]).assign(label=["x", "y", "", "", "", ""])
    found = text("top.csv", frame.to_csv(index_label="id"))
    np.testing.assert_array_equal(found.X, X)
    assert found.truth[:2].tolist() == ["x", "y"]
    with pytest.raises(ValueError, match="line 1 has 6 cells"):
        text("bare.csv", frame.to_csv(header=False))


@pytest.mark.parametrize("delimiter", "\t,")
def test_stray_quotes_swallow_no_row(text, delimiter):
    names = ['"5 disk', "plain", 'bar 3"', "d", "e", "f"]
    lines = [delimiter.join(map(str, [name, *row])) for name, row in zip(names, X, strict=True)]
    np.testing.assert_array_equal(text("stray.txt", "\n".join(lines)).X, X)
    names[0] = "two\nlines"
    found = text("proper.txt", FRAME.set_axis(names).to_csv(sep=delimiter))
    np.testing.assert_array_equal(found.X, X)


@pytest.mark.parametrize(
    "stored,attributes,expected",
    [
        (np.int8([10, -56, -6]), {"_Unsigned": "true", "scale_factor": 0.5}, [5, 100, 125]),
        (
            np.int8([10, -56, -6]),
            {"_Unsigned": "true", "valid_max": np.int8(-10)},
            [10, 200, np.nan],
        ),
        (np.int16([-1, 5, 32767]), {"valid_range": np.int16([0, 100])}, [np.nan, 5, np.nan]),
        (np.float32([1.5, 9.96921e36, 2]), {}, [1.5, np.nan, 2]),
    ],
)
def test_the_conventions_of_netcdf(tmp_path, stored, attributes, expected):
    with h5py.File(tmp_path / "a.nc", "w") as file:
        rows = np.stack([stored, np.full_like(stored, 4), np.full_like(stored, 6)])
        file.create_dataset("v", data=rows).attrs.update(attributes)
    np.testing.assert_array_equal(read(tmp_path / "a.nc", missing=True).X[0], expected)


def test_classes_in_latin_1_stay_apart(tmp_path):
    head = "@relation r\n@attribute a real\n@attribute b real\n@attribute class {é,è}\n@data\n"
    (tmp_path / "a.arff").write_text(head + "1.5,2,é\n3,4,è\n", "latin-1")
    assert read(tmp_path / "a.arff").truth.tolist() == ["é", "è"]


def test_a_deep_tiff_whose_zero_is_white(tmp_path):
    for name in "ab":
        image = Image.fromarray(np.uint16([[0, 13107], [65535, 0]]))
        image.save(tmp_path / f"{name}.tif", tiffinfo={262: 0})
    np.testing.assert_allclose(read(tmp_path).X[0], [1, 0.8, 0, 1])


def test_a_long_preamble_a_word_for_gaps_and_a_country_called_na(text):
    rows = [f"{'NA' if i == 150 else f'c{i}'},{i}.5,{'lost' if i % 4 else i}" for i in range(200)]
    preamble = "".join(f"# note {i}\n" for i in range(150))
    found = text("a.csv", preamble + "country,a,b\n" + "\n".join(rows), missing="lost")
    expected = [[i + 0.5, np.nan if i % 4 else i] for i in range(200)]
    np.testing.assert_array_equal(found.X, expected)
    assert (found.features, found.ids[150]) == (["a", "b"], "NA")


def test_integers_beyond_64_bits(text):
    found = text("a.csv", f"a,b,c\n0.5,2,{10**30}\n1.5,4,5\n")
    assert found.X.tolist() == [[0.5, 2, 1e30], [1.5, 4, 5]]


def test_a_short_line_among_aligned_ones_is_no_gap(text):
    lines = ["1.5 2.5 3.5"] * 150 + ["1.5  3.5", "1.5 2.5 3.5"]
    with pytest.raises(ValueError, match="line 151 has 2 cells"):
        text("a.txt", "\n".join(lines), missing=True)
