"""The posterior of a Gaussian process, whose kernel also speaks of the places between its nodes and beyond them."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mssr_torch.basis import Rows
from mssr_torch.kernels import Coordinates, Kernel
from mssr_torch.kernels.layout import positions_in
from mssr_torch.models import kriging
from mssr_torch.models.design import ON_NODE
from mssr_torch.models.posterior import Moments
from mssr_torch.models.series.conjugate import ConjugateGradients
from mssr_torch.models.series.posterior import NodePosterior, SeriesPosterior
from mssr_torch.models.windows import Window


class Located(NamedTuple):
    """q points among the nodes."""

    rows: Rows  # (q, k) of the basis
    inside: Tensor  # (q,) in its domain
    node: Tensor  # (q,) the nearest, if inside
    on_node: Tensor  # (q,)


class Weights(NamedTuple):
    """(q, k) the weights of the nodes in the estimates at (q, dim) points."""

    points: Tensor
    of_means: Rows
    of_anomalies: Rows


class GPPosterior(SeriesPosterior):
    """Within a grid the mean is interpolated. Between stations, and outside the domain, it is kriged from the nodes."""

    model: Any  # a SpaceTimeGP, whose module imports this one
    _latest_weights: Weights | None = None

    def is_new(self, points: Tensor) -> Tensor:
        found = self._locate(points.cpu())
        if self.model.geometry.kind != "points":
            return ~found.inside
        return ~(found.on_node & self._known()[found.node])

    def is_kriged(self, points: Tensor) -> Tensor:
        return self.is_new(points) & ~self._locate(points.cpu()).on_node

    def kriging(self, points: Tensor) -> tuple[Tensor, Rows]:
        return self.model.basis.positions(), self._weights(points.cpu()).of_means

    def moments(self, points: Tensor, with_variance: bool = True, noise: bool = True) -> Moments:
        mean, variance = super().moments(points, with_variance, noise)
        return Moments(mean + self._level_shift(points), variance)

    def draws(self, points: Tensor, n_draws: int, generator: torch.Generator | None, noise: bool = True) -> Tensor:
        return super().draws(points, n_draws, generator, noise) + self._level_shift(points)

    @torch.no_grad()
    def _level_shift(self, points: Tensor) -> Tensor | float:
        """(q,) what it adds to krige the nodes' means by their own weights, and not by those of the anomalies."""
        if self.model.anomaly_kernel is None:
            return 0.0
        means = self.model.means[0]
        weights = self._weights(points.cpu())
        return (weights.of_means.apply(means) - weights.of_anomalies.apply(means)).to(self._given.means.device)

    def _locate(self, points: Tensor) -> Located:
        rows, inside = self.model.basis.locate(points)
        node = rows.nearest.where(inside, 0)
        on_node = inside & (rows.weights.amax(1) > ON_NODE)
        if self.model.withheld is not None:
            on_node &= ~self.model.withheld[node]
        if self._kriges_silent_stations():
            reports = self._known().view(self.model.geometry.channels, -1).any(0)
            on_node &= reports[node % len(reports)]
        return Located(rows, inside, node, on_node)

    def _kriges_silent_stations(self) -> bool:
        """Patterns at a station that never reported are guesses, and kriging does better. Covariates are known."""
        kernel = self.model.kriging_kernel
        if kernel is None or self.model.geometry.kind != "points":
            return False
        return not any(map(kriging.knows_only_nodes, kernel.terms()))

    def _known(self) -> Tensor:
        """(d,) the nodes that were read, in training or now."""
        known = self.model.read | ~self.values.isnan().all(0)
        return known if self.model.withheld is None else known & ~self.model.withheld

    def _places(self, points: Tensor, rows: Rows | None = None) -> Coordinates:
        """Points as kernels see them. Their ``rows`` give the low-rank maps and the amplitudes there."""
        basis = self.model.basis
        geometry = self.model.geometry
        position = positions_in(geometry, basis, points[:, : basis.plane.dim])
        channel = points[:, -1].long() if basis.n_channels else torch.zeros(len(points), dtype=torch.long)
        if rows is None:
            return Coordinates(position, channel=channel)
        knots = geometry.knot_rows.take(rows.nearest) if geometry.knots else None
        return Coordinates(position, channel=channel, nodes=rows, knots=knots)

    def _rows(self, points: Tensor) -> Rows:
        return self._weights(points).of_anomalies

    @torch.no_grad()
    def _weights(self, points: Tensor) -> Weights:
        """The latest are kept, since one question needs them several times."""
        if self._latest_weights is None or not torch.equal(self._latest_weights.points, points):
            model = self.model
            kernels = [model.kriging_kernel or model.kernel]
            kernels += [] if model.anomaly_kernel is None else [model.anomaly_kernel]
            rows = self._rows_under(kernels, points)
            self._latest_weights = Weights(points.clone(), rows[0], rows[-1])
        return self._latest_weights

    def _rows_under(self, kernels: list[Kernel], points: Tensor) -> list[Rows]:
        geometry = self.model.geometry
        found = self._locate(points)
        is_kriged = ~found.on_node if geometry.kind == "points" else ~found.inside
        if not is_kriged.any():
            return [found.rows.pruned()]
        known = self._known().view(geometry.channels, -1)
        usable = (known | ~known.any(1, keepdim=True)).flatten()  # a channel without readings offers all its nodes
        neighbours = kriging.nearest(geometry.nodes, usable, self._places(points[is_kriged]), kriging.NEIGHBOURS)

        # Low-rank maps are unknown at a new place. The nearest node's stand in until there are weights.
        nearest = Rows(neighbours[:, :1], torch.ones(len(neighbours), 1, dtype=torch.float64))
        places = self._places(points[is_kriged], nearest)
        width = max(neighbours.shape[1], found.rows.nodes.shape[1])

        def under(kernel: Kernel) -> Rows:
            terms = [term for term in kernel.terms() if not kriging.knows_only_nodes(term)] or kernel.terms()
            kriged = kriging.kriging_rows(terms, geometry.nodes, neighbours, places)
            rows = Rows(*map(torch.clone, found.rows.widened(width)))
            rows.nodes[is_kriged], rows.weights[is_kriged] = kriged.widened(width)
            return rows

        return list(map(under, kernels))

    def _variance(self, solved: NodePosterior, points: Tensor, rows: Rows) -> Tensor:
        assert isinstance(solved.solver, ConjugateGradients)
        found = self._locate(points)
        between = ~found.on_node
        variance = solved.anomalies.new_empty(len(solved.anomalies), len(points))
        if found.on_node.any():
            variance[:, found.on_node] = solved.variance(found.node[found.on_node])
        if between.any():
            unscaled = solved.solver.variance_at(self._places(points[between], rows.take(between)))
            variance[:, between] = unscaled * self.scales(points).to(unscaled)[between] ** 2
        return variance

    def _read(self, drawn: Tensor, window: Window, points: Tensor, rows: Rows, rng: torch.Generator | None) -> Tensor:
        values = rows.apply(drawn)
        between = ~self._locate(points).on_node
        if between.any():
            model = self.model
            days = None if self.sorted_days is None else self.sorted_days[window.whole]
            timeline = model.timeline(days, model.anomalies(self.values[window.whole], days))
            places = self._places(points[between], rows.take(between))
            values[..., between] += self.scales(points).to(values)[between] * kriging.residual_draws(
                model.kernel.terms(), model.geometry.nodes, rows.take(between), places, timeline, len(drawn), rng
            )
        return values
