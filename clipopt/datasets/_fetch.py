"""Downloading the paper's data sets."""

import http.client
import os
import tempfile
import time
import urllib.request
from pathlib import Path
from typing import IO, Any

import torch
from torch import Tensor

from .. import _checks
from ._libsvm import PathLike, load_libsvm
from ._parsing import LibsvmError, clean_rows

SITE = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary"
ROWS = {"heart": 270, "diabetes": 768, "australian": 690, "a9a": 32561, "w8a": 49749}
NAMES = tuple(ROWS)

MAX_BYTES = 2**25  # the largest set has 3.5 MB
TIMEOUTS_IN_ALL = 20


class DownloadError(OSError):
    """A data set could not be downloaded. The message says how to get it by hand."""


def fetch_libsvm(
    name: str, *, dtype: torch.dtype | None = None, **options: Any
) -> tuple[Tensor, Tensor]:
    """Return the features and ±1 labels of one of the paper's data sets, downloading it once.

    ``dtype`` is as in `load_libsvm`, and the other arguments are those of `download_libsvm`.
    """
    return load_libsvm(download_libsvm(name, **options), dtype=dtype)


def download_libsvm(
    name: str,
    *,
    cache_dir: PathLike | None = None,
    base_url: str = SITE,
    timeout: float = 30.0,
    progress: bool = True,
) -> Path:
    """Return the path of one of the paper's data sets, downloading it if it is not in the cache.

    Args:
        name: ``"heart"``, ``"diabetes"``, ``"australian"``, ``"a9a"`` or ``"w8a"``.
        cache_dir: Where the files are kept. The default is ``$CLIPOPT_DATA`` if that is set, and
            otherwise the user's cache folder.
        base_url: The folder on the LIBSVM site, or a mirror of it.
        timeout: Seconds to wait for the server at a time. The whole may take 20 times as long.
        progress: Show a progress bar.

    Raises:
        DownloadError: The file is not in the cache and could not be fetched whole.
    """
    _checks.one_of("name", name, NAMES)
    _checks.positive("timeout", timeout)
    path = Path(cache_dir or _default_cache()).expanduser() / name
    if not path.exists():
        url = f"{base_url.rstrip('/')}/{name}"
        try:
            _download(url, path, timeout, progress)
        except (OSError, http.client.HTTPException, LibsvmError) as error:
            cause = "it is not LIBSVM data" if isinstance(error, LibsvmError) else error
            raise DownloadError(
                f"could not fetch {name} ({cause}); download {url} yourself and save it as {path}"
            ) from error
    return path


def _default_cache() -> str:
    if folder := os.environ.get("CLIPOPT_DATA"):
        return folder
    return _checks.import_extra("platformdirs", "datasets").user_cache_dir("clipopt")


def _download(url: str, path: Path, timeout: float, progress: bool) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".partial-") as folder:
        partial = Path(folder, path.name)
        with urllib.request.urlopen(url, timeout=timeout) as response, partial.open("wb") as file:
            _copy(response, file, time.monotonic() + TIMEOUTS_IN_ALL * timeout, progress)
        # Mirrors change line ends, so a count of rows serves where a hash would not.
        rows = sum(1 for _ in clean_rows(partial))
        if rows != ROWS[path.name]:
            raise OSError(f"it has {rows} rows where {ROWS[path.name]} were expected")
        partial.replace(path)


def _copy(response: Any, file: IO[bytes], deadline: float, progress: bool) -> None:
    tqdm = _checks.import_extra("tqdm", "datasets").tqdm
    size, name = getattr(response, "length", None), Path(file.name).name
    hidden = not progress or None  # None hides it unless the output is a terminal
    with tqdm(desc=name, total=size, unit="B", unit_scale=True, disable=hidden) as bar:
        while block := response.read1(2**16):
            bar.update(file.write(block))
            if file.tell() > MAX_BYTES:
                raise OSError(f"it is larger than the limit of {MAX_BYTES} bytes")
            if time.monotonic() > deadline:
                raise TimeoutError("the transfer timed out")
    if size is not None and file.tell() != size:
        raise OSError(f"the transfer was cut off after {file.tell()} of {size} bytes")
