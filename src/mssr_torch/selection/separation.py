"""How many groups some points form, and in which of several views of them the groups stand apart most clearly.

Two groups are separated by the distance between their centres, in their standard deviations along that line. Halving
a Gaussian gives 2.7, and halving an even spread 3.5. Anything beyond that has a thin stretch in between.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mssr_torch.selection.communities import count_communities


@dataclass(frozen=True)
class SeparationSettings:
    #: Groups are clear if the two nearest are this far apart, and plausible from the second number on.
    clear: float = 4.05
    plausible: float = 3.25
    #: Chance can halve a small group that clearly. So a gap that falls below this share of the one before, with one
    #: group fewer, must be as wide as the second number.
    fall: float = 0.55
    beyond_chance: float = 5.0
    #: Silhouettes creep up as a long group is cut ever finer, so they are divided by this power of the number.
    parsimony: float = 0.1
    #: Another seed moves a cut's support by about this factor.
    margin: float = 1.04
    #: A view has this many leading axes, or as many as there are groups.
    axes: int = 10
    #: The number of groups is sought up to the first of these, and on to the second while they stay clear.
    usual_groups: int = 12
    max_groups: int = 40
    #: A neighbour graph has this many axes. Its count wins if it is over this many times that of the clear groups,
    #: since modularity often halves a group or two.
    graph_axes: int = 20
    lumping: float = 1.5
    min_members: int = 3
    kmeans_tries: int = 8
    silhouette_points: int = 600


SEPARATION = SeparationSettings()


class Cut(NamedTuple):
    view: str
    groups: Tensor  # (n,)
    support: float  # the mean over the points of their group's separation from the nearest other
    narrowest: float  # the least separation, less what chance would add for a small group
    silhouette: float


class Count(NamedTuple):
    best: int
    runner_up: int | None
    evidence: list[tuple[int, float]]  # each number's ``narrowest``, in the view where that is widest


class View(NamedTuple):
    """Points along their principal axes, the widest first."""

    scores: Tensor  # (n, p)
    is_levelled: bool  # whether to half-whiten them and take their directions, so that no few ways to vary decide

    @classmethod
    def of(cls, points: Tensor, is_levelled: bool) -> "View":
        centred = points - points.mean(0)
        if len(centred) <= centred.shape[1]:
            variances, vectors = torch.linalg.eigh((centred @ centred.T).double())
            scores = vectors * variances.clamp(min=0).sqrt()
        else:
            scores = centred.double() @ torch.linalg.eigh((centred.T @ centred).double()).eigenvectors
        return cls(scores.flip(1)[:, : SEPARATION.max_groups].float(), is_levelled)

    def points(self, k: int) -> tuple[Tensor, Tensor]:
        """What is cut into k groups, and the same before directions are taken, which would open gaps of their own."""
        scores = self.scores[:, : max(SEPARATION.axes, k)]
        if not self.is_levelled:
            return scores, scores
        variances = scores.square().mean(0)
        scores = scores * (variances + 1e-6 * variances[0] + 1e-30) ** -0.25
        return torch.nn.functional.normalize(scores), scores


def separations(points: Tensor, groups: Tensor) -> Tensor:
    """(k,) how far each group is from the nearest other."""
    members = [points[groups == group].double() for group in groups.unique()]
    centres = torch.stack([own.mean(0) for own in members])
    distances = torch.cdist(centres, centres)
    along = [(own - centre) @ (centres - centre).T for own, centre in zip(members, centres, strict=True)]
    variances = torch.stack([own.square().mean(0) for own in along]) / distances.square().clamp(min=1e-30)
    apart = distances / ((variances + variances.T) / 2).sqrt().clamp(min=1e-3 * float(distances.max()) + 1e-30)
    return apart.fill_diagonal_(torch.inf).amin(1)


def cut(name: str, view: View, k: int, seed: int) -> Cut:
    """Into k groups by k-means."""
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.metrics import silhouette_score

    points, plain = view.points(k)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # about duplicate points
        found = KMeans(k, n_init=SEPARATION.kmeans_tries, random_state=seed).fit_predict(points.double().numpy())
    groups = torch.from_numpy(found).long()
    sizes = torch.bincount(groups, minlength=k)
    if sizes.min() < SEPARATION.min_members:
        return Cut(name, groups, 0.0, 0.0, 0.0)
    support = float(separations(points, groups) @ sizes.double()) / len(groups)
    narrowest = float(separations(plain, groups).min() / (1 + sizes.min() ** -0.5))
    some = slice(None, None, 1 + len(groups) // SEPARATION.silhouette_points)
    has_several = len(groups[some].unique()) > 1
    return Cut(
        name, groups, support, narrowest, float(silhouette_score(points[some], found[some])) if has_several else 0
    )


def best_cut(views: Mapping[str, View], k: int, seed: int) -> Cut:
    """The best supported. A near tie goes to the first view."""
    first, *others = (cut(name, view, k, seed) for name, view in views.items())
    rivals = [own for own in others if own.support > SEPARATION.margin * first.support]
    return max([first, *rivals], key=lambda own: own.support)


def count_groups(views: Mapping[str, View], most: int, seed: int) -> Count:
    """The most groups that are clear in any view; or else the first view's best plausible number; or one.

    Where those groups lump many that touch, it is the number of communities that features and values agree on.
    """
    n = len(next(iter(views.values())).scores)
    widest = dict[int, float]()
    liking = dict[int, float]()
    for k in range(2, min(most, SEPARATION.max_groups, n // (2 * SEPARATION.min_members)) + 1):
        if k > SEPARATION.usual_groups and max(widest[k - 1], widest[k - 2]) < SEPARATION.clear:
            break
        cuts = [cut(name, view, k, seed) for name, view in views.items()]
        widest[k] = max(own.narrowest for own in cuts)
        if cuts[0].narrowest > SEPARATION.plausible:
            liking[k] = cuts[0].silhouette * k**-SEPARATION.parsimony
    bars = {k: min(SEPARATION.beyond_chance, SEPARATION.fall * widest.get(k - 1, 0.0)) for k in widest}
    clear = [k for k in reversed(widest) if widest[k] > max(SEPARATION.clear, bars[k])]
    plausible = sorted(liking, key=liking.__getitem__, reverse=True)
    ranked = list(dict.fromkeys([*clear, *plausible, 1, *sorted(widest, key=widest.__getitem__, reverse=True)]))
    if widest and "features" in views:
        features, positions = views["features"].points(SEPARATION.graph_axes)
        values = views["levelled values"].points(SEPARATION.graph_axes)[0]
        touching = min(most, count_communities(features.numpy(), values.numpy(), positions.numpy(), seed))
        if touching > SEPARATION.lumping * ranked[0]:
            ranked.insert(0, touching)
    return Count(ranked[0], ranked[1] if len(ranked) > 1 else None, list(widest.items()))
