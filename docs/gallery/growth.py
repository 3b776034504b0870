"""Groups of children who grow alike, from four visits each."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from mssr_torch import SurfaceMixture

rng = np.random.default_rng(0)
rate = rng.choice([3.0, 6.0], 80)
visits = pd.DataFrame({"child": np.arange(80).repeat(4), "age": rng.uniform(0, 10, 320)})
visits["height"] = 60 + rate[visits.child] * visits.age + rng.normal(0, 2, 320)

mixture = SurfaceMixture(n_clusters="auto", columns={"id": "child", "coords": "age", "value": "height"}).fit(visits)
assert mixture.choices_["n_clusters"] == 2

figure, axes = plt.subplots(figsize=(5, 3.2), layout="constrained")
for child, own in visits.sort_values("age").groupby("child"):
    axes.plot(own.age, own.height, ".-", color=f"C{mixture.labels_[child]}", alpha=0.35, linewidth=0.6)
ages = np.linspace(0.2, 9.8, 20)
axes.plot(ages, mixture.model_.mean_surfaces(ages).T, color="black")
axes.set(xlabel="age in years", ylabel="height in cm")
figure.savefig("growth.png")
