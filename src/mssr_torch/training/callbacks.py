"""Showing a fit as it runs. One instance follows every stage of a recipe."""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor
from tqdm.auto import tqdm

from mssr_torch.checkpoints.formats import METADATA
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


class Metadata(Callback):
    """Gives a Trainer's checkpoints the ``metadata_`` that the finished estimator will have."""

    def __init__(self, metadata: dict[str, Any]) -> None:
        self.metadata = metadata

    def on_save_checkpoint(self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint[METADATA] = self.metadata


class TensorBoardCurves(Callback):
    """Writes each epoch to a ``SummaryWriter``.

    The saved mixture is under ``em/``. The candidates for a series are under ``adam/NAME/`` or ``em/NAME/``, and
    its networks under ``network/NAME/``. Every other run is under ``search/PART/NAME/``.

    Args:
        writer: is called when there is something to write, so a refused fit leaves no folder.
    """

    MAX_CURVES = 12

    def __init__(self, writer: Callable[[], Any]) -> None:
        self.writer = writer
        self._steps = Counter[str]()

    @staticmethod
    def _section(module: SurfaceModule) -> str:
        name = module.stage.name
        if not module.stage.final and module.algorithm != "network":
            return f"search/{module.part}/{name}"
        return module.algorithm if name == "EM" else f"{module.algorithm}/{name}"

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, SurfaceModule)
        if module.stage.final and not self._steps[self._section(module)]:
            self._write_model(module, step=0)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, SurfaceModule)
        section = self._section(module)
        step = self._steps[section]
        self._steps[section] += 1
        # A pass measures the model that it began with, and then updates it.
        progress = module.progress
        self.writer().add_scalar(f"{section}/log_likelihood", progress.log_likelihoods[-1] / module.n_items, step)
        if module.stage.final:
            self.writer().add_scalar(f"{section}/objective", progress.objectives[-1] / module.n_items, step)
            self._write_model(module, step + 1)

    def _write_model(self, module: SurfaceModule, step: int) -> None:
        model = module.model
        section = self._section(module)
        writer = self.writer()
        units = float(model.scale) ** 2
        for name, value in (module.scores | {"noise_variance": model.noise * units}).items():
            writer.add_scalar(f"{section}/{name}", value, step)
        if model.kind != "mixture":
            return
        writer.add_scalar(f"{section}/n_components", model.n_components, step)
        for i in range(0, model.n_components, math.ceil(model.n_components / self.MAX_CURVES)):
            writer.add_scalar(f"{section}_weight/{i}", float(model.weights[i]), step)
            writer.add_scalar(f"{section}_effect_variance/{i}", model.effect_variance(i) * units, step)
        writer.add_image(f"{section}/components", component_sheet(model), step, dataformats="HW")


def component_sheet(model: Any, side: int = 32, most: int = 120, columns: int = 12) -> Tensor:
    """A grey picture of a mixture's means in their order, in the first channel.

    Curves are drawn as lines, and volumes by their middle slice.
    """
    plane = model.basis.plane
    low, high = plane.positions().cpu().aminmax(dim=0)
    across = torch.linspace(0, 1, side, dtype=torch.float64)
    shares = [across, across.flip(0), across.new_tensor([0.5])][: plane.dim]
    points = torch.cartesian_prod(*shares[::-1]).view(-1, plane.dim).flip(1)
    rows, inside = plane.locate((low + points * (high - low)).to(model.means.device))
    means = model.means[:: math.ceil(model.n_components / most), : plane.n_nodes]
    values = rows.apply(means).cpu()
    inside = inside.cpu()
    lowest, highest = values[:, inside].aminmax()
    values = ((values - lowest) / (highest - lowest).clamp(min=1e-12)).where(inside, 0)
    if plane.dim == 1:
        values = (1 - side / 1.5 * (values[:, None] - across.flip(0)[:, None]).abs()).clamp(min=0)
    tiles = values.view(-1, side, side).float()
    columns = min(columns, len(tiles))
    tiles = torch.nn.functional.pad(tiles, (1, 1, 1, 1, 0, -len(tiles) % columns), value=0.5)
    return tiles.unflatten(0, (-1, columns)).transpose(1, 2).flatten(2).flatten(0, 1)
