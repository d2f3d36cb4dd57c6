"""Where the data are."""

import os
from pathlib import Path

import pooch


class DataError(Exception):
    """Data that are missing, partial or damaged. The message says what to run."""


def data_folder(given: Path | None = None) -> Path:
    """The folder from --data, else from JAXCLAR_DATA, else the cache that `fetch` fills."""
    return given or Path(os.environ.get("JAXCLAR_DATA") or pooch.os_cache("jaxclar"))


def missing(what: str, folder: Path) -> DataError:
    """The error for data that are not all there."""
    return DataError(
        f"{what}. Run `python -m experiments fetch --data {folder}`, or name the folder that "
        "holds Hopkins155/, Suite/ and the rest with --data or JAXCLAR_DATA"
    )
