"""Saved progress, from which an interrupted fit resumes.

A recipe is deterministic, so resuming is running it again: each stage finds its saved state here, and
either is done at once or carries on from its last saved pass.
"""

import time
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path

import torch

from mssr_torch.errors import InputError
from mssr_torch.execution.processes import Processes
from mssr_torch.files import write_tensors
from mssr_torch.models import EMState, SurfaceModel
from mssr_torch.training.progress import Progress

SAVE_EVERY_SECONDS = 5.0


class Journal:
    """One file a stage, in a folder named by a fingerprint of the data and settings. Rank 0 alone uses it."""

    def __init__(self, folder: str | PathLike[str] | None, fingerprint: str, processes: Processes) -> None:
        self.folder = None if folder is None else Path(folder).expanduser() / fingerprint
        self.processes = processes
        self.stage = 0
        self._saved_at = time.monotonic()

    def _path(self) -> Path | None:
        return self.folder / f"stage-{self.stage:04d}.ckpt" if self.folder and self.processes.rank == 0 else None

    def open_stage(self, model: EMState | SurfaceModel) -> Progress:
        """Move to the next stage, and put ``model`` where that stage had got to."""
        self.stage += 1
        saved = self.processes.once(self._read)
        if saved is None:
            return Progress()
        model.load_state_dict(saved["model"])
        progress = Progress(**saved["progress"])
        progress.path = [vector.to(model.scale.device) for vector in progress.path]
        return progress

    def _read(self) -> dict | None:
        path = self._path()
        if path is None or not path.exists():
            return None
        try:
            return torch.load(path, map_location="cpu", weights_only=True)
        except Exception as error:
            raise InputError(f"the saved progress {path} is damaged; delete it to redo that stage") from error

    def save(self, model: EMState | SurfaceModel, progress: Progress) -> None:
        """Save a finished stage, or a running one if it is time."""
        path = self._path()
        if path and (progress.done or time.monotonic() - self._saved_at >= SAVE_EVERY_SECONDS):
            state = replace(progress, path=[]) if progress.done else progress
            write_tensors(path, {"model": model.state_dict(), "progress": vars(state)})
            self._saved_at = time.monotonic()


def discard(folder: Path, stages: bool = True) -> None:
    """Remove saved progress, and nothing else that the folder may hold."""
    for path in (*(folder.glob("*/*stage-[0-9]*.ckpt") if stages else ()), *folder.glob("*/*window-[0-9]*.ckpt")):
        path.unlink()
    for emptied in (*folder.glob("*/"), folder):
        with suppress(OSError):
            emptied.rmdir()
