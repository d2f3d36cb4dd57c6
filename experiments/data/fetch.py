"""Download the data sets, and check every file against its recorded checksum."""

import email.utils
import time
import urllib.parse
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import cast

import pooch
import requests
from tqdm.auto import tqdm

from experiments.data.location import DataError

_RAW = "https://raw.githubusercontent.com"
# For a top folder, the address that holds it; sources.txt has those of single files.
SOURCES = {
    "Hopkins155": f"{_RAW}/AlexWufan/Robust-Subspace-Segmentation-By-Low-Rank-Representation"
    "/6ee4e123af2c847bfc58730b73647c39aab26e0a/data",
    "CroppedYale": f"{_RAW}/Uranium2/recognition/55008b5f2ab707eb7ae4464daa727d30b858d488",
}
_ATTEMPTS, _WAITS = 3, 8  # for one file: tries that may fail, and times that it may be put off
_LONGEST_WAIT = 300  # seconds


def read_registry() -> dict[str, str]:
    """The SHA-256 of every file that the experiments read, by its path."""
    lines = Path(__file__).with_name("registry.txt").read_text().splitlines()
    return dict(line.split() for line in lines)


def read_sources() -> dict[str, str]:
    """The address of each top folder or file."""
    lines = Path(__file__).with_name("sources.txt").read_text().splitlines()[1:]
    return SOURCES | {name: f"{_RAW}/{place}" for name, place in map(str.split, lines)}


def _pause(response: requests.Response, waits: int) -> float | None:
    """How long a busy server asks us to wait; None if it is not busy, or asks too much."""
    if response.status_code not in (429, 503):
        return None
    told = response.headers.get("Retry-After", "").strip()
    if date := email.utils.parsedate_tz(told):
        seconds = max(email.utils.mktime_tz(date) - time.time(), 0)
    else:
        seconds = int(told) if told.isdecimal() else 2**waits
    return seconds if seconds <= _LONGEST_WAIT and waits < _WAITS else None


def _fetch_one(folder: Path, name: str, checksum: str, sources: Mapping[str, str]) -> None:
    """pooch keeps a sound file, and moves a download into place only once it has checked it."""
    url = sources.get(name) or f"{sources[name.split('/')[0]]}/{urllib.parse.quote(name)}"
    path, failures, waits = folder / name, 0, 0
    path.parent.mkdir(parents=True, exist_ok=True)
    while failures < _ATTEMPTS:
        try:
            pooch.retrieve(url, f"sha256:{checksum}", fname=path.name, path=path.parent)
        except requests.HTTPError as error:
            answer = cast(requests.Response, error.response)
            cause = f"the server answered {answer.status_code} {answer.reason}"
            if (seconds := _pause(answer, waits)) is not None:
                tqdm.write(f"{name}: {cause}; waiting {seconds:.0f} s")
                time.sleep(seconds)
                waits += 1
                continue
            if told := answer.headers.get("Retry-After"):
                cause += f", with Retry-After: {told}"
                break
        except requests.RequestException as error:
            cause = f"the download failed or was cut off ({type(error).__name__})"
        except ValueError:
            cause = "the download does not match its checksum"
        else:
            return
        failures += 1
    raise DataError(
        f"{url}: {cause}. Run `python -m experiments fetch` again; it keeps the files that it has"
    )


def fetch(
    folder: Path,
    sources: Mapping[str, str] | None = None,
    registry: Mapping[str, str] | None = None,
    only: tuple[str, ...] = (),
) -> None:
    """Bring the folder, or `only` some folders in it, up to date.

    The first file that fails three times stops it.
    """
    files = read_registry() if registry is None else registry
    addresses = read_sources() if sources is None else sources
    files = {name: files[name] for name in files if not only or set(Path(name).parts) & set(only)}
    if not files:
        raise ValueError(
            f"--only names no folder of the data, such as Suite or yale: {','.join(only)}"
        )
    pooch.get_logger().setLevel("WARNING")
    with ThreadPoolExecutor(8) as pool:
        done = pool.map(lambda name: _fetch_one(folder, name, files[name], addresses), files)
        for _ in tqdm(done, total=len(files), unit="file", disable=None):
            pass
    print(f"{len(files):,} files are in {folder}")
