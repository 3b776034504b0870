"""The data that a config names."""

import glob
import os
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig

from mssr_torch.data import builtin
from mssr_torch.data.collection import ReadOptions, precedent
from mssr_torch.data.masking import MaskedSource
from mssr_torch.data.readers import read_file
from mssr_torch.errors import InputError, SettingError, check_choice
from mssr_torch.inputs.groups import with_spells
from mssr_torch.inputs.labels import is_unlabelled, marker_in
from mssr_torch.selection.holdout import split
from mssr_torch.surfaces import Data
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
) -> tuple[Data, Data | None]:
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
    is_series = config.task.get("horizon") is not None
    given = {"has_subjects": config.task.name == "cluster"} | (remembered or {}) | read_options(config)
    options = ReadOptions(**given, is_grouping=groups, is_series=is_series)
    main = read_file(Path(str(data.path)).expanduser(), options, _path(data.labels))
    test = _path(data.test_path)
    if test is None:
        return main, None
    return main, read_file(test, replace(options, **precedent(main)), _path(data.test_labels))


def with_unlabelled(config: DictConfig, data: Data, marker: Any = "auto") -> Data:
    """With None in place of the label that marks surfaces without a class. ``data.unlabelled`` overrides ``marker``."""
    if data.labels is None:
        return data
    marker = marker if (given := config.data.get("unlabelled", "auto")) == "auto" else given
    marker = marker_in(data.labels, marker, "data.unlabelled" if config.task.name == "classify" else None)
    if not (is_unknown := is_unlabelled(data.labels, marker)).any():
        return data
    return replace(data, labels=np.where(is_unknown, np.array(None), data.labels))


def check_dates(data: Data) -> None:
    """For the tasks to which times matter."""
    if data.about.time_doubt is not None:
        raise InputError(data.about.time_doubt)


def train_and_test(config: DictConfig, main: Data, test: Data | None) -> tuple[Data, Data]:
    """The data's own split, or else one by the seed with whole groups and the same share of each class."""
    if main.labels is None:
        raise InputError(
            "classifying needs labels: class subfolders, a labels array, data.label=COLUMN or data.labels=FILE"
        )
    train, test = (
        (main, test) if test is not None else split(with_spells(main, main.labels), config.data.test_share, config.seed)
    )
    if not len(test):
        remedy = "raise data.test_share, or give data.test_path"
        if test.group_name is not None and config.data.test_share:
            remedy = f"each {test.group_name} must stay whole. Give data.test_path, or data.groups=none if none matters"
        raise InputError(f"no surface is left to test on: {remedy}")
    return train, test


def masked(config: DictConfig, data: Data, part: str, share: float | None = None) -> Data:
    """The data without the share of readings that ``missing.train`` or ``missing.test`` hides."""
    share = share or config.missing[part]
    stream = ("train", "test").index(part)
    if not share:
        return data
    return replace(data, source=MaskedSource(data.source, share, config.missing.pattern, config.seed, stream))


def input_paths(config: DictConfig) -> list[Path]:
    """Every file or folder that a run reads."""
    named = [
        config.data.get(key)
        for key in ("path", "test_path", "labels", "test_labels", "mask", "stations", "errors", "groups")
    ]
    named += [config.task.get(key) for key in ("points", "regions")]
    paths = map(_path, [*named, config.basis.get("path"), config.checkpoint])
    given = [path for path in paths if path is not None]
    return [
        found
        for path in given
        for found in ([path] if path.exists() else map(Path, glob.glob(str(path), recursive=True)))
    ]
