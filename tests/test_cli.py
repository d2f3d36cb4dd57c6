import json
import re
import time

import openpyxl
import pandas as pd
import pytest
from PIL import Image

from jaxclar._cli.main import main
from jaxclar._cli.progress import working
from jaxclar._runtime.atomic import atomic_write
from tests.helpers import finish, start_python, subspaces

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


def test_demo():
    out, _ = finish(start_python("-m", "jaxclar", "demo"))
    assert re.search(r"error +0.00 %\niterations +\d+ \(Z stopped moving\)\ntime +\d", out)


def test_labels_go_to_stdout_and_the_summary_to_stderr(run):
    out, err = run()
    assert out == LINES
    assert "30 samples with 12 features" in err
    assert "left out column 14 'kind'" in err
    assert "error against the truth: 0.00 %" in err


def test_json_and_plot(run, tmp_path):
    report = json.loads(run("--lam", 5, "--json", "--plot", tmp_path / "plot.png").out)
    assert (report["labels"], report["lam"], report["error"]) == (TRUTH.tolist(), 5, 0)
    with Image.open(tmp_path / "plot.png") as image:
        assert len(image.getcolors(10**6)) > 100


def test_a_baseline_with_its_own_settings(run, tmp_path):
    assert run("--method", "lrsc", "--set", "tau=5", "--plot", tmp_path / "plot.pdf").out == LINES
    assert "lrsc has no setting norm" in run("--method", "lrsc", "--norm", "l1", status=1).err


def test_an_id_like_a_formula_stays_text(run, tmp_path):
    run("-o", tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().splitlines()[1].startswith("'=1+1,0,")
    run("-o", tmp_path / "out.xlsx")
    cell = openpyxl.load_workbook(tmp_path / "out.xlsx").active["A2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")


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
    with working("solving", patience=0.01):
        while not shown:
            time.sleep(0.01)
            shown = capsys.readouterr().err
    assert shown.startswith("solving: ")
