"""``.npy``, ``.npz`` and IDX files."""

import contextlib
import math
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mssr_torch.data.collection import ReadOptions
from mssr_torch.data.readers.bytes import check_archive, read_bytes
from mssr_torch.data.readers.shapes import are_curves, is_square
from mssr_torch.data.writers.arrays import ArrayWriter
from mssr_torch.data.writers.filled import Writer
from mssr_torch.errors import InputError, SettingError
from mssr_torch.inputs.arrays import from_array
from mssr_torch.surfaces import Data, Description, Grid, Times

IDX_TYPES = {b"\x08": "u1", b"\x09": "i1", b"\x0b": ">i2", b"\x0c": ">i4", b"\x0d": ">f4", b"\x0e": ">f8"}
_TIMES = ("time", "times", "date", "dates")
_UNREADABLE = (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error)


def declared_shape(options: ReadOptions) -> tuple[int, ...] | None:
    shape = options.image_shape
    if shape is not None and not (np.ndim(shape) == 1 and all(isinstance(n, int) and n > 0 for n in shape)):
        raise SettingError("data.image_shape", shape, "a list of sizes, such as [16,16]")
    return None if shape is None else tuple(shape)


def _surface_shape(array: np.ndarray, path: Path, options: ReadOptions) -> tuple[int, ...]:
    shape = array.shape[1:]
    declared = declared_shape(options)
    if array.dtype.kind not in "biuf" or not shape:
        raise InputError(f"{path} holds {array.dtype} of shape {array.shape}, not a stack of surfaces")
    if declared is not None:
        same_axes = [n for n in shape if n > 1] == [n for n in declared if n > 1]
        if math.prod(declared) != math.prod(shape) or (len(shape) > 1 and not same_axes):
            raise InputError(f"{path} has surfaces of shape {shape}, not data.image_shape={list(declared)}")
        return declared
    if len(shape) == 1 and (options.curves or (options.is_grouping and _are_curves(array))):
        return shape
    if len(shape) == 1:
        side = math.isqrt(shape[0])
        example = f"[{side},{side}]" if side**2 == shape[0] else "[height,width]"
        raise InputError(
            f"{path} has shape {array.shape}: set data.image_shape={example} if its rows are flattened images, "
            f"or data.image_shape=[{shape[0]}] if they are curves"
        )
    if len(shape) == 3 and shape[-1] in (3, 4) and min(shape[:2]) > 8:
        raise InputError(
            f"{path} has shape {array.shape}, which looks like colour images: set data.colour=true, or "
            f"data.image_shape={list(shape)} if they are volumes"
        )
    return tuple(n for n in shape if n > 1) or (1,)


