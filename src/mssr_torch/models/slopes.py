"""Telling images apart by the directions of their slopes, which say more of an outline than heights do."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from mssr_torch.basis import Basis, Rows
from mssr_torch.errors import InputError
from mssr_torch.models import linalg, posterior, threads
from mssr_torch.models.design import Design
from mssr_torch.models.local_components import LocalComponents
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.models.numerics import own_numerics
from mssr_torch.surfaces import Surfaces

DIRECTIONS = 8
# Slopes are pooled in about this many cells, each at least two nodes wide, by a Gaussian of this share of a cell.
CELLS, POOLING = 36, 0.55
# The root that makes pooled slopes about Gaussian, and the weight of a cell's mean height beside them.
POWER, HEIGHT_WEIGHT = 0.4, 0.3
# The standard deviation of a warp's stretch, shear and turn; and of its shift, as a share of half the extent.
WARP, SHIFT = 0.06, 0.04
# Surfaces at a time: they stay in the cache, and share a warp.
GROUP = 64


class SlopeFeatures(nn.Module):
    """From (n, d) coefficients to (n, 9 · cells): how steeply each cell rises in eight directions, and its height.

    Args:
        basis: any of two dimensions.
    """

    slopes: Tensor
    pooling: Tensor

    def __init__(self, basis: Basis) -> None:
        super().__init__()
        if basis.dim != 2:
            raise InputError(f"slopes have directions on a basis of two dimensions, not {basis.dim}")
        self.basis, places = basis, basis.chart(basis.positions())
        low, high = places.aminmax(dim=0)
        self._centre, self._half = (low + high) / 2, (high - low) / 2
        self._places = (places - self._centre) / self._half  # within ±1
        sides = torch.tensor(getattr(basis, "nodes", [basis.n_nodes**0.5] * 2), dtype=torch.float64)
        cells = (sides * min(0.5, math.sqrt(CELLS / basis.n_nodes))).round().clamp(min=1)
        centres = torch.cartesian_prod(*((2 * torch.arange(n) + 1) / n - 1 for n in cells.tolist()))
        apart = (self._places * (1 - 1 / sides) - centres[:, None]) * cells / 2
        self.register_buffer("pooling", (-0.5 * (apart / POOLING).square().sum(2)).softmax(1).float(), persistent=False)
        slopes = torch.cat([torch.tensor(slope.toarray()) for slope in basis.derivatives()])
        self.register_buffer("slopes", slopes.float().to_sparse(), persistent=False)

    def _features(self, coefficients: Tensor) -> Tensor:
        heights = coefficients.T.to(self.pooling.dtype).contiguous()  # surfaces run along memory
        slopes = torch.sparse.mm(self.slopes, heights).view(2, -1)
        angles = torch.arange(DIRECTIONS).to(heights) * (2 * math.pi / DIRECTIONS)
        # A slope counts toward a direction fully along it, and not at all from the next direction on.
        cut = angles[1].cos()
        parts = torch.stack([angles.cos(), angles.sin(), -cut.expand_as(angles)], 1) / (1 - cut)
        steepness = (slopes.square().sum(0, keepdim=True) + 1e-12).sqrt()
        pooled = self.pooling @ (parts @ torch.cat([slopes, steepness])).relu_().view(DIRECTIONS, *heights.shape)
        return torch.cat([(pooled.flatten(0, 1) + 1e-6) ** POWER, HEIGHT_WEIGHT * self.pooling @ heights]).T

    def warps(self, n: int, generator: torch.Generator) -> Rows:
        """(n, d, k) rows that read a surface at its nodes' places after a slight, random affine move."""
        turn, shift = (torch.randn(n, k, 2, generator=generator, dtype=torch.float64) for k in (2, 1))
        moved = (self._places + self._places @ (WARP * turn) + SHIFT * shift).clamp(-1, 1) * self._half + self._centre
        (nodes, weights), inside = self.basis.locate(self.basis.chart.inverse(moved.flatten(0, 1)))
        own = torch.arange(self.basis.n_nodes).repeat(n)[:, None]  # a node that leaves a mesh keeps its value
        nodes, weights = nodes.where(inside[:, None], own), weights.where(inside[:, None], 1 / weights.shape[1])
        return Rows(*(part.view(n, self.basis.n_nodes, -1).to(self.pooling.device) for part in (nodes, weights)))

    def forward(self, coefficients: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """With a ``generator``, the features of a warped copy of each surface."""
        groups = coefficients.split(GROUP)
        warps = None if generator is None else self.warps(min(len(groups), GROUP), generator)

        def compute(k: int) -> Tensor:
            return self._features(groups[k] if warps is None else warps.take(k % GROUP).apply(groups[k]))

        return torch.cat(threads.each(compute, range(len(groups)), coefficients))


class SlopeClassifier(nn.Module):
    """Class scores from the slopes of each surface as one Gaussian, which knows no class, recovers it.

    Attributes:
        recovery: that Gaussian. It standardises as the mixture does whose scores these join.
        widths: (w,) rising numbers of readings.
        weights: (w, 2) at each, the weight of these scores and of the readings' likelihood.
    """

    widths: Tensor
    weights: Tensor

    def __init__(self, recovery: MixtureSSR, components: LocalComponents, widths: Tensor, weights: Tensor) -> None:
        super().__init__()
        self.recovery, self.components = recovery, components
        self.features = SlopeFeatures(recovery.basis).to(recovery.means.device, recovery.means.dtype)
        self.register_buffer("widths", widths.to(recovery.means))
        self.register_buffer("weights", weights.to(recovery.means))

    def recover(self, surfaces: Surfaces | Design) -> Tensor:
        """(n, d) standardised coefficients."""
        return recover(self.recovery, surfaces)

    @own_numerics()
    def forward(self, surfaces: Surfaces | Design) -> Tensor:
        """(n, classes) float64 scores, before their weight."""
        return self.components(self.features(self.recover(surfaces)))

    def weights_at(self, counts: Tensor) -> Tensor:
        """(n, 2), linear in the logarithm of the number of readings. At one reading the likelihood stands alone.

        Beyond the last width, a likelihood's evidence grows and its weight falls as the square root.
        """
        widths = torch.cat([self.widths.new_ones(1), self.widths]).double()
        weights = torch.cat([self.weights.new_tensor([[0, 1]]), self.weights]).double()
        share = linalg.hats(counts.clamp(min=1).double().log(), widths.log())
        beyond = (widths[-1] / counts).clamp(max=1).sqrt()
        return share @ weights * torch.stack([torch.ones_like(beyond), beyond], 1)

    def spec(self) -> dict[str, Any]:
        """The whole module as plain values and tensors."""
        tables = {"widths": self.widths.cpu(), "weights": self.weights.cpu()}
        return {"recovery": self.recovery.spec(), "components": self.components.spec(), **tables}

    @staticmethod
    def from_spec(spec: dict[str, Any]) -> "SlopeClassifier":
        recovery, components = MixtureSSR.from_spec(spec["recovery"]), LocalComponents(**spec["components"])
        return SlopeClassifier(recovery, components, spec["widths"], spec["weights"])


def recover(model: MixtureSSR, surfaces: Surfaces | Design) -> Tensor:
    """(n, d) E[β + b | y] under a model of one component. A design may be of another basis on the same domain."""
    design = model.design(surfaces)
    design = design if design.n_nodes == model.basis.n_nodes else design.in_basis(model.basis)
    return posterior.coefficients(model, design, design.values.new_ones(len(design), 1))
