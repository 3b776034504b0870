"""The two kinds of checkpoint. Both hold only plain values and tensors, so opening one runs no stored code.

A model file is what ``save`` and the command write. It holds an estimator's record (its name, its parameters, how it
reads data, and what the fit found) and its predictor's ``state_dict``.

A Trainer's checkpoint holds a LightningModule. Its entry ``mssr_torch`` says how the module trains, and holds the
record of the estimator that it was training for, if any.
"""

import zipfile
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from mssr_torch.checkpoints import migrations
from mssr_torch.errors import InputError
from mssr_torch.files import write_tensors
from mssr_torch.limits import MAX_DECOMPRESSED_BYTES, check_count

FORMAT = "mssr-torch"
#: Where the command leaves its reading options in a Trainer's checkpoint.
METADATA = "mssr_metadata"


def is_model_file(content: Any) -> bool:
    return isinstance(content, dict) and content.get("format") == FORMAT


def write_model_file(path: str | Path, content: dict[str, Any]) -> None:
    header = {"format": FORMAT, "format_version": migrations.FORMAT_VERSION}
    write_tensors(path, header | content | untrained())


def untrained() -> dict[str, Any]:
    """What a Trainer expects of any checkpoint that it is given as ``ckpt_path``."""
    counters = {"epoch": 0, "global_step": 0, "optimizer_states": [], "lr_schedulers": []}
    return {"pytorch-lightning_version": version("lightning"), **counters}


def read(path: Path) -> dict[str, Any]:
    """A checkpoint of either kind, as it was written."""
    if not path.is_file():
        raise InputError(f"the checkpoint {path} does not exist")
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
            check_count(size, MAX_DECOMPRESSED_BYTES, f"bytes in {path}", "it is no checkpoint of this package")
            damaged = archive.testzip()  # torch.load does not verify checksums
    except (zipfile.BadZipFile, EOFError, NotImplementedError) as error:
        raise InputError(f"{path} is truncated, or is not a checkpoint") from error
    if damaged:
        raise InputError(f"{path} is damaged: the checksum of {damaged} is wrong")
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        message = f"{path} is not an mssr-torch checkpoint: it holds more than tensors and plain values"
        raise InputError(message) from error
    if not is_model_file(content) and not (isinstance(content, dict) and "mssr_torch" in content):
        raise InputError(f"{path} is not an mssr-torch checkpoint")
    return content
