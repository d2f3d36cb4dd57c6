"""22 labelled sets from the literature, and KT3DMoSeg. paper_figures/README.md has their makers."""

from pathlib import Path
from typing import Any, NamedTuple

import jaxclar
from experiments.data.location import missing


class Entry(NamedTuple):
    """One set, which lies in Suite/NAME/."""

    kind: str
    size: tuple[int, int, int]  # samples, features and classes
    file: str
    array: str | None = None
    truth: str | None = None  # a second file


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
    "amazon_googlenet": Entry("other", (958, 1024, 10), "amazon.mat"),
}
QUICK = ("yale", "glioma")
_DRIVES = 12


def _read(folder: Path, path: Path, **options: Any) -> Any:
    try:
        return jaxclar.read(path, **options)
    except ValueError as error:
        raise missing(str(error), folder) from None


def load(folder: Path, name: str) -> Any:
    """A set as a `jaxclar.Dataset`, with its values as they are stored."""
    entry, root = SETS[name], folder / "Suite" / name
    return _read(
        folder, root / entry.file, array=entry.array, truth=entry.truth and root / entry.truth
    )


def load_drives(folder: Path) -> list[Any]:
    """The sequences of KT3DMoSeg (Xu, Cheong and Li, CVPR 2018), whose tracks have real gaps."""
    paths = sorted((folder / "KT3DMoSeg").glob("*_Tracks.mat"))
    if len(paths) < _DRIVES:
        raise missing(f"{folder / 'KT3DMoSeg'} holds {len(paths)} of {_DRIVES} sequences", folder)
    return [_read(folder, path) for path in paths]
