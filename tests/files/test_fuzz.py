"""Seeded damage to small files. JAXCLAR_FUZZ sets how many variants each gets."""

import faulthandler
import gzip
import os

import numpy as np
import openpyxl
import pytest
from PIL import Image
from scipy import sparse
from scipy.io import savemat

from jaxclar import read
from tests.files.test_formats import FORMS
from tests.files.test_kinds import X, Y, idx
from tests.files.test_read import NAMED, saved, write_mat_73

ROUNDS = int(os.environ.get("JAXCLAR_FUZZ", "60"))


def workbook(file):
    book = openpyxl.Workbook()
    for row in [["a", "b", "c", "d"], *X.tolist()]:
        book.active.append(row)
    book.save(file)


CELL = np.array([X, "text", {"S": sparse.csc_array(X)}], object)
SEEDS = {
    "a.csv": NAMED.assign(label=Y).to_csv().encode(),
    "b.csv": NAMED.to_csv(sep=";", decimal=",").encode("utf-16"),
    "a.csv.gz": gzip.compress(NAMED.to_csv().encode(), mtime=0),
    "a-ubyte": idx(np.arange(24).reshape(6, 2, 2)),
    "a.npy": saved(np.save, X),
    "a.npz": saved(np.savez, X=X, y=Y),
    "plain.mat": saved(savemat, {"X": X, "Y": Y, "more": CELL}),
    "sparse.mat": saved(savemat, {"X": sparse.csc_array(X), "Y": Y}),
    "packed.mat": saved(savemat, {"X": X, "Y": Y, "more": CELL}, do_compression=True),
    "hdf.mat": saved(write_mat_73, {"X": X, "Y": Y[:, None]}),
    "a.xlsx": saved(workbook),
    "images/a.png": saved(Image.new("RGBA", (4, 4), "red").save, "PNG"),
} | FORMS


def damaged(content, rng):
    content = bytearray(content)
    for _ in range(rng.integers(1, 4)):
        at, size = rng.integers(len(content) + 1), rng.integers(1, 5)
        new = (rng.bytes(size), b"\xff" * size, bytes(size), content[at // 2 : at // 2 + size])
        span = rng.choice([size, size, size, 0, 2 * size, 10**6])  # overwrite, insert or cut
        content[at : at + span] = new[rng.integers(4)]
    return bytes(content)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", SEEDS)
def test_damage_gives_a_result_or_one_line(tmp_path, name):
    path, refused = tmp_path / name, 0
    path.parent.mkdir(exist_ok=True)
    for seed in range(ROUNDS):
        path.write_bytes(damaged(SEEDS[name], np.random.default_rng(seed)))
        faulthandler.dump_traceback_later(120, exit=True)  # a hang
        try:
            found = read(tmp_path / name.split("/")[0])
        except ValueError as error:
            assert "\n" not in str(error) and str(error).startswith(str(tmp_path)), seed
            refused += 1
        else:
            assert found.X.ndim == 2 and np.isfinite(found.X).all(), seed
        finally:
            faulthandler.cancel_dump_traceback_later()
    assert refused
