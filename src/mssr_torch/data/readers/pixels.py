"""The values that an image file stores."""

from pathlib import Path

import netpbmfile
import numpy as np
import png
from PIL import Image, ImageOps

from mssr_torch.errors import InputError
from mssr_torch.limits import MAX_POINTS_PER_SURFACE, check_count

_ORIENTATION = 274
_BITS = 258
_SAMPLE_FORMAT = 339
# For each EXIF orientation: whether to swap the axes, and then the steps along rows and columns.
_TURNS = {2: (0, 1, -1), 3: (0, -1, -1), 4: (0, -1, 1), 5: (1, 1, 1), 6: (1, 1, -1), 7: (1, -1, -1), 8: (1, -1, 1)}


def read_pixels(path: Path) -> tuple[np.ndarray, str]:
    """(height, width, 1 to 4) values, upright, and the type that they are stored in."""
    try:
        with Image.open(path) as image:
            check_count(image.width * image.height, MAX_POINTS_PER_SURFACE, f"pixels in {path}", "crop or shrink it")
            if getattr(image, "n_frames", 1) > 1 and image.format != "MPO":
                raise InputError(f"{path} holds several frames: save each as a file, or all as .npy")
            # Pillow would rescale the first, and cut the second to 8 bits.
            if image.format == "PPM" and image.mode not in ("1", "F"):
                values = np.atleast_3d(netpbmfile.imread(path))
                return values, values.dtype.name
            if image.mode in ("RGB", "RGBA") and any(";16" in str(tile[3]) for tile in image.tile):
                return _upright(_deep_colour(path), image.getexif().get(_ORIENTATION)), "uint16"
            return _through_pillow(image)
    except InputError:
        raise
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"{path} cannot be read as an image ({error})") from error


def _through_pillow(opened: Image.Image) -> tuple[np.ndarray, str]:
    tags = getattr(opened, "tag_v2", {})
    image = ImageOps.exif_transpose(opened)
    kind = "uif"[np.ravel(tags.get(_SAMPLE_FORMAT, 1))[0] - 1]
    if not image.mode.startswith(("I", "F")) and kind == "u":
        return np.array(image.convert("RGBA")), "uint8"
    # The file's own type, which Pillow's mode does not always tell.
    dtype = np.dtype("f4" if image.mode == "F" else f"{kind}{max(1, -(-np.ravel(tags.get(_BITS, 16))[0] // 8))}")
    values = np.array(image).astype(dtype).astype(np.result_type(dtype, np.float32))
    values[values == image.info.get("transparency", np.nan)] = np.nan
    return values[..., None], dtype.name


def _deep_colour(path: Path) -> np.ndarray:
    try:
        width, height, rows, about = png.Reader(bytes=path.read_bytes()).read()
        values = np.array(list(rows), np.uint16).reshape(height, width, -1)
    except png.Error as error:
        raise InputError(
            f"{path} is 16-bit colour, which is read from a whole PNG, PPM or GeoTIFF ({error})"
        ) from error
    if about.get("transparent") is None:
        return values
    return np.dstack([values, (values != about["transparent"]).any(2) * np.uint16(65535)])


def _upright(values: np.ndarray, orientation: int | None) -> np.ndarray:
    swap, down, across = _TURNS.get(orientation or 1, (0, 1, 1))
    return (values.swapaxes(0, 1) if swap else values)[::down, ::across]
