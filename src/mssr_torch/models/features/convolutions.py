"""Random convolutions, which find a shape wherever it lies along a curve (Dempster, Petitjean and Webb 2020)."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from mssr_torch.numerics import linalg, threads

TAPS = 9
MAX_DILATIONS = 12
DILATIONS_AN_OCTAVE = 3
# Each kernel's output is compared with this many of its values on the training curves.
THRESHOLDS = 4
# The training curves that those values are drawn from.
EXAMPLES = 32
# A kernel reads at most this many channels, so that a few telling ones are not drowned.
MAX_CHANNELS = 9
# Outputs at a time, which stay in the processor's cache.
OUTPUTS = 2**17


class RandomConvolutions(nn.Module):
    """From (n, channels, length) curves to the share of each kernel's outputs above each of its thresholds.

    Half of the kernels see the curve padded with zeros. The others see only the stretch that they fit into.

    Attributes:
        dilations: (s,) the distances between a kernel's taps.
        kernels: (s, channels · taps, k).
        thresholds: (s, q, k).
    """

    dilations: Tensor
    kernels: Tensor
    thresholds: Tensor

    def __init__(self, dilations: Tensor, kernels: Tensor, thresholds: Tensor) -> None:
        super().__init__()
        for name, value in (("dilations", dilations), ("kernels", kernels), ("thresholds", thresholds)):
            self.register_buffer(name, value)

    @classmethod
    def drawn(cls, curves: Tensor, n_features: int, generator: torch.Generator) -> "RandomConvolutions":
        """About that many features, for curves like these."""
        n, n_channels, length = curves.shape
        widest = max(1.0, (length - 1) / (TAPS - 1))
        count = min(MAX_DILATIONS, 1 + int(DILATIONS_AN_OCTAVE * math.log2(widest)))
        dilations = np.unique(np.geomspace(1, widest, count).astype(int))
        shape = (len(dilations), 2 * max(1, n_features // (2 * THRESHOLDS * len(dilations))))

        # Kernels that sum to zero, each on 1, 2, 4, … channels, with small numbers the likelier.
        kernels = torch.randn(*shape, n_channels, TAPS, generator=generator, dtype=torch.float32)
        kernels -= kernels.mean(3, keepdim=True)
        n_read = ((min(n_channels, MAX_CHANNELS) + 1) ** torch.rand(*shape, 1, generator=generator)).floor()
        kernels *= (torch.rand(*shape, n_channels, generator=generator).argsort(2) < n_read)[..., None]
        kernels = kernels.flatten(2).mT.contiguous()

        examples = curves[torch.randint(n, (EXAMPLES,), generator=generator)].float()
        thresholds = []
        for dilation, own in zip(dilations.tolist(), kernels, strict=True):
            windows = _windows(examples, dilation).flatten(0, 1)
            chosen = windows[torch.randint(len(windows), (THRESHOLDS, shape[1]), generator=generator)]
            # A little higher, or rounding would decide on which side that very output falls.
            thresholds.append((chosen * own.T).sum(2) + 1e-3)
        return cls(torch.from_numpy(dilations), kernels, torch.stack(thresholds))

    def _pooled(self, curves: Tensor, s: int, pools: Tensor) -> Tensor:
        """(n, p, q · k) for dilation s, under (p, length) weights over the positions."""
        dilation = int(self.dilations[s])
        outputs = _windows(curves, dilation) @ self.kernels[s]
        reach = dilation * (TAPS // 2)
        if 2 * reach + 2 < curves.shape[2]:
            half = outputs.shape[2] // 2
            outputs[:, :reach, half:] = outputs[:, -reach:, half:] = -torch.inf
        above = torch.empty_like(outputs)
        return torch.cat([pools @ torch.gt(outputs, level, out=above) for level in self.thresholds[s]], 2)

    def forward(self, curves: Tensor) -> tuple[Tensor, Tensor]:
        """(n, f) each: how often the outputs are high, and how early or late."""
        curves = curves.detach().to(self.kernels)
        length = curves.shape[2]
        pools = torch.stack([torch.ones(length), torch.linspace(-1, 1, length)]).to(curves) / length

        def compute(rows: slice) -> Tensor:
            return torch.cat([self._pooled(curves[rows], s, pools) for s in range(len(self.dilations))], 2)

        parts = linalg.chunks(len(curves), length * self.kernels.shape[2], OUTPUTS)
        shares, timings = torch.cat(threads.each(compute, parts, curves)).unbind(1)
        return shares, timings


def _windows(curves: Tensor, dilation: int) -> Tensor:
    """(n, length, channels · taps) what a kernel sees at each position."""
    reach = dilation * (TAPS // 2)
    taps = nn.functional.pad(curves, (reach, reach)).unfold(2, 2 * reach + 1, 1)[..., ::dilation]
    return taps.transpose(1, 2).flatten(2)
