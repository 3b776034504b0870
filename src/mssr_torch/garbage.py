"""Imports make a million lasting objects, and searching those for garbage would take a fifth of their time."""

import atexit
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

# New objects between two searches.
YOUNG_OBJECTS = 200_000
# With this many new modules since the last search, the new objects are mostly theirs.
MANY_MODULES = 20


def _age_everything() -> None:
    """Move all objects to the oldest generation, which is seldom searched."""
    gc.freeze()
    gc.unfreeze()


@contextmanager
def sparing_imports() -> Iterator[None]:
    """Within the block, searches are rare, and pass over what imports have made. It is for a process of our own."""
    n_modules = len(sys.modules)

    def pass_over_imports(phase: str, details: dict[str, int]) -> None:
        nonlocal n_modules
        if len(sys.modules) >= n_modules + MANY_MODULES:
            _age_everything()
        n_modules = len(sys.modules)

    thresholds = gc.get_threshold()
    gc.set_threshold(YOUNG_OBJECTS, *thresholds[1:])
    gc.callbacks.append(pass_over_imports)
    atexit.register(gc.freeze)  # or Python would search them all once more as it exits
    try:
        yield
    finally:
        gc.callbacks.remove(pass_over_imports)
        _age_everything()  # or the usual threshold would start a search at once
        gc.set_threshold(*thresholds)
