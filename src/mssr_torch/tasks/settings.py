"""From the config to the estimators' parameters, and back for error messages."""

from dataclasses import fields
from typing import Any

from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from mssr_torch.data.masking import PATTERNS
from mssr_torch.data.writers.estimates import FORMATS
from mssr_torch.errors import SettingError, check_choice, check_number, check_share, checked_levels
from mssr_torch.limits import MAX_HORIZON, check_count
from mssr_torch.models.mixture.fit import recipe_for
from mssr_torch.training.parameters import FillSettings, Settings

_SETTINGS = [field.name for field in fields(Settings)]
_ESTIMATORS_OWN = ("image_shape", "columns", "channel_axis", "mask", "callbacks", "logger", "verbose", "random_state")
_IMPUTER_ONLY = [field.name for field in fields(FillSettings)]


def section(config: DictConfig, name: str) -> dict[str, Any]:
    """A part of the config as built-in values."""
    values: Any = OmegaConf.to_container(config[name], resolve=True)
    return values


def parameters(config: DictConfig, imputer: bool = False) -> dict[str, Any]:
    """The keyword arguments of an estimator."""
    given = section(config, "model") | section(config, "trainer")
    for name in ("priors", "smoothing", "enable_progress_bar"):
        del given[name]
    for name in given.keys() - {*_SETTINGS, *_ESTIMATORS_OWN}:
        key = config_key(config, name)
        part = key.split(".")[0]
        ours = ", ".join(f"{part}.{own}" for own in config[part] if own in _SETTINGS)
        raise SettingError(key, given[name], f"nothing: there is no such setting, but there are {ours}")
    basis = {"basis": config.basis.get("path") or config.basis.name, "degree": config.basis.degree}
    return {k: v for k, v in given.items() if imputer or k not in _IMPUTER_ONLY} | basis | {"random_state": config.seed}


def of_groups(config: DictConfig, classifier: bool) -> dict[str, Any]:
    """The further keyword arguments of a classifier, or of a mixture."""
    model = section(config, "model")
    return {name: model[name] for name in ("smoothing", "priors")[: 1 + classifier]}


def checked(config: DictConfig) -> Settings:
    """What a recipe would be given. Unlike an estimator, this needs no import of scikit-learn."""
    settings = Settings(**{k: v for k, v in parameters(config, imputer=True).items() if k in _SETTINGS})
    recipe_for(settings.covariance)
    return settings


def instantiated(config: DictConfig, key: str) -> list[Any]:
    """The Lightning objects under ``logger`` or ``callbacks``: one ``_target_``, or a list or mapping of them."""
    node = config[key] or []
    nodes = node if not isinstance(node, DictConfig) else [node] if "_target_" in node else node.values()
    return [instantiate(item, _convert_="all") for item in nodes if item is not None]


def config_key(config: DictConfig, name: str) -> str:
    """The config key behind an estimator's parameter."""
    if name == "basis" and config.basis.get("path"):
        return "basis.path"
    owners = [part for part in ("model", "trainer", "task", "basis") if name in config[part]]
    return f"{owners[0]}.{name}" if owners else {"random_state": "seed"}.get(name, name)


def check(config: DictConfig) -> None:
    """Refuse a wrong value before any data is read."""
    check_number("seed", config.seed, whole=True, least=0)
    for key in ("missing.train", "missing.test", "data.test_share", "task.holdout"):
        check_share(key, OmegaConf.select(config, key, default=0))
    check_choice("missing.pattern", config.missing.pattern, PATTERNS)
    for key in ("task.per_class", "data.download", "data.invert_mask", "data.absent_dates"):
        check_choice(key, OmegaConf.select(config, key, default=True), (True, False))
    check_choice("data.colour", config.data.get("colour"), (None, True, False))
    grid = section(config, "task").get("grid")
    if grid is not None and not (isinstance(grid, list) and all(isinstance(n, int) and n > 1 for n in grid)):
        raise SettingError("task.grid", grid, "the number of points along each coordinate, such as [40,30]")
    task = section(config, "task")
    if task.get("horizon") is not None or config.task.name == "forecast":
        check_number("task.horizon", task["horizon"], whole=True, least=1)
        check_count(task["horizon"], MAX_HORIZON, "steps of a forecast", "lower task.horizon")
    if config.model.smoothing is not None and config.task.name not in ("classify", "cluster", "predict"):
        raise SettingError("model.smoothing", config.model.smoothing, "nothing here: it serves to classify and cluster")
    if task.get("quantiles") is not None:
        config.task.quantiles = checked_levels("task.quantiles", task["quantiles"])
    check_choice("task.format", task.get("format", "auto"), FORMATS)
    if not isinstance(task.get("times"), list | None):
        raise SettingError("task.times", task["times"], "a list of dates or numbers, such as [2021-03-01,2021-03-02]")
    if (config.checkpoint is None) == (config.task.name == "predict"):
        raise SettingError(
            "checkpoint", config.checkpoint, "the path of a model.ckpt with task=predict, and null otherwise"
        )
    if (config.data.path is None) == (config.data.name == "file"):
        raise SettingError("data.path", config.data.path, "a file or folder with data=file, and null otherwise")
    checked(config).check_clusters(config.task.get("n_clusters"))
    if isinstance(config.model.priors, str):
        check_choice("priors", config.model.priors, ("uniform",))
