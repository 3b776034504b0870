"""From data to a fitted model: the plan says which families a job gets, and each family fits itself."""

from dataclasses import replace

from mssr_torch.estimators.plan import plan
from mssr_torch.estimators.profile import Profile, describe
from mssr_torch.models import SurfaceModel
from mssr_torch.models.features.fit import FeatureRecipe
from mssr_torch.models.features.fit.clusters import GroupingRecipe
from mssr_torch.models.mixture.fit import recipe_for
from mssr_torch.models.mixture.fit.learned import LearnedRecipe
from mssr_torch.models.series.fit.recipe import SeriesRecipe
from mssr_torch.selection import stations
from mssr_torch.selection.adjustments import adjustments
from mssr_torch.selection.closed import find_closed
from mssr_torch.selection.sample import Sample
from mssr_torch.selection.screening import is_plausible, plausible_range
from mssr_torch.surfaces import Data, Surfaces
from mssr_torch.training.engine import Engine, Fit
from mssr_torch.training.goal import Goal
from mssr_torch.training.parameters import Settings
from mssr_torch.training.plan import Plan
from mssr_torch.training.result import Result


def make_plan(data: Data, goal: Goal, settings: Settings) -> tuple[Profile, Plan]:
    """Look at the data, and decide what to try."""
    times = None if settings.time is False else data.about.times
    profile = describe(data, goal, settings, Sample.of(data.source, times) if goal.task == "impute" else None)
    return profile, plan(profile, goal.task, settings)


def solve(engine: Engine, settings: Settings, data: Data, goal: Goal, profile: Profile, chosen: Plan) -> Result:
    """Carry out a plan. Unless the user has specified the mixture, slips of the pen in curves take no part."""
    surfaces = data.source
    is_screened = isinstance(surfaces, Surfaces) and data.has_curves and data.about.times is None
    if not is_screened or settings.asking_for_a_mixture():
        return _solve(engine, settings, data, goal, profile, chosen)
    assert isinstance(surfaces, Surfaces)
    if (ends := plausible_range(surfaces, len(data.about.channels))) is None:
        return _solve(engine, settings, data, goal, profile, chosen)
    kept = is_plausible(surfaces, ends)
    result = _solve(engine, settings, replace(data, source=surfaces.where(kept)), goal, profile, chosen)
    result.calibration["plausible"] = ends
    for value, row in zip(surfaces.values[~kept].tolist(), surfaces.index[~kept].tolist(), strict=True):
        result.notes.append(
            f"the reading {value:g} of {data.id_name} {data.names[row]} is far from all others, and is not learned from"
        )
    return result


def _solve(engine: Engine, settings: Settings, data: Data, goal: Goal, profile: Profile, chosen: Plan) -> Result:
    if chosen.method == "gp":
        result = SeriesRecipe(engine, settings, data, goal, chosen).solve()
        if result is not None:
            return _placed(result.explained("gp", chosen.reason), data, goal, profile, engine)
        reason = "a mixture of independent surfaces fills held-out readings better than a Gaussian process"
        notes = [f"the times are not used: {reason}; method=gp uses them"] if chosen.uses_times else []
        result = replace(LearnedRecipe(engine, settings, data, goal).solve(), notes=notes).explained("mixture", reason)
    else:
        mixture = recipe_for(settings.covariance)
        with_features = "features" in chosen.candidates
        if goal.study is not None:
            result = LearnedRecipe(engine, settings, data, goal).solve()
        elif goal.task == "cluster" and (with_features or goal.n_clusters == "auto"):
            result = GroupingRecipe(engine, settings, data, goal, mixture, with_features).solve()
        else:
            result = (FeatureRecipe if with_features else mixture)(engine, settings, data, goal).solve()
        reason = "the clusters are latent classes of curves" if "classes" in result.calibration else chosen.reason
        result = result.explained("mixture", reason)
    return _placed(result, data, goal, profile, engine)


def _placed(result: Result, data: Data, goal: Goal, profile: Profile, engine: Engine) -> Result:
    """The result on the fit's device, calibrated, and ready for new places if it is of stations."""
    if goal.task == "impute" and profile.layout == "stations" and profile.dim > 1 and profile.n_places > 1:
        stations.learn_new_places(result.model, data, result.calibration)
    closed = find_closed(data) if result.model.relates_dates and data.about.effects is None else None
    if closed is not None:
        result.calibration["closed"] = closed
    result.calibration["adjustments"] = {
        question: adjustments(held, result.model, data.about, closed)
        for question, held in result.calibration.pop("held_out", {}).items()
    }
    result.model.to(engine.device)
    return result


def update(engine: Engine, settings: Settings, data: Data, goal: Goal, model: SurfaceModel, n_seen: int) -> Fit:
    """Move a model that has learned from ``n_seen`` surfaces toward further ones."""
    recipe = recipe_for(settings.covariance) if model.kind == "mixture" else SeriesRecipe
    return recipe(engine, settings, data, goal).update(model, n_seen)
