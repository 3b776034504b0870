"""Scoring many places in tiles, which processes share and a stopped run does not repeat."""

import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import torch
from torch import Tensor
from tqdm.auto import tqdm

from mssr_torch.execution.isolation import isolated
from mssr_torch.execution.launch import launch
from mssr_torch.execution.processes import Processes
from mssr_torch.files import write_tensors
from mssr_torch.surfaces import Source, Surfaces
from mssr_torch.surfaces.sources import checksum

# The values in a tile. It takes about a second, which is little to lose and much beside the writing of its file.
TILE_VALUES = 2**20

Score = Callable[[Surfaces], Tensor]


def in_tiles(
    score: Score, source: Source, rows: Tensor, key: str, folder: Path | None, devices: int, verbose: bool
) -> Tensor:
    """``score`` of some rows. Tiles are kept in ``folder``, where a later call with the same ``key`` finds them."""
    tiles = rows.split(max(1, TILE_VALUES // len(source.sites)))
    devices = min(devices, len(tiles))
    if len(tiles) == 1 or (folder is None and devices == 1):
        return torch.cat([score(source.take(tile)) for tile in tiles])
    with ExitStack() as stack:
        folder = folder or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="mssr-")))
        work = partial(_score_share, score, source, tiles, key, folder, verbose)
        launch(work, work, devices, 1)
        return torch.cat([torch.load(_path(folder, k), weights_only=True)["result"] for k in range(len(tiles))])


def _path(folder: Path, k: int) -> Path:
    return folder / f"window-{k:05d}.ckpt"


def _score_share(
    score: Score, source: Source, tiles: list[Tensor], key: str, folder: Path, verbose: bool, processes: Processes
) -> None:
    own = range(processes.rank, len(tiles), processes.size)
    with isolated():
        for k in tqdm(own, "mapping", leave=False, disable=None if verbose and processes.rank == 0 else True):
            surfaces = source.take(tiles[k])
            path = _path(folder, k)
            mark = f"{key} {checksum(surfaces)}"
            if not path.exists() or torch.load(path, weights_only=True, mmap=True)["key"] != mark:
                write_tensors(path, {"key": mark, "result": score(surfaces).clone()})
