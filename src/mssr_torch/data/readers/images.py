"""A folder of images. Subfolders give labels; transparency or a mask folder marks missing pixels."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from mssr_torch.data.collection import ReadOptions
from mssr_torch.data.readers.labels import parse_labels
from mssr_torch.data.readers.listing import Listing
from mssr_torch.data.readers.pixels import read_pixels
from mssr_torch.data.writers.images import ImageWriter
from mssr_torch.errors import InputError
from mssr_torch.inputs.arrays import from_array
from mssr_torch.limits import check_memory
from mssr_torch.surfaces import Data, Description, Grid
from mssr_torch.surfaces.dates import dates_in_names

SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pgm", ".ppm", ".pbm", ".pnm")
LUMA = np.array([0.299, 0.587, 0.114])  # ITU-R BT.601


class IsInColour(Exception):
    """Pictures that were being read as grey turn out to have colour, and ``data.colour`` does not say to drop it."""


def load(path: Path, band: int | None = None) -> tuple[np.ndarray, str, bool]:
    """(height, width) values, NaN where more than half transparent; their depth; and whether colour was made grey."""
    channels, depth = read_pixels(path)
    has_bands = channels.shape[2] >= 3
    colour = band is None and has_bands and bool((channels[..., :3] != channels[..., :1]).any())
    grey = (channels[..., :3] @ LUMA if colour else channels[..., has_bands * (band or 0)]).astype(
        np.result_type(depth, np.float32)
    )
    if channels.shape[2] in (2, 4):
        grey[channels[..., -1] < np.iinfo(depth).max / 2] = np.nan
    return grey, depth, colour


def class_labels(names: list[Path]) -> np.ndarray | None:
    """Each file's top subfolder, if they have any."""
    classes = [name.parts[0] if len(name.parts) > 1 else "" for name in names]
    return parse_labels(classes) if any(classes) and set(classes) != {"images"} else None


def _mask_folder(listing: Listing, options: ReadOptions) -> Path | None:
    if options.mask is None:
        inside = sorted(listing.path.iterdir()) if listing.path.is_dir() else []
        return next((p for p in inside if p.is_dir() and p.name.lower() in ("mask", "masks")), None)
    if options.mask != "none" and not Path(str(options.mask)).is_dir():
        raise InputError(f"data.mask={options.mask} is not a folder of masks")
    return None if options.mask == "none" else Path(str(options.mask))


def _observed(masks: dict[Path, Path], name: Path, shape: tuple[int, ...], options: ReadOptions) -> np.ndarray:
    """The mask under the image's name, with any ending, in the same subfolder or at the top."""
    path = masks.get(name.with_suffix("")) or masks.get(Path(name.stem))
    if path is None:
        raise InputError(f"the mask folder has no mask for {name}; add one, or set data.mask=none")
    mask = np.nan_to_num(load(path)[0])
    if mask.shape != shape:
        raise InputError(f"{path} has {mask.shape} pixels, but its image has {shape}")
    lossy = path.suffix.lower() in (".jpg", ".jpeg", ".webp")  # whose zeros are only nearly zero
    return (mask > mask.max() / 2 if lossy else mask != 0) != options.invert_mask


def read(listing: Listing, options: ReadOptions) -> Data:
    files = listing.files
    mask_folder = _mask_folder(listing, options)
    masks = {}
    if mask_folder is not None:
        found = [p for p in Listing.of(mask_folder).files if p.suffix.lower() in SUFFIXES]
        masks = {p.relative_to(mask_folder).with_suffix(""): p for p in found}
        files = [p for p in files if not p.resolve().is_relative_to(mask_folder.resolve())]
    if not files:
        raise InputError(f"{listing.path} holds no images ({', '.join(SUFFIXES)})")
    names = [listing.name(file) for file in files]
    first, depth, _ = load(files[0])
    what = f"the {len(files):,} images of {listing.path}"
    check_memory(2 * len(files) * first.nbytes, what, "shrink them, or store them as .npy")
    images = np.empty((len(files), *first.shape), first.dtype)
    for k, (file, name) in enumerate(zip(files, names, strict=True)):
        grey, own_depth, colour = load(file, options.band)
        if (grey.shape, own_depth) != (first.shape, depth):
            raise InputError(
                f"{file} has {grey.shape} pixels of {own_depth}, but {files[0]} has {first.shape} of {depth}; "
                "all images must agree"
            )
        images[k] = grey if mask_folder is None else np.where(_observed(masks, name, grey.shape, options), grey, np.nan)
        if colour and options.colour is None:
            raise IsInColour
    shade = "black" if options.invert_mask else "all but black"
    notes = [f"{mask_folder}: {shade} marks observed pixels (data.invert_mask)"] if masks else []
    ids = np.array([name.as_posix() for name in names])
    about = Description().dated(lambda: dates_in_names(ids.tolist(), options.dates))
    data = from_array(images, Grid.of(first.shape), about, options.codes)
    return replace(data, writer=ImageWriter(depth), labels=class_labels(names), ids=ids, id_name="file", notes=notes)
