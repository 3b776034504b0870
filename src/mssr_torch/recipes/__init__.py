"""How each kind of model is started and fitted in stages. What differs between the kinds lives here alone."""

from torch import Tensor

from mssr_torch.errors import check_choice
from mssr_torch.models import MixtureSSR
from mssr_torch.recipes.base import Recipe
from mssr_torch.recipes.isotropic import IsotropicRecipe
from mssr_torch.recipes.learned import LearnedRecipe
from mssr_torch.surfaces import Source
from mssr_torch.training.engine import Engine, Fit
from mssr_torch.training.module import STARTERS, EMModule
from mssr_torch.training.run import Stage

__all__ = ["EMModule", "Recipe", "recipe_for", "register", "update"]

_RECIPES: dict[str, type[Recipe]] = {}


def register(recipe: type[Recipe]) -> None:
    """Offer a kind of model to the estimators, the command and ``EMModule``."""
    _RECIPES[recipe.name] = recipe
    STARTERS.update(dict.fromkeys(recipe.kinds, recipe.start))


def recipe_for(covariance: str) -> type[Recipe]:
    check_choice("covariance", covariance, _RECIPES)
    return _RECIPES[covariance]


def update(engine: Engine, model: MixtureSSR, source: Source, labels: Tensor, n_seen: int) -> Fit:
    """One pass of stepwise EM over new surfaces, for a model that has learned from ``n_seen``."""
    model = model.clone().to(engine.device)
    stage = Stage("update", 1, final=True, stepwise=True, surfaces_before=n_seen)
    fit = engine.run(model, engine.batches(source, labels, model), stage)
    return Fit(fit.model.cpu(), fit.progress)


register(LearnedRecipe)
register(IsotropicRecipe)