def _are_curves(rows: np.ndarray) -> bool:
    return not is_square(rows.shape[1]) or are_curves(np.asarray(rows[:: 1 + len(rows) // 200], float))


def stack(array: np.ndarray, path: Path, options: ReadOptions, writer: Writer, mask: Any = None, **extra: Any) -> Data:
    """The surfaces of an (n, ...) array. ``mask`` marks the domain, or has the array's shape and marks readings."""
    if options.band is not None:
        if array.ndim != 4 or (array.shape[1] == 3) == (array.shape[-1] == 3):
            raise InputError(f"data.colour needs images with one axis of three colours, but {path} has {array.shape}")
        index = (slice(None),) * (1 if array.shape[1] == 3 else 3) + (options.band,)
        mask = mask if mask is not None or options.mask in (None, "none") else load_npy(Path(str(options.mask)))
        mask = mask[index] if np.shape(mask) == array.shape else mask
        array = array[index]
    shape = _surface_shape(array, path, options)
    if mask is None and options.mask not in (None, "none"):
        mask = load_npy(Path(str(options.mask)))
    if mask is not None:
        mask = (np.nan_to_num(mask) != 0) != options.invert_mask
        if mask.shape == array.shape:
            array = np.ma.MaskedArray(array, ~mask)
            mask = None
        elif mask.shape == array.shape[1:] or mask.shape == shape:
            mask = mask.reshape(shape)
        else:
            raise InputError(f"the mask for {path} has shape {mask.shape}, not {shape} or {array.shape}")
    if array.ndim == 2 and options.image_shape is None:
        extra["notes"] = [f"each row is read as a curve of {shape[0]} points; data.image_shape reads images"]
    return replace(from_array(array, Grid.of(shape, domain=mask), Description(), options.codes), writer=writer, **extra)


def load_npy(path: Path) -> np.ndarray:
    """The array, memory-mapped."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except _UNREADABLE as error:
        raise InputError(f"{path} is not a whole .npy file of numbers ({str(error).split('.')[0]})") from error
    if not isinstance(array, np.ndarray):
        raise InputError(f"{path} is an .npz archive, not an .npy file")
    return array


def read_npy(path: Path, options: ReadOptions) -> Data:
    array = load_npy(path)
    return stack(array, path, options, ArrayWriter("npy", array))


def read_npz(path: Path, options: ReadOptions) -> Data:
    try:
        check_archive(path)
        with np.load(path, allow_pickle=False) as archive:
            name = _choose(archive, path, options)
            named = {"labels": options.label or "labels", "mask": options.mask or "mask", "ids": options.id or "ids"}
            for key, wanted in (("label", options.label), ("mask", options.mask), ("id", options.id)):
                if wanted not in (None, "none", *archive.files):
                    raise SettingError(f"data.{key}", wanted, f"none or an array of {path}: {', '.join(archive.files)}")
            array = archive[name]
            extra = {role: archive[key] for role, key in named.items() if key in archive}
            others = _others(archive, name, named["mask"], array.shape)
            if options.band is not None and "mask" in extra and extra["mask"].shape == array.shape[:-1]:
                others.pop(named["mask"])
    except InputError:
        raise
    except _UNREADABLE as error:
        raise InputError(f"{path} is not a whole .npz file of numbers and text ({error})") from error
    for role in {"labels", "ids"} & set(extra):
        if extra[role].size != len(array):
            raise InputError(f"{path} has {len(array)} surfaces but {role} of shape {extra[role].shape}")
        extra[role] = extra[role].ravel().astype(str) if extra[role].dtype.kind == "S" else extra[role].ravel()
    dated = [others[key] for key in _TIMES if key in others and others[key].dtype.kind == "M"]
    if dated and dated[0].shape == array.shape[:1] and array.ndim > 2 and options.dates != "none":
        extra["about"] = Description(times=Times.of(dated[0]))
    return stack(array, path, options, ArrayWriter("npz", array, name, others), **extra)


def _others(archive: Any, name: str, mask: str, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """What else the archive holds, but for a mask of the gaps, which would hide the fills."""
    others = {}
    for key in set(archive.files) - {name}:
        with contextlib.suppress(ValueError):  # pickled, and so never opened
            others[key] = archive[key]
    return {key: array for key, array in others.items() if (key, array.shape) != (mask, shape)}


def _choose(archive: Any, path: Path, options: ReadOptions) -> str:
    if options.variable is None:
        stacks = [name for name in ("images", "volumes") if name in archive][:1]
        stacks = stacks or [name for name in archive.files if name != "mask" and archive[name].ndim > 1]
        if len(stacks) == 1:
            return stacks[0]
    elif options.variable in archive:
        return options.variable
    raise InputError(f"{path} holds {', '.join(archive.files) or 'nothing'}: choose the surfaces with data.variable")


def load_idx(path: Path) -> np.ndarray:
    content = read_bytes(path)
    try:
        dtype = IDX_TYPES[content[2:3]]
        shape = np.frombuffer(content, ">u4", content[3], 4).tolist()
        return np.frombuffer(content, dtype, offset=4 + 4 * len(shape)).reshape(shape)
    except (KeyError, IndexError, ValueError) as error:
        raise InputError(f"{path} is not a whole IDX file: its header and its length disagree") from error


def read_idx(path: Path, options: ReadOptions) -> Data:
    array = load_idx(path)
    return stack(array, path, options, ArrayWriter("idx", array))
