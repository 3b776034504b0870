"""Linear algebra on one large matrix, shared among the pool's threads."""

import torch
from torch import Tensor

from mssr_torch.numerics import linalg, threads

# Columns at a time: enough for products at full speed, and few enough to spare most of a triangle.
PANEL = 384
# For the estimates of work.
MICROSECONDS_A_PRODUCT = 1e-4


def products(first: Tensor, second: Tensor) -> Tensor:
    """``first @ second.T``."""
    parts = first.chunk(threads.available(first, MICROSECONDS_A_PRODUCT * first.numel() * len(second)))
    return torch.cat(threads.each(lambda part: linalg.project(part, second), parts, first))


def add_gram(lower: Tensor, rows: Tensor, factor: float = 1.0) -> None:
    """Add ``factor * rows @ rows.T`` to the lower triangle of an (n, n) matrix. The upper one is scratch."""

    def add(panel: slice) -> None:
        lower[panel.start :, panel].add_(linalg.project(rows[panel.start :], rows[panel]), alpha=factor)

    threads.each(add, linalg.chunks(len(rows), 1, PANEL), rows, MICROSECONDS_A_PRODUCT * rows.numel() * len(rows))


def factored(lower: Tensor) -> Tensor:
    """Turn the lower triangle of a positive definite (n, n) matrix into its Cholesky factor, in place."""
    for panel in linalg.chunks(len(lower), 1, PANEL):
        rest = slice(panel.stop, None)
        lower[panel, panel] = linalg.cholesky(lower[panel, panel])
        below = substituted(lower[panel, panel], lower[rest, panel].T, upper=False).T.contiguous()
        lower[rest, panel] = below
        add_gram(lower[rest, rest], below, -1.0)
    return lower.tril_()


def substituted(triangle: Tensor, right: Tensor, upper: bool) -> Tensor:
    """``triangle⁻¹ @ right``."""

    def solve(columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(triangle, columns, upper=upper)

    parts = right.chunk(threads.available(right, MICROSECONDS_A_PRODUCT * triangle.numel() * right.shape[1]), 1)
    return torch.cat(threads.each(solve, parts, right), 1)
