"""The named data sets, with downloads served from this machine."""

import bz2
import gzip
import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
import torchvision

from mssr_torch import InputError
from mssr_torch.data import builtin

TEXT = b"6.0000" + b" -1.0" * 255 + b" 0.5 \n"


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """An empty folder that stands in for every download site."""
    folder = tmp_path / "mirror"
    folder.mkdir()
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        home = f"http://127.0.0.1:{server.server_port}/"
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(builtin, "ZIP_HOME", home)
        monkeypatch.setattr(builtin, "ZIP_FILES", dict.fromkeys(builtin.ZIP_FILES, hashlib.sha256(TEXT).hexdigest()))
        for kind in (torchvision.datasets.MNIST, torchvision.datasets.FashionMNIST):
            monkeypatch.setattr(kind, "mirrors", [home])
        splits = {
            split: [home + name, name, md5] for split, (_, name, md5) in torchvision.datasets.USPS.split_list.items()
        }
        monkeypatch.setattr(torchvision.datasets.USPS, "split_list", splits)
        yield folder
        server.shutdown()


def test_zip_is_downloaded_and_verified(mirror, tmp_path):
    (mirror / "zip.train.gz").write_bytes(gzip.compress(TEXT))
    (mirror / "zip.test.gz").write_bytes(gzip.compress(TEXT * 2))
    with pytest.raises(InputError, match=r"zip\.test\.gz has the wrong checksum"):
        builtin.zip_digits(tmp_path / "root")
    assert [path.name for path in (tmp_path / "root").iterdir()] == ["zip.train.gz"]
    (mirror / "zip.test.gz").write_bytes(gzip.compress(TEXT))
    train, test = builtin.zip_digits(tmp_path / "root")
    assert (train.labels.tolist(), test.source.array[0, 15, 15], test.notes) == ([6], 0.5, [])


@pytest.mark.parametrize(
    ("name", "file"),
    [("zip", "zip.train.gz"), ("usps", "usps.t.bz2"), ("mnist", "t10k-labels"), ("fashion_mnist", "FashionMNIST/raw")],
)
def test_a_failed_download_says_what_to_put_where(mirror, mssr, tmp_path, name, file):
    status, printed = mssr(f"data={name}", "data.root=here")
    assert status == 1
    assert file in printed.err
    assert str(tmp_path / "here") in printed.err


def test_usps_comes_through_torchvision(mirror, tmp_path):
    line = b"7 " + b" ".join(b"%d:1" % k for k in range(1, 257))
    for name in ("usps.bz2", "usps.t.bz2"):
        (tmp_path / name).write_bytes(bz2.compress(line))
    train, _ = builtin.from_torchvision("usps", tmp_path)
    assert train.labels.tolist() == [6]
    np.testing.assert_array_equal(train.source.array, np.ones((1, 16, 16)))


def test_table_1_of_the_paper(public_data, succeed):
    metrics = succeed("out", "task=compress", "data=zip", f"data.root={public_data / 'zip'}", "data.download=false")
    found = [metrics[name + method] for method in ("", "_averaging", "_naive") for name in ("mse", "mad")]
    assert np.round(found, 3).tolist() == [0.106, 0.228, 0.149, 0.220, 0.557, 0.631]


def test_mnists_four_files_are_enough_offline(tmp_path):
    (tmp_path / "MNIST/raw").mkdir(parents=True)
    for name in builtin.TORCHVISION["mnist"][2]:
        array = np.full((2, 28, 28) if "images" in name else 2, 255 if "images" in name else 7, np.uint8)
        header = bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes()
        (tmp_path / "MNIST/raw" / name).write_bytes(gzip.compress(header + array.tobytes()))
    train, test = builtin.load("mnist", tmp_path, download=False)
    assert (train.labels.tolist(), test.source.array.min()) == ([7, 7], 1)
