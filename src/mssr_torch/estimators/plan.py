"""Which models a job gets, and why."""

import math
from dataclasses import replace

from mssr_torch.errors import SettingError
from mssr_torch.estimators.profile import Profile
from mssr_torch.limits import MAX_NODES
from mssr_torch.models.mixture.fit.learned import LearnedRecipe
from mssr_torch.selection.rules import RULES
from mssr_torch.training.goal import Task
from mssr_torch.training.parameters import Settings
from mssr_torch.training.plan import Plan

# The settings that each model does not read; for a Gaussian process, beside those that ask for a mixture.
_UNREAD = {
    "gp": ("max_components", "criterion", "init", "n_init", "shared_noise", "stepwise", "accelerate", "tol"),
    "learned": ("criterion", "shared_noise"),
    "isotropic": ("kernel_range", "noise", "shrinkage", "effort"),
}
_NAMES = {"gp": "the Gaussian process", "learned": "the learned covariance", "isotropic": "the isotropic covariance"}


def plan(data: Profile, task: Task, settings: Settings) -> Plan:
    """The candidate models for a job. It reads nothing but its arguments.

    Raises:
        SettingError: if a setting demands a model that the data or the task rules out.

    Examples:
        >>> one_map = Profile(n_surfaces=1, n_sampled=1, n_sites=900, n_sites_read=700, shape=(30, 30))
        >>> plan(one_map, "impute", Settings()).reason
        'a mixture needs 4 surfaces, and there are 1'
    """
    chosen = _for_filling(data, settings) if task == "impute" else _for_grouping(data, task, settings)
    return replace(chosen, notes=(*chosen.notes, *_unused_settings(chosen.method, task, settings)))


def fills_by_class(n_sites: int, n_channels: int, settings: Settings) -> bool:
    """Whether the command gives each class its own model.

    Large channels go to a Gaussian process unless a mixture is asked for. It fills photographs better without their
    labels than a mixture does with them, and several times faster.
    """
    is_asked_for = settings.method == "mixture" or bool(settings.asking_for_a_mixture())
    return is_asked_for or not n_channels or n_sites <= RULES.max_mixed_sites


def _mixture(reason: str, *notes: str) -> Plan:
    return Plan("mixture", reason, {"mixture": reason}, notes=notes)


def _unused_settings(method: str, task: Task, settings: Settings) -> list[str]:
    model = "gp" if method == "gp" else settings.covariance
    names = settings.given(*_UNREAD.get(model, ()))
    if method == "gp":
        names = [name for name in settings.asking_for_a_mixture() + names if name != "tol" or settings.tol != 0]
    notes = [f"{name} is not used: {_NAMES[model]} has no such setting" for name in names]
    if task == "impute" and settings.features is True:
        notes.append("features is not used: features serve only to classify and to cluster")
    return notes


# Filling


def _for_filling(data: Profile, settings: Settings) -> Plan:
    if settings.time is True and not data.has_times:
        raise SettingError("time", True, "only auto or false without times: give the data dates, or pass times=")
    is_forced = settings.method == "gp"
    if not is_forced and (request := _mixture_request(data, settings)):
        if settings.time is True:
            raise SettingError("time", True, f"only auto or false with {request}")
        return _filling_mixture(data, settings, f"{request} asks for a mixture")

    uses_times, why = _times_verdict(data, settings)
    unsuited = _against_a_mixture(data)
    is_wanted = is_forced or data.has_errors  # only a Gaussian process heeds known errors
    if not is_wanted and not uses_times and _are_curves_with_channels(data, settings):
        return _along_curves(data, settings, why)
    if not is_wanted and not uses_times and not unsuited:
        return _filling_mixture(data, settings, why)
    if obstacle := _against_a_process(data, is_forced):
        if is_forced or settings.time is True:
            key, value, accepts = ("method", "gp", "auto or mixture") if is_forced else ("time", True, "auto or false")
            raise SettingError(key, value, f"only {accepts} for these points: {obstacle}")
        return _filling_mixture(data, settings, obstacle)
    if not is_wanted and not uses_times and data.n_sites_read < RULES.min_points:
        too_few = f"a kernel needs {RULES.min_points} points to learn from, and there are {data.n_sites_read}"
        return _filling_mixture(data, settings, too_few)

    notes = []
    if data.has_times and not uses_times and settings.time is not False:
        notes.append(f"the times are not used: {why}; time=True uses them anyway")
    if data.class_sizes:
        notes.append("the labels are not used: a Gaussian process is one model for all classes")
    reason = (
        "method=gp asks for it" if is_forced else why if uses_times else unsuited or "the readings have known errors"
    )
    candidates = _process_candidates(data, settings, uses_times)
    return Plan("gp", reason, candidates, uses_times, tuple(notes), data.is_unordered)


