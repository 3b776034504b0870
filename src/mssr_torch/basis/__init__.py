"""Bases: points to sparse (node, weight) rows."""

from typing import Any

from mssr_torch.basis.base import Basis, Rows
from mssr_torch.basis.bspline import BSplineBasis
from mssr_torch.basis.channels import ChannelBasis
from mssr_torch.basis.chart import Chart
from mssr_torch.basis.mesh import MeshBasis
from mssr_torch.basis.nodal import ClosedNodalBasis, NodalBasisLayer

__all__ = ["BSplineBasis", "Basis", "ChannelBasis", "Chart", "MeshBasis", "NodalBasisLayer", "Rows", "basis_from_spec"]


def basis_from_spec(spec: dict[str, Any]) -> Basis:
    """The basis that ``Basis.spec`` described."""
    if spec["kind"] == ChannelBasis.kind:
        return ChannelBasis(basis_from_spec(spec["plane"]), spec["n_channels"])
    kinds: dict[str, type[Basis]] = {c.kind: c for c in (NodalBasisLayer, ClosedNodalBasis, BSplineBasis, MeshBasis)}
    basis = kinds[spec["kind"]](**{key: value for key, value in spec.items() if key not in ("kind", "chart")})
    basis.chart = Chart(**spec.get("chart", {}))
    return basis
