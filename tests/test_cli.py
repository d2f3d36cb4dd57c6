import csv
import itertools
import json
import re
import signal
import time

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.escape import unescape
from PIL import Image

import jaxclar
from jaxclar._cli import check, write
from jaxclar._cli.main import main
from jaxclar._runtime import progress
from jaxclar._runtime.atomic import atomic_write
from tests.helpers import SAMPLES, finish, shown_sizes, start_python, subspaces

X, TRUTH = subspaces()
LINES = "".join(f"{label}\n" for label in TRUTH)


@pytest.fixture
def data(tmp_path):
    ids = ["=1+1", *(f"s{i}" for i in range(1, 30))]
    pd.DataFrame(X.T, ids).add_prefix("f").assign(kind=TRUTH).to_csv(tmp_path / "data.csv")
    return tmp_path / "data.csv"


@pytest.fixture
def run(data, capsys):
    def run(*options, status=0):
        assert (
            main(["cluster", str(data), "-k", "3", "--truth", "kind", *map(str, options)]) == status
        )
        return capsys.readouterr()

    return run


@pytest.mark.system
def test_demo():
    out, _ = finish(start_python("-m", "jaxclar", "demo"))
    assert re.search(r"error +0.00 %\niterations +\d+ \(the iteration converged\)\ntime +\d", out)


def test_labels_go_to_stdout_and_the_summary_to_stderr(run):
    out, err = run()
    assert out == LINES
    assert "30 samples with 12 features" in err
    assert "left out column 14 'kind'" in err
    assert "error against the truth: 0.00 %" in err


def test_json_and_plot(run, tmp_path, drawn):
    report = json.loads(run("--lam", 5, "--json", "--plot", tmp_path / "plot.png").out)
    assert (report["labels"], report["lam"], report["error"]) == (TRUTH.tolist(), 5, 0)
    assert (tmp_path / "plot.png").read_bytes()[1:4] == b"PNG"
    assert shown_sizes(drawn[0]) == [10, 10, 10]


def test_a_baseline_with_its_own_settings(run, tmp_path):
    assert run("--method", "lrsc", "--set", "tau=5", "--plot", tmp_path / "plot.pdf").out == LINES
    assert "lrsc has no setting norm" in run("--method", "lrsc", "--norm", "l1", status=1).err


def test_an_id_like_a_formula_stays_text(run, tmp_path):
    run("-o", tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().splitlines()[1].startswith("'=1+1,0,")
    run("-o", tmp_path / "out.xlsx")
    cell = openpyxl.load_workbook(tmp_path / "out.xlsx").active["A2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")


@pytest.mark.parametrize("name", ["a;=1+1", "a\rb", "a\x01b"])
def test_any_id_stays_one_cell_of_text(tmp_path, name):
    report = {"ids": [name], "labels": [0]}
    write.write_labels(tmp_path / "out.csv", report, None)
    with (tmp_path / "out.csv").open(newline="") as file:
        assert list(csv.reader(file))[1:] == [[name.replace(";=", ";'="), "0"]]
    write.write_labels(tmp_path / "out.xlsx", report, None)
    assert unescape(openpyxl.load_workbook(tmp_path / "out.xlsx").active["A2"].value) == name


def test_a_sheet_that_would_be_too_wide_is_refused_before_the_fit(tmp_path, capsys, monkeypatch):
    monkeypatch.delattr("jaxclar._cli.cluster._fit")
    np.save(tmp_path / "wide.npy", np.ones((4, 17_000), np.int8))
    assert (
        main(["cluster", str(tmp_path / "wide.npy"), "-k2", "--clean", str(tmp_path / "a.xlsx")])
        == 1
    )
    assert "16,384 columns" in capsys.readouterr().err


def test_an_output_keeps_its_link_and_its_mode_and_spares_a_terminal(run, tmp_path, monkeypatch):
    target, link = tmp_path / "out.csv", tmp_path / "link.csv"
    target.touch(0o600)
    link.symlink_to(target)
    assert run("-o", link).out == LINES
    assert (link.is_symlink(), target.stat().st_mode & 0o777) == (True, 0o600)
    assert len(target.read_text().splitlines()) == 31
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    assert (run("-o", link).out, run().out) == ("", LINES)


def test_a_saved_model_labels_a_second_file_whose_features_match(run, data, tmp_path, capsys):
    model, frame = tmp_path / "model.npz", pd.read_csv(data, index_col=0)
    run("--save-model", model)
    np.testing.assert_array_equal(jaxclar.CLAR.load(model).predict(frame.iloc[:, :12]), TRUTH)

    def predict(table, status=0, **named):
        table.to_csv(tmp_path / "new.csv", **named)
        assert main(["predict", str(model), str(tmp_path / "new.csv")]) == status
        return capsys.readouterr()

    assert predict(frame.iloc[:, 11::-1]).out == LINES  # matched by name
    assert "it lacks f0; the model has no g" in predict(frame.rename(columns={"f0": "g"}), 1).err
    assert (
        "has 12 features, and the file has 11" in predict(frame.iloc[:, :11], 1, header=False).err
    )
    assert main(["predict", str(data), str(data)]) == 1
    assert "is no model" in capsys.readouterr().err


def test_the_input_is_never_overwritten(run, data, tmp_path):
    before, link = data.read_bytes(), tmp_path / "link.csv"
    link.symlink_to(data)
    for target in (data, link):
        assert "would overwrite" in run("-o", target, status=1).err
    assert data.read_bytes() == before


@pytest.mark.parametrize(
    "options", [("-k", 99), ("--lam", -1), ("--drop", "nothing"), ("-o", "no/such/folder.csv")]
)
def test_a_fault_is_one_line(run, options):
    out, err = run(*options, status=1)
    assert (out, err.count("\n")) == ("", 1)
    assert err.startswith("jaxclar: ")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(OSError, match="full"), atomic_write(path) as file:
        file.write(b"half")
        raise OSError("full")
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("out.csv", "old")]


