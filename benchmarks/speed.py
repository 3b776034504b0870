"""What a job costs, how that grows with its size, and what each setting of speed gives."""

import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import images
import jobs
import numpy as np
import torch
from bench import Bench
from common import Figures, peak_gb, zip_data
from protocol import training_images
from tables import Table

from mssr_torch import MixtureSSR, NodalBasisLayer, SurfaceMixture, Surfaces

N_COMPONENTS = 10
COMMANDS = {
    "digits": "`mssr`, which classifies the bundled digits",
    "inspect": "`mssr task=inspect` on a small table",
    "mistyped": "Refusing a path that does not exist",
}
#: A job, and its arguments at two sizes.
GROWTH = {
    "36 maps of 101×101 pixels; of 320×320": (jobs.cube, (36, 101, 101), (36, 320, 320)),
    "72 maps of 80×80 pixels; 720": (jobs.cube, (72, 80, 80), (720, 80, 80)),
    "30 days at 2,000 stations; at 20,000": (jobs.stations, (2000,), (20_000,)),
}


def clustering(way: str, seed: int) -> Figures:
    """Ten learned components of the ZIP digits with half missing: as usual, in two processes, or without C."""
    os.environ["MSSR_NATIVE"] = "0" if way == "torch" else "1"
    given = training_images(0.5, seed)
    start = time.perf_counter()
    SurfaceMixture(n_components=N_COMPONENTS, devices=2 if way == "processes" else 1, random_state=seed).fit(given)
    return {"seconds": time.perf_counter() - start}


def million(seed: int) -> Figures:
    """Cluster a million simulated surfaces with 25 of their 256 pixels, from a file on disk."""
    generator = torch.Generator().manual_seed(seed)
    truth = MixtureSSR(NodalBasisLayer((8, 8), ((1, 16), (1, 16))), N_COMPONENTS, "isotropic")
    truth.means.normal_(generator=generator)
    truth.covariance.effect_variance.fill_(0.1)
    sites = Surfaces.from_images(zip_data()[0][:1]).sites
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "million.npy"
        with path.open("wb") as file:
            header = {"descr": "<f4", "fortran_order": False, "shape": (10**6, 16, 16)}
            np.lib.format.write_array_header_1_0(file, header)
            for _ in range(100):
                hidden = torch.rand(10_000, 256, generator=generator).topk(231, sorted=False).indices
                file.write(truth.sample(10_000, sites, generator).scatter_(1, hidden, torch.nan).numpy().tobytes())
        start = time.perf_counter()
        SurfaceMixture(n_components=N_COMPONENTS, random_state=seed).fit(np.load(path, mmap_mode="r"))
        return {"seconds": time.perf_counter() - start, "GB": peak_gb()}


def tables(bench: Bench) -> Iterator[Table]:
    rows = [[title, f"{bench.ours(jobs.command, name, alone=True)['seconds']:.1f}"] for name, title in COMMANDS.items()]
    yield Table("Commands", ["Command", "Seconds"], rows)

    large = {
        "Fill 72 maps of 320×320 pixels, with standard deviations": (jobs.cube, 72, 320, 320),
        "Fit and classify 60,000 digits of 28×28, half missing": (jobs.many_images, "classify"),
        "Fit and fill the same": (jobs.many_images, "fill"),
        "Cluster a million surfaces of 16×16, 90% missing, from disk": (million,),
    }
    found = {title: bench.ours(*job, alone=True) for title, job in large.items()}
    rows = [[title, f"{own['seconds']:.0f}", f"{own['GB']:.1f}"] for title, own in found.items()]
    yield Table("Large jobs", ["Job", "Seconds", "Peak GB"], rows)

    errors = [bench.ours(jobs.cube, 72, 320, kept, alone=True)["error"] for kept in (320, 80)]
    yield Table("Tiles", ["RMSE in a corner of the whole map", "RMSE in that corner, filled alone"], [errors])

    rows = []
    for title, (job, *sizes) in GROWTH.items():
        small, big = (bench.ours(job, *size)["seconds"] for size in sizes)
        rows.append([title, f"{small:.0f}", f"{big:.0f}", f"{big / small:.1f}"])
    yield Table("Growth", ["Smaller; larger", "Seconds, smaller", "Seconds, larger", "Ratio"], rows)

    found = {effort: bench.ours(images.classify, "MNIST", 0.9, effort) for effort in ("quick", "default", "thorough")}
    rows = [[f"`{effort}`", own["error"], f"{own['seconds']:.0f}"] for effort, own in found.items()]
    yield Table("Effort", ["Effort", "Test error", "Seconds of the fit"], rows)

    seconds = [f"{bench.ours(clustering, way, alone=True)['seconds']:.0f}" for way in ("usual", "torch", "processes")]
    yield Table("Ways to run", ["Seconds as usual", "Without a C compiler", "With `devices=2`"], [seconds])
