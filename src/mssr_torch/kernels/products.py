"""Multiplying maps by a term's covariance between the nodes, without its matrix."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mssr_torch.kernels.circulant import Circulant

#: Multiplies (n, d) maps by a kernel's (d, d) matrix. It may overwrite them.
MatrixProduct = Callable[[Tensor], Tensor]
# The compiled transform mixes the dates as it reads them, which is quickest while a row of each stays in the cache.
MAX_MIXED_MAPS = 256


@dataclass(frozen=True)
class SpaceProduct:
    """With a kernel's matrix, scaled on both sides by a (d,) amplitude."""

    amplitude: Tensor
    product: MatrixProduct

    def __call__(self, maps: Tensor) -> Tensor:
        """(n, d), from (n, d) maps that stay as they are."""
        return self.product(maps * self.amplitude).mul_(self.amplitude)

    def to(self, device: torch.device) -> "SpaceProduct":
        """For maps on that device, from one for the host."""
        return self if device.type == "cpu" else SpaceProduct(self.amplitude.to(device), _moved(self.product, device))

    def add_mixed(self, total: Tensor, mixing: Tensor, maps: Tensor) -> None:
        """Add a (k, n) matrix times the product with (n, d) maps to the (k, d) total."""
        circulant = self.product if isinstance(self.product, Circulant) and len(maps) <= MAX_MIXED_MAPS else None
        if circulant is None or not circulant.add_in_c(total, mixing, maps, self.amplitude):
            total.addmm_(mixing, self(maps))


def _moved(part: Any, device: torch.device) -> Any:
    """A product, or an argument that is bound to one. A function that hides its tensors runs on the host."""
    if isinstance(part, Tensor | Circulant | torch.nn.Identity):
        return part.to(device)
    if isinstance(part, partial):
        keywords = {name: _moved(value, device) for name, value in part.keywords.items()}
        return partial(part.func, *(_moved(value, device) for value in part.args), **keywords)
    return (lambda maps: part(maps.cpu()).to(device)) if callable(part) else part
