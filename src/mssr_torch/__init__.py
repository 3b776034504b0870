"""Cluster, fill in and classify surfaces with mixtures of spatial spline regressions."""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    from mssr_torch.basis import BSplineBasis, MeshBasis, NodalBasisLayer
    from mssr_torch.data.datamodule import SurfaceDataModule
    from mssr_torch.errors import InputError
    from mssr_torch.estimators import SurfaceClassifier, SurfaceImputer, SurfaceMixture, SurfacePCA, load
    from mssr_torch.models.discriminant import DiscriminantSSR
    from mssr_torch.models.gp import SpaceTimeGP
    from mssr_torch.models.mixture import MixedSSR, MixtureSSR
    from mssr_torch.models.regression import SplineRegression
    from mssr_torch.predictors import Predictor
    from mssr_torch.surfaces import Surfaces
    from mssr_torch.training.em_module import EMModule
    from mssr_torch.training.gp_module import GPModule

__all__ = [
    "BSplineBasis",
    "DiscriminantSSR",
    "EMModule",
    "GPModule",
    "InputError",
    "MeshBasis",
    "MixedSSR",
    "MixtureSSR",
    "NodalBasisLayer",
    "Predictor",
    "SpaceTimeGP",
    "SplineRegression",
    "SurfaceClassifier",
    "SurfaceDataModule",
    "SurfaceImputer",
    "SurfaceMixture",
    "SurfacePCA",
    "Surfaces",
    "load",
]

# Each is imported when it is first asked for, so that the torch modules never import Lightning or scikit-learn.
__getattr__, __dir__, _ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "basis": ["BSplineBasis", "MeshBasis", "NodalBasisLayer"],
        "data.datamodule": ["SurfaceDataModule"],
        "errors": ["InputError"],
        "estimators": ["SurfaceClassifier", "SurfaceImputer", "SurfaceMixture", "SurfacePCA", "load"],
        "models.discriminant": ["DiscriminantSSR"],
        "models.gp": ["SpaceTimeGP"],
        "models.mixture": ["MixedSSR", "MixtureSSR"],
        "models.regression": ["SplineRegression"],
        "predictors": ["Predictor"],
        "models.mixture.fit": ["EMModule"],
        "surfaces": ["Surfaces"],
        "training.gp_module": ["GPModule"],
    },
)
