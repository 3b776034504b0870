"""Batched linear algebra, arranged for many small matrices."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import conv2d

# Numbers in one working array: small enough to stay in the processor's cache.
CHUNK = 2**20


def chunks(count: int, numbers_each: int, budget: int = CHUNK) -> Iterator[slice]:
    """Slices of ``range(count)`` that each hold about ``budget`` numbers."""
    step = max(1, budget // max(1, numbers_each))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def project(rows: Tensor, matrix: Tensor) -> Tensor:
    """``rows @ matrix.T``. A 1×1 convolution reaches oneDNN, which beats MKL's product on AMD processors."""
    if (
        rows.dtype != torch.float32
        or not rows.is_cpu
        or len(rows) * matrix.numel() < 2**23
        or len(rows) < 128
        or matrix.numel() < 2**14
    ):
        return rows @ matrix.T
    image = rows.contiguous().view(1, len(rows), 1, -1).permute(0, 3, 1, 2)
    # Dilating a 1×1 kernel changes nothing, but keeps torch from its own slow code on a single thread.
    return conv2d(image, matrix[:, :, None, None], dilation=2).permute(0, 2, 3, 1).reshape(len(rows), -1)


def mixed(matrix: Tensor, rows: Tensor) -> Tensor:
    """``matrix @ rows``, where the rows are long. It reaches oneDNN as ``project`` does."""
    if rows.dtype != torch.float32 or not rows.is_cpu or len(matrix) * rows.numel() < 2**23:
        return matrix @ rows
    return conv2d(rows[None, :, None], matrix[:, :, None, None], dilation=2)[0, :, 0]


def sandwich(outer: Tensor, inner: Tensor) -> Tensor:
    """``outer @ inner @ outer`` for symmetric matrices."""
    return project(project(outer, inner), outer)


def cholesky(matrix: Tensor) -> Tensor:
    """Lower factors of (..., m, m) matrices, with jitter only on those that need it."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    jitter = torch.finfo(matrix.dtype).eps
    while not matrix.is_meta and failed.any():
        if jitter > 1:
            raise FloatingPointError("a covariance is not positive definite; try dtype='float64'")
        jitter *= 10
        diagonal = matrix.diagonal(dim1=-2, dim2=-1)
        size = diagonal.abs().amax(-1, keepdim=True).detach() * (failed > 0)[..., None]
        matrix = matrix + torch.diag_embed((jitter * size).expand_as(diagonal))
        factor, failed = torch.linalg.cholesky_ex(matrix)
    return factor


def definite(matrix: Tensor) -> Tensor:
    """A symmetric matrix, with any negative eigenvalues turned over."""
    if not torch.linalg.cholesky_ex(matrix).info:
        return matrix
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.abs()) @ vectors.T


def log_determinant(factor: Tensor) -> Tensor:
    """log |F Fᵀ| in float64, for triangular F."""
    return 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1, dtype=torch.float64)


def whitener(matrix: Tensor) -> Tensor:
    """L⁻¹ for (b, m, m) matrices L Lᵀ.

    LAPACK factors a batch one matrix at a time. Halving recursively moves the work into batched products.
    """
    batch, m, _ = matrix.shape
    if m <= 16 and batch >= 256 and not matrix.requires_grad and matrix.is_cpu:
        result = _eliminate(matrix)
        if result.diagonal(dim1=1, dim2=2).isfinite().all():
            return result
    if m <= 16 or (m <= 32 and batch < 256) or batch < 4 or not matrix.is_cpu:
        identity = torch.eye(m, dtype=matrix.dtype, device=matrix.device)
        return torch.linalg.solve_triangular(cholesky(matrix), identity, upper=False)
    first, cross, rest = _split(matrix)
    second = whitener(rest)
    half = first.shape[1]
    result = torch.zeros_like(matrix)
    result[:, :half, :half] = first
    result[:, half:, half:] = second
    result[:, half:, :half] = -(second @ (cross @ first))
    return result


def mahalanobis(matrix: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    """vᵀK⁻¹v and log |K|, each (b,) float64, for (b, m, m) K and (b, m) v. Half the work of ``whitener``."""
    if matrix.shape[1] <= 16 or not matrix.is_cpu:
        inverse = whitener(matrix)
        return times(inverse, vector).square().sum(1, dtype=torch.float64), -log_determinant(inverse)
    first, cross, rest = _split(matrix)
    white = times(first, vector[:, : first.shape[1]])
    distance, log_det = mahalanobis(rest, vector[:, first.shape[1] :] - times(cross, white))
    return distance + white.square().sum(1, dtype=torch.float64), log_det - log_determinant(first)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """(b or 1, p, m) matrices times (b, m) vectors."""
    if len(matrix) == 1:
        return project(vector, matrix[0])
    return (vector[:, None] @ matrix.mT)[:, 0]


def hats(points: Tensor, knots: Tensor) -> Tensor:
    """(n, k) weights that interpolate linearly between two or more rising knots, and are level beyond them."""
    rises = ((points[:, None] - knots[:-1]) / knots.diff()).clamp(0, 1)
    return -rises.diff(dim=1, prepend=torch.ones_like(rises[:, :1]), append=torch.zeros_like(rises[:, :1]))


def submatrices(matrix: Tensor, index: Tensor) -> Tensor:
    """``matrix[i][:, i]`` for each row i of (b, m) ``index``."""
    flat = (index[:, :, None] * len(matrix) + index[:, None, :]).flatten(1)
    blocks = matrix.reshape(1, -1).expand(len(index), -1).gather(1, flat)
    return blocks.view(len(index), index.shape[1], index.shape[1])


def solving_type(covariance: Tensor, noise: Tensor) -> torch.dtype:
    """float64 where any K = covariance + noise may be too ill-conditioned for float32."""
    trace = covariance.detach().diagonal(dim1=-2, dim2=-1).sum(-1)
    return torch.float64 if (trace > 2e5 * noise).any() else covariance.dtype


def _split(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The whitener of the top-left half, the factor's block below it, and the Schur complement."""
    half = matrix.shape[1] // 2
    first = whitener(matrix[:, :half, :half])
    cross = matrix[:, half:, :half] @ first.mT
    return first, cross, torch.baddbmm(matrix[:, half:, half:], cross, cross.mT, alpha=-1)


def _eliminate(matrix: Tensor) -> Tensor:
    """``whitener`` by Gaussian elimination, vectorised along the batch."""
    work = matrix.permute(1, 2, 0).clone(memory_format=torch.contiguous_format)
    for k in range(len(work) - 1):
        multiplier = -work[k + 1 :, k] / work[k, k]
        work[k + 1 :].addcmul_(multiplier[:, None], work[k])
        work[k + 1 :, k] = multiplier
    result = work.permute(2, 0, 1).contiguous()
    scale = result.diagonal(dim1=1, dim2=2).rsqrt()
    result.diagonal(dim1=1, dim2=2).fill_(1)
    lower = torch.ones_like(result[0]).tril()
    return result.mul_(lower).mul_(scale[:, :, None])
