"""A fitted mixture as the prior of a network: a decoder learns to draw likely digits, without seeing one."""

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits

from mssr_torch import SurfaceMixture, Surfaces

torch.manual_seed(0)
prior = SurfaceMixture(n_components=10).fit(load_digits().images.astype("float32")).model_

decoder = torch.nn.Sequential(torch.nn.Linear(8, 64), torch.nn.Unflatten(1, (8, 8)))
optimiser = torch.optim.Adam(decoder.parameters(), lr=0.15)
codes = 3 * torch.eye(8)
layers = [decoder(codes).detach()]
for _ in range(150):
    loss = -prior.log_prob(Surfaces.from_images(decoder(codes))).mean()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
layers.append(decoder(codes).detach())
before, after = (prior.log_prob(Surfaces.from_images(layer)).mean() for layer in layers)
assert after > before

figure, panels = plt.subplots(2, 8, figsize=(7, 1.9), layout="constrained", subplot_kw={"xticks": [], "yticks": []})
for row, name, layer in zip(panels, ("before", "after"), layers, strict=True):
    row[0].set_ylabel(name)
    for axes, image in zip(row, layer, strict=True):
        axes.imshow(image, "Greys")
figure.savefig("network.png")
