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


@contextmanager
def sparing_imports() -> Iterator[None]:
    """Within the block, searches are rare, and pass over what imports have made. It is for a process of our own."""
    n_modules = len(sys.modules)

    def pass_over_imports(phase: str, details: dict[str, int]) -> None:
        nonlocal n_modules
        if len(sys.modules) >= n_modules + MANY_MODULES:
            gc.freeze()
            gc.unfreeze()  # which leaves them all in the oldest generation
        n_modules = len(sys.modules)

    thresholds = gc.get_threshold()
    gc.set_threshold(YOUNG_OBJECTS, *thresholds[1:])
    gc.callbacks.append(pass_over_imports)
    atexit.register(gc.freeze)  # or Python would search them all once more as it exits
    try:
        yield
    finally:
        gc.callbacks.remove(pass_over_imports)
        gc.set_threshold(*thresholds)
