"""One run's output folder, and everything that goes into it."""

import json
import math
import re
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
from omegaconf import DictConfig, OmegaConf

from mssr_torch.data import angles
from mssr_torch.data.collection import precedent
from mssr_torch.errors import CompilerWarning, InputError, SolverWarning, UnusedInputWarning
from mssr_torch.execution.launch import is_first_launcher
from mssr_torch.files import write_text
from mssr_torch.report.page import Report
from mssr_torch.surfaces import Data
from mssr_torch.surfaces.angles import as_waves
from mssr_torch.surfaces.summary import Coverage, summary
from mssr_torch.tasks import datasets
from mssr_torch.tasks.folder import claimed
from mssr_torch.tasks.settings import instantiated, section
from mssr_torch.text import describe_value
from mssr_torch.training import journal

if TYPE_CHECKING:
    from mssr_torch.estimators import SurfaceEstimator

E = TypeVar("E", bound="SurfaceEstimator")

LISTED_CLASSES = 10
# What a run may write, up to the first dot.
_OUTPUTS = {"config", "metrics", "report", "figures", "filled", "std", "grid", "predictions", "clusters", "compressed"}
_OUTPUTS |= {"imputed", "spikes", "absent_dates", "forecast", "points", "times", "regions", "periods", "quantiles"}
_OUTPUTS |= {"map", "probability", "uncertainty", "areas", "classes"}
# A model remembers how its table or NetCDF file was read, but not how the text was saved.
_REMEMBERED: tuple[str, ...] = (
    "variable",
    "colour",
    "channel",
    "dim",
    "image_shape",
    "id",
    "coords",
    "value",
    "sentinel",
    "select",
    "dates",
    "orientation",
)
_REMEMBERED += ("quality", "quality_keep", "quality_drop", "quality_min", "quality_max", "angle", "limit", "units")
_REMEMBERED += ("origin", "season", "curves")


def _print(title: str, rows: Mapping[str, object], width: int) -> None:
    print(title, *(f"  {name:<{width}}{describe_value(value)}" for name, value in rows.items()), sep="\n", flush=True)


def _labels(data: Data) -> str:
    """Where they came from, and the largest classes."""
    sizes = pd.Series(np.asarray(data.labels)[data.labelled()]).value_counts()
    listed = [f"{name} ({size:,})" for name, size in sizes.iloc[:LISTED_CLASSES].items()]
    more = [f"and {len(sizes) - LISTED_CLASSES:,} more"] if len(sizes) > LISTED_CLASSES else []
    origin = f"from {data.label_name}: " if data.label_name else ""
    return origin + (", ".join(listed + more) or "none")


