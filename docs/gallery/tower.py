"""Four days of carbon flux, filled from the tower's own light and temperature."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from mssr_torch import SurfaceImputer

rng = np.random.default_rng(0)
hours = pd.date_range("2024-06-01", periods=40 * 24, freq="h")
cloud, warmth = 4 * gaussian_filter1d(rng.normal(size=(2, len(hours))), 6)
light = np.sin(np.pi * (hours.hour.to_numpy() - 6) / 12).clip(0) * np.exp(5.5 + cloud)
flux = 3 * np.exp(0.2 * warmth) - 25 * light / (light + 200) + rng.normal(0, 0.5, len(hours))
tower = pd.DataFrame({"flux": flux, "light": light, "air": 18 + 3 * warmth}, hours)
tower.iloc[480:576, 0] = np.nan

mean, std = (layer[:, 0] for layer in SurfaceImputer().fit(tower).transform(tower, return_std=True))
assert np.std((mean - flux)[480:576]) < 0.3 * flux.std()

figure, axes = plt.subplots(figsize=(9, 2.8), layout="constrained")
gap = slice(480, 576)
axes.plot(tower.flux[432:624], "k.", markersize=3, label="observed")
axes.plot(hours[gap], flux[gap], "x", color="tab:red", markersize=3, label="hidden")
axes.plot(hours[gap], mean[gap], linewidth=1, label="filled")
axes.fill_between(hours[gap], (mean - 1.645 * std)[gap], (mean + 1.645 * std)[gap], alpha=0.3, label="90% interval")
axes.set_ylabel("CO₂ flux")
figure.legend(loc="outside upper right", ncols=4, frameon=False)
figure.savefig("tower.png")
