"""What earlier releases stored, in today's form. Each step takes a dict, and returns that of the next version."""

import json
import math
import re
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mssr_torch.errors import InputError
from mssr_torch.models.base import SurfaceModel
from mssr_torch.models.discriminant import N_TEMPERATURES
from mssr_torch.models.network import Network
from mssr_torch.models.series import MIN_NOISE
from mssr_torch.plain import EXTRA_STATE, encode, prefixed, state_of
from mssr_torch.predictors.groups import GroupPredictor, log_priors_of
from mssr_torch.selection.drift import CANDIDATES

FORMAT_VERSION = 4
#: That of a Trainer's checkpoints.
TRAINER_VERSION = 2

Stored = dict[str, Any]
State = dict[str, Tensor]

_KERNELS = {"Patterns": "LowRank", "Dates": "Empirical", "Channels": "Coregionalisation", "Gradients": "Derivative"}
# Patterns of old names in a Gaussian process's state, and their replacements, in order.
_STATE_NAMES = (
    (r"^terms\.", "kernel.parts."),
    (r"\.kernel\.(log_length|stretch)$", r".\1"),
    (r"\.(log_length|stretch)$", r".metric.\1"),
)
# Enough draws from an autoregression's covariance to fit the kernel between its stations.
_DRAWS = 200


def upgraded(content: Stored) -> Stored:
    """A model file of any released version, as today's."""
    version = content["format_version"]
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"this checkpoint has format version {version}, which is newer than this release reads ({FORMAT_VERSION}); "
            "upgrade mssr-torch"
        )
    if content["estimator"] == "SplineRegression":  # which has never changed
        return content
    for step in (_from_version_1, _from_version_2, _from_version_3)[version - 1 :]:
        content = step(content)
    return content


# A Trainer's checkpoints


def upgraded_trainers(checkpoint: Stored) -> Stored:
    """A Trainer's checkpoint of any released version, as today's."""
    header = checkpoint["mssr_torch"]
    if header["version"] > TRAINER_VERSION:
        raise InputError("this checkpoint is from a newer release: upgrade mssr-torch")
    if header["version"] == TRAINER_VERSION:
        return checkpoint
    outline = completed(checkpoint["hyper_parameters"]["model"])
    header = {"algorithm": "em", "classes": [], "estimator": None} | header | {"version": TRAINER_VERSION}
    state = module_state(checkpoint["state_dict"], outline) | {EXTRA_STATE: encode({"classes": header["classes"]})}
    arguments = checkpoint["hyper_parameters"] | {"model": outline}
    return checkpoint | {"mssr_torch": header, "state_dict": state, "hyper_parameters": arguments}


def module_state(state: State, outline: Stored) -> State:
    """A LightningModule's ``state_dict`` of version 1, in which the module held what its model now holds itself."""
    settled = json.loads(bytes(state[EXTRA_STATE].tolist())) if EXTRA_STATE in state else {}
    outline = outline | {name: settled[name] for name in ("link", "step") if name in settled}
    if settled.get("n_channels") and outline["basis"]["kind"] != "channels":
        outline["basis"] = {"kind": "channels", "plane": outline["basis"], "n_channels": settled["n_channels"]}
    model = state_of(state, "model.")
    if outline["kind"] == "mixture":
        outline["n_components"] = len(model["means"])
    others = {name: value for name, value in state.items() if not name.startswith("model.")}
    others[EXTRA_STATE] = encode({"classes": settled.get("classes", [])})
    return others | prefixed("model.", _model_state(outline | {"state": model}))


# Models


def completed(outline: Stored) -> Stored:
    """A model's outline, with the values that its release implied for the entries that it lacks."""
    kind = outline.get("kind", "mixture")
    implied: Stored = {"kind": kind, "link": {}}
    if kind != "mixture":
        implied |= {"harmonics": [2] * len(outline["periods"]), "trend": None, "blend": None}
    if kind == "gp":
        implied |= {"has_wild_dates": False, "seasonal_share": 0.0}
    else:
        implied |= {"network": None}
    if kind == "autoregression":
        implied |= {"n_patterns": 6, "has_levels": False}
    return implied | outline


