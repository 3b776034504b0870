"""Estimates at new places: kriging and inverse distance, each with what covariates such as elevation add to it.

An interpolator misses part of a covariate at a new place, as it misses a peak between two valleys. That part, times
the covariate's slope, is added to its estimate. This is kriging with an external drift.
"""

from typing import Any, TypedDict

import scipy
import torch
from torch import Tensor

from mssr_torch.basis import Rows
from mssr_torch.models import Posterior
from mssr_torch.models.nearness import inverse_distance
from mssr_torch.selection.sample import Sample
from mssr_torch.surfaces import Data
from mssr_torch.surfaces.channels import each_quantity
from mssr_torch.surfaces.drivers import holds_classes

#: Each interpolator stands alone, with the lasting slopes, and with each date's own.
CANDIDATES = tuple(
    interpolator + slopes
    for interpolator in ("kriging", "inverse distance")
    for slopes in ("", " with lasting slopes", " with each date's slopes")
)


class NewPlaces(TypedDict):
    """Slopes are on the model's standardised scale."""

    names: list[str]
    points: list[Tensor]  # for each covariate, (k, dim) where it is known
    values: list[Tensor]  # and (k,) what it is there
    geographic: Any  # the coordinates that are longitude and latitude, if any are
    slopes: Tensor  # (channels or 1, covariates) the lasting ones
    weights: Tensor  # (channels or 1, candidates)


def covariates_at(known: NewPlaces, points: Tensor, nearby: bool = False) -> Tensor:
    """(q, covariates) at the nearest places that have them. With ``nearby``, it is NaN beyond half their spacing."""
    columns = [points.new_empty(len(points), 0)]
    for at, values in zip(known["points"], known["values"], strict=True):
        tree = scipy.spatial.KDTree(at.numpy())
        distance, nearest = tree.query(points[:, : at.shape[1]].numpy())
        column = values[nearest]
        if nearby:  # a raster covers the space between its cells' centres, and a network of stations does not
            spacing = tree.query(at[nearest].numpy(), 2)[0][:, 1]
            is_raster = len(at[:, 0].unique()) < len(at) / 2
            column = column.masked_fill(torch.from_numpy(distance > (0.75 if is_raster else 0.02) * spacing), torch.nan)
        columns.append(column[:, None])
    return torch.cat(columns, 1)


def _inverse_distance(stations: Tensor, points: Tensor | None, geographic: Any) -> Rows:
    """The weights of (k, dim) stations at (q, dim) points; or without any, at each station from the others."""
    known, asked = stations, stations if points is None else points
    if geographic is not None:  # on the unit sphere
        angles = [own[:, list(geographic)].deg2rad().T for own in (known, asked)]
        known, asked = (
            torch.stack([lat.cos() * lon.cos(), lat.cos() * lon.sin(), lat.sin()], 1) for lon, lat in angles
        )
    return inverse_distance(known, asked, itself=torch.arange(len(known)) if points is None else None)


def _at_stations(posterior: Posterior, points: Tensor) -> tuple[Tensor, Tensor]:
    """The (k, dim) stations that report in the channel of these points, and (n, k) their readings or else fills."""
    design = posterior.design
    sites = design.sites.cpu().double()
    is_used = ~posterior.is_new(sites)
    if posterior.units.basis.n_channels:
        is_used &= sites[:, -1] == points[0, -1]
    if not is_used.any():
        return sites[:0], torch.empty(len(design), 0)
    counts, sums = (design.per_site(own, design.site) for own in (torch.ones_like(design.values), design.values))
    counts, sums = (own[:, :-1].cpu()[:, is_used] for own in (counts, sums))
    fills = posterior.moments(sites[is_used], with_variance=False).mean.cpu()
    is_read = (counts > 0) & ~posterior.spikes(sites[is_used]).cpu()
    return sites[is_used], (sums / counts.clamp(min=1)).where(is_read, fills).double()