def _are_curves_with_channels(data: Profile, settings: Settings) -> bool:
    """Whether they share enough even steps for an autoregression, and nothing asks for what it lacks."""
    if data.dim > 1 or data.layout != "grid" or data.has_own_visits or data.is_unordered or data.n_covariates:
        return False
    has_room = 1 < data.n_channels <= RULES.max_states and data.shape[0] >= RULES.few_dates
    has_steps = data.n_sampled * data.shape[0] >= RULES.dates_a_state * data.n_channels
    return has_room and has_steps and not settings.given("noise", *_UNREAD["gp"])


def _along_curves(data: Profile, settings: Settings, why: str) -> Plan:
    reason = "the channels of a curve predict their next step"
    candidates = {"autoregression": reason}
    is_quick = data.n_channels <= RULES.max_rival_channels and data.n_sites <= RULES.max_mixed_sites
    if is_quick and data.n_surfaces >= RULES.few_surfaces:
        candidates["mixture"] = "the curves are small enough for a dense covariance"
    is_unused = data.has_times and settings.time is not False
    notes = (f"the times are not used: {why}; time=True uses them anyway",) if is_unused else ()
    return Plan("gp", reason, candidates, notes=notes)


def _mixture_request(data: Profile, settings: Settings) -> str:
    """What the user gave that only a mixture can honour, if anything."""
    if settings.method == "mixture":
        return "method=mixture"
    if names := settings.asking_for_a_mixture():
        return names[0]
    has_a_series = data.has_times and settings.time is not False and (data.time_matters or settings.time is True)
    return "a model for each class" if data.class_sizes and not has_a_series else ""


def _filling_mixture(data: Profile, settings: Settings, reason: str) -> Plan:
    notes = []
    can_be_forced = settings.method == "auto" and not _against_a_process(data, is_forced=True)
    if data.has_times and settings.time is not False:
        remedy = "method=gp" if data.time_matters else "method=gp with time=True"
        notes.append(f"the times are not used: {reason}" + (f"; {remedy} uses them" if can_be_forced else ""))
    if data.has_errors:
        notes.append(f"the errors are not used: {reason}" + ("; method=gp uses them" if can_be_forced else ""))
    if data.n_covariates:
        notes.append(f"the covariates are not used: {reason}" + ("; method=gp uses them" if can_be_forced else ""))
    return _mixture(reason, *notes)


def _times_verdict(data: Profile, settings: Settings) -> tuple[bool, str]:
    """Whether dates are to inform each other, and why."""
    if not data.has_times:
        return False, "the surfaces are independent"
    if settings.time is True:
        return True, "time=True relates the dates"
    if settings.time is False:
        return False, "time=False makes the dates independent"
    if data.n_places == 1:
        return True, "a single place has only its other dates to go by"
    if _has_pixels_for_dates(data):
        return True, "the maps have times, and enough pixels to learn how their dates go together"
    if data.n_sampled < RULES.few_dates:
        if data.n_sites_read < RULES.min_points and settings.method != "gp":
            return False, f"{data.n_sampled} dates of {data.n_sites_read} points are too few to learn a series from"
        return True, "the surfaces have times"
    if data.time_matters:
        return True, "earlier dates predict later ones"
    return False, "neighbouring dates predict each other no better than others do"


def _against_a_mixture(data: Profile) -> str:
    """Why independent surfaces are too few, or too large for a node at every pixel, if they are."""
    if data.n_surfaces < RULES.few_surfaces:
        return f"a mixture needs {RULES.few_surfaces} surfaces, and there are {data.n_surfaces}"
    if data.has_own_visits:  # they get only a few nodes
        return ""
    if data.n_channels:
        too_many = f"{data.n_sites:,} values over all channels are more than a mixture's {RULES.max_mixed_sites:,}"
        return too_many if data.n_sites > RULES.max_mixed_sites else ""
    sides = [side for side in data.shape if side > 1]
    if data.is_array and sides and not LearnedRecipe.node_rule.affordable(sides, 1):
        return f"a mixture cannot afford a node at each of {'×'.join(map(str, data.shape[::-1]))} pixels"
    return ""


def _against_a_process(data: Profile, is_forced: bool) -> str:
    """Why there can be no node at every place, if there cannot."""
    if data.layout == "grid":
        if min(data.shape) < 2:
            return "the grid is one point wide"
        return f"a Gaussian process takes up to {MAX_NODES:,} pixels" if math.prod(data.shape) > MAX_NODES else ""
    if data.dim < 2 and data.n_places > 1:
        return "the curves share no common points"
    if data.layout == "scattered" and data.n_places * data.n_sampled > RULES.max_scattered_cells and not is_forced:
        return f"the surfaces hardly share any of their {data.n_places:,} points, and a Gaussian process would be slow"
    return ""


def _has_pixels_for_dates(data: Profile) -> bool:
    pixels = data.n_sites_read // max(1, data.n_channels)
    has_dates = RULES.few_dates <= data.n_sampled <= RULES.max_empirical_dates
    is_map = data.layout == "grid" and not data.is_unordered
    return is_map and has_dates and pixels >= max(RULES.min_pixels, RULES.pixels_a_date * data.n_sampled)


