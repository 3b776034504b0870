"""The data that a config names."""

import glob
import os
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from mssr_torch.data import builtin
from mssr_torch.data.collection import Collection, ReadOptions
from mssr_torch.data.masking import MaskedSource
from mssr_torch.data.readers import read_file
from mssr_torch.errors import InputError, SettingError, check_choice
from mssr_torch.tasks.settings import section


def _path(value: Any) -> Path | None:
    return None if value is None else Path(str(value)).expanduser()


def read_options(config: DictConfig) -> dict[str, Any]:
    """The reader's options that the user set."""
    given = section(config, "data")
    given |= {key: os.path.expanduser(given[key]) for key in ("mask", "stations") if isinstance(given.get(key), str)}
    return {f.name: given[f.name] for f in fields(ReadOptions) if given.get(f.name, f.default) != f.default}


def load(
    config: DictConfig, remembered: dict[str, Any] | None = None, groups: bool = False
) -> tuple[Collection, Collection | None]:
    """The main set, and the test set if the data comes with one. ``remembered`` options fill in for unset ones."""
    data = config.data
    root = Path(str(config.data.root)).expanduser()
    check_choice("data.name", data.name, (*builtin.NAMES, "file"))
    if data.name != "file":
        return builtin.load(data.name, root, data.download)
    groups = groups or config.task.name in ("classify", "cluster")
    if data.get("scale") is not None and not groups and config.task.name != "inspect":
        raise SettingError("data.scale", data.scale, "nothing here: it serves to classify and to cluster")
    groups = groups or (config.task.name == "inspect" and data.get("samples") == "places")
    options = ReadOptions(**(remembered or {}) | read_options(config), groups=groups)
    main = read_file(Path(str(data.path)).expanduser(), options, _path(data.labels))
    test = _path(data.test_path)
    if test is None:
        return main, None
    return main, read_file(test, replace(options, **main.precedent()), _path(data.test_labels))


def check_dates(collection: Collection) -> None:
    """For the tasks to which times matter."""
    if collection.about.time_doubt is not None:
        raise InputError(collection.about.time_doubt)


def train_and_test(config: DictConfig, main: Collection, test: Collection | None) -> tuple[Collection, Collection]:
    """The data's own split, or else one by the seed with the same share of each class."""
    if main.labels is None:
        raise InputError(
            "classifying needs labels: class subfolders, a labels array, data.label=COLUMN or data.labels=FILE"
        )
    train, test = (main, test) if test is not None else main.split(config.data.test_share, config.seed)
    if not len(test):
        raise InputError("no surface is left to test on: raise data.test_share, or give data.test_path")
    return train, test


def masked(config: DictConfig, collection: Collection, part: str, share: float | None = None) -> Collection:
    """The collection without the share of readings that ``missing.train`` or ``missing.test`` hides."""
    share = share or config.missing[part]
    stream = ("train", "test").index(part)
    if not share:
        return collection
    return replace(
        collection, source=MaskedSource(collection.source, share, config.missing.pattern, config.seed, stream)
    )


def input_paths(config: DictConfig) -> list[Path]:
    """Every file or folder that a run reads."""
    named = [
        config.data.get(key) for key in ("path", "test_path", "labels", "test_labels", "mask", "stations", "errors")
    ]
    named += [config.task.get(key) for key in ("points", "regions")]
    paths = map(_path, [*named, config.basis.get("path"), config.checkpoint])
    given = [path for path in paths if path is not None]
    return [
        found
        for path in given
        for found in ([path] if path.exists() else map(Path, glob.glob(str(path), recursive=True)))
    ]
