"""Handwritten digits with half of their pixels missing, filled and classified."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits

from mssr_torch import SurfaceClassifier, SurfaceImputer

images, labels = load_digits().images, load_digits().target
gappy = np.where(np.random.default_rng(0).random(images.shape) < 0.5, np.nan, images)

filled = SurfaceImputer(effort="quick").fit(gappy[:1000], labels[:1000]).transform(gappy[1000:])
guesses = SurfaceClassifier().fit(gappy[:1000], labels[:1000]).predict(gappy[1000:])
assert (guesses == labels[1000:]).mean() > 0.8

figure, panels = plt.subplots(3, 9, figsize=(7, 2.8), layout="constrained", subplot_kw={"xticks": [], "yticks": []})
colours = plt.get_cmap("Greys").with_extremes(bad="lightblue")
for row, name, layer in zip(panels, ("given", "filled", "true"), (gappy[1000:], filled, images[1000:]), strict=True):
    row[0].set_ylabel(name)
    for axes, image in zip(row, layer, strict=False):
        axes.imshow(image, colours, vmin=0, vmax=16)
for axes, guess in zip(panels[0], guesses, strict=False):
    axes.set_title(f"read as {guess}", fontsize=8)
figure.savefig("digits.png")