def _model_state(spec: Stored) -> State:
    """From an outline that holds the tensors as its ``state``, to a ``state_dict`` that holds the outline."""
    outline = completed(spec)
    state = dict(outline.pop("state"))
    outline.setdefault("dtype", str(state["means"].dtype).removeprefix("torch."))
    if outline["kind"] == "mixture":
        outline.setdefault("n_components", len(state["means"]))
    else:  # it posed as a mixture of one component
        state.pop("weights", None)
        state.pop("groups", None)
        state.setdefault("scales", torch.ones(state["means"].shape[1], dtype=state["cycles"].dtype))
    return state | {EXTRA_STATE: encode(outline)}


def _features_state(spec: Stored) -> State:
    weights = torch.nn.functional.pad(spec["weights"], (0, 3 - spec["weights"].shape[1]))
    state = {"widths": spec["widths"], "weights": weights} | prefixed("recovery.", _model_state(spec["recovery"]))
    for name in ("components", "boundaries"):
        state |= prefixed(f"{name}.", spec.get(name, {}))
    if "ridge" in spec:
        state |= prefixed("ridge.", _ridge_state(spec["ridge"]))
    return state


def _ridge_state(spec: Stored) -> State:
    extractor = spec["extractor"]
    outline = {
        "extractor": {name: extractor[name] for name in ("kind", "basis")},
        "views": [(view["block"], view["weight"]) for view in spec["views"]],
        "numbers": {name: spec[name] for name in ("penalty", "n_seen", "gain")},
    }
    state = {EXTRA_STATE: encode(outline), "intercept": spec["intercept"]}
    for k, view in enumerate(spec["views"]):
        state |= {f"views.{k}.{name}": value for name, value in view.items() if isinstance(value, Tensor)}
    for name, convolutions in extractor.get("convolutions", {}).items():
        state |= prefixed(f"extractor.convolutions.{name}.", convolutions)
    if "quantiles" in extractor:
        state["extractor.ranks.quantiles"] = extractor["quantiles"]
    return state


# Version 3 held the models, the calibration and the estimator's options apart. Version 4 holds one predictor.


def _from_version_3(content: Stored) -> Stored:
    parameters = dict(content["parameters"])
    if (slopes := parameters.pop("slopes", "auto")) != "auto":
        parameters["features"] = slopes
    fitted = dict(content["fitted"])
    calibration = dict(fitted.pop("calibration_"))
    fitted["choices_"] = {name: value for name, value in fitted["choices_"].items() if name != "slopes"}
    description = _description(content["description"])
    layout = {"covariates": []} | content["layout"]
    tensors = dict(content.get("tensors", {}))
    description = _with_range(description, calibration.pop("range", None))
    calibration = _with_adjustments(calibration, content["model"].get("network"), description)
    if content["estimator"] == "SurfaceImputer":
        description = _with_angles(description, fitted["metadata_"].get("data", {}).get("angle"))

    if content["estimator"] in ("SurfaceClassifier", "SurfaceMixture"):
        kind = "groups"
        state = _rule_state(content, calibration)
        options = GroupPredictor.smoothing_options(parameters.get("samples", "auto"), parameters.get("smoothing"))
        options["curves_have_dates"] = description.get("axis_has_dates", False)
        options["curve_axis"] = None if layout["grid"] is None else layout["grid"]["axes"][-1]
        if options["maps_places"] and "smoothing" in fitted["choices_"]:
            calibration |= {"smoothing": fitted["choices_"]["smoothing"], "share_rounds": 0}
    else:
        kind = "fills"
        state = prefixed("model.", _model_state(content["model"]))
        options = {name: parameters[name] for name in ("clip", "assignment") if name in parameters}
    if content["estimator"] == "SurfacePCA":
        kind = "scores"
        state |= {name: tensors.pop(f"{name}_") for name in ("centre", "spread", "axes")}
        options["sites"] = tensors.pop("sites_")

    grid = None if options.get("maps_places") else layout["grid"]  # the shape of the stack was not stored
    form = _form(grid, len(description["channels"]), parameters.get("channel_axis"))
    outline = {"kind": kind, "form": form, "about": description, "calibration": calibration}
    state[EXTRA_STATE] = encode(outline | {"times": None, "options": options})
    record = {"parameters": parameters, "layout": layout, "description": description, "fitted": fitted}
    return (
        {name: content[name] for name in ("estimator", "arrays")} | record | {"tensors": tensors, "state_dict": state}
    )


