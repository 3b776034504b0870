"""Atomic file writing: a reader sees the old file or the whole new one."""

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch


@contextmanager
def atomic(path: str | Path, sidecar: str = "") -> Iterator[Path]:
    """Yield a temporary path beside ``path``, and move it into place if the block succeeds.

    A library may write a second file, with ``sidecar`` added to the name. That one moves too.
    """
    path = Path(path).expanduser()
    # The name keeps its ending, from which libraries choose the format.
    temporary = path.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}")
    beside = Path(f"{temporary}{sidecar}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if sidecar and beside.exists():
            os.replace(beside, f"{path}{sidecar}")
        elif sidecar:
            Path(f"{path}{sidecar}").unlink(missing_ok=True)  # an earlier result's would be read with this one
        os.replace(temporary, path)
    except OSError as error:
        reason = f"could not write {path} ({error.strerror or error}); any earlier version is intact"
        raise OSError(error.errno, reason) from error
    finally:
        for leftover in filter(Path.exists, (temporary, beside)):
            leftover.unlink()


@contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """``atomic`` for a store that is a folder. An earlier one is set aside only once the new one is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=f".{path.name}.", dir=path.parent) as scratch:
        new = Path(scratch, "new")
        yield new
        if path.exists():
            path.rename(Path(scratch, "old"))
        new.rename(path)


def write_text(path: str | Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_tensors(path: str | Path, content: object) -> None:
    """``torch.save`` atomically."""
    with atomic(path) as temporary, temporary.open("wb") as file:
        try:
            torch.save(content, file)
        except RuntimeError as error:
            # torch's zip writer hides a full disk behind an assertion of its own.
            cause = error.__context__
            raise (cause if isinstance(cause, OSError) else OSError(str(error))) from error
