"""Write the table of examples in ``models.md`` from ``plan`` itself. A test checks that the page is current."""

import math
import re
from dataclasses import replace
from pathlib import Path

from mssr_torch.estimators.plan import plan
from mssr_torch.estimators.profile import Profile
from mssr_torch.files import write_text
from mssr_torch.training.parameters import Settings

PAGE = Path(__file__).with_name("models.md")
DATED = {"has_times": True, "has_calendar": True, "has_even_steps": True, "time_matters": True}


def arrays(n, *shape, **more):
    sites = dict.fromkeys(("n_sites", "n_sites_read", "n_places"), math.prod(shape))
    return Profile(
        n_surfaces=n, n_sampled=n, n_dates_read=n, dim=len(shape), shape=shape, image_nodes=shape, **sites, **more
    )


def stations(n, count, **more):
    return replace(arrays(n, count, **DATED, **more), dim=2, layout="stations", shape=(), is_array=False)


JOBS = {
    "Fill 1,000 images of 28 × 28": (arrays(1000, 28, 28), "impute"),
    "Fill 200 curves of 48 steps and 7 channels": (replace(arrays(200, 48), n_channels=7, n_sites=336), "impute"),
    "Fill 100 images of 200 × 200": (arrays(100, 200, 200), "impute"),
    "Fill one map of 300 × 500": (arrays(1, 500, 300), "impute"),
    "Fill 46 dated maps of 100 × 100": (arrays(46, 100, 100, **DATED), "impute"),
    "Fill 400 dated maps of 30 × 80": (arrays(400, 80, 30, **DATED), "impute"),
    "Fill 8,760 hours at 36 stations": (stations(8760, 36), "impute"),
    "Fill 90 days at 150 stations": (stations(90, 150), "impute"),
    "Classify images": (arrays(1000, 28, 28, class_sizes=(500, 500)), "classify"),
    "Classify curves": (arrays(200, 150, class_sizes=(100, 100)), "classify"),
    "Cluster volumes": (arrays(500, 10, 10, 6, n_clusters=4), "cluster"),
}


def page():
    rows = ["| Job | Candidates | Reason |", "|---|---|---|"]
    for name, (data, task) in JOBS.items():
        found = plan(data, task, Settings())
        rows.append(f"| {name} | {', '.join(found.candidates)} | {found.reason[0].upper()}{found.reason[1:]} |")
    return re.sub(r"\| Job \|.*\n(\|.*\n)*", "\n".join(rows) + "\n", PAGE.read_text(encoding="utf-8"))


if __name__ == "__main__":
    write_text(PAGE, page())
