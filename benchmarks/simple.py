"""The baselines of a few lines that a user would try first. None of them uses the package."""

import warnings

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from sklearn.cluster import AgglomerativeClustering, KMeans
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsClassifier, NearestCentroid
from sklearn.pipeline import make_pipeline
from sklearn.utils.extmath import randomized_svd

# Filling. Each takes (dates, places) values with NaN in the gaps, and estimates them all.


def place_means(values: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):  # of places without readings
        means = np.nanmean(values, 0)
    return np.broadcast_to(np.nan_to_num(means, nan=np.nanmean(values)), values.shape)


def _or_means(estimates: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(estimates), place_means(values), estimates)


def linear_in_time(values: np.ndarray, days: np.ndarray) -> np.ndarray:
    lines = pd.DataFrame(values, days).interpolate("index", limit_direction="both")
    return _or_means(lines.to_numpy(), values)


def seasonal_means(values: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """Each place's mean over the dates with the same (dates,) ``phase``."""
    return _or_means(pd.DataFrame(values).groupby(phase).transform("mean").to_numpy(), values)


def inverse_distance(values: np.ndarray, places: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """At the ``wanted`` cells, from the twelve nearest readings of the same date."""
    estimates = np.full(values.shape, np.nan)
    for date in np.flatnonzero(wanted.any(1) & np.isfinite(values).any(1)):
        is_read = np.isfinite(values[date])
        ranks = range(1, 1 + min(12, is_read.sum()))
        distance, nearest = KDTree(places[is_read]).query(places[wanted[date]], ranks)
        weights = 1 / (distance**2 + 1e-12)
        estimates[date, wanted[date]] = (weights * values[date, is_read][nearest]).sum(1) / weights.sum(1)
    return _or_means(estimates, values)


def regression_on_neighbours(values: np.ndarray, first_fill: np.ndarray) -> np.ndarray:
    """Each place from the eight that it is most correlated with, whose own gaps hold a ``first_fill``."""
    filled = np.where(np.isnan(values), first_fill, values)
    correlation = np.nan_to_num(pd.DataFrame(values).corr(min_periods=20).to_numpy())
    np.fill_diagonal(correlation, -1)
    estimates = filled.copy()
    for place in np.flatnonzero(np.isfinite(values).sum(0) >= 20):
        others = filled[:, correlation[place].argsort()[-8:]]
        is_read = np.isfinite(values[:, place])
        estimates[:, place] = Ridge().fit(others[is_read], values[is_read, place]).predict(others)
    return estimates


def iterated_eof(values: np.ndarray, rank: int) -> np.ndarray:
    means = place_means(values)
    anomalies = np.nan_to_num(values - means)
    for _ in range(15):
        left, sizes, right = randomized_svd(anomalies, rank, n_iter=1, random_state=0)
        anomalies = np.where(np.isnan(values), left * sizes @ right, anomalies)
    return means + anomalies


def regression_on_elevation(values: np.ndarray, places: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """A straight line for each date, and inverse distance on what it leaves."""
    is_read = np.isfinite(values)
    lines = [
        np.polyval(np.polyfit(heights[own], row[own], 1), heights) for row, own in zip(values, is_read, strict=True)
    ]
    return lines + inverse_distance(values - lines, places, ~is_read)


# Classes and clusters, of (n, features) rows without gaps.


def classes(train: np.ndarray, labels: np.ndarray, test: np.ndarray) -> dict[str, np.ndarray]:
    n_axes = min(train.shape[1], 100, max(2, (len(train) - len(set(labels))) // 3))
    models = {
        "nearest neighbour": KNeighborsClassifier(1),
        "linear discriminant": make_pipeline(PCA(n_axes, random_state=0), LinearDiscriminantAnalysis()),
        "random forest": RandomForestClassifier(200, random_state=0),
    }
    return {name: model.fit(train, labels).predict(test) for name, model in models.items()}


def clusters(train: np.ndarray, n_clusters: int, test: np.ndarray | None) -> dict[str, np.ndarray]:
    """Of the test rows, or without any, of the training ones."""
    means = KMeans(n_clusters, n_init=10, random_state=0).fit(train)
    ward = AgglomerativeClustering(n_clusters).fit_predict(train)
    if test is None:
        return {"k-means": means.labels_, "Ward": ward}
    return {"k-means": means.predict(test), "Ward": NearestCentroid().fit(train, ward).predict(test)}
