"""Observations: one ragged batch type, the grids that arrays lie on, and sources of batches."""

from mssr_torch.surfaces.batch import Surfaces
from mssr_torch.surfaces.data import Data
from mssr_torch.surfaces.description import Description
from mssr_torch.surfaces.grid import Grid
from mssr_torch.surfaces.sources import ArraySource, DatasetSource, Source
from mssr_torch.surfaces.stations import Stations
from mssr_torch.surfaces.times import Times

__all__ = [
    "ArraySource",
    "Data",
    "DatasetSource",
    "Description",
    "Grid",
    "Source",
    "Stations",
    "Surfaces",
    "Times",
]
