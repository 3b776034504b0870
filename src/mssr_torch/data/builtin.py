"""The named data sets. A failure is reported; other data is never used in its place."""

import contextlib
import hashlib
import io
import socket
import urllib.request
from collections.abc import Iterator
from http.client import HTTPException
from pathlib import Path

import numpy as np

from mssr_torch.data.readers.arrays import load_idx
from mssr_torch.data.readers.bytes import read_bytes
from mssr_torch.data.writers.arrays import ArrayWriter
from mssr_torch.errors import InputError
from mssr_torch.files import atomic
from mssr_torch.surfaces import ArraySource, Data, Grid

TIMEOUT_SECONDS = 30
ZIP_HOME = "https://hastie.su.domains/ElemStatLearn/datasets/"
# SHA-256 of the decompressed text, since mirrors compress it differently.
ZIP_FILES = {
    "zip.train.gz": "abc9f5c75b997cabe66b5d01727d5a681c69298e1641a8d37b55433a52129dc0",
    "zip.test.gz": "6bde17b4f1cd68e0630cd2751d6495b5795d9165ab2dc4a0be8b7002b732f4cc",
}
_IDX = [f"{part}-{kind}-ubyte.gz" for part in ("train", "t10k") for kind in ("images-idx3", "labels-idx1")]
# torchvision's class, and the files that it wants under the root.
TORCHVISION = {
    "usps": ("USPS", "", ["usps.bz2", "usps.t.bz2"]),
    "mnist": ("MNIST", "MNIST/raw", _IDX),
    "fashion_mnist": ("FashionMNIST", "FashionMNIST/raw", _IDX),
}
NAMES = ("digits", "zip", *TORCHVISION)


def load(name: str, root: Path, download: bool = True) -> tuple[Data, Data | None]:
    """A named data set, and its test set if it has one."""
    if name == "digits":
        return digits(), None
    return zip_digits(root, download) if name == "zip" else from_torchvision(name, root, download)


def _labelled(images: np.ndarray, labels: np.ndarray, notes: list[str] | None = None) -> Data:
    source = ArraySource(images.astype(np.float32), Grid.of(images.shape[1:]))
    return Data(source, writer=ArrayWriter("npz"), labels=labels.astype(np.int64), notes=notes or [])


def digits() -> Data:
    """scikit-learn's 1797 digits of 8×8 pixels, scaled to [0, 1]."""
    from sklearn.datasets import load_digits

    data = load_digits()
    return _labelled(data.images / 16, data.target)


def zip_digits(root: Path, download: bool = True) -> tuple[Data, Data]:
    """The paper's training and test sets, in [-1, 1]."""
    root = root / "zip" if (root / "zip").is_dir() and not (root / "zip.train.gz").exists() else root
    parts = []
    for name, digest in ZIP_FILES.items():
        path = root / name
        if not path.exists():
            _fetch(path, digest, download)
        text = read_bytes(path)
        try:
            table = np.loadtxt(io.BytesIO(text), ndmin=2)
            images = table[:, 1:].reshape(len(table), 16, 16)
        except ValueError as error:
            raise InputError(f"{path} is not the ZIP data: set data.root to another folder") from error
        differs = hashlib.sha256(text).hexdigest() != digest
        notes = [f"{path} differs from the published file, so figures will not compare with the paper's"] * differs
        parts.append(_labelled(images, table[:, 0], notes))
    return parts[0], parts[1]


def _fetch(path: Path, digest: str, download: bool) -> None:
    remedy = f"put {' and '.join(ZIP_FILES)} from {ZIP_HOME} in {path.parent.resolve()}"
    if not download:
        raise InputError(f"{path} is missing and data.download is false: {remedy}")
    try:
        with urllib.request.urlopen(ZIP_HOME + path.name, timeout=TIMEOUT_SECONDS) as response:
            content = response.read(2**26)
    except (OSError, HTTPException) as error:
        raise InputError(f"could not download {path.name} ({error}): {remedy}") from error
    with atomic(path) as temporary:
        temporary.write_bytes(content)
        with contextlib.suppress(InputError):
            if hashlib.sha256(read_bytes(temporary)).hexdigest() == digest:
                return
        raise InputError(f"the downloaded {path.name} has the wrong checksum: {remedy}")


@contextlib.contextmanager
def _quiet_download() -> Iterator[None]:
    previous = socket.getdefaulttimeout()
    socket.setdefaulttimeout(TIMEOUT_SECONDS)
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            yield
    finally:
        socket.setdefaulttimeout(previous)


def from_torchvision(name: str, root: Path, download: bool = True) -> tuple[Data, Data]:
    """The training and test sets of ``usps``, ``mnist`` or ``fashion_mnist``, scaled to [0, 1]."""
    kind, folder, files = TORCHVISION[name]
    if files is _IDX and all((root / folder / file).is_file() for file in files):
        # torchvision unpacks these only as part of a download.
        arrays = [load_idx(root / folder / file) for file in files]
        return _labelled(arrays[0] / np.float32(255), arrays[1]), _labelled(arrays[2] / np.float32(255), arrays[3])
    import torchvision

    try:
        with _quiet_download():
            sets = [
                getattr(torchvision.datasets, kind)(root, train=train, download=download) for train in (True, False)
            ]
    except (OSError, RuntimeError, EOFError, ValueError, HTTPException) as error:
        reason = " ".join(str(error).split())[:160]
        raise InputError(
            f"could not load {name} ({reason}): put {', '.join(files)} in {(root / folder).resolve()}"
        ) from error
    notes = (
        ["torchvision's USPS is a blurred copy of the paper's digits; use data=zip to compare"]
        if name == "usps"
        else []
    )
    train, test = (_labelled(np.asarray(s.data) / np.float32(255), np.asarray(s.targets), notes) for s in sets)
    return train, test
