"""Teaching a model of stations what lies between them."""

import torch

from mssr_torch.models import SurfaceModel
from mssr_torch.models.network import HasNetwork, Network
from mssr_torch.selection import new_places
from mssr_torch.selection.calibration import Calibration
from mssr_torch.selection.sample import Sample
from mssr_torch.surfaces import Data, Surfaces


def learn_new_places(model: SurfaceModel, data: Data, calibration: Calibration) -> None:
    """Give the model a ``Network`` if it has no kernel of its own, and add what withheld stations show."""
    surfaces, days = Sample.of(data.source, data.about.times)
    about = data.about
    calibration["stations"] = data.places.double()
    if isinstance(model, HasNetwork):
        model.network = _network(model, surfaces, about.geographic)
        if model.network is None:
            return
    if folds := new_places.withhold(model, surfaces, days):
        calibration["new_places"], held = new_places.weigh(folds, about)
        calibration.setdefault("held_out", {})["new places"] = held


def _network(model: SurfaceModel, surfaces: Surfaces, geographic: tuple[int, int] | None) -> Network | None:
    basis = model.basis
    places, place = surfaces.sites[:, : basis.plane.dim].double().unique(dim=0, return_inverse=True)
    channel = surfaces.sites[:, -1].long() if basis.n_channels else 0
    values = torch.full((len(surfaces), max(1, basis.n_channels) * len(places)), torch.nan, dtype=torch.float64)
    values[surfaces.index, (channel * len(places) + place)[surfaces.site]] = model.standardised(surfaces)
    return Network.fitted(places, values, geographic, basis.n_channels)
