"""NIfTI volumes, through nibabel. The fourth axis numbers the surfaces."""

import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mssr_torch.data.collection import Collection, ReadOptions
from mssr_torch.data.readers.arrays import stack
from mssr_torch.data.readers.bytes import check_size
from mssr_torch.data.writers.arrays import NiftiForm
from mssr_torch.errors import InputError, require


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


def read(path: Path, options: ReadOptions) -> Collection:
    image, volumes, stored = _load(path, options.orientation)
    mask = None
    orientation = "".join(require("nibabel", "nifti").aff2axcodes(image.affine))
    if options.mask not in (None, "none"):
        outline, masks, _ = _load(Path(str(options.mask)), orientation)
        if not np.allclose(outline.affine, image.affine, atol=1e-3):
            raise InputError(f"{options.mask} and {path} have different affines: resample the mask to the data")
        mask = masks[0] if len(masks) == 1 else masks
    shaped = replace(options, image_shape=[int(n) for n in volumes.shape[1:]])
    return stack(volumes, path, shaped, NiftiForm(image, volumes, stored), mask, orientation=orientation)
