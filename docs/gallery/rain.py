"""A gauge that was down for two months, with the chance of rain and the likely amounts from its neighbours."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from mssr_torch import SurfaceImputer

rng = np.random.default_rng(0)
weather = rng.normal(size=(500, 1)) + 0.4 * rng.normal(size=(500, 10))
truth = pd.DataFrame(8 * (weather - 0.3).clip(0) ** 1.5, pd.date_range("2023", periods=500)).add_prefix("gauge ")
rain = truth.mask(rng.random(truth.shape) < 0.1)
rain.iloc[200:260, 0] = np.nan

imputer = SurfaceImputer(effort="quick").fit(rain)
chance = imputer.probability(rain, above=0)[200:260, 0]
low, high = (layer[200:260, 0] for layer in imputer.quantile(rain, [0.05, 0.95]))
fallen = truth.iloc[200:260, 0]
assert chance[fallen > 0].mean() > 0.7 > 0.3 > chance[fallen == 0].mean()

figure, (top, bottom) = plt.subplots(2, figsize=(9, 3.6), sharex=True, height_ratios=[3, 1], layout="constrained")
top.bar(fallen.index, high - low, bottom=low, alpha=0.4, label="90% interval")
top.plot(fallen, "k.", markersize=4, label="what fell")
top.set_ylabel("mm a day")
top.legend(frameon=False, ncols=2)
bottom.bar(fallen.index, chance)
bottom.set_ylabel("chance of rain")
figure.savefig("rain.png")
