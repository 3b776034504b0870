"""Next week's passengers, with rush hours and a weekend that were learned from four gappy weeks."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from mssr_torch import SurfaceImputer

rng = np.random.default_rng(0)
hours = pd.date_range("2024-01-01", periods=28 * 24, freq="h")
rush = np.exp(-((hours.hour.to_numpy()[:, None] - [8, 8, 9, 17, 17, 18]) ** 2) / 4)
busy = np.where(hours.day_of_week < 5, 1, 0.3) * rng.uniform(0.9, 1.1, 28).repeat(24)
passengers = pd.DataFrame(rng.poisson(20 + 300 * rush * busy[:, None]).astype(float), hours)
passengers = passengers.mask(rng.random(passengers.shape) < 0.3)

imputer = SurfaceImputer().fit(passengers)
low, median, high = imputer.forecast(passengers, horizon=7 * 24, quantiles=[0.05, 0.5, 0.95])
assert median.loc["2024-01-30", 0].max() > 2 * median.loc["2024-02-03", 0].max()

figure, axes = plt.subplots(figsize=(9, 2.8), layout="constrained")
axes.plot(passengers[0][-7 * 24 :], "k.", markersize=3, label="observed")
axes.plot(median[0], linewidth=1, label="forecast")
axes.fill_between(median.index, low[0], high[0], alpha=0.3, label="90% interval")
axes.set_ylabel("passengers an hour")
axes.tick_params("x", labelrotation=20)
figure.legend(loc="outside upper right", ncols=3, frameon=False)
figure.savefig("forecast.png")
