"""Two latent classes of a cognitive score, and the odds of each for men."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from mssr_torch import SurfaceMixture

rng = np.random.default_rng(0)
is_male = rng.random(200) < 0.5
declines = rng.random(200) < np.where(is_male, 0.55, 0.15)
visits = pd.DataFrame({"id": np.arange(200).repeat(4), "year": rng.uniform(0, 6, 800), "male": is_male.repeat(4)})
course = rng.normal(50, 2, 200)[visits.id] - 2 * declines[visits.id] * visits.year
visits["score"] = course + rng.normal(0, 1.5, 800)

mixture = SurfaceMixture(2, columns={"id": "id", "coords": "year", "value": "score"}).fit(visits, covariates=["male"])
odds = mixture.membership_.loc[1, "male"]
assert odds.lower > 1

figure, axes = plt.subplots(figsize=(5.5, 3.2), layout="constrained")
for subject, own in visits.sort_values("year").groupby("id"):
    axes.plot(own.year, own.score, color=f"C{mixture.labels_[subject]}", alpha=0.2, linewidth=0.6)
for k, mean in enumerate(mixture.model_.mean_surfaces([0.0, 6.0])):
    axes.plot([0, 6], mean, color=f"C{k}", linewidth=3, label=f"class {k}: {np.mean(mixture.labels_ == k):.0%}")
title = f"Odds ratio of class 1 for men: {odds.odds_ratio:.1f} ({odds.lower:.1f} to {odds.upper:.1f})"
axes.set(xlabel="year", ylabel="score", title=title)
axes.legend(frameon=False)
figure.savefig("study.png")