def test_a_long_step_shows_progress(capsys):
    shown = ""
    with progress.reporting("solving", patience=0.01):
        while not shown:
            time.sleep(0.01)
            shown = capsys.readouterr().err
    assert shown.strip().startswith("solving: ")


def test_the_json_keeps_every_key_of_version_1(run):
    report, sample = (
        json.loads(run("--json").out),
        json.loads((SAMPLES / "report_v1.json").read_text()),
    )
    assert {name: type(report[name]) for name in sample if sample[name] is not None} == {
        name: type(value) for name, value in sample.items() if value is not None
    }
    assert (report["version"], report["dimensions"]) == (1, [2, 2, 2])
    assert report["trust"] == pytest.approx(np.mean(report["confidence"]), abs=1e-3)


def test_the_summary_doubts_clusters_in_noise(tmp_path, capsys):
    np.save(tmp_path / "noise.npy", np.random.default_rng(0).normal(size=(120, 30)))
    assert main(["cluster", str(tmp_path / "noise.npy"), "-k", "3"]) == 0
    assert "may hold no clear clusters" in capsys.readouterr().err


def test_gaps_are_filled_and_data_written(run, data, tmp_path):
    frame = pd.read_csv(data, index_col=0)
    frame.iloc[3, 2], frame.iloc[17, 5] = np.nan, -9999
    frame.to_csv(data)
    assert "--missing" in run(status=1).err
    targets = ("--completed", tmp_path / "whole.csv", "--clean", tmp_path / "clean.npy")
    assert run("--missing", "-9999", *targets).out == LINES
    whole = pd.read_csv(tmp_path / "whole.csv", index_col=0)
    assert whole.columns.tolist() == frame.columns[:-1].tolist()
    np.testing.assert_allclose(whole, X.T, atol=0.05)
    np.testing.assert_allclose(np.load(tmp_path / "clean.npy"), subspaces(noise=0)[0].T, atol=0.05)


def test_a_cube_to_a_label_image(tmp_path, capsys):
    image = np.r_[TRUTH + 1, np.zeros(5, int)].reshape(5, 7)
    cube = np.vstack([X.T, np.ones((5, 12))]).reshape(5, 7, 12)
    np.savez(tmp_path / "cube.npz", cube=cube, gt=image)
    for name in ("labels.npy", "labels.png"):
        assert main(["cluster", str(tmp_path / "cube.npz"), "-k3", "-o", str(tmp_path / name)]) == 0
    np.testing.assert_array_equal(np.load(tmp_path / "labels.npy"), image)
    with Image.open(tmp_path / "labels.png") as picture:
        codes = np.asarray(picture) @ [65536, 256, 1]
    assert jaxclar.clustering_error(image.ravel(), codes.ravel()) == 0
    np.testing.assert_array_equal(codes == 0, image == 0)
    assert main(["inspect", str(tmp_path / "cube.npz")]) == 0
    out = capsys.readouterr().out
    assert "5 x 7 x 12" in out and "30 samples with 12 features" in out and "3 classes" in out


@pytest.mark.system
def test_check_passes_on_two_devices():
    out, _ = finish(start_python("-m", "jaxclar", "check", JAX_NUM_CPU_DEVICES="2"))
    assert re.search(
        r"jax \d.*2 x cpu.*solve, l21 .* ok.*sparse .* ok"
        r".*estimator .* ok.*sharded .* ok.*verdict: passed",
        out,
        re.S,
    )


def test_check_fails_on_a_wrong_result(monkeypatch, capsys):
    trials, solve = check._trials, jaxclar.solve
    monkeypatch.setattr(check, "_trials", lambda: itertools.islice(trials(), 1))
    monkeypatch.setattr(jaxclar, "solve", lambda X, *a, **b: solve(1.02 * X, *a, **b))
    assert main(["check"]) == 1
    assert re.search(r"solve, fro .* WRONG.*verdict: FAILED", capsys.readouterr().out, re.S)


@pytest.mark.system
def test_ctrl_c_ends_a_solve_that_would_run_for_days(data):
    endless = ["--norm", "l1", "--set", "tol=0", "--set", "max_iter=2000000000"]
    program = "from jaxclar._cli.main import console; from jaxclar._runtime import host\n"
    # A test run in the background would hand on the shell's order to ignore the signal.
    program += "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    program += "wait = host.wait; host.wait = lambda x: (print(flush=True), wait(x))[1]; console()"
    child = start_python("-c", program, "cluster", data, "-k", 3, *endless)
    child.stdout.readline()
    child.send_signal(signal.SIGINT)
    assert "Traceback" not in finish(child, 130)[1]
