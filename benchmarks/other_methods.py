"""Other ways to fill gaps and to classify gappy images.

The gap fillers take (n, u) values with NaN. They see the truth to pick their own settings, which favours them.
"""

import numpy as np
import torch
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.impute import KNNImputer
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC
from torch import nn

# The CNN gets as many warped copies as the classifier, and as strongly warped.
MAX_COPIES = 12
WARP = 0.08
SHIFT = 0.07


def hidden_rmse(filled: np.ndarray, given: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean((filled - truth)[np.isnan(given) & ~np.isnan(truth)] ** 2)))


def site_means(given: np.ndarray) -> np.ndarray:
    counts = (~np.isnan(given)).sum(0)
    return np.where(counts > 0, np.nansum(given, 0) / np.maximum(counts, 1), np.nanmean(given))


def nearest_neighbours(given: np.ndarray, truth: np.ndarray) -> np.ndarray:
    filled = KNNImputer(n_neighbors=10, keep_empty_features=True).fit_transform(given)
    return np.where(np.isnan(given).all(0), np.nanmean(given), filled)


def iterated_eof(given: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Refill the gaps from a truncated SVD, raising the rank as DINEOF does. Returns the best rank's fill."""
    gaps, results = np.isnan(given), []
    for centre in (site_means(given), np.nanmean(given)):
        current = np.where(gaps, 0, given - centre).astype(float)
        for rank in (r for r in (1, 2, 3, 4, 6, 8, 11, 15, 20, 27, 36, 50) if r < min(given.shape)):
            span = np.linalg.svd(current, full_matrices=False)[0][:, :rank]
            for _ in range(15):
                span = np.linalg.qr(current @ (current.T @ span))[0]
                current = np.where(gaps, span @ (span.T @ current), current)
            results.append((hidden_rmse(current + centre, given, truth), current + centre))
            if results[-1][0] > 1.1 * min(error for error, _ in results) and rank > 3:
                break
    return min(results, key=lambda result: result[0])[1]


def knn_svc(train: np.ndarray, labels: np.ndarray, test: np.ndarray, seed: int) -> np.ndarray:
    pipeline = make_pipeline(KNNImputer(n_neighbors=10), SVC(C=5))
    return pipeline.fit(train.reshape(len(train), -1), labels).predict(test.reshape(len(test), -1))


def boosting(train: np.ndarray, labels: np.ndarray, test: np.ndarray, seed: int) -> np.ndarray:
    model = HistGradientBoostingClassifier(random_state=seed)
    return model.fit(train.reshape(len(train), -1), labels).predict(test.reshape(len(test), -1))


def warped(images: torch.Tensor) -> torch.Tensor:
    """Each image under one of the classifier's random affine moves. Beside a gap, a pixel takes its nearest reading."""
    moves = torch.eye(2, 3) + torch.randn(len(images), 2, 3) * torch.tensor([WARP, WARP, SHIFT])
    grid = nn.functional.affine_grid(moves, [len(images), 1, *images.shape[1:]], align_corners=True)
    smooth, nearest = (
        nn.functional.grid_sample(images[:, None], grid, mode, "border", align_corners=True)[:, 0]
        for mode in ("bilinear", "nearest")
    )
    return smooth.where(~smooth.isnan(), nearest)


def cnn(train: np.ndarray, labels: np.ndarray, test: np.ndarray, seed: int, epochs: int = 2) -> np.ndarray:
    """Three convolutions over the zero-filled image and its mask, trained on as many warped copies as the mixture."""
    torch.manual_seed(seed)

    def block(before: int, after: int) -> list[nn.Module]:
        return [nn.Conv2d(before, after, 3, padding=1), nn.BatchNorm2d(after), nn.ReLU()]

    def with_mask(images: torch.Tensor) -> torch.Tensor:
        both = torch.stack([images.nan_to_num(), ~images.isnan()], 1)
        return both.contiguous(memory_format=torch.channels_last)

    layers = [*block(2, 32), *block(32, 32), nn.MaxPool2d(2), *block(32, 64), nn.MaxPool2d(2)]
    scores = nn.Linear(4 * train[0].size, int(labels.max()) + 1)
    network = nn.Sequential(*layers, nn.Flatten(), nn.Dropout(0.4), scores)
    images = torch.tensor(train).float()
    targets = torch.tensor(labels).long().repeat(1 + MAX_COPIES)
    images = torch.cat([images, *(warped(images) for _ in range(MAX_COPIES))])
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.05, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 3e-3, epochs * -(-len(images) // 64))
    network.to(memory_format=torch.channels_last)
    for _ in range(epochs):
        for rows in torch.randperm(len(images)).split(64):
            optimiser.zero_grad()
            with torch.autocast("cpu", enabled=torch.cpu._is_avx512_bf16_supported()):
                loss = nn.functional.cross_entropy(network(with_mask(images[rows])), targets[rows])
            loss.backward()
            optimiser.step()
            schedule.step()
    with torch.no_grad():
        return network.eval()(with_mask(torch.tensor(test).float())).argmax(1).numpy()


FILLERS = {"KNNImputer": nearest_neighbours, "iterated EOF": iterated_eof}
CLASSIFIERS = {"KNNImputer, SVC": knn_svc, "HistGradientBoosting": boosting, "CNN": cnn}
