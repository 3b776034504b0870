"""The base of the models that learn a table over the nodes that report, and krige the others from those."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from mssr_torch.basis import Basis
from mssr_torch.kernels import Geometry, LowRank, Separable, White
from mssr_torch.kernels.base import square_root
from mssr_torch.models.base import EMModel
from mssr_torch.models.network import HasNetwork, Network
from mssr_torch.models.posterior import Posterior, as_days
from mssr_torch.models.series.model import MIN_NOISE, SeriesModel
from mssr_torch.models.series.posterior import SeriesPosterior
from mssr_torch.models.units import Readings
from mssr_torch.numerics import linalg
from mssr_torch.numerics.context import own_numerics
from mssr_torch.surfaces.seasons import Seasons


class Regression(NamedTuple):
    """b at all d nodes, given its values at the k that report."""

    nodes: Tensor  # (k,)
    loadings: Tensor  # (d, k)
    residual_root: Tensor  # (d, d) of the covariance that this leaves; zero at the k nodes

    def variance(self, known: Tensor, nodes: Tensor) -> Tensor:
        """(n, q) at some nodes, from (n, k). It is exact at the k; elsewhere their errors count as independent."""
        return known.clamp(min=0) @ self.loadings[nodes].square().T + self.residual_root[nodes].square().sum(1)

    def draw(self, known: Tensor, generator: torch.Generator | None) -> Tensor:
        """(n, d) given (n, k)."""
        normal = torch.randn(len(known), len(self.loadings), generator=generator, dtype=known.dtype)
        return known @ self.loadings.T + normal @ self.residual_root.T


class ReportingModel(HasNetwork, SeriesModel, EMModel):
    """Its buffers ``nodes``, ``loadings`` and ``residual_root`` are those of a ``Regression``."""

    nodes: Tensor
    loadings: Tensor
    residual_root: Tensor
    _settled = (*SeriesModel._settled, "network")

    def __init__(
        self, basis: Basis, n_states: int, geometry: Geometry, step: float | None, periods: Sequence[float] | Seasons
    ) -> None:
        super().__init__(basis, geometry, step, periods)
        self.register_buffer("noise_variance", torch.full((1,), MIN_NOISE))
        self.register_buffer("nodes", torch.arange(n_states))
        self.register_buffer("loadings", torch.zeros(basis.n_nodes, n_states))
        self.register_buffer("residual_root", torch.zeros(basis.n_nodes, basis.n_nodes))

    @property
    def covariance_kind(self) -> str:
        return self.kind

    @property
    def regression(self) -> Regression:
        return Regression(self.nodes, self.loadings, self.residual_root)

    def regress_on(self, nodes: Tensor, within: Tensor) -> None:
        """Set the (k,) nodes that report, and krige the others under a (d, d) covariance within a date."""
        within = within.double()
        loadings = torch.cholesky_solve(within[nodes], linalg.cholesky(within[nodes][:, nodes])).T
        loadings[nodes] = torch.eye(len(nodes), dtype=torch.float64)
        self.nodes.copy_(nodes)
        self.loadings.copy_(loadings)
        self.residual_root.copy_(square_root(within - loadings @ within[nodes]).index_fill_(0, nodes, 0))

    @own_numerics()
    def condition(self, surfaces: Readings, times: Any = None) -> Posterior:
        design = self.design(surfaces)
        own = SeriesPosterior(self, design, as_days(times, len(design)))
        return self.with_new_places(own, self.noise, self.typical_scale)

    def _terms(self, root: Tensor) -> list[Separable]:
        """``within_a_date``, from a (k, r) root of the covariance between the nodes that report."""
        maps = torch.cat([self.loadings @ root, self.residual_root], 1)
        terms = Separable(LowRank.of(maps), White("time")), Separable(White(), White("time"), MIN_NOISE)
        return [term.to(self.dtype).requires_grad_(False) for term in terms]

    def outline(self) -> dict[str, Any]:
        return super().outline() | {"n_states": len(self.nodes), "network": self.network and self.network.spec()}

    def _as_outlined(self, outline: Mapping[str, Any]) -> Self:
        self.network = Network.from_spec(outline["network"])
        return super()._as_outlined(outline)
