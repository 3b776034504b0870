"""The kernel by which new places are kriged, where a model's own covariance knows only its stations."""

import torch
from torch import Tensor

from mssr_torch.kernels import Constant, Coordinates, Coregionalisation, Geometry, Kernel, Matern, Separable, Sum, White
from mssr_torch.kernels.base import within_a_date
from mssr_torch.kernels.matern import FINE
from mssr_torch.numerics import linalg

# The likelihood is that of this many blocks, each a reading and the nearest of the same surface.
N_BLOCKS = 160
BLOCK_SIZE = 24
# The kernel has about a dozen parameters, which L-BFGS settles within this many steps, to this many nats a reading.
N_STEPS = 20
TOLERANCE = 5e-4
# The weight, in nats a reading, of a penalty that keeps parameters finite where the readings leave them free.
PENALTY = 2e-4


@torch.inference_mode(False)
@torch.enable_grad()
def stationary_kernel(geometry: Geometry, values: Tensor) -> Kernel:
    """A near and a far Matérn kernel, a nugget, and each surface's own level, by a composite likelihood.

    It is in float64, and fitted to (n, d) standardised values with NaN in the gaps.
    """
    spaces = Matern(geometry.dim, FINE), Matern(geometry.dim, geometry.extent / 3), White(), Constant()
    variances = 0.2, 0.4, 0.05, 0.3
    if geometry.channels > 1:
        spaces = tuple(Coregionalisation(space, geometry.channels) for space in spaces)  # type: ignore[assignment]
    terms = [Separable(space, White("time"), variance) for space, variance in zip(spaces, variances, strict=True)]
    kernel = Sum(terms).double()
    nodes, readings = _blocks(geometry, values.double())
    first, second, pair = _pairs(geometry, nodes)
    present = (~readings.isnan()).double()
    starts = [parameter.detach().clone() for parameter in kernel.parameters()]
    optimiser = torch.optim.LBFGS(
        kernel.parameters(), max_iter=N_STEPS, tolerance_change=TOLERANCE, line_search_fn="strong_wolfe"
    )

    def loss() -> Tensor:
        optimiser.zero_grad()
        covariance = within_a_date(terms, first, second)[pair] * present[:, :, None] * present[:, None]
        factor = linalg.cholesky(covariance + torch.diag_embed(1 - present + 1e-6))
        white = torch.linalg.solve_triangular(factor, readings.nan_to_num()[..., None], upper=False)
        misfit = (white.square().sum() + linalg.log_determinant(factor).sum()) / (2 * present.sum())
        moves = [(now - start).square().sum() for now, start in zip(kernel.parameters(), starts, strict=True)]
        total = misfit + PENALTY * torch.stack(moves).sum()
        total.backward()
        return total

    optimiser.step(loss)
    optimiser.zero_grad()
    return kernel.requires_grad_(False)


def _blocks(geometry: Geometry, values: Tensor) -> tuple[Tensor, Tensor]:
    """(b, p) nodes and their values: random readings, each with the nearest of its own surface and channel."""
    readings = (~values.isnan()).nonzero()
    chosen = torch.randperm(len(readings), generator=torch.Generator().manual_seed(0))[:N_BLOCKS]
    surface, station = readings[chosen].T
    is_eligible = ~values[surface].isnan() & (geometry.channel == geometry.channel[station, None])
    distance = torch.cdist(geometry.positions[station], geometry.positions).where(is_eligible, torch.inf)
    near = distance.argsort(dim=1, stable=True)[:, :BLOCK_SIZE]
    return near, values[surface[:, None], near].where(is_eligible.gather(1, near), torch.nan)


def _pairs(geometry: Geometry, nodes: Tensor) -> tuple[Coordinates, Coordinates, Tensor]:
    """The distinct pairs within (b, p) blocks of nodes, and the (b, p, p) number of each. Blocks share most of them."""
    rows, columns = nodes[:, :, None], nodes[:, None]
    codes, pair = (rows.minimum(columns) * geometry.size + rows.maximum(columns)).unique(return_inverse=True)
    return geometry.nodes[codes // geometry.size], geometry.nodes[codes % geometry.size], pair
