"""Fans: the recent readings at a few places, and the forecast's intervals after them."""

import torch
from matplotlib.figure import Figure

from mssr_torch.data.writers.estimates import Estimates, axis_names
from mssr_torch.report.canvas import spread_rows
from mssr_torch.report.charts import plain, time_axis
from mssr_torch.report.page import Report
from mssr_torch.surfaces import Data
from mssr_torch.surfaces.summary import titles

PLACES = 4
#: The ends of each band, from the widest.
BANDS = (0.05, 0.95), (0.15, 0.85), (0.25, 0.75)
# The readings go back this many horizons, and at least this many dates.
PAST_HORIZONS = 4
MIN_PAST = 30


def add_fans(report: Report, whole: Data, forecast: Estimates) -> None:
    """Of the first channel, from data in time order."""
    rows = torch.arange(len(whole))[-max(MIN_PAST, PAST_HORIZONS * len(forecast.ids)) :]
    past = whole.source.take(rows).dense()
    sites = whole.source.sites
    dim = whole.about.dim(whole.source)
    counts = (~past.isnan()).sum(0) * (sites[:, -1] == 0 if whole.about.channels else 1)
    busiest = (counts >= counts.max() / 2).nonzero()[:, 0]
    chosen = busiest[spread_rows(len(busiest), PLACES)]
    places = torch.tensor(forecast.places[list(axis_names(whole.about, dim))].to_numpy(float))
    before = time_axis(whole.about.times, len(whole))[rows.numpy()]
    after = time_axis(forecast.times, len(forecast.ids))

    figure = Figure((9.6, 0.7 + 1.5 * len(chosen)), layout="constrained")
    panels = figure.subplots(len(chosen), sharex=True, squeeze=False)[:, 0]
    for axes, site in zip(panels, chosen, strict=True):
        place = int((places - sites[site, :dim]).norm(dim=1).argmin())
        mean = forecast.mean[:, place, 0]
        for k, (low, high) in enumerate(BANDS):
            ends = [forecast.quantiles[level][:, place, 0] for level in (low, high)]
            if turn := whole.about.quantities[0].turn:  # a band may cross north
                ends = [mean + (end - mean + turn / 2) % turn - turn / 2 for end in ends]
            style = {
                "color": str(0.85 - 0.13 * k),
                "linewidth": 0 if len(after) > 1 else 6,
                "label": f"{high - low:.0%}",
            }
            axes.fill_between(after, *ends, **style)
        axes.plot(before, past[:, site], ".-", color="black", markersize=3, linewidth=0.5, label="observed")
        axes.plot(after, mean, ".-", color="tab:blue", markersize=3, label="forecast")
        title = titles(sites[site, None, :dim].numpy(), whole.about)[0]
        axes.set_title(plain(f"at {title}", 60), fontsize=8, loc="left", pad=2)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=5, fontsize=8, frameon=False)
    panels[-1].tick_params("x", labelrotation=30)
    report.add("forecast", "The latest readings at some places, and the forecast with its intervals", figure)
