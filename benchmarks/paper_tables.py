"""The paper's three tables with its own model. One fit a training level and seed serves Tables 2 and 3."""

import published
import torch
from common import LEVELS, Bench, zip_data
from protocol import classification_scores, print_beside, recovery_scores, training_images

from mssr_torch import NodalBasisLayer, SplineRegression, SurfaceClassifier, Surfaces
from mssr_torch.tasks.compress import reconstruct


def compression() -> dict[str, float]:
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


def main() -> None:
    bench = Bench(__doc__, ["compression", "mixtures"], seeds=5)
    if "compression" in bench.parts:
        found, names = bench.measure(compression), list(published.COMPRESSION)
        ours = [[found[f"{name} {measure}"] for measure in ("mse", "mad")] for name in names]
        print_beside("Table 1", ["", "MSE", "MAD"], names, ours, list(published.COMPRESSION.values()))
    if "mixtures" in bench.parts:
        fits = [bench.mean(paper_model, level) for level in LEVELS]
        recovery = [[fit[measure] for fit in fits[1:]] for measure in published.RECOVERY]
        print_beside("Table 2", ["Missing", *LEVELS[1:]], ["MSE", "MAD"], recovery, list(published.RECOVERY.values()))
        errors = [[fit[f"error {level}"] for level in LEVELS] for fit in fits]
        print_beside("Table 3", ["Training \\ test", *LEVELS], LEVELS, errors, published.ERROR)
        print("Components a class:", ", ".join(f"{fit['components']:.1f}" for fit in fits))


if __name__ == "__main__":
    main()
