import hashlib
import http.server
import threading
import types

import numpy as np
import pytest
from PIL import Image
from scipy.io import savemat

from experiments.data import fetch, hopkins, suite, yale
from experiments.data.location import DataError

FILES = {"Set/a/one+1.bin": b"first" * 1000, "Set/b/two.bin": b"second" * 1000}
REGISTRY = {name: hashlib.sha256(content).hexdigest() for name, content in FILES.items()}


@pytest.fixture
def server(monkeypatch):
    """A loopback server that spoils two.bin as its list of faults says."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            name = self.path[1:].replace("%2B", "+")
            served.requests.append(name)
            content = FILES[name]
            fault = served.faults.pop() if served.faults and "two" in name else None
            if isinstance(fault, int):
                self.send_response(429)
                self.send_header("Retry-After", str(fault))
                return self.end_headers()
            self.send_response(200)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write({"cut": content[:99], "corrupt": content[::-1], None: content}[fault])

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as served:
        served.faults, served.requests = [], []
        served.sources = {"Set": f"http://127.0.0.1:{served.server_port}"}
        threading.Thread(target=served.serve_forever, daemon=True).start()
        yield served
        served.shutdown()


def contents(folder):
    return {
        p.relative_to(folder).as_posix(): p.read_bytes() for p in folder.rglob("*") if p.is_file()
    }


@pytest.mark.parametrize("fault,message", [("cut", "cut off"), ("corrupt", "checksum")])
def test_a_spoiled_download_is_never_kept(server, tmp_path, fault, message):
    server.faults = [fault] * 3
    with pytest.raises(DataError, match=f"two.bin: .*{message}.*experiments fetch"):
        fetch.fetch(tmp_path, server.sources, REGISTRY)
    assert list(contents(tmp_path)) == ["Set/a/one+1.bin"]
    server.faults, server.requests = [fault], []
    fetch.fetch(tmp_path, server.sources, REGISTRY)
    assert contents(tmp_path) == FILES
    assert server.requests == ["Set/b/two.bin"] * 2


def test_a_busy_server_is_waited_for(server, tmp_path, monkeypatch):
    waits = []
    monkeypatch.setattr(fetch, "time", types.SimpleNamespace(sleep=waits.append))
    server.faults = [9999]
    with pytest.raises(DataError, match="429 Too Many Requests, with Retry-After: 9999"):
        fetch.fetch(tmp_path, server.sources, REGISTRY)
    server.faults = [7] * 4
    fetch.fetch(tmp_path, server.sources, REGISTRY)
    assert (waits, contents(tmp_path)) == ([7] * 4, FILES)


def test_every_file_has_an_address():
    sources = fetch.read_sources()
    assert all({name, name.split("/")[0]} & set(sources) for name in fetch.read_registry())


def test_the_suite_is_read_from_its_own_files(data_folder):
    for name, entry in suite.SETS.items():
        found = suite.load(data_folder, name)
        assert (*found.X.shape, len(np.unique(found.truth))) == entry.size, name


def test_the_registry_matches_the_data(data_folder):
    for name, checksum in fetch.read_registry().items():
        assert hashlib.sha256((data_folder / name).read_bytes()).hexdigest() == checksum


def test_the_mat_file_and_the_folder_give_the_same_faces(tmp_path):
    images = np.random.default_rng(0).integers(0, 256, (2, 3, 48, 42), np.uint8)
    Y = np.zeros((2016, 3, 2), np.uint8)
    for subject, index in np.ndindex(2, 3):
        Y[:, index, subject] = images[subject, index].ravel(order="F")
        folder = tmp_path / "CroppedYale" / f"yaleB0{subject + 1}"
        folder.mkdir(parents=True, exist_ok=True)
        for name in (f"{index}.pgm", f"{index}_Ambient.pgm", f"{index}.pgm.bad"):
            Image.fromarray(images[subject, index]).save(folder / name, "PPM")
    savemat(tmp_path / "YaleBCrop025.mat", {"Y": Y})
    faces = yale.read_mat(tmp_path / "YaleBCrop025.mat")
    np.testing.assert_array_equal(faces, yale.read_folder(tmp_path / "CroppedYale"))
    X = yale.trial_matrix(faces, (1, 0))
    np.testing.assert_allclose(X[:, 0], images[1, 0].ravel() / 255)
    with pytest.raises(DataError, match="6 of the 2414 images.*experiments fetch"):
        yale.load_faces(tmp_path)


def test_missing_sequences_say_what_to_run(tmp_path):
    with pytest.raises(DataError, match="0 of the 155.*experiments fetch"):
        hopkins.load_hopkins(tmp_path)


def test_the_papers_trials():
    assert [len(yale.trials(size)) for size in yale.SIZES] == [163, 416, 812, 136, 3]
