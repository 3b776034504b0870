"""NIfTI volumes, through nibabel. The fourth axis numbers the surfaces."""

import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mssr_torch.data.collection import ReadOptions
from mssr_torch.data.readers.arrays import stack
from mssr_torch.data.readers.bytes import check_size
from mssr_torch.data.writers.arrays import NiftiWriter
from mssr_torch.errors import InputError, require
from mssr_torch.surfaces import ArraySource, Data


def _load(path: Path, orientation: str | None) -> tuple[Any, np.ndarray, Any]:
    """The image turned to an orientation such as "RAS", its scaled values as (n, k, j, i), and how it was stored."""
    nibabel = require("nibabel", "nifti")
    try:
        image = nibabel.load(path)
        check_size(4 * int(np.prod(image.shape, dtype=float)), path)
        dtype = np.result_type(image.get_data_dtype(), np.float32)
        stored = nibabel.io_orientation(image.affine)
        if orientation is not None and image.ndim >= 3:
            turn = nibabel.orientations.ornt_transform(stored, nibabel.orientations.axcodes2ornt(orientation))
            image = image.as_reoriented(turn)
        values = image.get_fdata(dtype=dtype)
    except InputError:
        raise
    except (OSError, EOFError, ValueError, zlib.error, nibabel.filebasedimages.ImageFileError) as error:
        raise InputError(f"{path} is not a whole NIfTI file ({str(error).splitlines()[0]})") from error
    if values.ndim not in (3, 4):
        raise InputError(f"{path} has shape {values.shape}, not three axes of space and perhaps one of time")
    return image, values.T if values.ndim == 4 else values.T[None], stored


def read(path: Path, options: ReadOptions) -> Data:
    image, volumes, stored = _load(path, options.orientation)
    mask = None
    orientation = "".join(require("nibabel", "nifti").aff2axcodes(image.affine))
    if options.mask not in (None, "none"):
        outline, masks, _ = _load(Path(str(options.mask)), orientation)
        if not np.allclose(outline.affine, image.affine, atol=1e-3):
            raise InputError(f"{options.mask} and {path} have different affines: resample the mask to the data")
        mask = masks[0] if len(masks) == 1 else masks
    shaped = replace(options, image_shape=[int(n) for n in volumes.shape[1:]])
    data = stack(volumes, path, shaped, NiftiWriter(image, volumes, stored), mask, orientation=orientation)
    return _at_true_distances(data, np.linalg.norm(image.affine[:3, :3], axis=0)[::-1])


def _at_true_distances(data: Data, voxel: np.ndarray) -> Data:
    """With a voxel of these sides, in the order of the array's axes. Its shortest side is the unit."""
    source = data.source
    assert isinstance(source, ArraySource) and source.grid is not None
    if not (voxel > 0).all() or np.allclose(voxel, voxel[0], 1e-3):
        return data
    axes = tuple(axis * round(side, 4) for axis, side in zip(source.grid.axes, voxel / voxel.min(), strict=True))
    return replace(data, source=ArraySource(source.array, replace(source.grid, axes=axes)))
