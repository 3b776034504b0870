"""Cluster, fill in and classify surfaces with mixtures of spatial spline regressions."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mssr_torch.basis import BSplineBasis, MeshBasis, NodalBasisLayer
    from mssr_torch.data.datamodule import SurfaceDataModule
    from mssr_torch.errors import InputError
    from mssr_torch.estimators import SurfaceClassifier, SurfaceImputer, SurfaceMixture, load
    from mssr_torch.models import DiscriminantSSR, MixedSSR, MixtureSSR, SplineRegression
    from mssr_torch.recipes import EMModule
    from mssr_torch.surfaces import Surfaces

__all__ = [
    "BSplineBasis",
    "DiscriminantSSR",
    "EMModule",
    "InputError",
    "MeshBasis",
    "MixedSSR",
    "MixtureSSR",
    "NodalBasisLayer",
    "SplineRegression",
    "SurfaceClassifier",
    "SurfaceDataModule",
    "SurfaceImputer",
    "SurfaceMixture",
    "Surfaces",
    "load",
]

# Cheapest first, so that the torch modules never import Lightning or scikit-learn.
_LAYERS = ("errors", "surfaces", "basis", "models", "recipes", "estimators", "data.datamodule")


def __getattr__(name: str) -> Any:
    if name in __all__:
        for layer in _LAYERS:
            module = import_module(f"{__name__}.{layer}")
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
