"""Signals that differ in the pitch of a burst, wherever it falls, with half of each missing."""

import matplotlib.pyplot as plt
import numpy as np

from mssr_torch import SurfaceClassifier

rng = np.random.default_rng(0)
time = np.arange(80)
labels = np.arange(120) % 2
bursts = np.exp(-((time - rng.uniform(20, 60, (120, 1))) ** 2) / 150)
signals = bursts * np.sin(2 * np.pi * time / np.array([7, 16])[labels, None] + rng.uniform(0, 7, (120, 1)))
signals += rng.normal(0, 0.1, signals.shape)
signals[rng.random(signals.shape) < 0.5] = np.nan

classifier = SurfaceClassifier().fit(signals[:80], labels[:80])
assert classifier.score(signals[80:], labels[80:]) > 0.85

figure, panels = plt.subplots(2, 2, figsize=(7, 3.2), sharex=True, sharey=True, layout="constrained")
for axes, signal, chance in zip(panels.flat, signals[80:], classifier.predict_proba(signals[80:]), strict=False):
    axes.plot(time[np.isfinite(signal)], signal[np.isfinite(signal)], ".-", linewidth=0.5)
    axes.set_title(f"{['high', 'low'][chance.argmax()]} pitch, with probability {chance.max():.2f}", fontsize=9)
figure.supxlabel("time", fontsize=10)
figure.savefig("signals.png")
