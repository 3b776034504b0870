"""All that ``plan`` may know of the data, as a few plain numbers."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from mssr_torch.basis.box import BoxBasis
from mssr_torch.errors import Auto
from mssr_torch.models.mixture.fit import domain
from mssr_torch.models.mixture.fit.learned import LearnedRecipe
from mssr_torch.models.mixture.fit.learned.visits import VISITS
from mssr_torch.selection.budget import Budget
from mssr_torch.selection.gaps import time_matters
from mssr_torch.selection.sample import Sample
from mssr_torch.surfaces import Data, Surfaces
from mssr_torch.surfaces.batch import n_sites_read
from mssr_torch.surfaces.times import typical_step
from mssr_torch.training.goal import Goal
from mssr_torch.training.parameters import Settings

# The test of whether time matters looks at about this many cells, which settle it.
TESTED_CELLS = 200_000
# So many columns show whether they lie along a line.
TESTED_COLUMNS = 2000
# A point is a station if it is read this often on average.
READINGS_A_STATION = 3
# Along a curve, at most this share of the points is usually more like a point than the next one is.
LINE_RANK = 0.08


@dataclass(frozen=True, kw_only=True)
class Profile:
    """A description of a data set. A place is a pixel or a station; a site is one channel of a place.

    Attributes:
        layout: whether the places form a grid, are stations that are read again and again, or are scattered.
        shape: of the grid, x first.
        is_array: whether the surfaces came as arrays of that shape, and not as lists of points.
        n_sampled: how many of the surfaces a fit's searches look at.
    """

    n_surfaces: int
    n_sampled: int
    n_sites: int
    n_channels: int = 0
    n_covariates: int = 0
    dim: int = 2
    layout: Literal["grid", "stations", "scattered"] = "grid"
    shape: tuple[int, ...] = ()
    is_array: bool = True
    has_times: bool = False

    # For filling, among the sampled surfaces
    n_places: int = 0
    n_sites_read: int = 0
    n_dates_read: int = 0
    has_own_visits: bool = False  # whether these are curves with a few points each, which others hardly share
    has_even_steps: bool = False
    has_calendar: bool = False
    has_errors: bool = False
    is_unordered: bool = False  # whether the one axis lists stations, whose order means nothing
    time_matters: bool = False  # whether a date is clearly more like the one before than like others

    # For classifying and clustering
    class_sizes: tuple[int, ...] = ()  # among the sampled surfaces
    n_clusters: int | Auto | None = None
    is_chain: bool = False  # whether successive dates inform each other's clusters
    n_mapped: int = 0  # for the curves of places, how many the map has
    image_nodes: tuple[int, ...] = ()  # of the basis, if that is a grid or B-splines


def describe(data: Data, goal: Goal, settings: Settings, sample: Sample | None) -> Profile:
    """The profile of a job. For filling, it is taken from a ``sample`` in the order of its times."""
    source = data.source
    about = data.about
    n_sampled = min(len(source), Budget().sample_size(source))
    sizes = torch.bincount(data.codes[data.codes >= 0], minlength=len(data.class_names))
    profile = Profile(
        n_surfaces=len(source),
        n_sampled=n_sampled,
        n_sites=len(source.sites),
        n_channels=len(about.channels),
        n_covariates=len(about.covariates),
        dim=about.dim(source),
        is_array=source.grid is not None,
        has_times=about.times is not None and bool(np.ptp(about.times.days) > 0),
        class_sizes=tuple((sizes * n_sampled / len(source)).ceil().long().tolist()),
        n_clusters=goal.n_clusters,
        is_chain=goal.chain is not None,
        n_mapped=about.n_mapped,
    )
    if sample is None:
        return replace(profile, image_nodes=_image_nodes(data, settings))
    profile = _with_layout(replace(profile, n_sampled=len(sample.surfaces)), data, sample.surfaces)
    profile = replace(profile, has_errors=sample.surfaces.errors is not None)
    if about.times is None or not profile.has_times or sample.days is None:
        return profile
    if profile.dim == 1 and profile.shape == (profile.n_sites,) and profile.n_sites > 1:
        some = sample.surfaces.dense()[:, :TESTED_COLUMNS]
        is_unordered = about.lists_stations or not (about.axis_names or _is_a_line(some))
        profile = replace(profile, is_unordered=is_unordered)
    gaps = sample.days.diff() / (typical_step(sample.days.numpy()) or 1.0)
    is_even = len(gaps) > 0 and ((gaps - gaps.round()).abs() < 0.25).double().mean() > 0.95 and gaps.median() < 1.5
    matters = time_matters(_ranks(sample.surfaces, profile.n_channels), torch.Generator().manual_seed(0))
    return replace(
        profile, has_even_steps=bool(is_even), time_matters=matters, has_calendar=about.times.year is not None
    )


def _with_layout(profile: Profile, data: Data, sample: Surfaces) -> Profile:
    n_sites = n_sites_read(sample)
    profile = replace(profile, n_sites_read=n_sites, n_dates_read=int(sample.counts.count_nonzero()))
    each = len(sample.values) / len(sample)
    is_few = profile.dim == 1 and each <= VISITS.few * max(1, profile.n_channels)
    profile = replace(profile, has_own_visits=is_few and each < VISITS.scheduled * n_sites)
    if not n_sites:
        return replace(profile, layout="scattered")
    places, plane, about = domain.on_one_plane(data.source.sites, sample, data.about)
    if data.is_one_series:
        return replace(profile, n_places=1, layout="stations", has_own_visits=False)
    shape = domain.lattice(domain.choose_chart(Settings(), places, plane, about)(places), plane)
    if shape is not None:
        return replace(profile, n_places=len(places), layout="grid", shape=tuple(shape))
    is_revisited = len(sample.values) >= READINGS_A_STATION * n_sites
    return replace(profile, n_places=len(places), layout="stations" if is_revisited else "scattered")


def _is_a_line(values: Tensor) -> bool:
    """Whether neighbouring columns of (n, u) values are much more alike than others are."""
    if values.shape[1] * LINE_RANK < 1:  # a few columns would pass by chance
        return False
    present = (~values.isnan()).double()
    values = (values.double() - values.nanmean()).nan_to_num()
    squares = values.square().T @ present
    distances = ((squares + squares.T - 2 * values.T @ values) / (present.T @ present)).fill_diagonal_(torch.nan)
    nearer = (distances[:-1] < distances.diagonal(1)[:, None]).sum(1) / (~distances[:-1].isnan()).sum(1)
    return not nearer[~distances.diagonal(1).isnan()].median() > LINE_RANK + 1 / len(distances)


def _ranks(sample: Surfaces, n_channels: int) -> Tensor:
    """(n, k) some sites' ranks within their channel, less each site's mean. No spike or skew can sway those."""
    read = torch.bincount(sample.site).nonzero()[:, 0]
    sites = read[:: 1 + len(sample) * len(read) // TESTED_CELLS]
    values = sample.dense()[:, sites].double()
    channel = sample.sites[sites, -1] if n_channels else torch.zeros(len(sites))
    for c in channel.unique():
        own = ~values.isnan() & (channel == c)
        _, level, counts = values[own].unique(return_inverse=True, return_counts=True)
        values[own] = (counts.cumsum(0) - counts / 2).double()[level] / len(level)
    return values - values.nanmean(0)


def _image_nodes(data: Data, settings: Settings) -> tuple[int, ...]:
    source = data.source
    if settings.features is False or settings.covariance != LearnedRecipe.name:
        return ()
    sample = (
        source if isinstance(source, Surfaces) else source.take(torch.arange(0, len(source), 1 + len(source) // 32))
    )
    if not len(sample.values):
        return ()
    plane = domain.choose_basis(settings, LearnedRecipe.node_rule, source.sites, sample, data.about).plane
    return tuple(plane.nodes) if isinstance(plane, BoxBasis) else ()
