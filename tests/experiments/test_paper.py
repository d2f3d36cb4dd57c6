import shutil

import numpy as np
import pandas as pd
import pytest

import jaxclar
from experiments.context import Context
from experiments.data import hopkins
from experiments.protocols import sweep_faces
from experiments.studies.learning import split_by_video
from tests.helpers import ROOT, distance, finish, free_port, start_python, subspaces


def experiments(*arguments, status=0):
    return finish(start_python("-m", "experiments", *arguments), status)


@pytest.mark.system
def test_table_two(data_folder, tmp_path):
    experiments("table2", "--data", data_folder, "--out", tmp_path, "--methods", "clar")
    table = pd.read_csv(tmp_path / "table2.csv")
    assert table[["group", "trials"]].to_numpy().tolist() == [
        ["2", 120],
        ["3", 35],
        ["all", 35 + 120],
    ]
    np.testing.assert_allclose(table["mean"], table["paper_mean"], atol=0.05)
    assert len(pd.read_csv(tmp_path / "table2_sequences.csv")) == 155
    assert "Seconds a sequence" in (tmp_path / "table2.tex").read_text()


@pytest.mark.system
def test_the_ten_subject_row_of_table_one(data_folder, tmp_path):
    context = Context(data_folder, tmp_path)
    assert sweep_faces(context, None, context.trials(10))["error"].mean() == pytest.approx(
        3.85, abs=0.15
    )


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", ["arm", "cars10"])
def test_the_authors_z_on_hopkins(data_folder, name):
    reference = data_folder.parent / "reference" / "hopkins_Z.npz"
    if not reference.exists():
        pytest.skip("needs the authors' outputs in reference/hopkins_Z.npz beside JAXCLAR_DATA")
    motion = hopkins.read_sequence(data_folder / "Hopkins155" / name / f"{name}_truth.mat")
    with np.load(reference) as expected:
        assert distance(jaxclar.solve(motion.X, 67.0).Z, expected[name]) < 1e-4


def test_no_video_is_on_both_sides_of_the_split(data_folder):
    train, test = (
        {m.name for m in half} for half in split_by_video(hopkins.load_hopkins(data_folder))
    )
    assert len(train | test) == 155
    for half in (train, test):
        assert all(name[:-4] in half for name in half if name[-4:-2] == "_g")


@pytest.mark.system
def test_figures_and_tables_are_redrawn_without_the_data(tmp_path):
    for path in (ROOT / "paper_figures").glob("*.csv"):
        shutil.copy(path, tmp_path)
    experiments("figures", "--out", tmp_path)
    assert len(list(tmp_path.glob("*.png"))) == len(list(tmp_path.glob("*.pdf"))) == 10
    for name in ("table1.md", "table2.md", "table1.tex", "table2.tex"):
        assert (tmp_path / name).read_text() == (ROOT / "paper_figures" / name).read_text()


@pytest.mark.system
def test_missing_data_is_a_message(tmp_path):
    _, err = experiments("table1", "--data", tmp_path, "--out", tmp_path, status=1)
    assert "python -m experiments fetch" in err
    assert "Traceback" not in err


@pytest.mark.parametrize(
    "part,files",
    [
        ("images", ["figure1_faces", "figure2_recovery", "figure3_tracks"]),
        ("heatmap", ["heatmap"]),
    ],
)
@pytest.mark.slow
def test_a_quick_part_draws_its_figures(data_folder, tmp_path, part, files):
    experiments(part, "--quick", "--data", data_folder, "--out", tmp_path)
    for suffix in (".png", ".pdf"):
        assert sorted(path.stem for path in tmp_path.glob(f"*{suffix}")) == files


def test_a_changed_setting_starts_a_new_sweep_and_keeps_the_old(tmp_path):
    X, truth = subspaces(noise=0)
    context = Context(tmp_path, tmp_path)
    counts = [
        context.sweep("part", [X], 3, truth=[truth], lam=5.0, tol=tol)["n_iter"].item()
        for tol in (1e-2, 1e-4, 1e-2)
    ]
    assert counts[0] == counts[2] < counts[1]
    assert len(list((tmp_path / ".progress").iterdir())) == 2


@pytest.mark.slow
def test_the_suite_resumes(data_folder, tmp_path):
    command = ("suite", "--sets", "glioma", "--parts", "known_k", "ridge", "--out", tmp_path)
    experiments(*command, "--data", data_folder)
    first = pd.read_csv(tmp_path / "suite.csv")
    assert first["form"].tolist() == ["whole"] * 3 + ["thinned"] * 3 + ["whole", "thinned"]
    experiments(*command, "--data", tmp_path)  # which holds no data
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "suite.csv"), first)


@pytest.mark.system
def test_two_processes_give_the_table_of_one(data_folder, tmp_path):
    command = ["-m", "experiments", "table2", "--quick", "--methods", "clar", "--data", data_folder]
    joined = [
        "--coordinator",
        f"127.0.0.1:{free_port()}",
        "--processes",
        2,
        "--out",
        tmp_path / "two",
    ]
    runs = [[*joined, "--process", 0], [*joined, "--process", 1], ["--out", tmp_path / "one"]]
    children = [start_python(*command, *run, JAX_NUM_CPU_DEVICES="1") for run in runs]
    try:
        for child in children:
            finish(child)
    finally:
        for child in children:
            child.kill()
    one, two = (pd.read_csv(tmp_path / name / "table2_sequences.csv") for name in ("one", "two"))
    pd.testing.assert_frame_equal(one, two)
    assert "in 2 processes" in (tmp_path / "two" / "table2.md").read_text()
