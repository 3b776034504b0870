"""A folder of images. Subfolders give labels; transparency or a mask folder marks missing pixels."""

from pathlib import Path

import numpy as np
import png
from PIL import Image, ImageOps

from mssr_torch.data.collection import Collection, ReadOptions
from mssr_torch.data.readers.labels import parse_labels
from mssr_torch.data.readers.values import is_sentinel, sentinels
from mssr_torch.data.writers.images import ImageForm
from mssr_torch.errors import InputError
from mssr_torch.limits import MAX_POINTS_PER_SURFACE, check_count, check_memory
from mssr_torch.surfaces import ArraySource, Grid

SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pgm", ".ppm", ".pbm")
LUMA = np.array([0.299, 0.587, 0.114])  # ITU-R BT.601


def _listing(folder: Path) -> tuple[list[Path], list[Path]]:
    """The images below a folder, and the other files."""
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    visible = [p for p in files if not any(part.startswith((".", "__MACOSX")) for part in p.relative_to(folder).parts)]
    return [p for p in visible if p.suffix.lower() in SUFFIXES], [
        p for p in visible if p.suffix.lower() not in SUFFIXES
    ]


def _channels(path: Path) -> tuple[np.ndarray, str]:
    """(height, width, 1 to 4) values, and their depth."""
    with Image.open(path) as opened:
        check_count(opened.width * opened.height, MAX_POINTS_PER_SURFACE, f"pixels in {path}", "crop or shrink it")
        if getattr(opened, "n_frames", 1) > 1 and opened.format != "MPO":
            raise InputError(f"{path} holds several frames: save each as a file, or all as .npy")
        if opened.mode in ("RGB", "RGBA") and any(";16" in str(tile[3]) for tile in opened.tile):
            return _deep_colour(path), "uint16"
        image = ImageOps.exif_transpose(opened)
    if image.mode.startswith(("I", "F")):
        values = np.array(image).astype(np.float32)
        whole = image.mode != "F" and values.min() >= 0 and values.max() < 2**16
        values[values == image.info.get("transparency", np.nan)] = np.nan
        return values[..., None], "uint16" if whole else "float32"
    return np.array(image.convert("RGBA")), "uint8"


def _deep_colour(path: Path) -> np.ndarray:
    """Pillow would cut 16-bit colour, and 16-bit grey with transparency, to 8 bits."""
    try:
        width, height, rows, _ = png.Reader(bytes=path.read_bytes()).asDirect()
        return np.array(list(rows), np.uint16).reshape(height, width, -1)
    except png.Error as error:
        raise InputError(f"{path} is 16-bit colour, which is read from a whole PNG only ({error})") from error


def load(path: Path) -> tuple[np.ndarray, str, bool]:
    """(height, width) grey values with NaN where more than half transparent, their depth, and whether it had colour."""
    try:
        channels, depth = _channels(path)
    except InputError:
        raise
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"{path} is not a whole image ({error}): repair or remove it") from error
    colour = channels.shape[2] >= 3 and bool((channels[..., :3] != channels[..., :1]).any())
    grey = (channels[..., :3] @ LUMA if colour else channels[..., 0]).astype(np.float32)
    if channels.shape[2] in (2, 4):
        grey[channels[..., -1] < np.iinfo(depth).max / 2] = np.nan
    return grey, depth, colour


def _mask_folder(folder: Path, options: ReadOptions) -> Path | None:
    if options.mask is None:
        return next((p for p in sorted(folder.iterdir()) if p.is_dir() and p.name.lower() in ("mask", "masks")), None)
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
    return (mask > mask.max() / 2) != options.invert_mask


def read(path: Path, options: ReadOptions) -> Collection:
    folder = path if path.is_dir() else path.parent
    files, strays = _listing(folder) if path.is_dir() else ([path], [])
    mask_folder, masks = _mask_folder(folder, options) if path.is_dir() or options.mask else None, {}
    if mask_folder is not None:
        masks = {p.relative_to(mask_folder).with_suffix(""): p for p in _listing(mask_folder)[0]}
        files = [p for p in files if not p.resolve().is_relative_to(mask_folder.resolve())]
    if not files:
        raise InputError(f"{path} holds no images ({', '.join(SUFFIXES)})")
    names, (first, depth, _) = [p.relative_to(folder) for p in files], load(files[0])
    check_memory(
        8 * len(files) * first.size, f"the {len(files):,} images of {path}", "shrink them, or store them as .npy"
    )
    images, coloured = np.empty((len(files), *first.shape), np.float32), 0
    for k, (file, name) in enumerate(zip(files, names, strict=True)):
        grey, own_depth, colour = load(file)
        if (grey.shape, own_depth) != (first.shape, depth):
            raise InputError(
                f"{file} has {grey.shape} pixels of {own_depth}, but {files[0]} has {first.shape} of {depth}; "
                "all images must agree"
            )
        images[k] = grey if mask_folder is None else np.where(_observed(masks, name, grey.shape, options), grey, np.nan)
        coloured += colour
    images[is_sentinel(images, sentinels(options))] = np.nan
    classes = [name.parts[0] if len(name.parts) > 1 else "" for name in names]
    notes = [f"left out {len(strays)} files that are not images, such as {stray}" for stray in strays[:1]]
    notes += [f"{coloured} colour images were made grey as 0.299 R + 0.587 G + 0.114 B"] * (coloured > 0)
    notes += [
        f"{mask_folder}: {'black' if options.invert_mask else 'white'} marks observed pixels (data.invert_mask)"
    ] * bool(masks)
    labelled = any(classes) and set(classes) != {"images"}
    labels, ids = parse_labels(classes) if labelled else None, np.array([name.as_posix() for name in names])
    return Collection(ArraySource(images, Grid.of(first.shape)), ImageForm(depth), labels, ids, "file", notes=notes)
