"""Several Student t components for each class, over vectors without gaps."""

from typing import Any

import torch
from torch import Tensor, nn

from mssr_torch.models.statistics import student_misfit
from mssr_torch.numerics import linalg, threads

DEGREES_OF_FREEDOM = 10.0
# Vectors at a time, which bounds the memory.
ROWS = 2048
# So many features stay in the cache.
CENTRED_ROWS = 256
# With more components than this, it pays to list the products of a vector's entries, for this many vectors at a time.
MANY_COMPONENTS = 100
EXPANDED_ROWS = 300


def along_axes(features: Tensor, centre: Tensor, axes: Tensor) -> Tensor:
    """(n, p) of (n, f) features. They are centred in parts, which spares a copy of them all."""
    parts = features.split(CENTRED_ROWS)
    return torch.cat(threads.each(lambda part: linalg.project(part.to(centre) - centre, axes), parts, features))


class MixtureDiscriminant(nn.Module):
    """Mixture discriminant analysis along the p leading axes of (n, f) features.

    Attributes:
        centre, axes: (f,) and (p, f).
        groups: (g,) the class of each component, in rising order.
        counts: (g,) how many vectors each stands for.
        means: (g, p).
        whiteners: (g, p, p) the inverse Cholesky factors of the covariances.
    """

    centre: Tensor
    axes: Tensor
    groups: Tensor
    counts: Tensor
    means: Tensor
    whiteners: Tensor
    white_means: Tensor
    polynomials: Tensor  # (g, terms), or empty until they are needed

    def __init__(
        self, centre: Tensor, axes: Tensor, groups: Tensor, counts: Tensor, means: Tensor, whiteners: Tensor
    ) -> None:
        super().__init__()
        state = {"centre": centre, "axes": axes, "groups": groups, "counts": counts, "means": means}
        for name, value in (state | {"whiteners": whiteners}).items():
            self.register_buffer(name, value.contiguous())
        self.register_buffer("white_means", linalg.times(self.whiteners, self.means), persistent=False)
        self.register_buffer("polynomials", means.new_empty(0), persistent=False)

    def _refresh(self) -> None:
        """Recompute what follows from the means and the whiteners."""
        self.white_means = linalg.times(self.whiteners, self.means)
        self.polynomials = self.means.new_empty(0)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._refresh()

    def reduced(self, features: Tensor) -> Tensor:
        """(n, p) along the axes."""
        return along_axes(features, self.centre, self.axes)

    def _whitened_distances(self, points: Tensor) -> Tensor:
        p = points.shape[1]

        def distances(part: slice) -> Tensor:
            white = linalg.project(points, self.whiteners[part].flatten(0, 1)).view(len(points), -1, p)
            return torch.linalg.vector_norm(white.sub_(self.white_means[part]), dim=2).square()

        return torch.cat(threads.each(distances, linalg.chunks(len(self.means), (len(points) + 16) * p), points), 1)

    @torch.inference_mode(False)  # or a later call could not be differentiated
    def _expand(self) -> None:
        affine = torch.cat([self.whiteners, -self.white_means[..., None]], 2)
        first, second = torch.triu_indices(affine.shape[2], affine.shape[2], device=affine.device)
        self.polynomials = ((affine.mT @ affine)[:, first, second] * (1 + (first != second))).contiguous()

    def _expanded_distances(self, points: Tensor) -> Tensor:
        """The same as polynomials in the points. All components share their terms, and they need half the products."""
        if not len(self.polynomials):
            self._expand()

        def distances(some: Tensor) -> Tensor:
            factors = nn.functional.pad(some, (0, 1), value=1).T.contiguous()
            return linalg.mixed(self.polynomials, torch.cat([own * factors[k:] for k, own in enumerate(factors)])).T

        return torch.cat(threads.each(distances, points.split(EXPANDED_ROWS), points)).clamp(min=0)

    def _joint(self, points: Tensor) -> Tensor:
        """(n, g) log weights and densities of (n, p) points, up to a constant."""
        p = points.shape[1]
        distance = (self._expanded_distances if len(self.means) > MANY_COMPONENTS else self._whitened_distances)(points)
        log_det = -linalg.log_determinant(self.whiteners)
        return self.counts.double().log() - 0.5 * (student_misfit(distance.double(), p, DEGREES_OF_FREEDOM) + log_det)

    def forward(self, features: Tensor) -> Tensor:
        """(n, classes) float64 log priors and densities, up to a constant."""
        joint = torch.cat([self._joint(part) for part in self.reduced(features).split(ROWS)])
        return torch.stack([part.logsumexp(1) for part in joint.split(torch.bincount(self.groups).tolist(), 1)], 1)

    @torch.no_grad()
    def partial_fit(self, features: Tensor, labels: Tensor) -> None:
        """Add (n, f) further vectors to the moments of the likeliest component in each one's class."""
        points = self.reduced(features)
        joint = torch.cat([self._joint(part) for part in points.split(ROWS)])
        best = joint.masked_fill(self.groups != labels.to(self.groups)[:, None], -torch.inf).argmax(1)
        for i in best.unique().tolist():
            new = (points[best == i] - self.means[i]).double()
            whitener = self.whiteners[i].double()
            count = self.counts[i] + len(new)
            shift = new.sum(0) / (self.counts[i] + len(new))
            scatter = self.counts[i] * torch.linalg.inv(whitener.T @ whitener) + new.T @ new
            self.whiteners[i] = linalg.whitener((scatter / count - shift.outer(shift))[None])[0]
            self.counts[i] = count
            self.means[i] = self.means[i] + shift
        self._refresh()
