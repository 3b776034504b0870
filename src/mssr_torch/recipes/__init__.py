"""How each kind of model is started and fitted in stages. What differs between the kinds lives here alone."""

from mssr_torch.errors import check_choice
from mssr_torch.recipes.base import Recipe
from mssr_torch.recipes.isotropic import IsotropicRecipe
from mssr_torch.recipes.series import SeriesRecipe
from mssr_torch.training.module import STARTERS, EMModule

__all__ = ["EMModule", "Recipe", "recipe_for", "register"]

_RECIPES: dict[str, type[Recipe]] = {}


def register(recipe: type[Recipe]) -> None:
    """Offer a kind of model to the estimators, the command and ``EMModule``."""
    _RECIPES[recipe.name] = recipe
    STARTERS.update(dict.fromkeys(recipe.kinds, recipe.start))


def recipe_for(covariance: str) -> type[Recipe]:
    check_choice("covariance", covariance, _RECIPES)
    return _RECIPES[covariance]


register(SeriesRecipe)
register(IsotropicRecipe)
