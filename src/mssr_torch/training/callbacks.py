"""Showing a fit as it runs. One instance follows every stage of a recipe."""

from collections import Counter
from collections.abc import Callable
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from tqdm.auto import tqdm

from mssr_torch.training.base import SurfaceModule


class ProgressBar(Callback):
    """A single line for the whole fit: its stage, about how long is left, and the last log-likelihood."""

    def __init__(self) -> None:
        self._bar: Any = None

    def show(self, stage: str, done: float) -> None:
        if self._bar is None:
            # disable=None keeps redrawn lines out of log files.
            line = "{percentage:3.0f}% |{bar:12}| {elapsed}, about {remaining} left  {desc}{postfix}"
            self._bar = tqdm(total=1.0, bar_format=line, leave=False, disable=None, smoothing=0, miniters=0)
        self._bar.set_description_str(stage, refresh=False)
        self._bar.update(min(done, 0.999) - self._bar.n)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, SurfaceModule)
        if self._bar is not None:
            score = module.progress.log_likelihoods[-1] / module.n_items
            self._bar.set_postfix_str(f"log-likelihood {score:.3f}", refresh=False)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


class TensorBoardCurves(Callback):
    """Writes each pass to a ``SummaryWriter``: under ``em/`` or ``adam/`` for the last stage, ``search/`` before it."""

    MAX_CURVES = 12

    def __init__(self, writer: Callable[[], Any]) -> None:
        """``writer`` is called when there is something to write, so a refused fit leaves no folder."""
        self.writer = writer
        self._steps = Counter[str]()

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, SurfaceModule)
        model = module.model
        progress = module.progress
        section = module.algorithm if module.stage.final else "search"
        values = {"log_likelihood": progress.log_likelihoods[-1] / module.n_items}
        values["objective"] = progress.objectives[-1] / module.n_items
        if module.stage.final:
            units = float(model.scale) ** 2
            values["noise_variance"] = float(model.weights @ model.noise_variance) * units
            for i in range(0, model.n_components, -(-model.n_components // self.MAX_CURVES)):
                values[f"weight/{i}"] = float(model.weights[i])
                values[f"effect_variance/{i}"] = model.effect_variance(i) * units
        for name, value in values.items():
            self.writer().add_scalar(
                f"{section}_{name}" if "/" in name else f"{section}/{name}", value, self._steps[section]
            )
        self._steps[section] += 1
