"""Teaching a model of stations how unsure to be between them."""

from dataclasses import replace

import torch

from mssr_torch.models import SurfaceModel
from mssr_torch.models.network import HasNetwork, Network
from mssr_torch.selection import new_places
from mssr_torch.selection.calibration import Calibration
from mssr_torch.selection.drift import learn_drift
from mssr_torch.selection.sample import Sample
from mssr_torch.surfaces import Data, Surfaces


def learn_new_places(model: SurfaceModel, data: Data) -> Calibration:
    """Give the model a ``Network`` if it has no kernel of its own, and calibrate it on withheld stations."""
    surfaces, days = Sample.of(data.source, data.about.times)
    about = data.about
    found = Calibration(stations=data.places.double())
    if isinstance(model, HasNetwork):
        model.network = _network(model, surfaces, about.geographic)
        if model.network is None:
            return found
    folds = new_places.withhold(model, surfaces, days)
    if folds and about.covariate_names:
        found["drift"] = learn_drift(model, about.covariate_names, about.covariates, folds)
    if (spread := new_places.new_spread(model, folds)) is None:
        return found
    if isinstance(model, HasNetwork) and model.network is not None:
        # The factor is for kriging alone, and not for the model's distance from it, so the network holds it.
        model.network = replace(model.network, spread=spread)
    else:
        found["new_spread"] = spread
    return found


def _network(model: SurfaceModel, surfaces: Surfaces, geographic: tuple[int, int] | None) -> Network | None:
    basis = model.basis
    places, place = surfaces.sites[:, : basis.plane.dim].double().unique(dim=0, return_inverse=True)
    channel = surfaces.sites[:, -1].long() if basis.n_channels else 0
    values = torch.full((len(surfaces), max(1, basis.n_channels) * len(places)), torch.nan, dtype=torch.float64)
    values[surfaces.index, (channel * len(places) + place)[surfaces.site]] = model.standardised(surfaces)
    return Network.fitted(places, values, geographic, basis.n_channels)
