"""Models as checkpoints of format versions 1 and 2 held them, in today's form.

A mixture is unchanged. The model of a series was a mixture of one component, whose ``covariance`` held the rest.
"""

import math
import re
from typing import Any

import torch

from mssr_torch.models.autoregression import Autoregression
from mssr_torch.models.base import SurfaceModel
from mssr_torch.models.gp import SpaceTimeGP
from mssr_torch.models.network import Network
from mssr_torch.models.series import MIN_NOISE

_KERNELS = {"Patterns": "LowRank", "Dates": "Empirical", "Channels": "Coregionalisation", "Gradients": "Derivative"}
# Patterns of old names in a Gaussian process's state, and their replacements, in order.
_STATE_NAMES = (
    (r"^terms\.", "kernel.parts."),
    (r"\.kernel\.(log_length|stretch)$", r".\1"),
    (r"\.(log_length|stretch)$", r".metric.\1"),
)
# Enough draws from an autoregression's covariance to fit the kernel between its stations.
_DRAWS = 200


def from_version_2(spec: dict[str, Any], geographic: Any) -> dict[str, Any]:
    """A model's ``spec`` of today. ``geographic`` names the coordinates that are longitude and latitude."""
    old = spec["covariance"]
    if old["kind"] not in ("terms", "autoregression"):
        return spec
    state = {name.removeprefix("covariance."): value for name, value in spec["state"].items()}
    outline = {
        "basis": spec["basis"],
        "link": spec.get("link", {}),
        "dtype": str(state["means"].dtype).removeprefix("torch."),
        "solver_dtype": "float32",
        "geometry": old["geometry"] | {"geographic": list(geographic or ())},
        "step": old["step"],
        "periods": old["periods"],
    }
    migrate = _gaussian_process if old["kind"] == "terms" else _autoregression
    return migrate(outline, old, state).spec()


def _gaussian_process(outline: dict[str, Any], old: dict[str, Any], state: dict[str, Any]) -> SurfaceModel:
    parts = [
        term | {"kind": "Separable", "space": _kernel(term["space"], "space"), "time": _kernel(term["time"], "time")}
        for term in old["terms"]
    ]
    model = SpaceTimeGP.from_outline(outline | {"kernel": {"kind": "Sum", "parts": parts}})
    renamed = {"read": model.read, "log_noise": torch.tensor(math.log(max(state["noise_variance"] - MIN_NOISE, 1e-12)))}
    for name, value in state.items():
        for pattern, replacement in _STATE_NAMES:
            name = re.sub(pattern, replacement, name)
        renamed[name] = value
        if name.endswith(".loadings"):  # two kernels used this name
            renamed[name.replace("loadings", "maps")] = renamed[name.replace("loadings", "weights")] = value
    model.load_state_dict({name: renamed[name] for name in model.state_dict()})
    return model


def _kernel(old: dict[str, Any], axis: str) -> dict[str, Any]:
    new: dict[str, Any] = old | {"kind": _KERNELS.get(old["kind"], old["kind"])}
    if old["kind"] in ("Matern", "White"):
        new["axis"] = axis
    if "which" in new:
        new["layer"] = new.pop("which")
    if "space" in new:
        new["space"] = _kernel(new["space"], axis)
    return new


@torch.no_grad()
def _autoregression(outline: dict[str, Any], old: dict[str, Any], state: dict[str, Any]) -> SurfaceModel:
    model = Autoregression.from_outline(outline | {"n_states": old["n_states"], "network": None})
    state = state | {"residual_root": state["leftover"]}
    model.load_state_dict({name: state[name] for name in model.state_dict()})
    if model.geometry.kind == "points":  # it knew nothing of new places, so it learns of them from its own draws
        root = torch.linalg.cholesky(model.covariance_matrix().double() + model.noise * torch.eye(model.geometry.size))
        normal = torch.randn(_DRAWS, len(root), generator=torch.Generator().manual_seed(0), dtype=torch.float64)
        values = torch.full_like(normal, torch.nan)
        values[:, model.nodes] = (model.means + normal @ root.T)[:, model.nodes]
        basis = model.basis
        model.network = Network.fitted(basis.plane.positions(), values, model.geometry.geographic, basis.n_channels)
    return model
