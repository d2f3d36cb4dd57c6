import io
import re
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from PIL import Image
from scipy import sparse
from scipy.io import savemat

from jaxclar import read
from jaxclar._files import numbers
from jaxclar._files.formats import delimited

X = np.random.default_rng(0).normal(size=(6, 3)).round(4)
FRAME = pd.DataFrame(X, columns=["größe", "b", "c"])
NAMED = FRAME.set_axis([f"probe {i}é" for i in range(6)]).rename_axis("name")
CLEAN = FRAME.to_csv(index=False)
BARE = FRAME.to_csv(index=False, header=False)


def saved(write, *arguments, **named):
    file = io.BytesIO()
    write(file, *arguments, **named)
    return file.getvalue()


FORMS = {
    "clean": CLEAN,
    "no header": BARE,
    "BOM": BARE.encode("utf-8-sig"),
    "UTF-16": FRAME.to_csv(index=False, sep="\t").encode("utf-16"),
    "UTF-16 with no BOM": CLEAN.encode("utf-16-be"),
    "code page": NAMED.to_csv().encode("cp1252"),
    "decimal commas": NAMED.to_csv(sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "spaces and decimal commas": FRAME.to_csv(index=False, header=False, sep=" ", decimal=","),
    "sep line": "sep=;\n" + FRAME.to_csv(index=False, sep=";"),
    "title": "Run 12, March\n\n" + CLEAN,
    "padded title": "Measurements,,\n" + BARE,
    "title as wide as the table": "My three columns\n" + FRAME.to_csv(index=False, sep=" "),
    "pandas index": FRAME.to_csv(),
    "pandas index twice": FRAME.reset_index(names="Unnamed: 0").to_csv(),
    "pandas numbers": pd.DataFrame(X).to_csv(),
    "pandas numbers alone": pd.DataFrame(X).to_csv(index=False),
    "index and no header": FRAME.to_csv(header=False),
    "names and no header": NAMED.to_csv(header=False),
    "numeric ids": FRAME.assign(patient_id=[7, 3, 90, 12, 5, 8]).to_csv(index=False),
    "R": NAMED.to_csv(sep=" ", index_label=False),
    "savetxt": saved(np.savetxt, X, header="a b c"),
    "aligned": FRAME.to_string(index=False),
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,\n\n"),
    "CRLF and trailing commas": CLEAN.replace("\n", ",\r\n"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "totals": NAMED.to_csv() + "Total,1,2,3\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_text_as_people_save_it(load, form):
    np.testing.assert_array_equal(load(FORMS[form]).X, X)


def test_every_column_left_out_is_named(load):
    found = load(
        NAMED.assign(label=[1, 1, 2] * 2, note="ok").to_csv().encode("cp1252"), drop=("b",)
    )
    assert found.ids == list(NAMED.index)
    np.testing.assert_array_equal(found.X, X[:, [0, 2]])
    for name in ("name", "label", "note", "b"):
        assert any(note.startswith("left out") and repr(name) in note for note in found.notes)


def test_samples_as_columns_with_their_truth(load):
    found = load(NAMED.assign(kind=list("aabbcc")).T.to_csv(), samples="columns", truth="kind")
    np.testing.assert_array_equal(found.X, X)
    assert (found.ids, found.truth.tolist()) == (list(NAMED.index), list("aabbcc"))


@pytest.mark.parametrize(
    "content,message",
    [
        ("a,b\n1,2\n3,\n5,6\n", r"line 3, column 2 \(b\) is empty; put a number"),
        ("a,b\n1,2\n3,x\n5,6\n7,8\n", "line 3, column 2 .* 'x', which is not a number"),
        ("1.5,x,3\n4.5,5,6\n7.5,8,9\n", "line 1, column 2 .*--header"),
        ("NA,NA\n1,2\n3,4\n", "line 1, column 1 holds 'NA'"),
        ("a,b\n1,2\n3,nan\n", "line 3, column 2"),
        ("a,b\n1,2\n3,1e999\n", "line 3, column 2"),
        ("1,2,3\n4,5\n6,7,8\n", "line 2 has 2 cells, but most lines have 3"),
        ("1,2\n4,5,6\n6,7,8\n", "line 1 has 2 cells"),
        ("s1,2\ns2,5,6\ns3,7,8\n", "line 1 has 2 cells"),
        ("1,2\n4,5,6\n6,7\n", "line 2 has 3 cells"),
        ("a;b\n1,234;2\n5,678;3\n", "--decimal"),
        ("a;b\n1,5;2,5\n1.5;3,5\n", "line 3, column 1 .* decimal mark"),
        ("400,410,420\n.1,.2,.3\n.4,.5,.6\n", "--header or --no-header"),
        ("", "it is empty"),
        ("a,b\n", "no numbers"),
        (b"\x01\x02\x03\x00\x04\x05\x06", "neither text"),
    ],
)
def test_faults_name_their_place(load, content, message):
    with pytest.raises(ValueError, match=f"data.csv: .*{message}"):
        load(content)


def test_options_settle_what_is_ambiguous(load):
    assert load("a;b\n1,234;2\n5,678;3\n", decimal=",").X[0, 0] == 1.234
    assert load("a;b\n1,234;2\n5,678;3\n", decimal=".").X[0, 0] == 1234
    assert len(load("400,410,420\n.1,.2,.3\n.4,.5,.6\n", header=True).X) == 2
    assert load(FRAME.to_csv(), keep=("1",)).X.shape == (6, 4)


def test_xlsx(load):
    book = openpyxl.Workbook()
    rows = [[f"={i}+1", *row] for i, row in enumerate(X.tolist())]
    for row in [["A title"], [], ["id", "a", "b", "c"], *rows]:
        book.active.append(row)
    found = load(saved(book.save), "data.xlsx")
    np.testing.assert_array_equal(found.X, X)
    assert found.ids[1] == "=1+1"
    book.create_sheet("Read me", 0).append(["Version", 2])
    assert load(saved(book.save), "data.xlsx").X.shape == (6, 3)
    book["Read me"].append([1, 2])
    with pytest.raises(ValueError, match="several sheets .*--sheet"):
        load(saved(book.save), "data.xlsx")
    assert load(saved(book.save), "data.xlsx", array="Sheet").X.shape == (6, 3)


def write_mat_73(file, arrays):
    with h5py.File(file, "w", userblock_size=512) as stored:
        for name, values in arrays.items():
            stored[name] = values.T
            stored[name].attrs["MATLAB_class"] = np.bytes_("double")


def test_arrays(load):
    gnd = np.array([[1, 1, 2, 2, 3, 3]]).T
    files = [
        ("a.npy", saved(np.save, X)),
        ("a.npz", saved(np.savez, data=X, other=gnd)),
        ("a.npz", saved(sparse.save_npz, sparse.csr_array(X))),
        ("a.mat", saved(savemat, {"fea": sparse.csc_array(X), "gnd": gnd})),
        ("a.mat", saved(write_mat_73, {"fea": X, "gnd": gnd, "W": np.eye(6)})),
    ]
    for name, content in files:
        found = load(content, name)
        np.testing.assert_array_equal(found.X, X)
        assert name != "a.mat" or found.truth.tolist() == [1, 1, 2, 2, 3, 3]
    with pytest.raises(ValueError, match=r"several matrices, A \(6 x 3\), B .*--array"):
        load(saved(np.savez, A=X, B=X), "a.npz")
    with pytest.raises(ValueError, match=r"a\[1, 1\] .* is nan"):
        load(saved(np.save, [[1, 2], [3, np.nan]]), "a.npy")
    with pytest.raises(ValueError, match="a.mat: it cannot be read"):
        load(b"MATLAB", "a.mat")


def test_a_hopkins_file(load):
    x = np.random.default_rng(0).normal(size=(3, 5, 4))
    found = load(saved(savemat, {"x": x, "y": 2 * x, "s": np.ones((5, 1))}), "a_truth.mat")
    assert found.X.shape == (5, 9)
    np.testing.assert_array_equal(found.X[3, :4], [x[0, 3, 0], x[1, 3, 0], x[0, 3, 1], x[1, 3, 1]])


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(load, tmp_path):
    objects = np.array([[Trap(tmp_path / "sprung")] * 2] * 2)
    for name, write in (("a.npy", np.save), ("a.npz", np.savez), ("a.pkl", np.save)):
        with pytest.raises(ValueError, match="pickle"):
            load(saved(write, objects), name)
    assert not (tmp_path / "sprung").exists()


def test_a_header_that_promises_too_much_is_refused(load):
    shape = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**5)}
    header, archive = saved(np.lib.format.write_array_header_1_0, shape), io.BytesIO()
    with zipfile.ZipFile(archive, "w") as file:
        file.writestr("X.npy", header)
    for name, content in (("a.npy", header), ("a.npz", archive.getvalue())):
        with pytest.raises(ValueError, match="needs about 32.0 TB of memory, and the limit is"):
            load(content, name)


def test_a_folder_of_images(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 256, (3, 4, 5), np.uint8)
    names = ["a/1.png", "a/2.pgm", "b/1.PNG"]
    for name, image in zip(names, pixels, strict=True):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        Image.fromarray(image).save(tmp_path / name)
    (tmp_path / "notes.txt").touch()
    found = read(tmp_path, truth="folder")
    np.testing.assert_allclose(255 * found.X, pixels.reshape(3, -1))
    assert (found.ids, found.truth.tolist()) == (names, ["a", "a", "b"])
    assert "left out notes.txt" in found.notes
    Image.new("RGB", (9, 9)).save(tmp_path / "odd.jpg")
    with pytest.raises(ValueError, match="odd.jpg is 9 x 9.*--resize"):
        read(tmp_path)
    assert read(tmp_path, resize=(2, 2)).X.shape == (4, 4)
    assert len(read(tmp_path, drop=("odd*",)).X) == 3


def test_a_truth_file_is_matched_by_id(load, tmp_path):
    truth = tmp_path / "truth.csv"
    pd.Series(range(6), NAMED.index, name="kind")[::-1].to_csv(truth)
    assert load(NAMED.to_csv(), truth=str(truth)).truth.tolist() == list("012345")
    truth.write_text("1\n2\n")
    with pytest.raises(ValueError, match="truth.csv: it has 2 labels for 6 samples"):
        load(CLEAN, truth=str(truth))


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le"])
@pytest.mark.parametrize("name", ["µg", "°C", "€", "é"])
def test_a_single_sign_keeps_its_spelling(load, encoding, name):
    assert load(f"a,{name}\n1.5,2\n3,4\n".encode(encoding)).features == ["a", name]
    assert load(f"a,b,class\n1.5,2,x\n3,4,{name}".encode(encoding)).truth[1] == name


def long_frame(rng):
    frame = pd.DataFrame(rng.normal(size=(200, 5)), columns=[*"abcde"])
    extras = {
        "id": [f"{i:03}" for i in rng.permutation(200)],
        "label": rng.choice(["01", "1", ""], 200),
        "note": rng.choice(["a b", "c, d", 'e"'], 200),
        "count": rng.poisson(2, 200),
    }
    frame = frame.assign(**{name: one for name, one in extras.items() if rng.random() < 0.6})
    return frame[rng.permutation(frame.columns)]


CHANGES = {"gap": "", "word": "nan"}
FLAWS = ["", "", "", "\n", "Total,{line}", "{line},9", "1,2", "{gap}", "{word}", '"{line}']


@pytest.mark.parametrize("seed", range(40))
def test_a_long_table_reads_as_it_does_cell_by_cell(load, monkeypatch, seed):
    rng, delimiter = np.random.default_rng(seed), ",\t "[seed % 3]
    lines = long_frame(rng).to_csv(sep=delimiter, index=seed % 2 == 0).splitlines()
    at = rng.choice([99, 100, 150, 200])
    changed = {name: re.sub(r"-?\d\.\d+", new, lines[at], count=1) for name, new in CHANGES.items()}
    flaw = FLAWS[seed % len(FLAWS)].replace(",", delimiter).format(line=lines[at], **changed)
    lines[at] = flaw or lines[at]

    def outcome():
        try:
            found = load("\n".join(lines), missing=seed % 4 == 0)
        except ValueError as error:
            return str(error)
        return found.X.tobytes(), found.ids, found.features, found.notes, str(found.truth)

    quick = outcome()
    monkeypatch.setattr(delimited, "_TOP", 10**6)
    monkeypatch.setattr(delimited, "_parse", lambda body, delimiter, top, source: top.frame)
    assert quick == outcome()


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t", "na_rep": "NA"}])
def test_only_the_top_of_a_long_table_is_parsed_cell_by_cell(load, monkeypatch, style):
    values, parse, cells = np.random.default_rng(0).normal(size=(5000, 20)), numbers.parse, []
    values[::7, 5] = np.nan
    monkeypatch.setattr(
        numbers, "parse", lambda cell, mark: cells.append(cell) or parse(cell, mark)
    )
    found = load(pd.DataFrame(values).add_prefix("v").to_csv(index=False, **style), missing=True)
    np.testing.assert_array_equal(found.X, values)
    assert len(cells) < values.size / 2


@pytest.mark.parametrize("other", ["Thé", "thé.", "the\u0301", "\uff54hé"])
def test_labels_that_look_alike_are_named(load, other):
    found = load(f"a,b,class\n1.5,2,thé\n3,4,{other}\n5,6,café\n")
    assert any("count as different classes" in note and other in note for note in found.notes)