def _description(stored: Stored) -> Stored:
    return (
        {"places": None, "stations": None} | stored | {"channels": list(map(_description, stored.get("channels", ())))}
    )


def _with_range(description: Stored, ends: list[Any] | None) -> Stored:
    """The range within which fills stayed is now the bounds of each quantity."""
    if ends is None:
        return description
    if not description["channels"]:
        return description | {"bounds": tuple(ends)}
    pairs = zip(description["channels"], zip(*ends, strict=True), strict=True)
    return description | {"channels": [own | {"bounds": bounds} for own, bounds in pairs]}


def _with_adjustments(calibration: Stored, network: Stored | None, description: Stored) -> Stored:
    """Each factor on the deviations stood alone, and the slopes of covariates served kriging alone."""
    calibration = dict(calibration)
    n_channels = max(1, len(description["channels"]))
    usual = calibration.pop("spread", 1.0)
    at_new_places = calibration.pop("new_spread", (network or {}).get("spread", 1.0))
    factors = [usual, calibration.pop("empty_spread", usual), at_new_places]
    by_channel = np.stack([np.broadcast_to(own, n_channels) for own in factors], 1).tolist()
    calibration["adjustments"] = {
        question: [([own[k]], None) for own in by_channel]
        for k, question in enumerate(("gaps", "empty dates", "new places"))
    }
    if (drift := calibration.pop("drift", None)) is not None:
        weights = torch.zeros(n_channels, len(CANDIDATES), dtype=torch.float64)
        weights[:, CANDIDATES.index("kriging with lasting slopes")] = 1
        calibration["new_places"] = {name: drift[name] for name in ("names", "points", "values")}
        calibration["new_places"] |= {"geographic": None, "slopes": drift["coefficients"], "weights": weights}
    return calibration


def _with_angles(description: Stored, option: Any) -> Stored:
    """The command described each angle by its cosine and its sine. The ``option`` is its ``data.angle``."""
    if option in (None, False):
        return description
    channels = description["channels"]
    found = []
    for own, following in zip(channels, [*channels[1:], None], strict=True):
        name = own["variable"].removeprefix("cos ")
        if following is not None and following["variable"] == f"sin {name}":
            turn = option.get(name) if isinstance(option, dict) else option
            turn = 2 * math.pi if turn == "radians" else turn if type(turn) in (int, float) else 360.0
            found.append(own | {"variable": name, "kind": "angle", "bounds": (0.0, turn)})
        elif not (found and found[-1].get("kind") == "angle" and name == f"sin {found[-1]['variable']}"):
            found.append(own)
    if len(found) > 1:
        return description | {"channels": found}
    return description | {key: found[0][key] for key in ("variable", "kind", "bounds")} | {"channels": []}


def _form(grid: Stored | None, n_channels: int, channel_axis: Any) -> Stored:
    if grid is None:
        return {"n_channels": n_channels, "order": ()}
    order: list[int] = []
    if isinstance(channel_axis, int):
        order = list(range(2 + len(grid["axes"])))
        order.insert(1, order.pop(channel_axis))
    return {"n_channels": n_channels, "order": tuple(order), "grid": grid}


