"""A series of cloudy maps, filled with its uncertainty."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter

from mssr_torch import SurfaceImputer

rng = np.random.default_rng(0)
truth = 40 * gaussian_filter(rng.normal(size=(10, 40, 50)), (1.5, 3, 3)) + rng.normal(0, 0.05, (10, 40, 50))
is_cloudy = gaussian_filter(rng.normal(size=truth.shape), (0, 3, 3)) > 0.02
maps = np.where(is_cloudy, np.nan, truth)

mean, std = SurfaceImputer().fit(maps, times=range(10)).transform(maps, return_std=True)
assert (mean - truth)[is_cloudy].std() < 0.4 * truth.std()

figure, panels = plt.subplots(1, 4, figsize=(9, 2.2), layout="constrained", subplot_kw={"xticks": [], "yticks": []})
for axes, name, layer in zip(panels, ("given", "filled", "true"), (maps, mean, truth), strict=False):
    axes.imshow(layer[5], vmin=truth[5].min(), vmax=truth[5].max())
    axes.set_title(name)
figure.colorbar(panels[3].imshow(std[5], "magma", vmin=0), shrink=0.7)
panels[3].set_title("standard deviation")
figure.savefig("clouds.png")
