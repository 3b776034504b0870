"""Latent classes: whether the intervals of odds ratios cover, and whether seeds agree on PAQUID."""

import time
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from bench import Bench
from common import data_folder
from scipy.special import expit
from sklearn.metrics import adjusted_rand_score
from tables import Table, percent

from mssr_torch import SurfaceMixture

LOG_ODDS = np.array([1.0, -0.5])
SHIFT = 3.0
N_STUDIES = 100


def simulated_study(rng: np.random.Generator, fall: float, n: int = 300) -> pd.DataFrame:
    """Two to five visits a subject in five years. A third of the subjects lose ``fall`` points a year."""
    people = pd.DataFrame({"id": np.arange(n), "male": rng.integers(0, 2, n), "dose": rng.normal(size=n)})
    people["school"] = rng.integers(0, 2, n)
    people["declines"] = rng.random(n) < expit(people[["male", "dose"]] @ LOG_ODDS - 1.3)
    visits = people.loc[people.index.repeat(rng.integers(2, 6, n))].reset_index(drop=True)
    visits["year"] = rng.uniform(0, 5, len(visits))
    level, slope = rng.normal(0, [[2.0], [0.3]], (2, n))[:, visits.id]
    course = 50 + level + SHIFT * visits.school + (slope - fall * visits.declines) * visits.year
    return visits.assign(score=course + rng.normal(size=len(visits)))


def coverage(fall: float, seed: int) -> dict[str, float]:
    """Of the 95% intervals in many studies. One that is withheld counts as a miss."""
    rng = np.random.default_rng(seed)
    rows = []
    for _ in range(N_STUDIES):
        mixture = SurfaceMixture(2, columns={"id": "id", "coords": "year", "value": "score"}, random_state=seed)
        with warnings.catch_warnings(action="ignore"):
            mixture.fit(simulated_study(rng, fall), covariates=["male", "dose"], adjust_for=["school"])
        odds = mixture.membership_
        truth = np.exp(LOG_ODDS * np.sign(mixture.means_[0, -1] - mixture.means_[1, -1]))
        effect = mixture.effects_.loc["school"]
        covered = np.mean((odds.lower < truth) & (truth < odds.upper))
        rows.append({"odds": covered, "effect": effect.lower < SHIFT < effect.upper, "entropy": mixture.entropy_})
    return pd.DataFrame(rows).mean().to_dict()


def paquid(seed: int) -> dict[str, float]:
    """The MMSE over age, on five seeds."""
    visits = pd.read_csv(data_folder() / "curves/paquid.csv")
    columns = {"id": "ID", "coords": "age", "value": "MMSE"}
    start = time.perf_counter()
    fits = [SurfaceMixture(columns=columns, random_state=seed + k).fit(visits) for k in range(5)]
    seconds = (time.perf_counter() - start) / len(fits)
    agreement = min(adjusted_rand_score(first.labels_, second.labels_) for first in fits for second in fits)
    dementia = visits.groupby("ID").dem.first().groupby(fits[0].labels_).mean()
    found = {"classes": fits[0].n_components_, "ari": agreement, "seconds": seconds}
    return found | {"fewest": dementia.min(), "most": dementia.max()}


def tables(bench: Bench) -> Iterator[Table]:
    found = {name: bench.ours(coverage, fall) for name, fall in (("Well apart", 2.0), ("Overlapping", 1.3))}
    rows = [
        [name, f"{own['entropy']:.2f}", percent(own["odds"]), percent(own["effect"])] for name, own in found.items()
    ]
    yield Table("Simulated studies", ["Classes", "Entropy", "Odds ratios covered", "Effects covered"], rows)

    own = bench.ours(paquid)
    header = ["Classes", "Lowest index between two seeds", "Share that gets dementia, by class", "Seconds"]
    shares = f"{percent(own['fewest'])} to {percent(own['most'])}"
    yield Table("PAQUID", header, [[f"{own['classes']:.0f}", own["ari"], shares, f"{own['seconds']:.0f}"]])