def _slopes(values: Tensor, covariates: Tensor, rows: Rows) -> Tensor:
    """(n, c) each date's regression of (n, k) values on (k, c) covariates.

    Both are taken less a point halfway between their neighbours' mean and the mean of all. The one removes a spatial
    trend, and the other keeps the long contrasts, so this comes close to generalised least squares.
    """

    def contrasts(fields: Tensor) -> Tensor:
        return fields - (rows.apply(fields) + fields.mean(1, keepdim=True)) / 2

    design = contrasts(covariates.T).T
    gram = design.T @ design
    ridge = gram.diagonal() / len(design) + 1e-12
    return torch.linalg.solve(gram + ridge.diag(), design.T @ contrasts(values).T).T


def estimates(
    known: NewPlaces, posterior: Posterior, points: Tensor, kriged: Tensor, covariates: Tensor
) -> tuple[Tensor, Tensor]:
    """(candidates, n, q) at (q, dim) new places of one channel, and the (n, c) slopes of each date.

    Args:
        kriged: (n, q) the model's own mean there.
        covariates: (q, c) there. One that is NaN adds nothing.
    """
    basis = posterior.units.basis
    lasting = known["slopes"][int(points[0, -1]) if basis.n_channels else 0]
    kriged = kriged.cpu().double()
    stations, values = _at_stations(posterior, points)
    if len(stations) < 3:
        return kriged.expand(len(CANDIDATES), -1, -1), lasting.expand(len(kriged), -1)
    places = stations[:, : basis.plane.dim]
    at_stations = covariates_at(known, stations)
    by_date = _slopes(values, at_stations, _inverse_distance(places, None, known["geographic"]))

    rows = _inverse_distance(places, points[:, : basis.plane.dim], known["geographic"])
    interpolators = [(kriged, covariates), (rows.apply(values), rows.apply(at_stations.T).T)]
    if known["names"] and (kriging := posterior.kriging(points)) is not None:
        interpolators[0] = kriged, kriging[1].apply(covariates_at(known, kriging[0]).T).T
    found = []
    for estimate, interpolated in interpolators:
        missed = (covariates - interpolated).nan_to_num()
        found += [estimate, estimate + missed @ lasting, estimate + by_date @ missed.T]
    return torch.stack(found), by_date


def weighted(known: NewPlaces, posterior: Posterior, points: Tensor, kriged: Tensor, covariates: Tensor) -> Tensor:
    """(n, q) the weighted mean of the ``estimates``."""
    weights = known["weights"][int(points[0, -1]) if posterior.units.basis.n_channels else 0]
    if weights[0] == 1:
        return kriged
    return torch.tensordot(weights, estimates(known, posterior, points, kriged, covariates)[0], 1).to(kriged)


def mean_slopes(data: Data) -> dict[str, float]:
    """What one more unit of each covariate adds to a reading, in the data's own units.

    Codes of classes have no slope, and are left out.
    """
    about = data.about
    found: dict[str, float] = {}
    for c, (source, quantity) in enumerate(zip(each_quantity(data.source, about), about.quantities, strict=True)):
        prefix = f"{quantity.variable}/" if about.channels else ""
        if about.effects is not None:
            found |= {
                prefix + name: float(x)
                for name, x in zip(about.effects["names"], about.effects["slopes"][c], strict=True)
            }
        pairs = zip(about.covariate_names, about.covariates, strict=True)
        fields = {
            name: field for name, field in pairs if not holds_classes(field.values) or len(field.values.unique()) == 2
        }
        if not fields or quantity.turn:
            continue
        values = Sample.of(source, about.times).surfaces.dense().detach().double()
        levels = (values - values.nanmean(1, keepdim=True)).nanmean(0)
        places = source.sites[levels.isfinite()].double()
        if len(places) > 3:
            known: Any = {key: [getattr(own, key).double() for own in fields.values()] for key in ("points", "values")}
            rows = _inverse_distance(places, None, about.geographic)
            slopes = _slopes(levels[levels.isfinite()][None], covariates_at(known, places), rows)[0]
            found |= {prefix + name: float(slope) for name, slope in zip(fields, slopes, strict=True)}
    return found
