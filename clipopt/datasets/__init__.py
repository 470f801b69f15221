"""Reading and downloading LIBSVM files. Needs the ``datasets`` extra."""

from ._dataset import LibsvmDataset
from ._fetch import NAMES, DownloadError, download_libsvm, fetch_libsvm
from ._libsvm import load_libsvm, load_libsvm_files
from ._parsing import LibsvmError

__all__ = [
    "NAMES",
    "DownloadError",
    "LibsvmDataset",
    "LibsvmError",
    "download_libsvm",
    "fetch_libsvm",
    "load_libsvm",
    "load_libsvm_files",
]
