"""Smooth factors plus a sparse Matérn field, for thousands of nodes."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mssr_torch.basis import Basis, Rows
from mssr_torch.limits import check_memory
from mssr_torch.models.design import Design, pick
from mssr_torch.models.mixture.covariance.banded import Band
from mssr_torch.models.mixture.covariance.base import Components, Covariance, standard_normal
from mssr_torch.models.mixture.covariance.field import Field, PointSolver, solver_maker
from mssr_torch.models.mixture.covariance.learned import MEAN_STRENGTH, LearnedCovariance, R
from mssr_torch.models.statistics import Statistics
from mssr_torch.numerics import linalg, threads


class _Conditioned(NamedTuple):
    """k surfaces conditioned on their readings, with N = SCSᵀ + σ²I."""

    taken: Tensor  # (k,) their positions among those asked for
    site: Tensor  # (k or 1, m)
    distance: Tensor  # (k,)
    log_det: Tensor  # (k,)
    amplitudes: Tensor  # E[f]: (k, q)
    uncertainty: Tensor  # Cov[f]: (k or 1, q, q)
    solved: Tensor  # K⁻¹r: (k, m)
    solved_factors: Tensor  # (N⁻¹SW)ᵀ: (k or 1, q, m)


def _measured(c: _Conditioned) -> tuple[Tensor, Tensor]:
    return c.taken, torch.stack([c.distance, c.log_det], 1)


class FactorCovariance(LearnedCovariance):
    """b = W_i f + v with f ~ N(0, I) and v a Matérn field, so Σ_i = W_i W_iᵀ + C.

    Each column of W_i has the prior N(its target, C / ν), which keeps it smooth. All components share C,
    so a surface is factored once for all of them and for every iteration.

    Attributes:
        factors: Wᵀ, (g, q, d).
        length: the field's range in node spacings.
        deviation: its standard deviation at each node, (d,).
    """

    kind = "factor"
    per_component = ("factors", "family")
    factors: Tensor
    length: Tensor
    deviation: Tensor

    def __init__(self, basis: Basis, n_components: int) -> None:
        super().__init__(basis, n_components)
        self.register_buffer("factors", torch.zeros(n_components, 1, basis.n_nodes))
        self.register_buffer("targets", torch.zeros(1, 1, basis.n_nodes))
        self.register_buffer("length", torch.tensor(2.0))
        self.register_buffer("deviation", torch.ones(basis.n_nodes))
        self._shared: dict[str, Any] = {}  # with copies of this part, which mostly have the same field

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_shared": {}}

    def select(self, index: Tensor) -> "FactorCovariance":
        other = super().select(index)
        other._shared = self._shared
        return other

    @property
    def band(self) -> Band:
        if self._shared.get("device") != self.deviation.device:
            d = self.basis.n_nodes
            what = f"a field over {self.basis.n_nodes:,} nodes"
            # A box's bandwidth is known before the band is built, which is slow if it is far too wide.
            check_memory(
                128 * d * self.basis.plane.n_nodes / max(getattr(self.basis.plane, "nodes", [d])), what, "lower nodes"
            )
            band = Band(self.basis, self.deviation.device)
            check_memory(128 * band.blocks * band.size**2, what, "lower nodes")
            self._shared.update(device=self.deviation.device, band=band, key=None)
        return self._shared["band"]

    def _field_key(self) -> tuple[float, int]:
        return float(self.length), hash(self.deviation.cpu().numpy().tobytes())

    @property
    def field(self) -> Field:
        band = self.band
        key = self._field_key()
        if self._shared["key"] != key:
            self._shared.update(key=key, field=Field(self.basis, band, float(self.length), self.deviation.double()))
        return self._shared["field"]

    def set_kernel(self, length: float, deviation: Tensor) -> None:
        self.length.fill_(length)
        self.deviation.copy_(deviation.square().mean(0).sqrt())
        self.set_factors(self.deviation.new_zeros(1, len(self.deviation)))

    def set_factors(self, factors: Tensor) -> None:
        """Start every component from the same (q, d) factors, shrunk toward none."""
        self.factors = factors.to(self.deviation).repeat(len(self.family), 1, 1)
        self.targets = torch.zeros_like(self.factors[:1])
        self.family.zero_()

    def learned(self) -> Tensor:
        return self.factors

    def start_from(self, other: Covariance) -> None:
        assert isinstance(other, FactorCovariance)
        self.set_factors(other.factors[0])  # which sets their number
        super().start_from(other)

    def narrow(self, members: Tensor, moves: Tensor) -> None:
        factors = self.factors[members[0]].double()
        weighted = self.field.divided(factors)
        identity = torch.eye(len(factors)).to(factors)
        amplitudes = torch.cholesky_solve(weighted @ moves.double().T, linalg.cholesky(identity + weighted @ factors.T))
        left, axes = torch.linalg.eigh(identity - amplitudes @ amplitudes.T)
        self.factors[members] = (axes * left.clamp(min=1e-4).sqrt() @ axes.T @ factors).to(self.factors.dtype)

    def overhead(self) -> float:
        return 150 * self.band.blocks + 5e-4 * self.factors[0].numel() * self.band.size

    @property
    def n_parameters(self) -> int:
        return len(self.sharing()) * self.factors[0].numel()

    def matrix(self, i: int) -> Tensor:
        return self.factors[i].T @ self.factors[i] + self.field.matrix.to(self.factors.dtype)

    def mean_variance(self, i: int) -> float:
        return float((self.factors[i].square().sum(0) + self.deviation.square()).mean())

    def _solver_size(self, width: int) -> int:
        return width**2 if self.field.is_direct(width) else 4 * self.band.blocks * self.band.size**2 + 12 * width

    def footprint(self, width: int) -> int:
        return self._solver_size(width) + 4 * (width + self.basis.n_nodes)

    def cost(self, width: int, n_sites: int) -> float:
        q, d = self.factors.shape[1:]
        solving = 0 if width == n_sites else 3e-5 * (q + 40) * self._solver_size(width)
        return 50 + solving + 2e-3 * q * (width + d)

    def _solvers(self, design: Design, noise: float) -> list[tuple[slice, PointSolver]]:
        def build() -> list[tuple[slice, PointSolver]]:
            make = solver_maker(self.field, design, noise)
            size = 0 if design.shared else self._solver_size(design.width) // 2
            return threads.each(lambda part: (part, make(part)), linalg.chunks(len(design), size), design.values)

        return design.memo("field", build, (self._field_key(), noise))

    def _condition(
        self, design: Design, components: Components, i: int, which: Tensor, use: Callable[[_Conditioned], R]
    ) -> list[R]:
        """``use`` of each chunk of the surfaces ``which``."""
        factors = design.rows.apply(self.factors[i])
        centre = design.rows.apply(components.means[i])
        jobs = [
            (part, solver, taken)
            for part, solver in self._solvers(design, float(components.noise[i]))
            if len(taken := ((which >= part.start) & (which < part.stop)).nonzero()[:, 0])
        ]

        def condition(part: slice, solver: PointSolver, taken: Tensor) -> _Conditioned:
            values, site = design.pick(part)
            residual = (values - centre[site])[:, None]
            seen = factors[:, site].transpose(0, 1)
            if design.shared:
                solved = solver.solve(residual)
                solved_factors = solver.solve(seen)
            else:
                solved, solved_factors = solver.solve(torch.cat([residual, seen], 1)).split([1, len(factors)], 1)
            local = which[taken] - part.start
            residual = residual[local, 0]
            solved = solved[local, 0]
            site, seen, solved_factors, log_det = (pick(t, local) for t in (site, seen, solved_factors, solver.log_det))
            inner = (solved_factors @ seen.mT).double()
            inner.diagonal(dim1=1, dim2=2).add_(1)
            whitener = linalg.whitener(inner)
            uncertainty = whitener.mT @ whitener
            amplitudes = linalg.times(uncertainty, linalg.times(solved_factors, residual).double()).to(seen.dtype)
            solved = solved - linalg.times(solved_factors.mT, amplitudes)
            # The energy at the posterior mean: unlike rᵀK⁻¹r it does not cancel.
            left = residual - linalg.times(seen.mT, amplitudes)
            distance = (solved * left).sum(1, dtype=torch.float64) + amplitudes.square().sum(1)
            log_det = (log_det - linalg.log_determinant(whitener)).expand(len(taken))
            return _Conditioned(
                taken, site, distance, log_det, amplitudes, uncertainty.to(seen.dtype), solved, solved_factors
            )

        return threads.each(lambda job: use(condition(*job)), jobs, which)

    @staticmethod
    def _collect(parts: list[tuple[Tensor, Tensor]]) -> Tensor:
        """Results per chunk, as (positions, values), back in the order asked for."""
        return torch.cat([values for _, values in parts])[torch.cat([taken for taken, _ in parts]).argsort()]

    def measure(self, design: Design, components: Components, i: int, which: Tensor) -> tuple[Tensor, Tensor]:
        both = self._collect(self._condition(design, components, i, which, _measured))
        return both[:, 0], both[:, 1]

    def effects(self, design: Design, components: Components, i: int, which: Tensor) -> Tensor:
        def weights(c: _Conditioned) -> tuple[Tensor, Tensor]:
            return c.taken, torch.cat([c.amplitudes, design.per_site(c.solved, c.site)], 1)

        both = self._collect(self._condition(design, components, i, which, weights))
        amplitudes, solved = both.split([self.factors.shape[1], design.n_sites + 1], 1)
        return amplitudes @ self.factors[i] + self.field.times(design.rows.spread(solved, design.n_nodes)).to(
            both.dtype
        )

    def variance(self, design: Design, components: Components, i: int, which: Tensor, at: Rows) -> Tensor:
        """The field's posterior variance, plus that of the factors as far as the field cannot stand in."""
        noise = float(components.noise[i])
        factors = self.factors[i].double()
        field = self.field
        at_sites = design.rows.apply(factors)
        surfaces = which[:1] if design.shared else which
        size = self.band.blocks * self.band.size**2 + len(factors) * (len(at.nodes) + design.n_nodes)

        def compute(part: slice) -> Tensor:
            site = design.pick(surfaces[part])[1]
            posterior = field.posterior(design.rows.take(site), noise)
            seen = design.per_site(torch.ones_like(site, dtype=torch.float64), site)
            pulled = design.rows.spread((seen[:, None] * at_sites).flatten(0, 1), design.n_nodes) / noise
            pulled = pulled.view(len(site), len(factors), -1)
            free = factors - posterior.solve(pulled)
            inner = free @ pulled.mT + torch.eye(len(factors), device=free.device)
            spread = at.apply(linalg.whitener(inner) @ free).square().sum(1)
            return field.band.quadratic(posterior.inverse_blocks(), at) + spread

        parts = threads.each(compute, linalg.chunks(len(surfaces), size, 4 * linalg.CHUNK), factors)
        return torch.cat(parts).expand(len(which), -1)

    def draw(self, i: int, n: int, generator: torch.Generator | None) -> Tensor:
        factors = self.factors[i]
        field = self.field.factor.colour(standard_normal((1, n, factors.shape[1]), self.field.blocks, generator))[0]
        return standard_normal((n, len(factors)), factors, generator) @ factors + field.to(factors.dtype)

    def statistic_shapes(self) -> dict[str, tuple[int, ...]]:
        q, d = self.factors.shape[1:]
        # With f̃ = (f, 1): the likelihood's gradient in (W, β), and E[f̃ f̃ᵀ].
        return {"gradient": (q + 1, d), "moments": (q + 1, q + 1)}

    def accumulate(
        self, design: Design, components: Components, i: int, which: Tensor, share: Tensor
    ) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        def sums(c: _Conditioned) -> tuple[tuple[Tensor, Tensor], Tensor, Tensor]:
            weight = share[c.taken].to(design.values.dtype)
            extended = torch.nn.functional.pad(c.amplitudes, (0, 1), value=1)
            weighted = extended * weight[:, None]
            uncertainty = c.uncertainty * (weight.sum() if len(c.uncertainty) == 1 else weight[:, None, None])
            gradient = weighted.T @ design.per_site(c.solved, c.site)
            lost = (uncertainty @ c.solved_factors).transpose(0, 1).flatten(1)
            gradient[:-1].scatter_add_(1, c.site.reshape(1, -1).expand_as(lost), -lost)
            moments = (weighted.T @ extended).double()
            moments[:-1, :-1] += uncertainty.sum(0)
            return _measured(c), gradient, moments

        parts, gradients, moments = zip(*self._condition(design, components, i, which, sums), strict=True)
        both = self._collect(list(parts))
        gradient = design.rows.spread(reduce(torch.add, gradients), design.n_nodes)
        return both[:, 0], both[:, 1], {"gradient": gradient, "moments": reduce(torch.add, moments)}

    def maximise(
        self, statistics: Statistics, components: Components, expected: Tensor, damping: float, expand: bool
    ) -> None:
        """Regress the surfaces' posterior coefficients on f̃, for the factors and means of a set at once."""
        q = self.factors.shape[1]
        for members in self.sharing():
            gradient = statistics["gradient"][members]
            moments = statistics["moments"][members]
            cross = moments[:, -1, :-1]
            counts = moments[:, -1, -1]
            system = torch.cat(
                [torch.cat([moments[:, :-1, :-1].sum(0), cross.T], 1), torch.cat([cross, counts.diag()], 1)]
            )
            prior = torch.cat([self.strength.double().expand(q), torch.full_like(counts, MEAN_STRENGTH)])
            inertia = damping * (prior + torch.cat([expected[members].sum().expand(q), expected[members]]))
            pull = self.field.times(torch.cat([gradient[:, :-1].sum(0), gradient[:, -1]]))
            pull -= prior[:, None] * self._away(components, members)
            step = torch.cholesky_solve(pull, linalg.cholesky(system + (prior + inertia).diag())).to(self.factors.dtype)
            self.factors[members] += step[:q]
            components.means[members] += step[q:]

    def _away(self, components: Components, members: list[int]) -> Tensor:
        """How far a set's factors and means are from their priors: (q + members, d)."""
        factors = self.factors[members[0]] - self.targets[self.family[members[0]]]
        return torch.cat([factors, components.means[members] - components.prior_means[members]])

    def log_prior(self, components: Components) -> float:
        q = self.factors.shape[1]
        total = 0.0
        for members in self.sharing():
            away = self._away(components, members)
            total += float(self.strength) * self.field.energy(away[:q]) + MEAN_STRENGTH * self.field.energy(away[q:])
        return -0.5 * total

    def pack(self) -> Tensor:
        return self.factors

    def unpack(self, vector: Tensor, noise: Tensor, components: Components) -> None:
        self.factors.copy_(vector.view_as(self.factors))
