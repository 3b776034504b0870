"""The paper's covariance, ξ²I. In the coordinates of a ``Spectrum`` every step is elementwise."""

from typing import Any

import torch
from torch import Tensor

from mssr_torch.basis import Basis, Rows
from mssr_torch.limits import MAX_ISOTROPIC_NODES, check_count
from mssr_torch.models.design import Design
from mssr_torch.models.mixture.covariance.base import Components, Covariance, standard_normal
from mssr_torch.models.mixture.covariance.sweeps import sweep
from mssr_torch.models.spectrum import Spectrum, banded_grams, spectrum
from mssr_torch.models.statistics import Statistics, Weigher
from mssr_torch.numerics import threads
from mssr_torch.numerics.linalg import CHUNK, cholesky, chunks, times

# Keeps the likelihood bounded when surfaces are identical.
MIN_VARIANCE = 1e-6


class IsotropicCovariance(Covariance):
    """b ~ N(0, ξ_i² I). With R = z − Aβ, V = ξ²λ + σ² and Q = R / V:

        −2 log f = Σ RQ + Σ log V + (m − r) log σ² + ρ/σ² + m log 2π
        E[b] = ξ² AᵀQ
        E[bᵀb] = ξ⁴ Σ λQ² + dξ² − ξ⁴ Σ λ/V
        E[eᵀe] = ρ + σ⁴ Σ Q² + σ²ξ² Σ λ/V

    Args:
        shared_noise: one σ² for all groups, not one each.
        mean_shrinkage: the precision of a normal prior on β, which settles nodes that no surface sees.

    Attributes:
        effect_variance: ξ², (g,).
    """

    kind = "isotropic"
    per_component = ("effect_variance",)
    effect_variance: Tensor

    def __init__(self, basis: Basis, n_components: int, shared_noise: bool = True, mean_shrinkage: float = 0.5) -> None:
        super().__init__(basis, n_components)
        check_count(basis.n_nodes, MAX_ISOTROPIC_NODES, "nodes", "lower nodes, or use the learned covariance")
        self.shared_noise = shared_noise
        self.mean_shrinkage = mean_shrinkage
        self.register_buffer("effect_variance", torch.ones(n_components))

    def spec(self) -> dict[str, Any]:
        return {"kind": self.kind, "shared_noise": self.shared_noise, "mean_shrinkage": self.mean_shrinkage}

    @property
    def n_parameters(self) -> int:
        return len(self.effect_variance)

    def matrix(self, i: int) -> Tensor:
        return torch.diag(self.effect_variance[i].expand(self.basis.n_nodes))

    def mean_variance(self, i: int) -> float:
        return float(self.effect_variance[i])

    def footprint(self, width: int) -> int:
        d = self.basis.n_nodes
        return (min(width, d) + 12) * d + 4 * width

    @staticmethod
    def _beyond(whole: Spectrum, counts: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """What the directions that the basis cannot reach add to the distances and log determinants, (b, c) each."""
        noise = noise.double()[:, None]  # surfaces run along memory, as in ``_shared``
        return (whole.remainder / noise).T, ((counts - whole.values.shape[1]) * noise.log()).T

    def _shared(self, design: Design, components: Components, chosen: slice) -> tuple[Tensor, ...]:
        """For one design for all: (z, z², 1) (2r + 1, b), Aβ (c, r), V (c, r), and Σ RQ (b, c) as one product.

        Surfaces run along memory, so that what follows vectorises over them and not over a few components.
        """
        whole = spectrum(design)

        def powers() -> Tensor:
            z = whole.values.double()
            return torch.cat([z, z.square(), torch.ones_like(z[:, :1])], 1).T.contiguous()

        features = design.memo("powers", powers)
        centre = components.means[chosen].double() @ whole.directions[0].double().T
        variance = self.effect_variance[chosen, None].double() * whole.eigenvalues + components.noise[chosen, None]
        terms = [-2 * centre / variance, 1 / variance, (centre.square() / variance).sum(1, keepdim=True)]
        return features, centre, variance, (torch.cat(terms, 1) @ features).T

    def _sweep_all(
        self, design: Design, components: Components, chosen: slice, log_priors: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """``sweep``, a chunk of the surfaces on each thread."""
        whole = spectrum(design)
        parameters = (components.means, self.effect_variance, components.noise)
        _, r, d = whole.directions.shape

        def of_chunk(which: slice) -> tuple[Tensor, Tensor]:
            priors = None if log_priors is None else log_priors[which]
            means, effects, noise = (parameter[chosen] for parameter in parameters)
            return sweep(whole.take(which), means, effects, noise, priors)

        parts = chunks(len(design), r * (d + 4 * (chosen.stop - chosen.start)), 4 * CHUNK)
        sums, scores = zip(*threads.each(of_chunk, parts, design.values), strict=True)
        return torch.cat(sums, 1), torch.stack(scores).sum(0)

    def distances(self, design: Design, components: Components, chosen: slice) -> tuple[Tensor, Tensor]:
        distance, log_det = self._beyond(spectrum(design), design.counts, components.noise[chosen])
        if design.shared:
            *_, variance, within = self._shared(design, components, chosen)
            return distance + within, log_det + variance.log().sum(1)
        sums = self._sweep_all(design, components, chosen)[0]
        return distance + sums[0], log_det + sums[1]

    def effects(self, design: Design, components: Components, i: int, which: Tensor) -> Tensor:
        part = spectrum(design).take(which if len(which) < len(design) else slice(None))
        residual = part.values - part.directions @ components.means[i]
        effect = self.effect_variance[i]
        return effect * times(part.directions.mT, residual / (effect * part.eigenvalues + components.noise[i]))

    def variance(self, design: Design, components: Components, i: int, which: Tensor, at: Rows) -> Tensor:
        whole = spectrum(design)
        effect = self.effect_variance[i]
        surfaces = which[:1] if design.shared else which

        def explained(piece: slice) -> Tensor:
            part = whole.take(surfaces[piece])
            gain = effect**2 / (effect * part.eigenvalues + components.noise[i])
            return (at.apply(part.directions).square() * gain[..., None]).sum(1)

        pieces = threads.each(explained, chunks(len(surfaces), whole.values.shape[1] * len(at.nodes)), effect)
        return (effect * at.weights.square().sum(1) - torch.cat(pieces)).expand(len(which), -1)

    def draw(self, i: int, n: int, generator: torch.Generator | None) -> Tensor:
        return self.effect_variance[i].sqrt() * standard_normal(
            (n, self.basis.n_nodes), self.effect_variance, generator
        )

    def statistic_shapes(self) -> dict[str, tuple[int, ...]]:
        d = self.basis.n_nodes
        # Sums, weighted by τ, of SᵀS (upper triangle), AᵀQ, E[bᵀb] and E[eᵀe].
        return {"gram": (d * d,), "score": (d,), "effects": (), "errors": ()}

    def expect(self, design: Design, components: Components, chosen: slice, weigh: Weigher, into: Statistics) -> None:
        summed = self._sweep_shared if design.shared else self._sweep
        share, score, squares, weighted_squares, trace = summed(design, components, chosen, weigh)
        effect = self.effect_variance[chosen].double()
        noise = components.noise[chosen].double()
        grams, positions = banded_grams(design)
        count = share.sum(0)
        remainder = spectrum(design).remainder @ share
        weights = count[None] if design.shared else share
        parts = chunks(len(grams), grams.shape[1], CHUNK // 4)
        for total in threads.each(lambda which: weights[which].T @ grams[which], parts, share):
            into["gram"].index_add_(1, positions, total)
        into["score"].add_(score)
        into["effects"].add_(effect**2 * (weighted_squares - trace) + design.n_nodes * effect * count)
        into["errors"].add_(remainder + noise**2 * squares + noise * effect * trace)

    def _sweep(self, design: Design, components: Components, chosen: slice, weigh: Weigher) -> tuple[Tensor, ...]:
        """τ (b, c), and the τ-weighted sums of AᵀQ, Σ Q², Σ λQ² and Σ λ/V."""
        distance, log_det = self._beyond(spectrum(design), design.counts, components.noise[chosen])
        sums, score = self._sweep_all(design, components, chosen, weigh.log_priors() - (distance + log_det) / 2)
        share = weigh(distance + sums[0], log_det + sums[1])
        return share, score, *(sums[2:] * share).sum(1)

    def _sweep_shared(
        self, design: Design, components: Components, chosen: slice, weigh: Weigher
    ) -> tuple[Tensor, ...]:
        whole = spectrum(design)
        features, centre, variance, distance = self._shared(design, components, chosen)
        beyond, log_det = self._beyond(whole, design.counts, components.noise[chosen])
        share = weigh(distance + beyond, log_det + variance.log().sum(1))
        first, second, count = (share.T @ features.T).split(centre.shape[1], 1)
        eigenvalues = whole.eigenvalues.double()
        squares = (second - 2 * centre * first + count * centre.square()) / variance.square()
        score = ((first - count * centre) / variance) @ whole.directions[0].double()
        return (share, score, squares.sum(1), (squares * eigenvalues).sum(1), (count * eigenvalues / variance).sum(1))

    def maximise(
        self, statistics: Statistics, components: Components, expected: Tensor, damping: float, expand: bool
    ) -> None:
        d = self.basis.n_nodes
        count = statistics["count"]
        old_effect = self.effect_variance.double()
        old_noise = components.noise.double()
        groups = torch.zeros_like(components.groups) if self.shared_noise else components.groups
        together = (groups[:, None] == groups).double()
        points = together @ statistics["points"]
        noise = (together @ statistics["errors"] / points + damping * old_noise) / (1 + damping)
        noise = noise.where(points > 0, old_noise).clamp(min=MIN_VARIANCE)

        upper = statistics["gram"].view(-1, d, d)
        gram = upper + upper.triu(1).mT
        if damping:
            gram = gram + (damping * expected / count.sum())[:, None, None] * gram.sum(0)
        seen = count + damping * expected + 1e-12
        effect = (statistics["effects"] / d + (seen - count) * old_effect) / seen
        # Parameter expansion lets b have a mean, then moves it into β. Both steps share β's prior.
        expand = expand and not damping
        drift = expand * statistics["score"] * (old_effect / seen)[:, None]
        precision = self.mean_shrinkage / (1 + expand * self.mean_shrinkage * old_effect / seen)
        away = components.means - components.prior_means + drift
        gram.diagonal(dim1=1, dim2=2).add_((noise * precision)[:, None])
        pull = statistics["score"] * old_noise[:, None] - (noise * precision)[:, None] * away
        step = torch.cholesky_solve(pull[..., None], cholesky(gram))[..., 0]
        shift = drift - expand * (precision * old_effect / seen)[:, None] * (away + step)
        effect -= (shift * (2 * drift - shift)).sum(1) / d

        components.means.copy_(components.means + step + shift)
        components.noise.copy_(noise)
        self.effect_variance.copy_(effect.clamp(min=MIN_VARIANCE))

    def log_prior(self, components: Components) -> float:
        return -0.5 * self.mean_shrinkage * float((components.means - components.prior_means).double().square().sum())

    def pack(self) -> Tensor:
        return self.effect_variance.log()

    def unpack(self, vector: Tensor, noise: Tensor, components: Components) -> None:
        self.effect_variance.copy_(vector.exp().clamp(MIN_VARIANCE, 1 / MIN_VARIANCE))
        components.noise.copy_(noise.clamp(MIN_VARIANCE, 1 / MIN_VARIANCE))