def _rule_state(content: Stored, calibration: Stored) -> State:
    """The state of the ``DiscriminantSSR``, which takes its part out of the calibration."""
    mixture = _model_state(content["model"])
    means = mixture["means"]
    shares = torch.bincount(mixture["groups"], mixture["weights"].double())
    classes = content["arrays"]["classes_"]
    priors = classes and log_priors_of(content["parameters"].get("priors"), np.array(classes["values"]))
    shifts = torch.zeros_like(shares) if priors is None else priors - shares.log()
    buffers = {
        "degrees_of_freedom": calibration.pop("degrees_of_freedom", torch.tensor(torch.inf)),
        "temperatures": calibration.pop("temperatures", torch.ones(N_TEMPERATURES)),
        "prior_shifts": shifts,
    }
    state = {name: value.to(means.dtype) for name, value in buffers.items()} | prefixed("mixture.", mixture)
    if content.get("slopes"):
        state |= prefixed("slopes.", _features_state(content["slopes"]))
    return prefixed("rule.", state)


# Versions 1 and 2


def _from_version_1(content: Stored) -> Stored:
    """It had no description, but the command kept the names of the coordinates."""
    names = content["fitted"]["metadata_"].get("axis_names", ())
    return content | {"description": {"axis_names": tuple(names)}}


def _from_version_2(content: Stored) -> Stored:
    """It held every model as a mixture, and no method among the choices."""
    model = _without_mixture(content["model"], content["description"].get("geographic"))
    method = "gp" if "kind" in model else "mixture"
    choices = {"method": method, "reason": "an earlier release chose it"} | content["fitted"]["choices_"]
    return content | {"model": model, "fitted": content["fitted"] | {"choices_": choices}}


def _without_mixture(spec: Stored, geographic: Any) -> Stored:
    """Version 2 held the model of a series as a mixture of one component, whose ``covariance`` held the rest."""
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
    model = migrate(outline, old, state)
    return model.outline() | {"state": model.state_dict()}


def _gaussian_process(outline: Stored, old: Stored, state: Stored) -> SurfaceModel:
    parts = [
        term | {"kind": "Separable", "space": _kernel(term["space"], "space"), "time": _kernel(term["time"], "time")}
        for term in old["terms"]
    ]
    model = SurfaceModel.blank(completed(outline | {"kind": "gp", "kernel": {"kind": "Sum", "parts": parts}}))
    renamed = {"read": model.read, "scales": model.scales}
    renamed |= {"log_noise": torch.tensor(math.log(max(state["noise_variance"] - MIN_NOISE, 1e-12)))}
    for name, value in state.items():
        for pattern, replacement in _STATE_NAMES:
            name = re.sub(pattern, replacement, name)
        renamed[name] = value
        if name.endswith(".loadings"):  # two kernels used this name
            renamed[name.replace("loadings", "maps")] = renamed[name.replace("loadings", "weights")] = value
    model.load_state_dict({name: renamed[name] for name in model.state_dict() if name != EXTRA_STATE})
    return model


def _kernel(old: Stored, axis: str) -> Stored:
    new: Stored = old | {"kind": _KERNELS.get(old["kind"], old["kind"])}
    if old["kind"] in ("Matern", "White"):
        new["axis"] = axis
    if "which" in new:
        new["layer"] = new.pop("which")
    if "space" in new:
        new["space"] = _kernel(new["space"], axis)
    return new


@torch.no_grad()
def _autoregression(outline: Stored, old: Stored, state: Stored) -> SurfaceModel:
    model = SurfaceModel.blank(completed(outline | {"kind": "autoregression", "n_states": old["n_states"]}))
    state = state | {"residual_root": state["leftover"], "scales": model.scales}
    model.load_state_dict({name: state[name] for name in model.state_dict() if name != EXTRA_STATE})
    if model.geometry.kind == "points":  # it knew nothing of new places, so it learns of them from its own draws
        root = torch.linalg.cholesky(model.covariance_matrix().double() + model.noise * torch.eye(model.geometry.size))
        normal = torch.randn(_DRAWS, len(root), generator=torch.Generator().manual_seed(0), dtype=torch.float64)
        values = torch.full_like(normal, torch.nan)
        values[:, model.nodes] = (model.means + normal @ root.T)[:, model.nodes]
        basis = model.basis
        model.network = Network.fitted(basis.plane.positions(), values, model.geometry.geographic, basis.n_channels)
    return model