def _suits_an_autoregression(data: Profile) -> bool:
    enough_dates = max(RULES.min_autoregression_dates, RULES.dates_a_state * data.n_sites_read)
    n_nodes = (math.prod(data.shape) if data.layout == "grid" else data.n_places) * max(1, data.n_channels)
    is_small = data.n_sites_read <= RULES.max_states and n_nodes <= 8 * RULES.max_states
    return data.has_even_steps and is_small and data.n_dates_read >= enough_dates


def _suits_profiles(data: Profile) -> bool:
    n_nodes = (math.prod(data.shape) if data.layout == "grid" else data.n_places) * max(1, data.n_channels)
    is_small = 1 < data.n_sites_read <= RULES.max_profiled_sites and n_nodes <= 2 * RULES.max_profiled_sites
    return data.has_calendar and data.has_even_steps and is_small and data.n_sampled == data.n_surfaces


def _process_candidates(data: Profile, settings: Settings, uses_times: bool) -> dict[str, str]:
    found = {"kernels": "Matérn kernels suit any data"}
    is_small_grid = data.layout == "grid" and math.prod(data.shape) * data.n_channels <= RULES.max_derivative_sites
    if uses_times and data.n_channels > 1 and is_small_grid:
        found["derivative"] = "one channel may follow another's gradient"
    if uses_times and not data.has_errors and _suits_profiles(data):
        found["profiles"] = "the record may have a strong cycle of even steps"
    if uses_times and not data.has_errors and _suits_an_autoregression(data):
        found["autoregression"] = "few stations report at many even steps"
    if uses_times and data.n_channels <= 1 and _has_pixels_for_dates(data):  # channels: twice the time, for 2%
        found["dates"] = "there are enough pixels to learn a covariance between the dates"
    if data.n_dates_read >= RULES.few_dates and data.n_sites_read >= RULES.min_pattern_sites:
        found["patterns"] = "there are enough dates to learn recurring maps"
    has_stations = data.layout != "grid" or data.is_unordered
    if has_stations and data.n_dates_read >= RULES.few_dates and 1 < data.n_sites <= RULES.max_regressed_sites:
        found["neighbours"] = "there are few enough stations to correlate each pair"
    is_long = uses_times and data.has_even_steps and has_stations and not data.has_errors
    if is_long and data.n_sites <= RULES.max_regressed_sites:
        found["decomposition"] = "a station's seasonal pattern may change over time"
        found["lags"] = "the stations' own past may teach a network to forecast"
    n_columns = data.n_channels or data.n_sites_read * data.is_unordered
    if is_long and 1 < n_columns <= RULES.max_columns and data.n_dates_read >= RULES.min_network_dates:
        found["columns"] = "a few quantities are read side by side, and may drive each other"
    is_small = data.n_sampled >= RULES.few_dates and data.n_sampled * data.n_sites_read <= RULES.max_rival_cells
    if (
        is_small
        and data.n_sites > 1
        and settings.method == "auto"
        and settings.time is not True
        and not (data.has_errors or data.is_unordered)
    ):
        found["mixture"] = "the data is small enough to try independent surfaces too"
    return found


# Classifying and clustering


def _for_grouping(data: Profile, task: Task, settings: Settings) -> Plan:
    if settings.method == "gp":
        raise SettingError("method", "gp", f"only auto or mixture here: a Gaussian process does not {task}")
    notes = (
        [f"the times are not used: to {task}, surfaces are taken as independent"]
        if data.has_times and not data.is_chain
        else []
    )
    if data.n_covariates:
        notes.append(f"the covariates are not used: they serve to fill, and not to {task}")
    reason = "each class gets a mixture" if task == "classify" else "clusters are made of a mixture's components"
    chosen = _mixture(reason, *notes)
    if settings.features is False or settings.covariance != LearnedRecipe.name:
        return chosen
    if lacking := _lacking_for_features(data, task, settings):
        if settings.features is True:
            raise SettingError("features", True, f"only auto or false without {lacking}")
        return chosen
    features = _features_of(data)
    candidates = chosen.candidates | {"features": features}
    return replace(chosen, reason=f"{reason}; features are tried too, as {features}", candidates=candidates)


def _features_of(data: Profile) -> str:
    if data.n_mapped:
        return "places have the values and summaries of their curves, in which the time of year matters"
    if data.dim == 1:
        return "curves have random convolutions and summaries"
    is_image = RULES.is_image(data.image_nodes, data.n_channels)
    return "images have gradients" if is_image else "any surface has intensities"


def _lacking_for_features(data: Profile, task: Task, settings: Settings) -> str:
    if task == "classify":
        return "" if len(data.class_sizes) > 1 else "two classes"
    if data.is_chain:
        return "independent dates"
    if data.dim > 1 and not RULES.is_image(data.image_nodes, data.n_channels):
        return f"curves, or images on a grid or B-splines with {RULES.min_side} nodes along each axis"
    if data.n_clusters in (None, 1) or settings.given("n_components", "init"):
        return "n_clusters above 1, and n_components and init at auto"
    return ""
