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
#: What grows, a job, and its arguments at the usual size and at ten times it.
GROWTH = {
    "Samples: 700 digits, half missing": (jobs.some_digits, (700,), (7000,)),
    "Points: 24 maps of 60×60": (jobs.cube, (24, 60, 60), (24, 190, 190)),
    "Dates: 72 maps of 40×40": (jobs.cube, (72, 40, 40), (720, 40, 40)),
    "Stations: 30 days at 500": (jobs.stations, (500,), (5000,)),
    "Channels: 200 windows of 48 steps and 3 channels": (jobs.many_channels, (3,), (30,)),
}


def tables(bench: Bench) -> Iterator[Table]:
    rows = [[title, f"{bench.ours(jobs.command, name, alone=True)['seconds']:.1f}"] for name, title in COMMANDS.items()]
    yield Table("Commands", ["Command", "Seconds"], rows)

    rows = []
    for title, (job, *sizes) in GROWTH.items():
        both = [bench.ours(job, *size, alone=True) for size in sizes]
        rows.append([title, *(f"{own[key]:.1f}" for key in ("seconds", "GB") for own in both)])
    yield Table("Growth", ["What grows", "Seconds", "At ten times the size", "Peak GB", "At ten times the size"], rows)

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
