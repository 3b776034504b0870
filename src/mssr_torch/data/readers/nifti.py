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


def _load(path: Path) -> tuple[Any, np.ndarray]:
    """The image, and its scaled values as (n, k, j, i)."""
    nibabel = require("nibabel", "nifti")
    try:
        image = nibabel.load(path)
        check_size(4 * int(np.prod(image.shape, dtype=float)), path)
        values = image.get_fdata(dtype=np.float64 if image.get_data_dtype().itemsize == 8 else np.float32)
    except InputError:
        raise
    except (OSError, EOFError, ValueError, zlib.error, nibabel.filebasedimages.ImageFileError) as error:
        raise InputError(f"{path} is not a whole NIfTI file ({str(error).splitlines()[0]})") from error
    if values.ndim not in (3, 4):
        raise InputError(f"{path} has shape {values.shape}, not three axes of space and perhaps one of time")
    return image, values.T if values.ndim == 4 else values.T[None]


def read(path: Path, options: ReadOptions) -> Collection:
    (image, volumes), mask = _load(path), None
    if options.mask not in (None, "none"):
        outline, masks = _load(Path(str(options.mask)))
        if not np.allclose(outline.affine, image.affine, atol=1e-3):
            raise InputError(f"{options.mask} and {path} have different affines: resample the mask to the data")
        mask = masks[0] if len(masks) == 1 else masks
    shaped = replace(options, image_shape=[int(n) for n in volumes.shape[1:]])
    return stack(volumes, path, shaped, NiftiForm(image), mask)
