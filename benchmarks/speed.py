"""What a job costs, and what more or less effort gives."""

from collections.abc import Iterator

import images
import jobs
from bench import Bench
from tables import Table

COMMANDS = {
    "digits": "`mssr`, which classifies the bundled digits",
    "inspect": "`mssr task=inspect` on a small table",
    "mistyped": "Refusing a path that does not exist",
}


def tables(bench: Bench) -> Iterator[Table]:
    rows = [[title, f"{bench.ours(jobs.command, name, alone=True)['seconds']:.1f}"] for name, title in COMMANDS.items()]
    yield Table("Commands", ["Command", "Seconds"], rows)

    large = {
        "Fill 72 maps of 320×320 pixels, with standard deviations": (jobs.cube, 72, 320, 320),
        "Fit and classify 60,000 digits of 28×28, half missing": (jobs.many_images, "classify"),
        "Fit and fill the same": (jobs.many_images, "fill"),
    }
    found = {title: bench.ours(*job, alone=True) for title, job in large.items()}
    rows = [[title, f"{own['seconds']:.0f}", f"{own['GB']:.1f}"] for title, own in found.items()]
    yield Table("Large jobs", ["Job", "Seconds", "Peak GB"], rows)

    errors = [bench.ours(jobs.cube, 72, 320, kept, alone=True)["error"] for kept in (320, 80)]
    yield Table("Tiles", ["RMSE in a corner of the whole map", "RMSE in that corner, filled alone"], [errors])

    found = {effort: bench.ours(images.classify, "MNIST", 0.9, effort) for effort in ("quick", "default", "thorough")}
    rows = [[f"`{effort}`", own["error"], f"{own['seconds']:.0f}"] for effort, own in found.items()]
    yield Table("Effort", ["Effort", "Test error", "Seconds of the fit"], rows)
