"""A stock Trainer with a shuffling DataLoader beside SurfaceMixture: ten components, ZIP digits with half missing."""

import time

from common import Bench, table, zip_data
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping
from protocol import scoring_images, training_images
from torch.utils.data import DataLoader, StackDataset

from mssr_torch import EMModule, MixtureSSR, NodalBasisLayer, SurfaceMixture, Surfaces

NODES = {"isotropic": 8, "learned": 16}


def both(covariance: str) -> dict[str, float]:
    train, test = training_images(0.5, 0), scoring_images(0.5, 0)
    basis = NodalBasisLayer([NODES[covariance]] * 2, ((1, 16), (1, 16)))
    mixture = SurfaceMixture(covariance=covariance, basis=basis, n_components=10).fit(train)
    module, start = EMModule(MixtureSSR(basis, 10, covariance)), time.perf_counter()
    stop = EarlyStopping("val_log_likelihood", mode="max", min_delta=0.1, patience=1)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(max_epochs=30, callbacks=[stop], **quiet)
    pairs = StackDataset(train[:, None], zip_data()[1])
    trainer.fit(module, DataLoader(pairs, 512, shuffle=True), DataLoader(test[:1000], 512))
    scores = {}
    for name, images in (("training", train), ("test", test[1000:])):
        scores[f"{name}: Trainer"] = float(module.model.log_prob(Surfaces.from_images(images)).mean())
        scores[f"{name}: estimator"] = mixture.score(images)
    return scores | {"epochs": trainer.current_epoch, "seconds": time.perf_counter() - start}


def main() -> None:
    bench = Bench(__doc__, list(NODES))
    found = {covariance: bench.measure(both, covariance) for covariance in bench.parts}
    rows = [[name, *(f"{value:.1f}" for value in scores.values())] for name, scores in found.items()]
    table("Log-likelihood a surface", ["", *next(iter(found.values()))], rows)


if __name__ == "__main__":
    main()
