"""Each hot kernel on one thread, as a share of the machine's matrix-product rate, and beside its twin in torch."""

import os
import timeit
from collections.abc import Callable

import torch
from common import table

from mssr_torch.models.features.mixture_discriminant import MixtureDiscriminant
from mssr_torch.models.mixture.covariance.sweeps import sweep
from mssr_torch.models.mixture.systems import Systems
from mssr_torch.models.series import local
from mssr_torch.models.spectrum import Spectrum
from mssr_torch.numerics import linalg


def seconds(run: Callable[[], object], native: bool = True) -> float:
    os.environ["MSSR_NATIVE"] = str(int(native))
    return min(timeit.repeat(run, number=1, repeat=7 if native else 2))


def systems(m: int, u: int, n: int, inverse: bool) -> tuple[Callable[[], object], int, float]:
    """A kernel, its number of surfaces, and the operations that each needs."""
    root, places = torch.randn(u, u), torch.rand(n, u).argsort(1)[:, :m].sort(1).values
    each = Systems((root @ root.T / u)[None], torch.ones(1), places, torch.full((n,), m), torch.randn(n, m))
    asked = {"solution": True, "weights": torch.ones(n)} if inverse else {}
    return lambda: each.solve(torch.arange(n), **asked), n, m**3 * (1 if inverse else 1 / 3)


def isotropic(n: int = 7291, d: int = 64, g: int = 10) -> tuple[Callable[[], object], int, float]:
    part, means = Spectrum(torch.randn(n, d, d), torch.rand(n, d), torch.randn(n, d), torch.zeros(n)), torch.randn(g, d)
    return lambda: sweep(part, means, torch.ones(g), torch.ones(g), torch.zeros(n, g)), n, 2 * d * d * (g + 1)


def kriging(w: int = 20, n: int = local.LANES) -> tuple[Callable[[], object], int, float]:
    lower, diagonals = 0.01 * torch.rand(w * (w + 1) // 2, n), torch.ones(w, n)
    return lambda: local.last_innovations(lower, diagonals, 0.1, with_rows=False), n, w**3 / 3


def slope_scores(n: int = 2000, p: int = 128, g: int = 480) -> tuple[Callable[[], object], int, float]:
    whiteners, features = torch.eye(p).repeat(g, 1, 1), torch.randn(n, p)
    model = MixtureDiscriminant(
        torch.zeros(p), torch.eye(p), torch.arange(g) // 48, torch.ones(g), torch.randn(g, p), whiteners
    )
    return lambda: model(features), n, 2 * g * p * p


@torch.no_grad()
def main() -> None:
    torch.set_num_threads(1)
    square = torch.randn(2048, 2048)
    rate = 2 * 2048**3 / min(seconds(lambda: linalg.project(square, square)), seconds(lambda: square @ square))
    kernels = {
        f"{'statistics' if inverse else 'density'}, {m} readings": systems(m, u, n, inverse)
        for m, u, n in ((64, 256, 4000), (128, 256, 1000), (392, 784, 100))
        for inverse in (False, True)
    } | {"isotropic sweep": isotropic(), "kriging a cell": kriging(), "scores of the slopes": slope_scores()}
    rows = []
    for name, (run, n, operations) in kernels.items():
        ours, twin = seconds(run) / n, seconds(run, native=False) / n
        rows.append([name, f"{1e6 * ours:.3g}", f"{operations / ours / rate:.0%}", f"{1e6 * twin:.3g}"])
    table(f"The best product runs at {rate / 1e9:.0f} GFLOP/s", ["", "µs a surface", "share", "µs in torch"], rows)


if __name__ == "__main__":
    main()