class Run:
    """What a task reads, fits and reports through.

    Attributes:
        writes: False on all machines of a distributed fit but the first.
    """

    def __init__(self, config: DictConfig, folder: Path) -> None:
        self.config = config
        self.folder = folder
        self.started = time.monotonic()
        self.writes = is_first_launcher(config.trainer.devices, config.trainer.num_nodes)
        self.metrics: dict[str, float] = {}
        self.report = Report(f"mssr {config.task.name}: {config.data.path or config.data.name}")
        self.estimators: list[SurfaceEstimator] = []
        self._drawings: list[Callable[[], None]] = []
        self._has_progress = (folder / "progress").is_dir()
        self._protect_inputs()
        config.output_dir = str(folder)  # a sweep's job has a subfolder
        self._claim = ExitStack()
        if self.writes:
            self._claim.enter_context(claimed(folder, config))
        self.loggers = instantiated(config, "logger") if self.writes else []

    def _protect_inputs(self) -> None:
        folder = self.folder.resolve()
        ours = _OUTPUTS | ({"model", "progress"} if self.config.checkpoint is None else set())
        for path in map(Path.resolve, datasets.input_paths(self.config)):
            inside = path != folder and path.is_relative_to(folder)
            if folder.is_relative_to(path) or (inside and path.relative_to(folder).parts[0].split(".")[0] in ours):
                raise InputError(f"output_dir={self.folder} would write over or into the input {path}: choose another")

    def note(self, *notes: str) -> None:
        """Tell the user now, and again in the report."""
        for note in notes:
            if self.writes and note not in self.report.notes:
                self.report.notes.append(note)
                print(f"Note: {note}")

    def draw(self, describe: Callable[..., None], *arguments: Any) -> None:
        """Call ``describe(report, *arguments)`` once the result is printed, so that nobody waits for figures."""
        self._drawings.append(partial(describe, self.report, *arguments))

    def load(self, remembered: dict[str, Any] | None = None, groups: bool = False, marker: Any = "auto") -> None:
        """Read ``main``, and ``test`` if the data comes with one. The label ``marker`` means no class."""
        with self.noting_warnings(only_reads=True):
            main, test = datasets.load(self.config, remembered, groups)
        main = datasets.with_unlabelled(self.config, main, marker)
        if test is not None:
            is_class = main.labels is not None and -1 in main.labels.tolist()
            test = datasets.with_unlabelled(self.config, test, None if is_class else -1)
        self.note(*main.notes, *(test.notes if test else ()))
        self.coverage = self._introduce("Data", main)
        if test is not None:
            self._introduce("Test data", test)
        if not main.has_angles and self.config.data.name == "file" and self.config.data.get("angle") is None:
            self.note(*angles.suggestions(main.about, self.coverage))
        self.main = main
        self.test = test

    def data_for_model(self) -> tuple[Data, Data | None]:
        """Both sets, for the tasks that write no readings back, and so need angles only as a model takes them."""
        return as_waves(self.main), self.test and as_waves(self.test)

    def _introduce(self, title: str, data: Data) -> Coverage:
        """Say what was understood."""
        coverage = Coverage.of(data.source, len(data.about.channels))
        config = self.config
        if not coverage.readings and config.task.name != "predict":
            name = data.about.variable or "the data"
            raise InputError(
                f"{config.data.path} has no readings: {name} is empty, or every value is flagged or outside its range"
            )
        self.report.data[title] = summary(data.source, data.about, coverage)
        if data.labels is not None:
            self.report.data[title]["labels"] = _labels(data)
        if data.group_name is not None and data.groups is not None:
            self.report.data[title]["groups"] = f"{pd.Series(data.groups).nunique():,}, by {data.group_name}"
        if self.writes:
            _print(title, self.report.data[title], 10)
        return coverage

    @cached_property
    def board(self) -> Any:
        from torch.utils.tensorboard import SummaryWriter

        return SummaryWriter(str(self.folder / "tensorboard"))

    @contextmanager
    def noting_warnings(self, only_reads: bool = False) -> Iterator[None]:
        """Turn what did not converge, went unused or could not be compiled into notes. Other warnings show as usual."""
        kinds: tuple[type[Warning], ...] = (CompilerWarning, SolverWarning, UnusedInputWarning)
        if not only_reads:  # scikit-learn is slow to import
            from sklearn.exceptions import ConvergenceWarning

            kinds += (ConvergenceWarning,)
        with warnings.catch_warnings():
            for kind in kinds:
                warnings.simplefilter("always", kind)
            warnings.showwarning = partial(self._note_warning, kinds, warnings.showwarning)
            yield

    def _note_warning(
        self, kinds: tuple[type, ...], show: Any, message: Warning | str, category: type, *place: Any
    ) -> None:
        if issubclass(category, kinds):
            self.note(re.sub(r"\b(max_iter|(?:method|time|features)(?==))", r"model.\1", str(message)))
        else:
            show(message, category, *place)

    def fit(self, estimator: E, train: Data, labels: Any = None, is_trial: bool = False, **more: Any) -> E:
        """Fit with a progress bar, TensorBoard and saved progress, and write ``model.ckpt``.

        A trial only serves to score what it has not seen, so it is neither watched nor saved. The
        estimator's ``fit`` gets any further arguments.
        """
        from mssr_torch.training.callbacks import (  # Lightning is slow to import
            Metadata,
            ProgressBar,
            TensorBoardCurves,
        )

        bar = ProgressBar()
        progress = self.folder / "progress"
        if self._has_progress:
            self.note("found saved progress, and will resume from it if the data and settings are unchanged")
        options = datasets.read_options(self.config) | precedent(train)
        metadata = {"data": {key: value for key, value in options.items() if key in _REMEMBERED and value is not None}}
        callbacks: list[Any] = [bar] if self.writes and self.config.trainer.enable_progress_bar else []
        if self.writes and not is_trial:
            callbacks += [TensorBoardCurves(lambda: self.board), Metadata(metadata)]
        if not is_trial:
            callbacks += instantiated(self.config, "callbacks")
        loggers = [] if is_trial else self.loggers
        estimator.set_params(checkpoint_dir=progress, unlabelled=None, callbacks=callbacks, logger=loggers)
        try:
            with self.noting_warnings():
                estimator.fit(train, labels, **more)
        finally:
            bar.close()
        estimator.set_params(checkpoint_dir=None, callbacks=None, logger=None, devices=1, num_nodes=1)
        estimator.metadata_ = metadata
        if is_trial:
            return estimator
        self.estimators.append(estimator)
        self.metrics |= {"log_likelihood": estimator.log_likelihood_, "n_iter": estimator.n_iter_}
        if hasattr(estimator, "n_components_"):
            self.metrics["n_components"] = estimator.n_components_
        if self.writes:
            estimator.save(self.folder / "model.ckpt")
        return estimator

    def _saved_config(self) -> str:
        """Resolved, except for loggers and callbacks, which must follow ``output_dir`` if it is run again."""
        resolved, raw = (OmegaConf.to_container(self.config, resolve=resolve) for resolve in (True, False))
        assert isinstance(resolved, dict) and isinstance(raw, dict)
        return OmegaConf.to_yaml(resolved | {key: raw[key] for key in ("logger", "callbacks") if key in raw})

    def finish(self) -> None:
        """Write the metrics and the config, print the result, and then draw the figures and write the report."""
        metrics = {name: value for name, value in self.metrics.items() if math.isfinite(value)}
        metrics["seconds"] = round(time.monotonic() - self.started, 1)
        config = self._saved_config()
        write_text(self.folder / "metrics.json", json.dumps(metrics, indent=2) + "\n")
        write_text(self.folder / "config.yaml", config)
        if len(self.report.choices.get("weights", ())) > 1:  # which say more than the name of the method
            del self.report.choices["method"]
        for title, rows in (("Chosen", self.report.choices), ("Result", metrics)):
            if rows:
                _print(f"\n{title}", rows, max(22, 2 + max(map(len, rows))))
        for estimator in self.estimators:  # figures are drawn on the host
            estimator.predictor_.cpu()
        for drawing in self._drawings:
            drawing()
        self.report.write(self.folder, self.board, metrics, config)
        settings = {
            f"{part}.{k}": v
            for part in ("task", "model", "trainer", "missing", "basis")
            for k, v in section(self.config, part).items()
        }
        settings |= {"data": self.config.data.name, "seed": self.config.seed}
        settings |= {f"chosen.{name}": value for name, value in self.report.choices.items() if name != "reason"}
        flat = {key: value if isinstance(value, int | float) else str(value) for key, value in settings.items()}
        self.board.add_hparams(flat, {f"result/{name}": value for name, value in metrics.items()}, run_name=".")
        for logger in self.loggers:
            logger.log_hyperparams(flat)
            logger.log_metrics({f"result/{name}": value for name, value in metrics.items()})
            logger.finalize("success")
        # Only now, so that a failure above costs no fit. A prediction leaves the progress of a fit alone.
        journal.discard(self.folder / "progress", stages=self.config.checkpoint is None)
        print(f"\nOutput in {self.folder} (open report.html)")

    def close(self) -> None:
        if "board" in vars(self):
            self.board.close()
        self._claim.close()
