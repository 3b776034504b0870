"""How a module reads a plain tensor: as images, curves or volumes, with any channels first."""

from torch import Tensor

from mssr_torch.basis import Basis
from mssr_torch.errors import InputError
from mssr_torch.surfaces import Grid, Surfaces
from mssr_torch.surfaces.arrays import as_floats
from mssr_torch.surfaces.channels import ChannelGrid

# Red, green, blue and alpha.
MAX_COLOURS = 4


def at_pixels(batch: Tensor, basis: Basis) -> Surfaces:
    """An (n, ...) or (n, channels, ...) tensor with NaN in its gaps, at the points of ``Surfaces.from_images``."""
    dim = basis.plane.dim
    shape = [size for size in batch.shape[1:] if size > 1]
    if len(shape) == dim + 1:
        _check_channels_first(shape, basis)
        return Surfaces.on_grid(as_floats(batch), ChannelGrid.over(shape))
    if len(shape) != dim:
        raise InputError(
            f"a batch of shape {tuple(batch.shape)} does not fit a {dim}-dimensional basis: beyond the first axis "
            f"it must have {dim}, and perhaps one before them for the channels"
        )
    return Surfaces.from_images(batch.reshape(len(batch), *shape))


def _check_channels_first(shape: list[int], basis: Basis) -> None:
    """Stop where the last axis is the short one, and the basis covers the others."""
    if shape[-1] >= shape[0] or shape[0] == basis.n_channels:
        return
    points = Grid.of(shape[:-1]).points
    far_corner = basis.plane.positions().amax(0).cpu()
    fits_exactly = bool((far_corner - points.amax(0)).abs().max() < 1)
    if fits_exactly or (shape[-1] <= MAX_COLOURS < shape[0] and basis.plane.contains(points).all()):
        raise InputError(
            f"surfaces of shape {tuple(shape)} seem to have their {shape[-1]} channels last: put those first, with "
            "batch.movedim(-1, 1)"
        )
