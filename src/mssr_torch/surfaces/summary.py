"""What was understood of a data set, in a few lines."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mssr_torch.surfaces.batch import Surfaces
from mssr_torch.surfaces.channels import Channel, one_channel
from mssr_torch.surfaces.description import Description
from mssr_torch.surfaces.geometry import longitude_span
from mssr_torch.surfaces.sources import Source, pieces
from mssr_torch.surfaces.times import Times

# The lines that channels mostly have in common.
_SHARED = ("surfaces", "points", "subjects", "visits", "axis")


@dataclass
class Coverage:
    """Where the readings are."""

    by_surface: Tensor  # (n,) how many sites have one
    by_site: Tensor  # (u,) how many surfaces have one
    channels: tuple["Coverage", ...] = ()  # each one's, at its own sites
    low: float = math.inf
    high: float = -math.inf

    @classmethod
    def of(cls, source: Source, n_channels: int = 0) -> "Coverage":
        """In one pass over the source."""

        def blank(n_sites: int, *channels: Coverage) -> Coverage:
            return cls(torch.zeros(len(source), dtype=torch.long), torch.zeros(n_sites, dtype=torch.long), channels)

        whole = blank(len(source.sites), *(blank(int((source.sites[:, -1] == c).sum())) for c in range(n_channels)))
        for rows in pieces(len(source), len(source.sites)):
            whole._add(rows, source.take(rows))
        return whole

    def _add(self, rows: Tensor, part: Surfaces) -> None:
        if not len(part.values):
            return
        # A surface's readings are in the order of their sites, so a repeat follows its first.
        first = (part.index * len(self.by_site) + part.site).diff(prepend=torch.tensor([-1])) != 0
        self.by_surface[rows] = torch.bincount(part.index[first], minlength=len(rows))
        self.by_site += torch.bincount(part.site[first], minlength=len(self.by_site))
        self.low = min(self.low, float(part.values.min()))
        self.high = max(self.high, float(part.values.max()))
        for c, own in enumerate(self.channels):
            own._add(rows, one_channel(part, c))

    @property
    def readings(self) -> int:
        return int(self.by_site.sum())

    @property
    def missing(self) -> float:
        return 1 - self.readings / max(1, len(self.by_surface) * len(self.by_site))


def summary(source: Source, about: Description, coverage: Coverage) -> dict[str, str]:
    if about.channels:
        parts = [Channel(source, c, own.grid) for c, own in enumerate(about.channels)]
        each = [summary(parts[c], about.of_channel(c), coverage.channels[c]) for c, _ in about.answered]
        lines = {
            key: " | ".join(dict.fromkeys(own[key] for own in each) if key in _SHARED else [own[key] for own in each])
            for key in each[0]
        }
        others = [str(own.variable) for own in about.channels if own.only_informs]
        return lines | ({"drivers": ", ".join(others)} if others else {})
    surfaces = f"{len(source):,}"
    empty = int((coverage.by_surface == 0).sum())
    if about.times is not None:
        ends = about.times[[about.times.days.argmin(), about.times.days.argmax()]].labels()
        surfaces += ", at " + " to ".join(dict.fromkeys(ends.tolist()))
    values = f"{coverage.low:.6g} to {coverage.high:.6g}" if coverage.readings else "none"
    if np.isfinite(about.bounds).any():
        values += f" (declared: {about.bounds[0]:.6g} to {about.bounds[1]:.6g})"
    variable = (about.variable or "values") + (f" in {about.units}" if about.units else "")
    surfaces += f"; {empty:,} empty" if empty > 0 else ""
    if len(source.sites) == 1 and about.times is not None:
        lines = {"dates": surfaces, "missing": f"{coverage.missing:.1%}"}
    elif source.sites.shape[1] == 1:
        lines = {"subjects": surfaces, "visits": _visits(source, coverage), "axis": _axis(source, about)}
    else:
        lines = {"surfaces": surfaces, "points": _points(source, about), "missing": f"{coverage.missing:.1%}"}
    return {"variable": variable, **lines, "values": values}


def _visits(source: Source, coverage: Coverage) -> str:
    """Of curves. Only on a grid is it known how many visits there should have been."""
    fewest, most = map(int, coverage.by_surface.aminmax())
    each = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,} (median {int(coverage.by_surface.median()):,})"
    missed = f"; {coverage.missing:.1%} were missed" if source.grid is not None and coverage.missing else ""
    return f"{coverage.readings:,} in all, {each} a subject{missed}"


def _axis(source: Source, about: Description) -> str:
    ends = np.array(list(map(float, source.sites.aminmax())))
    low, high = Times(ends).labels() if about.axis_has_dates else (f"{end:.7g}" for end in ends)
    return f"{''.join(about.axis_names) or 'position'} {low} to {high}"


def _points(source: Source, about: Description) -> str:
    grid = source.grid
    sites = source.sites.numpy().copy()
    text = f"{len(sites):,} " + ("scattered" if grid is None else "on a grid of " + " × ".join(map(str, grid.shape)))
    names = list(about.axis_names)
    lon = None if about.geographic is None else about.geographic[0]
    if about.places is not None:
        names = ["longitude", "latitude"]
        sites = about.places.reshape(-1, 2)
        lon = 0
        sites = sites[np.isfinite(sites).all(1)]
    extents = []
    for k, name in enumerate(names):
        low, high = longitude_span(sites[:, k]) if k == lon else (sites[:, k].min(), sites[:, k].max())
        extents.append(f"{name} {low:.7g} to {high:.7g}")
    return "; ".join([text, ", ".join(extents)]) if extents else text


def titles(sites: np.ndarray, about: Description) -> np.ndarray:
    """(k,) what to call each of (k, dim) sites: its station's name, or else its coordinates."""
    found = np.array([", ".join(f"{x:.5g}" for x in site) for site in sites.tolist()], object)
    if about.stations is None:
        return found
    rows = about.stations.rows_at(sites)
    return np.where(rows >= 0, about.stations.names[rows], found)
