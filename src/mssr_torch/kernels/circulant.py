"""A stationary covariance between the nodes of a grid, through the FFT."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor

from mssr_torch.kernels.coordinates import Geometry
from mssr_torch.numerics import native
from mssr_torch.numerics.linalg import CHUNK

# Draws need a periodic grid on which the kernel is a covariance. It grows until so little of the spectrum is
# negative, or it has so many entries.
MAX_NEGATIVE_SHARE = 1e-4
MAX_DRAWING_ENTRIES = 2**24
# The compiled transform takes up to this many maps side by side, and pays from this many.
SIDE_BY_SIDE = 32
MIN_SIDE_BY_SIDE = 6


class Circulant:
    """A kernel's matrix, with the nodes laid inside a periodic grid up to ``room`` times as long.

    There it is circulant along the geometry's shift axes, and dense between the m nodes along the others.

    Args:
        kernel: from (1, D) and (n, D) positions to (n,) covariances.
        reach: the distance beyond which it is zero.
    """

    def __init__(
        self, geometry: Geometry, kernel: Callable[[Tensor, Tensor], Tensor], reach: float, room: float = 2.0
    ) -> None:
        from scipy.fft import next_fast_len

        split = len(geometry.shape) - geometry.shift_axes
        self.m = math.prod(geometry.shape[:split])
        self.shape = geometry.shape[split:]
        # On a sphere the steps shrink toward the poles, so no reach is short enough to save any room.
        steps = geometry.frame.tolist() if geometry.kind != "sphere" else [1e-9]
        wanted = [
            min(room * n - 1, max(n, reach / step) + reach / step) for n, step in zip(self.shape, steps, strict=True)
        ]
        self.sizes = [next_fast_len(math.ceil(size), real=True) for size in wanted]
        if geometry.closed:
            self.sizes[-1] = self.shape[-1]
        self.dims = tuple(range(-len(self.shape), 0))

        # The kernel from each dense node to every node of the periodic grid, and its Fourier transform.
        lags = [torch.fft.fftfreq(n, 1 / n, dtype=torch.float64).round() for n in self.sizes]
        rows = [torch.arange(self.m, dtype=torch.float64)] * split
        starts = geometry.at(torch.cartesian_prod(*rows, *(lag[:1] for lag in lags)).view(self.m, -1))
        ends = geometry.at(torch.cartesian_prod(*rows, *lags).view(-1, len(geometry.shape)))
        spectra = []
        for start in starts.split(1):
            table = kernel(start, ends).view(self.m, *self.sizes)
            spectra.append(torch.fft.rfftn(table.double(), dim=self.dims).real.to(table.dtype).flatten(1))
        #: (frequencies, m, m)
        self.spectrum = torch.stack(spectra).permute(2, 0, 1).contiguous()

    @classmethod
    def for_drawing(cls, geometry: Geometry, kernel: Callable[[Tensor, Tensor], Tensor], reach: float) -> "Circulant":
        """With the spectrum's square root in its place."""
        room = 2.0
        while True:
            self = cls(geometry, kernel, reach, room)
            values, vectors = (self.spectrum[..., 0], None) if self.m == 1 else torch.linalg.eigh(self.spectrum)
            full = self.m**2 * math.prod(self.sizes) * 2 ** len(self.sizes) > MAX_DRAWING_ENTRIES or room > 2**6
            if full or -values.clamp(max=0).sum() < MAX_NEGATIVE_SHARE * values.sum():
                break
            room *= 2
        roots = values.clamp(min=0).sqrt()[:, None]
        self.spectrum = roots if vectors is None else vectors * roots
        return self

    def to(self, device: torch.device) -> "Circulant":
        other = copy.copy(self)
        other.spectrum = self.spectrum.to(device)
        return other

    def _filtered(self, maps: Tensor) -> Tensor:
        """(n, m, ...) maps, padded with zeros, times the spectrum: (n, d)."""
        waves = torch.fft.rfft(maps, self.sizes[-1])  # an axis at a time, which spares the rows of padding
        for dim in self.dims[:-1]:
            waves = torch.fft.fft(waves, self.sizes[dim], dim)
        if self.m == 1:
            waves = waves.mul_(self.spectrum.view(waves.shape[2:]))
        else:
            parts = torch.view_as_real(waves.permute(2, 1, 0).contiguous())
            waves = torch.view_as_complex((self.spectrum @ parts.flatten(2)).view_as(parts)).permute(2, 1, 0)
        for dim in self.dims[:-1]:
            waves = torch.fft.ifft(waves, dim=dim).narrow(dim, 0, self.shape[dim])
        return torch.fft.irfft(waves, self.sizes[-1])[..., : self.shape[-1]].flatten(1)

    def _at_a_time(self) -> int:
        return max(1, CHUNK // 4 // (self.m * math.prod(self.sizes)))

    def _suits_c(self, maps: Tensor) -> bool:
        has_small_factors = all(30 ** size.bit_length() % size == 0 for size in self.sizes)
        is_flat = self.m == 1 and len(self.shape) == 2 and has_small_factors
        is_plain = maps.dtype == self.spectrum.dtype and native.available("add_filtered", maps, self.spectrum)
        return is_flat and is_plain and len(maps) >= MIN_SIDE_BY_SIDE

    def add_in_c(self, total: Tensor, mixing: Tensor, maps: Tensor, amplitude: Tensor) -> bool:
        """``SpaceProduct.add_mixed``, if the compiled kernel can do it."""
        is_plain = total.dtype == maps.dtype and native.available("add_filtered", total, mixing, amplitude)
        if not (is_plain and self._suits_c(maps)):
            return False
        given = [own.to(maps.dtype).contiguous() for own in (amplitude, mixing, maps)]
        sizes = *mixing.shape, *self.shape, *self.sizes
        return native.call("add_filtered", maps.dtype, *sizes, self.spectrum, *given, total)

    def _multiplied(self, maps: Tensor) -> Tensor:
        if self._suits_c(maps):
            total = maps.new_zeros(maps.shape)
            if self.add_in_c(total, torch.eye(len(maps)), maps, torch.ones(maps.shape[1])):
                return total
        return self._filtered(maps.view(-1, self.m, *self.shape))

    def __call__(self, maps: Tensor) -> Tensor:
        """(n, d) maps times the matrix, in place."""
        if not maps.is_cpu:  # a GPU gains nothing from parts that fit a cache
            return self._multiplied(maps)
        for part in maps.split(SIDE_BY_SIDE if self._suits_c(maps) else self._at_a_time()):
            part.copy_(self._multiplied(part))
        return maps

    def draw(self, n: int, generator: torch.Generator | None) -> Tensor:
        """(n, d), from ``for_drawing``."""
        shapes = [(len(part), self.m, *self.sizes) for part in torch.arange(n).split(self._at_a_time())]
        noises = (torch.randn(shape, generator=generator, dtype=self.spectrum.dtype) for shape in shapes)
        return torch.cat([self._filtered(noise) for noise in noises])
