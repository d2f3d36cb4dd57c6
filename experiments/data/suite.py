"""40 labelled sets from the literature, and KT3DMoSeg. paper_figures/README.md has their makers."""

import os
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxclar
from experiments.data.location import missing


class Entry(NamedTuple):
    """One set, whose file is named from Suite/NAME/."""

    kind: str
    size: tuple[int, int, int]  # samples, features and classes
    file: str
    array: str | None = None
    truth: str | None = None  # a second file
    is_huge: bool = False  # too large to be made dense, and so left out of the means


_CUB = "../cub10/cub_googlenet_doc2vec_c10.mat"
SETS = {
    "yale": Entry("faces", (165, 1024, 15), "Yale.mat"),
    "umist": Entry("faces", (480, 1024, 20), "umist-32-32.mat"),
    "umist_scatter": Entry("faces", (575, 500, 20), "umist_scatter.mat"),
    "pie": Entry("faces", (680, 484, 68), "PIE.mat"),
    "warppie10p": Entry("faces", (210, 2420, 10), "warpPIE10P.mat"),
    "msra25": Entry("faces", (1799, 256, 12), "MSRA25_uni.mat"),
    "palm": Entry("other", (2000, 256, 100), "Palm.mat"),
    "usps_1000": Entry("digits", (1000, 256, 10), "usps_part.mat"),
    "usps": Entry("digits", (11000, 256, 10), "USPS.mat"),
    "mnist_test": Entry(
        "digits", (10000, 784, 10), "t10k-images-idx3-ubyte.gz", truth="t10k-labels-idx1-ubyte.gz"
    ),
    "salinas_a": Entry(
        "spectra", (5348, 204, 6), "SalinasA_corrected.mat", truth="SalinasA_gt.mat"
    ),
    "indian_pines_sub": Entry("spectra", (3569, 200, 4), "Indian_subset.mat"),
    "leukemia": Entry("genes", (72, 7070, 2), "leukemia.mat"),
    "lymphoma": Entry("genes", (96, 4026, 9), "lymphoma.mat"),
    "glioma": Entry("genes", (50, 4434, 4), "GLIOMA.mat"),
    "basehock": Entry("text", (1993, 4862, 2), "BASEHOCK.mat"),
    "relathe": Entry("text", (1427, 4322, 2), "RELATHE.mat"),
    "ngs": Entry("text", (500, 2000, 5), "20newsgroups.mat", array="X{1}"),
    "tr11": Entry("text", (414, 6429, 9), "tr11_414n_6429d_9c_tfidf_uni.mat"),
    "isolet": Entry("other", (1560, 617, 26), "Isolet.mat"),
    "epileptic": Entry("other", (11500, 178, 5), "Epileptic.mat"),
    "amazon_googlenet": Entry("embeddings", (958, 1024, 10), "amazon.mat"),
    "imagenet50_moco": Entry("embeddings", (2500, 128, 50), "test_data.pt", truth="test_labels.pt"),
    "cub10_googlenet": Entry("embeddings", (600, 1024, 10), _CUB, array="X{1}"),
    "cub10_doc2vec": Entry("embeddings", (600, 300, 10), _CUB, array="X{2}"),
    "feuilleton_jina": Entry("embeddings", (1389, 1024, 2), "embeddings.parquet"),
    "pbmc68k_reduced": Entry("cells", (700, 765, 10), "10x_pbmc68k_reduced.h5ad"),
    "worm_neuron": Entry("cells", (4186, 13488, 10), "worm_neuron_cell.h5"),
    "mice_protein": Entry("other", (1077, 77, 8), "data.mat", truth="labels.mat"),
    "dna": Entry("other", (2000, 180, 3), "dna.scale"),
    "classic3": Entry("text", (3891, 4303, 3), "classic3.mat"),
    "bbc": Entry("text", (2225, 9635, 5), "bbc.mtx", truth="bbc.classes"),
    "agnews": Entry("text", (10000, 5000, 4), "train_bow.npz", truth="train_labels.txt"),
    "optdigits": Entry("digits", (5620, 64, 10), "optdigits.arff"),
    "leaves100": Entry("other", (1600, 192, 100), "100Leaves.mat", array="X{:}"),
    "pie_pose27": Entry("faces", (2856, 1024, 68), "PIE_pose27.mat"),
    "har_735": Entry("other", (735, 561, 6), "data.npy", truth="label.npy"),
    "fashion_3000": Entry("other", (3000, 784, 10), "fashion_mnist_npy.zip"),
    "news20": Entry("text", (18846, 26214, 20), "20Newsgroups.mat", is_huge=True),
    "tdt2": Entry("text", (9394, 36771, 30), "TDT2.mat", is_huge=True),
}
QUICK = ("yale", "glioma")
_DRIVES = 12


def _read(folder: Path, path: Path, **options: Any) -> Any:
    try:
        return jaxclar.read(path, **options)
    except ValueError as error:
        raise missing(str(error), folder) from None


def _tensor(folder: Path, path: Path, dtype: str) -> np.ndarray:
    """The raw values in a PyTorch file. Its pickle is never opened."""
    try:
        with zipfile.ZipFile(path) as archive:
            (name,) = (name for name in archive.namelist() if "/data/" in name)
            return np.frombuffer(archive.read(name), dtype)
    except (OSError, ValueError, zipfile.BadZipFile) as error:
        raise missing(f"{path} cannot be read ({error})", folder) from None


def load(folder: Path, name: str) -> Any:
    """A set as a `jaxclar.Dataset`, with its values as they are stored, sparse or dense."""
    entry, root = SETS[name], folder / "Suite" / name
    path, truth = Path(os.path.normpath(root / entry.file)), entry.truth and root / entry.truth
    if path.suffix == ".pt":
        X = _tensor(folder, path, "<f4").reshape(entry.size[:2])
        return jaxclar.Dataset(X, truth=_tensor(folder, Path(truth or ""), "<i8"))
    return _read(folder, path, array=entry.array, truth=truth, sparse=True)


def thinned(truth: np.ndarray) -> np.ndarray:
    """The samples that are left when the classes are made uneven, always the same ones.

    In a random order, the classes keep from all to a tenth of the median class's size, in equal
    ratios. None keeps more than it has, or fewer than two.
    """
    rng, classes = np.random.default_rng(0), np.unique(truth, return_inverse=True)[1]
    sizes = np.bincount(classes)
    shares = np.geomspace(1, 0.1, len(sizes))[rng.permutation(len(sizes))]
    counts = np.maximum(np.round(shares * np.median(sizes)), 2).astype(int)
    kept = [rng.permutation(np.flatnonzero(classes == c))[:count] for c, count in enumerate(counts)]
    return np.sort(np.concatenate(kept))


def load_drives(folder: Path) -> list[Any]:
    """The sequences of KT3DMoSeg (Xu, Cheong and Li, CVPR 2018), whose tracks have real gaps."""
    paths = sorted((folder / "KT3DMoSeg").glob("*_Tracks.mat"))
    if len(paths) < _DRIVES:
        raise missing(f"{folder / 'KT3DMoSeg'} holds {len(paths)} of {_DRIVES} sequences", folder)
    return [_read(folder, path) for path in paths]
