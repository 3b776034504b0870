"""The paper's three tables with its own model. One fit a training level and seed serves Tables 2 and 3."""

from collections.abc import Iterator

import published
import torch
from bench import Bench
from common import LEVELS, zip_data
from protocol import beside, classification_scores, recovery_scores, training_images
from tables import Table, percent

from mssr_torch import NodalBasisLayer, SplineRegression, SurfaceClassifier, Surfaces
from mssr_torch.tasks.compress import reconstruct

SEEDS = range(2)


def compression(seed: int) -> dict[str, float]:
    surfaces = Surfaces.from_images(zip_data()[0])
    regression = SplineRegression(NodalBasisLayer((8, 8), ((1, 16), (1, 16))))
    names = {"": "SSR", "_averaging": "Averaging", "_naive": "Naive"}
    return {
        f"{names[method]} {measure}": value
        for method, estimate in reconstruct(regression, surfaces, surfaces)[1].items()
        for measure, value in recovery_scores(estimate.numpy()).items()
    }


def paper_model(level: float, seed: int) -> dict[str, float]:
    images, labels = training_images(level, seed), zip_data()[1]
    classifier = SurfaceClassifier(covariance="isotropic", random_state=seed).fit(images, labels)
    model, filled = classifier.model_, torch.tensor(images)
    for digit in range(10):  # eq. 45: the likeliest component of the image's own class
        surfaces = Surfaces.from_images(images[labels == digit])
        design = model.design(surfaces)
        hard = torch.nn.functional.one_hot(model.responsibilities(design, digit).argmax(1), model.n_components)
        given = filled[labels == digit]
        filled[labels == digit] = given.where(
            ~given.isnan(), model.predict(design, surfaces.sites, hard).view_as(given)
        )
    return (
        classification_scores(classifier, seed)
        | recovery_scores(filled.numpy())
        | {"components": model.n_components / 10}
    )


def tables(bench: Bench) -> Iterator[Table]:
    found = bench.ours(compression)
    methods = list(published.COMPRESSION)
    ours = [[found[f"{method} {measure}"] for measure in ("mse", "mad")] for method in methods]
    yield Table("Table 1", ["Method", "MSE", "MAD"], beside(methods, ours, list(published.COMPRESSION.values())))

    shares = list(map(percent, LEVELS))
    fits = [bench.ours(paper_model, level, seeds=SEEDS) for level in LEVELS[1:]]
    recovery = [[fit[measure] for fit in fits] for measure in published.RECOVERY]
    yield Table(
        "Table 2", ["Missing", *shares[1:]], beside(["MSE", "MAD"], recovery, list(published.RECOVERY.values()))
    )

    fits = [bench.ours(paper_model, level, seeds=SEEDS) for level in LEVELS]
    rows = beside(shares, [[fit[f"error {level}"] for level in LEVELS] for fit in fits], published.ERROR)
    header = ["Missing in training", *(f"{share} in test" for share in shares), "Components a digit"]
    yield Table("Table 3", header, [[*row, f"{fit['components']:.1f}"] for row, fit in zip(rows, fits, strict=True)])
