"""Size limits, checked before anything large is allocated."""

import os
from pathlib import Path

from mssr_torch.errors import InputError

MAX_NODES = 4_200_000
MAX_ISOTROPIC_NODES = 4096
# Cells of a series that are solved together. They take a few hundred bytes each.
WINDOW_CELLS = 1_500_000
# Maps of this many nodes are solved in tiles, so that a window can hold this many times the cells, up to so many dates.
TILED_NODES = 8192
TILED_WINDOWS = 5
TILED_DATES = 160
MAX_POINTS_PER_SURFACE = 20_000_000
# Entries along any dimension of a NetCDF or Zarr file.
MAX_AXIS = 20_000_000
# A NetCDF or Zarr variable of more values than the first may declare the second number for each byte that is stored.
MANY_VALUES = 10**8
MAX_VALUES_A_BYTE = 5000
MAX_HORIZON = 10_000
# Rows of ``task.points``, each of which is kriged by itself.
MAX_LISTED_POINTS = 250_000
MAX_DECOMPRESSED_BYTES = 8 * 2**30
# A workbook takes about twenty times its unzipped size in memory.
MAX_WORKBOOK_BYTES = 2**28
# Files in a folder or pattern; and of those, the ones whose headers must all be read before anything else.
MAX_LISTED_FILES = 1_000_000
MAX_OPENED_FILES = 50_000


def window_dates(n_nodes: int) -> int:
    """How many dates of a series are held and solved together."""
    in_tiles = min(TILED_DATES, TILED_WINDOWS * WINDOW_CELLS // n_nodes) if n_nodes >= TILED_NODES else 0
    return max(in_tiles, WINDOW_CELLS // max(1, n_nodes))


def physical_memory() -> int:
    """Bytes of memory that this process may use: the machine's, or its container's if lower."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf
        total = 64 * 2**30
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def check_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse an allocation that the machine cannot hold."""
    available = physical_memory()
    if n_bytes > 0.8 * available:
        raise InputError(
            f"{what} would need about {n_bytes / 2**30:,.1f} GB and this machine has "
            f"{available / 2**30:.1f} GB: {remedy}"
        )


def check_count(count: int, limit: int, what: str, remedy: str) -> None:
    """Refuse a count above a stated limit."""
    if count > limit:
        raise InputError(f"{count:,} {what} is above the limit of {limit:,}: {remedy}")
