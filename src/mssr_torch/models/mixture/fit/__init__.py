"""Fitting a mixture. Each kind of covariance has a recipe, which starts it and trains it in stages."""

from importlib import import_module
from typing import Any

from mssr_torch.errors import check_choice
from mssr_torch.models.mixture.fit.isotropic import IsotropicRecipe
from mssr_torch.models.mixture.fit.learned import LearnedRecipe
from mssr_torch.models.mixture.fit.recipe import MixtureRecipe
from mssr_torch.training.run import STARTERS

__all__ = ["MixtureRecipe", "recipe_for", "register"]

_RECIPES: dict[str, type[MixtureRecipe]] = {}


def __getattr__(name: str) -> Any:
    """``EMModule`` is handed out from here, so that its starters are registered, but not before Lightning is needed."""
    if name == "EMModule":
        return import_module("mssr_torch.training.em_module").EMModule
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def register(recipe: type[MixtureRecipe]) -> None:
    """Offer a kind of mixture to the estimators, the command and ``EMModule``."""
    _RECIPES[recipe.name] = recipe
    STARTERS.update(dict.fromkeys(recipe.kinds, recipe.start))


def recipe_for(covariance: str) -> type[MixtureRecipe]:
    check_choice("covariance", covariance, _RECIPES)
    return _RECIPES[covariance]


register(LearnedRecipe)
register(IsotropicRecipe)
