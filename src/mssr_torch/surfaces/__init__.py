"""Observations: one ragged batch type, the grids that arrays lie on, and sources of batches."""

from mssr_torch.surfaces.batch import Surfaces
from mssr_torch.surfaces.grid import Grid
from mssr_torch.surfaces.sources import ArraySource, DatasetSource, Source

__all__ = ["ArraySource", "DatasetSource", "Grid", "Source", "Surfaces"]
