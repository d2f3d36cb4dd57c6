"""Download both data sets, and check every file against its recorded checksum."""

import urllib.parse
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pooch
import requests
from tqdm.auto import tqdm

from experiments.data.location import DataError

_RAW = "https://raw.githubusercontent.com"
# For each top folder, the address that holds it.
SOURCES = {
    "Hopkins155": f"{_RAW}/AlexWufan/Robust-Subspace-Segmentation-By-Low-Rank-Representation"
    "/6ee4e123af2c847bfc58730b73647c39aab26e0a/data",
    "CroppedYale": f"{_RAW}/Uranium2/recognition/55008b5f2ab707eb7ae4464daa727d30b858d488",
}
_ATTEMPTS = 3


def read_registry() -> dict[str, str]:
    """The SHA-256 of every file that the experiments read, by its path."""
    lines = Path(__file__).with_name("registry.txt").read_text().splitlines()
    return dict(line.split() for line in lines)


def _fetch_one(folder: Path, name: str, checksum: str, sources: Mapping[str, str]) -> None:
    """pooch keeps a sound file, and moves a download into place only once it has checked it."""
    url = f"{sources[name.split('/')[0]]}/{urllib.parse.quote(name)}"
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    for _ in range(_ATTEMPTS):
        try:
            pooch.retrieve(url, f"sha256:{checksum}", fname=path.name, path=path.parent)
        except requests.RequestException as error:
            cause = f"the download failed or was cut off ({type(error).__name__})"
        except ValueError:
            cause = "the download does not match its checksum"
        else:
            return
    raise DataError(
        f"{url}: {cause}. Run `python -m experiments fetch` again; it keeps the files that it has"
    )


def fetch(
    folder: Path,
    sources: Mapping[str, str] = SOURCES,
    registry: Mapping[str, str] | None = None,
) -> None:
    """Bring the folder up to date. The first file that fails three times stops it."""
    files = read_registry() if registry is None else registry
    pooch.get_logger().setLevel("WARNING")
    with ThreadPoolExecutor(8) as pool:
        done = pool.map(lambda name: _fetch_one(folder, name, files[name], sources), files)
        for _ in tqdm(done, total=len(files), unit="file", disable=None):
            pass
    print(f"{len(files):,} files are in {folder}")
