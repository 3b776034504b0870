"""Keeping the results of two runs out of one folder."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from omegaconf import DictConfig, OmegaConf

from mssr_torch.errors import InputError

# The parts of a config that decide the results. The others say where and how the work is done.
_DECISIVE = ("task", "data", "model", "basis", "missing", "seed", "checkpoint")


@contextmanager
def claimed(folder: Path, config: DictConfig) -> Iterator[None]:
    """Hold the folder for one run. It must be free, and hold no results but those of the same settings."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".running", blocking=False)  # the system frees it even if the process is killed
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"another run is writing to {folder}: choose another output_dir") from None
    try:
        _check_same_run(folder, config)
        yield
    finally:
        with suppress(OSError):
            Path(lock.lock_file).unlink()
        lock.release()


def _check_same_run(folder: Path, config: DictConfig) -> None:
    if not (folder / "metrics.json").exists() or not (folder / "config.yaml").exists():
        return
    before, now = _settings(OmegaConf.load(folder / "config.yaml")), _settings(config)
    changed = [key for key in now if before.get(key, now[key]) != now[key]]
    if changed:
        raise InputError(
            f"{folder} holds the results of another run, with {changed[0]}={before[changed[0]]}: choose another "
            "output_dir, or delete that folder"
        )


def _settings(config: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for part in _DECISIVE:
        value = config.get(part)
        values: Any = OmegaConf.to_container(value, resolve=True) if isinstance(value, DictConfig) else None
        found |= {part: value} if values is None else {f"{part}.{key}": own for key, own in values.items()}
    return found
