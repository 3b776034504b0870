"""A map of crops from a cloudy stack and a few labelled pixels."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter

from mssr_torch import SurfaceClassifier

rng = np.random.default_rng(0)
crop = np.kron(rng.integers(3, size=(5, 6)), np.ones((8, 8), int))
crop[:, 20] = 3  # a road
month = np.arange(12)[:, None, None]
ndvi = np.where(crop == 3, -0.2, np.exp(-((month - 4 - 2 * crop) ** 2) / 6)) + rng.normal(0, 0.25, (12, 40, 48))
ndvi[gaussian_filter(rng.normal(size=ndvi.shape), (0, 4, 4)) > 0.02] = np.nan
labels = np.where(rng.random(crop.shape) < np.where(crop == 3, 0.3, 0.08), crop, -1)

found = SurfaceClassifier(samples="places").fit(ndvi, labels).predict(ndvi)
assert (found == crop).mean() > 0.93

figure, panels = plt.subplots(1, 4, figsize=(9, 2.2), layout="constrained", subplot_kw={"xticks": [], "yticks": []})
panels[0].imshow(ndvi[5], "YlGn")
for axes, layer in zip(panels[1:], (np.ma.masked_less(labels, 0), found, crop), strict=True):
    axes.imshow(layer, "tab10", vmin=0, vmax=9)
for axes, title in zip(panels, ("one of twelve dates", "labels", "found", "true"), strict=True):
    axes.set_title(title)
figure.savefig("land_cover.png")
