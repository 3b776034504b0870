"""From forty stations to a map, which is less sure between them."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from mssr_torch import SurfaceImputer

rng = np.random.default_rng(0)
lon, lat = rng.uniform(6, 14, 40), rng.uniform(47, 53, 40)
days = np.arange(30)[:, None]
ozone = 40 + 10 * np.sin(lon / 1.5 - days / 3) * np.cos(lat / 1.2 + days / 5) + rng.normal(0, 0.5, (30, 40))
readings = pd.DataFrame(
    {"day": days.repeat(40), "lon": np.tile(lon, 30), "lat": np.tile(lat, 30), "ozone": ozone.ravel()}
)
readings = readings.sample(frac=0.8, random_state=0).sort_values("day")

imputer = SurfaceImputer(columns={"id": "day", "coords": ["lon", "lat"], "value": "ozone"}).fit(readings)
x, y = np.meshgrid(np.linspace(6, 14, 40), np.linspace(47, 53, 30))
mean, std = imputer.predict_at(readings, np.c_[x.ravel(), y.ravel()], at_times=[12], return_std=True)
assert np.abs(mean.reshape(x.shape) - 40 - 10 * np.sin(x / 1.5 - 4) * np.cos(y / 1.2 + 2.4)).mean() < 1.5

figure, panels = plt.subplots(1, 2, figsize=(8, 3), sharey=True, layout="constrained")
for axes, name, layer, colours in zip(
    panels, ("ozone on day 12", "standard deviation"), (mean, std), ("viridis", "magma"), strict=True
):
    figure.colorbar(axes.pcolormesh(x, y, layer.reshape(x.shape), cmap=colours))
    axes.plot(lon, lat, "w.")
    axes.set(title=name, xlabel="longitude")
panels[0].set_ylabel("latitude")
figure.savefig("stations.png")
