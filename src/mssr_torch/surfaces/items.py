"""The items of a torch Dataset, and the batches of a DataLoader: surfaces, and perhaps their labels or times."""

from collections.abc import Mapping
from typing import Any

from mssr_torch.errors import InputError

# The keys that torchvision, Hugging Face and MONAI use, and their like.
SURFACE_KEYS = ("x", "image", "images", "pixel_values", "input", "inputs", "data", "values", "surfaces")
TARGET_KEYS = ("y", "label", "labels", "target", "targets", "time", "times")


def unpacked(item: Any) -> tuple[Any, Any]:
    """The surfaces in an item or a batch, and what comes paired with them, or None."""
    if isinstance(item, tuple | list):
        surfaces, targets = (*item, None)[:2]
        return surfaces, targets
    if not isinstance(item, Mapping):
        return item, None
    surfaces = [key for key in item if str(key).lower() in SURFACE_KEYS or len(item) == 1]
    targets = [key for key in item if str(key).lower() in TARGET_KEYS and key not in surfaces]
    if len(surfaces) != 1 or len(targets) > 1:
        raise InputError(
            f"a dict with the keys {list(item)} must hold the surfaces under exactly one of {', '.join(SURFACE_KEYS)}, "
            f"and any labels or times under one of {', '.join(TARGET_KEYS)}"
        )
    return item[surfaces[0]], item[targets[0]] if targets else None
